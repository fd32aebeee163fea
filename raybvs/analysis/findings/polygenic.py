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

# Above this z-score the user is warned. Taken as a Student t on the random signs, it gives a false
# alarm in about one run in 5,000.
ALARM = 4.5

# A z-score between this and ALARM earns a second covariance test, on as many individuals as are
# allowed. A lower value would make more sound runs pay for that test.
_SUSPECT = 2.5
# The residuals of this many draws are averaged, so that no single draw decides the test.
_DRAWS = 4
# The null distribution comes from this many vectors with random signs. Each costs a product with
# the matrix, and fewer would give the z-score heavier tails than ALARM allows for.
_SIGN_FLIPS = 24
# The covariance test uses no more individuals than this, since its cost grows with their cube.
_MOST_INDIVIDUALS = 2000
# Fewer variables than this are no genome and cannot show relatedness, so they are not tested.
_LEAST_VARIABLES = 200
# The score test may cost this share of the run's work, which keeps it a small part of the time.
_SCORE_SHARE = 0.02
# The covariance test, which is the sharper of the two, may cost this share of the run's work.
_COVARIANCE_SHARE = 0.05
# A run counts as at least this much work, about a second's, so that a short one is still tested.
_LEAST_WORK = 1e9
# The work of the covariance test is this multiple of the cube of the number of individuals.
_FACTORING_WORK = 0.06
# The work that the run is taken to have spent on reading each value of the matrix.
_READING_WORK = 1.0
# The work that a test spends on each value of the matrix that it uses.
_CHECKING_WORK = 2.0


def _residuals(likelihood: IndividualLikelihood, draws: Joint) -> Floats2D:
    """The trait's residuals under a few draws that are spread over the run, a row for each."""
    matrix, trait = likelihood.matrix, likelihood.trait
    found = []
    for draw in np.cumsum(draws.weight).searchsorted((np.arange(_DRAWS) + 0.5) / _DRAWS):
        used = draws.variables[draw] >= 0
        variables, beta = draws.variables[draw, used], draws.beta[draw, used]
        fixed = draws.fixed[draw]
        eta = fixed[0] + fixed[1:] @ trait.covariates + trait.offset + beta @ matrix.mean[variables]
        found.append(trait.values - likelihood.mean(eta + matrix.combine(variables, beta)))
    return np.array(found)


def _z_score(scores: Floats) -> float:
    """Compare the scores of the true residuals, which come first, with the sign-flipped rest."""
    observed, null = scores[:_DRAWS], scores[_DRAWS:]
    return float((observed.mean() - null.mean()) / (null.std(ddof=1) + 1e-300))


def _score_test(matrix: Matrix, vectors: Floats2D, work: float, threads: int) -> float:
    """The z-score of the score test, on as many evenly spaced variables as ``work`` pays for."""
    affordable = max(work / (_CHECKING_WORK * matrix.n), _LEAST_VARIABLES)
    matrix = matrix.select(np.arange(matrix.p) % math.ceil(matrix.p / affordable) == 0)
    products = matrix.multiply(vectors, threads)
    # The cube root makes a weighted sum of χ² variables nearly normal.
    return _z_score(np.cbrt(1 / matrix.sum_of_squares @ np.square(products, out=products)))


def _covariance_test(matrix: Matrix, vectors: Floats2D, work: float) -> float:
    """The z-score for how well the covariance I + K fits the residuals, where K is the kinship.

    It uses as many individuals as ``work`` pays for. They are the first ones and not a random
    sample, since relatives are often listed together.
    """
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
    return _z_score(-fits / (np.square(first, dtype=float).sum(axis=0) + 1e-300))


def background_evidence(
    analysis: Analysis, draws: Joint, work: float, threads: int
) -> float | None:
    """The larger z-score of the two tests, or None if the analysis cannot be tested.

    The tests use as much of the data as a small share of the run's ``work`` pays for.
    """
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
