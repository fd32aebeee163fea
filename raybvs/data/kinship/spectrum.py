"""The kinship matrix K: from genotypes, and into the eigenvectors that a background needs."""

import functools
import itertools
from collections.abc import Callable

import msgspec
import numpy as np
from threadpoolctl import threadpool_limits

from raybvs.data.matrices.builder import batches
from raybvs.data.matrices.matrix import Matrix
from raybvs.errors import InputError
from raybvs.system.machine import memory
from raybvs.system.machine.cpus import in_parallel
from raybvs.system.native.simd import padded
from raybvs.system.native.structs import Floats2D, Singles2D

MAX_INDIVIDUALS = 25_000
STORED_BYTES = 256_000_000  # Of rotated columns.

# Told what is being done, and the share of it that is.
Progress = Callable[[str, float], None]

_BLOCK = 2048
_TILE = 768
_NEGATIVE_SHARE = 0.02
_NEGATIVE_EIGENVALUE = 0.5


class Spectrum(msgspec.Struct):
    """K in the orthonormal covariates Q, and in its eigenvectors U once those are taken out."""

    eigenvalues: np.ndarray
    eigenvectors: np.ndarray  # Singles, a padded row each.
    coupling: np.ndarray  # Q′KU.
    covariate_kinship: np.ndarray  # Q′KQ.


def unwatched(task: str, share: float) -> None:
    """The progress of work that nobody is watching."""


def background_bytes(n: int, p: int) -> int:
    """The eigendecomposition holds K and LAPACK's workspace; later come the rotated columns."""
    return 28 * n * n + min(4 * n * p, STORED_BYTES) + 300 * p + 200 * min(p, 1024) ** 2


def check_size(n: int) -> None:
    if n > MAX_INDIVIDUALS:
        raise InputError(
            f"A background can have up to {MAX_INDIVIDUALS:,} individuals, and there are {n:,}. "
            "Analyse a part of them with --keep, or leave out close relatives and give principal "
            "components with --covar in place of the background."
        )
    what = f"The kinship matrix and eigenvectors of {n:,} individuals"
    memory.check(background_bytes(n, 0), what)


def genomic_kinship(genotypes: Matrix, threads: int, progress: Progress) -> Floats2D:
    """SS′ / p over the standardised variables, of which a block at a time is unpacked."""
    n, p = genotypes.n, genotypes.p
    scale = np.sqrt((n - 1) / genotypes.sum_of_squares)
    kinship = np.zeros((n, n))
    edges = np.linspace(0, n, -(-n // _TILE) + 1).astype(int)
    tiles = [slice(*ends) for ends in itertools.pairwise(edges)]

    def add(block: Singles2D, pair: tuple[slice, slice]) -> None:
        kinship[pair] += block[:, pair[0]].T @ block[:, pair[1]]

    for start in range(0, p, _BLOCK):
        progress("Computing kinship", start / p)
        block = genotypes.singles(np.arange(start, min(start + _BLOCK, p)), scale, threads)
        pairs = itertools.combinations_with_replacement(tiles, 2)
        in_parallel(functools.partial(add, block), pairs, threads)
    for rows, columns in itertools.combinations(tiles, 2):
        kinship[columns, rows] = kinship[rows, columns].T
    kinship /= p
    return kinship


def normalise(kinship: Floats2D, name: str) -> None:
    """Double-centre it and scale it to the trace n − 1, in place."""
    size = np.abs(kinship.diagonal()).sum()
    means = kinship.mean(axis=0)
    kinship -= means
    kinship -= (means - means.mean())[:, None]
    if not (trace := kinship.trace()) > 1e-9 * size:
        raise InputError(
            f"{name} is not a kinship matrix: nobody is more like themselves than like the others. "
            "If it holds distances, turn them into similarities."
        )
    kinship *= (len(kinship) - 1) / trace


def decompose(kinship: Floats2D, basis: Floats2D, name: str) -> Spectrum:
    """Overwrites ``kinship``. ``basis`` has orthonormal rows that span the centred covariates."""
    from scipy import linalg

    covariates = np.vstack([np.full(len(kinship), len(kinship) ** -0.5), basis])
    count, n = covariates.shape
    coupled = covariates @ kinship
    own = coupled @ covariates.T
    # Project the covariates out and give them an eigenvalue below all others, so that they are
    # told apart from the null space that twins and clones leave.
    below = 1.0 + np.linalg.norm(kinship)
    update = coupled - 0.5 * (own - below * np.eye(count)) @ covariates
    for rows in batches(n, n):
        kinship[rows] -= covariates[:, rows].T @ update + update[:, rows].T @ covariates
    with threadpool_limits(1):  # SciPy has a BLAS of its own.
        values, vectors = linalg.eigh(kinship.T, overwrite_a=True, check_finite=False, driver="evd")
    values, vectors = values[count:], vectors.T[count:]
    if values[0] < -_NEGATIVE_EIGENVALUE or -values[values < 0].sum() > _NEGATIVE_SHARE * n:
        raise InputError(
            f"{name} is not positive semi-definite, so it cannot be a covariance: scaled to a mean "
            f"diagonal of 1, it has the eigenvalue {values[0]:.2g}. Setting small entries to zero "
            "does that. Give the matrix as it was computed, or use --background."
        )
    singles = np.zeros((n - count, padded(n)), np.float32)
    singles[:, :n] = vectors
    return Spectrum(np.maximum(values, 0.0), singles, coupled @ vectors.T, own)
