"""The slow part of setting up a background: rotating the data into the kinship's eigenvectors.

:mod:`raybvs.models.scoring.background` explains the levels and the terms, and uses the results.
"""

from collections.abc import Callable

import msgspec
import numpy as np

from raybvs.data.kinship import spectrum as kinship
from raybvs.data.kinship.spectrum import Progress, Spectrum
from raybvs.data.matrices.builder import batches
from raybvs.data.matrices.matrix import Matrix
from raybvs.models.scoring.background import TERMS, share_grid
from raybvs.system.machine.cpus import in_parallel
from raybvs.system.native.arrays import pad
from raybvs.system.native.simd import padded
from raybvs.system.native.structs import Floats, Floats2D, Ints, Singles2D

# The number of points on the grid of h. A finer grid is closer to a continuous h, but each level
# holds a weight for every individual.
LEVELS = 256
# How many variables are rotated in one matrix product. Larger blocks take more memory for each
# thread. The rounding depends on the size, so it must not vary with the machine.
_BLOCK = 512
# The weights are fitted most closely at levels that are likely with no variable selected. That is
# only a guide to the posterior, so its log likelihood is divided by this number.
_FLATTENING = 50.0
# Every level has at least this emphasis in the fit, in case the posterior does go there.
_LEAST_EMPHASIS = 0.1
# The rounds of alternating least squares. More would fit the weights closer, but take longer.
_ALTERNATIONS = 8
# A singular value below this share of the largest is rounding error, and gets no term.
_NEGLIGIBLE = 1e-12
# If any fitted weight has a larger relative error than this, the fit is repeated with equal
# emphasis on all levels. An error of one could make a weight zero.
_WORST_ERROR = 0.5


class Rotation(msgspec.Struct):
    """What a background needs of one trait. A run stores it, to save the time on resuming."""

    spectrum: Spectrum
    shares: np.ndarray
    log_prior: np.ndarray
    mixing: np.ndarray
    basis: np.ndarray
    typical: int
    norm: np.ndarray  # The terms of each unscaled variable's squared norm.
    cross: np.ndarray  # The terms of its product with the trait, in the trait's own units.


def rotate_vector(spectrum: Spectrum, vector: Floats) -> Floats:
    """A vector's coordinates along the eigenvectors, padded and in double precision."""
    vectors, n = spectrum.eigenvectors, len(vector)
    return pad(np.concatenate([vectors[rows, :n] @ vector for rows in batches(len(vectors), n)]))


def rotate_columns(matrix: Matrix, spectrum: Spectrum, chosen: Ints) -> Singles2D:
    """The ``chosen`` variables' coordinates along the eigenvectors, in a padded row each."""
    out = np.zeros((len(chosen), padded(len(spectrum.eigenvalues))), np.float32)
    out[:, : len(spectrum.eigenvalues)] = matrix.singles(chosen) @ spectrum.eigenvectors.T
    return out


def terms_of(columns: Singles2D, trait: Floats, basis: Floats2D) -> tuple[Floats2D, Floats2D]:
    """The terms of rotated columns' squared norms, and of their products with the trait."""
    doubles = columns.astype(np.float64)
    cross = doubles @ (trait[:, None] * basis)
    return np.square(doubles, out=doubles) @ basis, cross


def in_blocks(count: int, work: Callable[[slice], None], threads: int, progress: Progress) -> None:
    """Call ``work`` on each block of ``count`` variables in parallel, and report progress."""

    def report(start: int) -> None:
        work(slice(start, start + _BLOCK))
        progress("Rotating variables", min(start + _BLOCK, count) / count)

    in_parallel(report, range(0, count, _BLOCK), threads)


def stored_count(spectrum: Spectrum) -> int:
    """How many rotated columns fit in the memory that is set aside for them."""
    return max(kinship.STORED_BYTES // spectrum.eigenvectors[0].nbytes, 1)


def _nearest_mixtures(factors: Floats2D, targets: Floats2D, emphasis: Floats | float) -> Floats2D:
    """For each row of ``targets``, the mixture of the factors with the least relative error."""
    inverse = emphasis / targets
    outer = factors[:, :, None] * factors[:, None, :]
    normal = np.tensordot(np.square(inverse), outer, 1)
    return np.asarray(np.linalg.solve(normal, (emphasis * inverse @ factors)[:, :, None])[:, :, 0])


def _fit_terms(weights: Floats2D, emphasis: Floats) -> tuple[Floats2D, Floats2D]:
    """The mixing and the basis whose product is nearest to ``weights``, in relative terms.

    It is alternating least squares, from the leading singular vectors.
    """
    by_level = np.exp(np.log(weights).mean(axis=1, keepdims=True))
    levelled = weights / by_level
    by_column = np.exp(np.log(levelled).mean(axis=0))
    levelled /= by_column
    left, values, right = np.linalg.svd(levelled, full_matrices=False)
    rank = min(TERMS, int(np.sum(values > _NEGLIGIBLE * values[0])))
    mixing, basis = left[:, :rank] * values[:rank], right[:rank].T
    for _ in range(_ALTERNATIONS):
        basis = np.linalg.qr(_nearest_mixtures(np.linalg.qr(mixing)[0], levelled.T, emphasis))[0]
        mixing = _nearest_mixtures(basis, levelled, 1.0)
    if np.abs(mixing @ basis.T / levelled - 1).max() > _WORST_ERROR and emphasis.min() < 1:
        return _fit_terms(weights, np.ones(len(weights)))
    spare_rows, spare_terms = (0, padded(len(basis)) - len(basis)), (0, TERMS - rank)
    mixing = np.pad(mixing * by_level, ((0, 0), spare_terms))
    return mixing, np.pad(basis * by_column[:, None], (spare_rows, spare_terms))


def new_rotation(
    matrix: Matrix,
    residual: Floats,
    spectrum: Spectrum,
    share: float | None,
    threads: int,
    progress: Progress,
) -> Rotation:
    """Fit the weights at every level of h, or at the one ``share`` if that is given.

    The variables' terms are computed here only if there are too many columns to store. Otherwise
    they stay zero, and `Mixed` computes them as it stores the rotated columns.
    """
    shares, log_prior = share_grid(LEVELS) if share is None else (np.array([share]), np.zeros(1))
    trait, count = rotate_vector(spectrum, residual), len(spectrum.eigenvalues)
    weights = 1 / (1 + np.outer(shares / (1 - shares), spectrum.eigenvalues))
    null = 0.5 * np.log(weights).sum(axis=1) - 0.5 * count * np.log(weights @ trait[:count] ** 2)
    emphasis = np.maximum(np.exp((null - null.max()) / _FLATTENING), _LEAST_EMPHASIS)
    mixing, basis = _fit_terms(weights, emphasis)
    norm, cross = np.zeros((2, matrix.p, TERMS))

    def tabulate(part: slice) -> None:
        columns = rotate_columns(matrix, spectrum, np.arange(*part.indices(matrix.p)))
        norm[part], cross[part] = terms_of(columns, trait, basis)

    if matrix.p > stored_count(spectrum):
        in_blocks(matrix.p, tabulate, threads, progress)
    return Rotation(spectrum, shares, log_prior, mixing, basis, int(null.argmax()), norm, cross)
