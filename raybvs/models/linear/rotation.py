"""What a background needs of one trait, and takes long to compute: see `scoring.background`."""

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

LEVELS = 256
_BLOCK = 512  # Variables that are rotated together. It fixes the bits.
# Weights are fitted most closely at levels that are likely with no variable selected. That is only
# a guide to the posterior, so its log likelihood is divided by this, and no level is ignored.
_FLATTENING = 50.0
_LEAST_EMPHASIS = 0.1
_ALTERNATIONS = 8
_NEGLIGIBLE = 1e-12
_WORST_ERROR = 0.5  # Of any weight at any level. Beyond it, all levels are emphasised alike.


class Rotation(msgspec.Struct):
    """A run keeps this, so that it is not computed again on resuming."""

    spectrum: Spectrum
    shares: np.ndarray
    log_prior: np.ndarray
    mixing: np.ndarray
    basis: np.ndarray
    typical: int
    norm: np.ndarray  # Terms, for the unscaled variables and the trait in its own units.
    cross: np.ndarray


def rotate_vector(spectrum: Spectrum, vector: Floats) -> Floats:
    """Padded, and in double precision."""
    vectors, n = spectrum.eigenvectors, len(vector)
    return pad(np.concatenate([vectors[rows, :n] @ vector for rows in batches(len(vectors), n)]))


def rotate_columns(matrix: Matrix, spectrum: Spectrum, chosen: Ints) -> Singles2D:
    out = np.zeros((len(chosen), padded(len(spectrum.eigenvalues))), np.float32)
    out[:, : len(spectrum.eigenvalues)] = matrix.singles(chosen) @ spectrum.eigenvectors.T
    return out


def terms_of(columns: Singles2D, trait: Floats, basis: Floats2D) -> tuple[Floats2D, Floats2D]:
    """Of rotated columns' squared norms, and of their products with the rotated trait."""
    doubles = columns.astype(np.float64)
    cross = doubles @ (trait[:, None] * basis)
    return np.square(doubles, out=doubles) @ basis, cross


def in_blocks(count: int, work: Callable[[slice], None], threads: int, progress: Progress) -> None:
    def report(start: int) -> None:
        work(slice(start, start + _BLOCK))
        progress("Rotating variables", min(start + _BLOCK, count) / count)

    in_parallel(report, range(0, count, _BLOCK), threads)


def stored_count(spectrum: Spectrum) -> int:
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
    """If every column can be stored rotated, their terms are left to whoever stores them."""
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
