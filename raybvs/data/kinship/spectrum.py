"""Compute the kinship matrix K from genotypes, and the eigenvectors that a background needs."""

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

# Decomposing K takes time in proportion to n³, and 28 n² bytes, which is 17.5 GB at this limit.
MAX_INDIVIDUALS = 25_000
# The memory for columns that are stored rotated by the eigenvectors. Any other column is rotated
# whenever it is scored, so this trades memory for time.
STORED_BYTES = 256_000_000

# A progress callback is told the name of a task, and the share of it that is done.
Progress = Callable[[str, float], None]

# K is summed over blocks of so many variables. Larger blocks take more memory once unpacked. The
# size fixes the order of the sums, so changing it changes the bits of the results.
_BLOCK = 2048
# Threads share out tiles of K with at most so many individuals a side. Larger tiles leave fewer to
# share. This size also fixes the bits, so it must not depend on the number of threads.
_TILE = 768
# Rounding and missing calls cause slightly negative eigenvalues, which are set to zero. K is
# refused if they add up to more than this share of n, which is about its trace.
_NEGATIVE_SHARE = 0.02
# K is also refused if a single eigenvalue is further than this below zero.
_NEGATIVE_EIGENVALUE = 0.5


class Spectrum(msgspec.Struct):
    """K expressed in the basis of the covariates and of its own eigenvectors.

    Q is an orthonormal basis of the covariates, with the intercept. U holds the eigenvectors of K
    after the covariates have been projected out.
    """

    eigenvalues: np.ndarray
    eigenvectors: np.ndarray  # Each is a row in single precision, padded for SIMD.
    coupling: np.ndarray  # Q′KU.
    covariate_kinship: np.ndarray  # Q′KQ.


def unwatched(task: str, share: float) -> None:
    """A progress callback that does nothing."""


def background_bytes(n: int, p: int) -> int:
    """Estimate the memory that a background needs for n individuals and p variables.

    The eigendecomposition holds K and LAPACK's workspace. The rotated columns come later.
    """
    return 28 * n * n + min(4 * n * p, STORED_BYTES) + 300 * p + 200 * min(p, 1024) ** 2


def check_size(n: int) -> None:
    """Refuse a background for more individuals than the limit or the memory allows."""
    if n > MAX_INDIVIDUALS:
        raise InputError(
            f"A background can have up to {MAX_INDIVIDUALS:,} individuals, and there are {n:,}. "
            "Analyse a part of them with --keep, or leave out close relatives and give principal "
            "components with --covar in place of the background."
        )
    what = f"The kinship matrix and eigenvectors of {n:,} individuals"
    memory.check(background_bytes(n, 0), what)


def genomic_kinship(genotypes: Matrix, threads: int, progress: Progress) -> Floats2D:
    """Compute K = SS′ / p, where S holds the standardised variables.

    Only one block of variables is unpacked at a time.
    """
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
    """Double-centre the kinship matrix and scale it to the trace n − 1, in place."""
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
    """Project the covariates out of K and find its eigenvectors. Overwrites ``kinship``.

    ``basis`` has orthonormal rows that span the centred covariates.
    """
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
