"""A check, for Poisson runs, of whether the counts vary more than that family allows.

The residuals cannot say, since false variables may have absorbed the excess. So the run's best
model is set against the best that the negative binomial can make of the same variables, each by
Laplace's approximation to its posterior probability.
"""

import math

import numpy as np

from raybvs.models.glm.forward import laplace, select_forward
from raybvs.models.glm.poisson import Poisson
from raybvs.models.likelihood import Joint
from raybvs.models.newton import DISPERSED_LOG
from raybvs.models.problem import Problem
from raybvs.models.scoring.scorer import NEVER

# The log Bayes factor that the negative binomial must exceed. Odds of 100 are decisive by custom.
_DECISIVE = math.log(100)
# The variance must also exceed the Poisson's by this factor, since a large study can be sure of an
# excess that is too small to matter.
_LEAST_FACTOR = 1.05
# This many drawn models are fitted, and the best stands for the run. One alone might be a poor
# draw, and each costs a fit.
_MODELS = 3


def overdispersion(problem: Problem, draws: Joint) -> float | None:
    """The variance of an average count as a multiple of the Poisson's, if it is clearly more."""
    likelihood, prior = problem.likelihood, problem.prior
    if type(likelihood) is not Poisson or not len(draws.weight):
        return None
    plain, dispersed = (likelihood.workspace(prior.cap, prior.g) for _ in range(2))
    dispersed.link = DISPERSED_LOG
    null = likelihood.null_coefficients()
    rows = draws.variables[np.linspace(0, len(draws.weight) - 1, _MODELS).astype(int)]
    models = [np.sort(row[row >= 0]).astype(np.int64) for row in rows]
    among = np.unique(np.concatenate(models))
    selected = select_forward(likelihood, prior, dispersed, among, 1, NEVER)
    models.append(selected.active)
    fits = (laplace(prior, plain, model, np.r_[null, np.zeros(len(model))]) for model in models)
    poisson = max(fits, key=lambda fit: fit.log_posterior)
    whole = laplace(prior, dispersed, poisson.active, poisson.theta)
    best = max(selected, whole, key=lambda fit: fit.log_posterior)
    y = likelihood.trait.values
    # The Poisson's log likelihood leaves out this constant, which the comparison needs.
    saturated = y @ np.log(np.maximum(y, 1.0)) - y.sum()
    factor = float(1 + y.mean() / best.dispersion)
    is_clear = best.log_posterior - poisson.log_posterior - saturated > _DECISIVE
    return factor if is_clear and factor > _LEAST_FACTOR else None
