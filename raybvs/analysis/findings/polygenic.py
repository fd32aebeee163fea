"""A check, for runs with no background, of whether the trait has one.

If the model is right, the residuals of a posterior draw are independent noise. A polygenic
background or relatedness makes them alike in similar genomes, and so raises their mean squared
product with the variables: this is the score test of h = 0. It is cheap at any n, but it looks
mostly along the first principal components, which false variables soak up. So a second test asks,
in as many individuals as it can afford, whether the covariance I + K fits the residuals better than
chance. Both null distributions come from the same residuals with random signs, which allows for any
LD.
"""

import math

import numpy as np

from raybvs.data.matrices.builder import batches
from raybvs.data.matrices.matrix import Matrix
from raybvs.inference.analysis import Analysis
from raybvs.models.individuals import IndividualLikelihood
from raybvs.models.likelihood import Joint
from raybvs.system.native.structs import Floats, Floats2D

ALARM = 4.5  # As a Student t on the random signs, about one run in 5,000.

_SUSPECT = 2.5  # Earns a second look, at the most individuals.
_DRAWS = 4
_SIGN_FLIPS = 24
_MOST_INDIVIDUALS = 2000
_LEAST_VARIABLES = 200  # Fewer are no genome.
_SCORE_SHARE = 0.02
_COVARIANCE_SHARE = 0.05
_LEAST_WORK = 1e9  # which counts as at least this if it was cut short.
_FACTORING_WORK = 0.06  # Times the cube of the number of individuals.
_READING_WORK = 1.0
_CHECKING_WORK = 2.0


def _residuals(likelihood: IndividualLikelihood, draws: Joint) -> Floats2D:
    matrix, trait = likelihood.matrix, likelihood.trait
    found = []
    for draw in np.cumsum(draws.weight).searchsorted((np.arange(_DRAWS) + 0.5) / _DRAWS):
        used = draws.variables[draw] >= 0
        variables, beta = draws.variables[draw, used], draws.beta[draw, used]
        fixed = draws.fixed[draw]
        eta = fixed[0] + fixed[1:] @ trait.covariates + trait.offset + beta @ matrix.mean[variables]
        found.append(trait.values - likelihood.mean(eta + matrix.combine(variables, beta)))
    return np.array(found)


def _excess(scores: Floats) -> float:
    observed, null = scores[:_DRAWS], scores[_DRAWS:]
    return float((observed.mean() - null.mean()) / (null.std(ddof=1) + 1e-300))


def _score_test(matrix: Matrix, vectors: Floats2D, work: float, threads: int) -> float:
    affordable = max(work / (_CHECKING_WORK * matrix.n), _LEAST_VARIABLES)
    matrix = matrix.select(np.arange(matrix.p) % math.ceil(matrix.p / affordable) == 0)
    products = matrix.multiply(vectors, threads)
    # The cube root makes a weighted sum of χ² variables nearly normal.
    return _excess(np.cbrt(1 / matrix.sum_of_squares @ np.square(products, out=products)))


def _covariance_test(matrix: Matrix, vectors: Floats2D, work: float) -> float:
    """On the first individuals, since relatives are often listed together."""
    count = min(int(np.cbrt(work / _FACTORING_WORK)), matrix.n, _MOST_INDIVIDUALS)
    affordable = max(min(count, work / (_CHECKING_WORK * matrix.n)), _LEAST_VARIABLES)
    chosen = np.arange(0, matrix.p, math.ceil(matrix.p / affordable))
    scale = np.sqrt(matrix.n / len(chosen) / matrix.sum_of_squares)
    parts = batches(len(chosen), matrix.n)
    genotypes = np.vstack([matrix.singles(chosen[part], scale)[:, :count].copy() for part in parts])
    covariance = genotypes.T @ genotypes
    covariance[np.diag_indices(count)] += 1
    first = vectors[:, :count].T.astype(np.float32)
    fits = (first * np.linalg.solve(covariance, first)).sum(axis=0, dtype=float)
    return _excess(-fits / (np.square(first, dtype=float).sum(axis=0) + 1e-300))


def background_evidence(
    analysis: Analysis, draws: Joint, work: float, threads: int
) -> float | None:
    """The larger z-score of the two tests, on as much data as a share of the ``work`` buys."""
    likelihood = analysis.problem.likelihood
    n, p = analysis.problem.n, analysis.problem.p
    has_draws = len(draws.weight) > 0
    if p < _LEAST_VARIABLES or not has_draws or not isinstance(likelihood, IndividualLikelihood):
        return None
    residuals = _residuals(likelihood, draws)
    residuals /= np.linalg.norm(residuals, axis=1, keepdims=True) + 1e-300
    signs = analysis.stream(0, chain=0).choice([-1.0, 1.0], (_SIGN_FLIPS, n))
    vectors = np.vstack([residuals, signs * np.resize(residuals, signs.shape)])
    matrix = likelihood.matrix
    work = max(work, _LEAST_WORK) + _READING_WORK * n * p
    evidence = max(
        _score_test(matrix, vectors, _SCORE_SHARE * work, threads),
        _covariance_test(matrix, vectors, _COVARIANCE_SHARE * work),
    )
    full = _FACTORING_WORK * min(n, _MOST_INDIVIDUALS) ** 3
    if _SUSPECT < evidence <= ALARM and full > _COVARIANCE_SHARE * work:
        return max(evidence, _covariance_test(matrix, vectors, full))
    return evidence
