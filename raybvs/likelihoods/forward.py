"""Forward selection by Laplace's approximation, which finds a good first expansion."""

import math

import numpy as np

from raybvs.likelihoods.glm import GeneralisedLinear, find_mode
from raybvs.likelihoods.newton import Glm, log_root_determinant
from raybvs.native.structs import Floats, Ints
from raybvs.scoring.prior import Prior

_CANDIDATES = 16
_MOST_STEPS = 100


def _laplace(prior: Prior, glm: Glm, active: Ints, start: Floats) -> tuple[float, Floats]:
    """A model's approximate log posterior, and its mode."""
    value = find_mode(glm, active, start) - log_root_determinant(glm) + prior.log_size[len(active)]
    value += prior.log_weight[active].sum() - 0.5 * len(active) * math.log(prior.g)
    return value, glm.theta[: len(start)].copy()


def forward_fit(likelihood: GeneralisedLinear, prior: Prior, threads: int, halt: Ints) -> Floats:
    """The linear predictor of the model that is reached, or has been when ``halt`` is set."""
    glm, matrix, active = (
        likelihood.workspace(prior.cap, prior.g),
        likelihood.matrix,
        np.zeros(0, np.int64),
    )
    value, theta = _laplace(prior, glm, active, likelihood.null_coefficients())
    eta = glm.eta[: matrix.n].copy()
    for _ in range(min(_MOST_STEPS, prior.cap)):
        if halt[0]:
            break
        residual = likelihood.trait.values - likelihood.mean_and_variance(eta)[0]
        score = matrix.multiply(residual[None], threads)[:, 0] ** 2 / matrix.sum_of_squares
        score[active] = -1.0
        best = np.argpartition(-score, min(_CANDIDATES, prior.p - 1))[:_CANDIDATES]
        trials = [
            (*_laplace(prior, glm, np.append(active, j), np.append(theta, 0.0)), j)
            for j in np.setdiff1d(best, active)
        ]
        reached, mode, j = max(trials, key=lambda trial: trial[0])
        if reached <= value:
            break
        active = np.append(active, j)
        value, theta = _laplace(prior, glm, active, mode)
        eta = glm.eta[: matrix.n].copy()
    return eta
