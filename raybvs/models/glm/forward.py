"""Forward selection by Laplace's approximation, which finds a good model of a GLM quickly."""

import math
from typing import NamedTuple

import numpy as np

from raybvs.models.glm.dispersion import dispersion_terms
from raybvs.models.glm.generalised import GeneralisedLinear, find_joint_mode, find_mode
from raybvs.models.newton import Glm, log_root_determinant
from raybvs.models.prior import Prior
from raybvs.system.native.structs import Floats, Ints

# How many variables, the best by their products with the residual, are fitted at each step. More
# would miss the best addition less often, but each costs a run of Newton's method.
_CANDIDATES = 16
# The most variables that are selected. It bounds the time, as each step scores every candidate.
_MOST_STEPS = 100


class Mode(NamedTuple):
    """A model, and its fit at the posterior mode of its coefficients."""

    log_posterior: float  # The model's log posterior, by Laplace's approximation.
    active: Ints
    theta: Floats
    eta: Floats
    residual: Floats
    dispersion: float


def laplace(prior: Prior, glm: Glm, active: Ints, start: Floats, jointly: bool = True) -> Mode:
    """Fit a model from the coefficients ``start``. φ is fitted too only if ``jointly`` is set."""
    value = (find_joint_mode if jointly else find_mode)(glm, active, start)
    value += dispersion_terms(glm) - log_root_determinant(glm) + prior.log_size[len(active)]
    value += prior.log_weight[active].sum() - 0.5 * len(active) * math.log(prior.g)
    eta, residual = (vector[: glm.columns.n].copy() for vector in (glm.eta, glm.residual))
    return Mode(value, active, glm.theta[: len(start)].copy(), eta, residual, glm.dispersion)


def select_forward(
    likelihood: GeneralisedLinear,
    prior: Prior,
    glm: Glm,
    among: Ints | None,
    threads: int,
    halt: Ints,
) -> Mode:
    """Add the best variable for as long as the posterior rises, or until ``halt`` is set.

    The variables are chosen from the sorted indices ``among``, or from all if that is None.
    """
    matrix = likelihood.matrix if among is None else likelihood.matrix.take(among)
    among = np.arange(matrix.p) if among is None else among
    best = laplace(prior, glm, np.zeros(0, np.int64), likelihood.null_coefficients())
    for _ in range(min(_MOST_STEPS, prior.cap, matrix.p)):
        if halt[0]:
            break
        score = matrix.multiply(best.residual[None], threads)[:, 0] ** 2 / matrix.sum_of_squares
        score[among.searchsorted(best.active)] = -1.0
        likely = among[np.argpartition(-score, min(_CANDIDATES, matrix.p - 1))[:_CANDIDATES]]
        trials = (
            laplace(prior, glm, np.append(best.active, j), np.append(best.theta, 0.0), False)
            for j in np.setdiff1d(likely, best.active)
        )
        reached = max(trials, key=lambda trial: trial.log_posterior)
        if reached.log_posterior <= best.log_posterior:
            break
        best = laplace(prior, glm, reached.active, reached.theta)
    return best
