"""A check, for runs with no background, of whether the trait has one.

If the model is right, the residuals of a posterior draw are independent noise. A polygenic
background or relatedness makes them alike in similar genomes, and so raises their mean squared
product with the variables: this is the score test of h = 0. Its null distribution is found from
the same residuals with random signs, so it needs no kinship matrix and allows for any LD.
"""

import math

import numpy as np

from raybvs.analysis import Analysis
from raybvs.likelihoods.individuals import IndividualLikelihood
from raybvs.likelihoods.likelihood import Joint
from raybvs.native.structs import Floats2D

ALARM = 4.5  # As a Student t on the random signs, about one run in 10,000.

_DRAWS, _SIGN_FLIPS = 4, 24
_LEAST_VARIABLES = 200  # Fewer are no genome.
_WORK_SHARE = 0.03
_READING_WORK, _CHECKING_WORK = 1.0, 2.0  # For each value of the matrix.


def _residuals(likelihood: IndividualLikelihood, draws: Joint) -> Floats2D:
    matrix, trait, found = likelihood.matrix, likelihood.trait, []
    for draw in np.cumsum(draws.weight).searchsorted((np.arange(_DRAWS) + 0.5) / _DRAWS):
        used = draws.variables[draw] >= 0
        variables, beta, fixed = (
            draws.variables[draw, used],
            draws.beta[draw, used],
            draws.fixed[draw],
        )
        eta = fixed[0] + fixed[1:] @ trait.covariates + trait.offset + beta @ matrix.mean[variables]
        found.append(trait.values - likelihood.mean(eta + beta @ matrix.dense(variables)))
    return np.array(found)


def background_evidence(
    analysis: Analysis, draws: Joint, work: float, threads: int
) -> float | None:
    """A z-score, from as many evenly spaced variables as a share of the run's ``work`` buys."""
    likelihood, n, p = analysis.problem.likelihood, analysis.problem.n, analysis.problem.p
    if (
        p < _LEAST_VARIABLES
        or not len(draws.weight)
        or not isinstance(likelihood, IndividualLikelihood)
    ):
        return None
    affordable = _WORK_SHARE * (work + _READING_WORK * n * p) / (_CHECKING_WORK * n)
    matrix = likelihood.matrix.select(
        np.arange(p) % math.ceil(p / max(affordable, _LEAST_VARIABLES)) == 0
    )
    residuals = _residuals(likelihood, draws)
    residuals /= np.linalg.norm(residuals, axis=1, keepdims=True) + 1e-300
    signs = analysis.stream(0, chain=0).choice([-1.0, 1.0], (_SIGN_FLIPS, n))
    flipped = signs * np.resize(residuals, signs.shape)
    products = matrix.multiply(np.vstack([residuals, flipped]), threads)
    # The cube root makes a weighted sum of χ² variables nearly normal.
    scores = np.cbrt(1 / matrix.sum_of_squares @ np.square(products, out=products))
    observed, null = scores[:_DRAWS], scores[_DRAWS:]
    return float((observed.mean() - null.mean()) / (null.std(ddof=1) + 1e-300))
