"""Inner products under a polygenic background, for every share h of the variance that it may have.

In the eigenvectors of the kinship matrix the individuals are independent, with weights
w = 1 / (1 + λ d), where λ = h / (1 − h) and d is the eigenvalue. So each entry of the Gram matrix
is a weighted product of two *rotated* columns. h lies on a grid, whose points are called *levels*.

The weights of every level are mixtures of the same ``TERMS`` vectors. So a product is held as
that many numbers, its *terms*, and is found at any level by one short dot product.
"""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from raybvs.data.matrices.columns import Columns, expand
from raybvs.data.matrices.source import no_columns
from raybvs.system.native import simd
from raybvs.system.native.jit import helper, inline, int64, kernel, view
from raybvs.system.native.simd import LANES, Vector, fma, load
from raybvs.system.native.structs import Floats, Floats2D, Int32s, Ints, Singles2D, Struct

TERMS = LANES  # A product's terms fill one SIMD vector, so that mixing them is one multiplication.
SHARE = 1  # Where h is among the hyperparameters.
# How many columns a thread keeps after rotating them on demand. Each takes 4n bytes, and saves
# O(n²) whenever it is needed again.
_RECENT = 64


class Background(Struct):
    """The tables from which products are found at any level of h.

    Vectors over the rotated individuals are padded. The defaults, with no levels, stand for a
    likelihood that has no background.
    """

    typical: int = 0  # The likeliest level when no variable is selected.
    shares: Floats = np.zeros(0)  # The value of h at each level.
    mixing: Floats2D = np.zeros((0, 0))  # Each level's coefficients of the terms.
    weights: Floats2D = np.zeros((0, 0))  # Each level's weights of the rotated individuals.
    # For each level, a square root of the fixed effects' covariance over σ², flattened.
    fixed_spread: Floats2D = np.zeros((0, 0))

    # The vectors that the weights are mixed from, with a row for each rotated individual.
    basis: Floats2D = np.zeros((0, 0))
    norm: Floats2D = np.zeros((0, 0))  # The terms of each variable's squared norm.
    cross: Floats2D = np.zeros((0, 0))  # The terms of each variable's product with y.
    trait: Floats = np.zeros(0)  # The rotated trait.
    # Q′KU, for the covariates' orthonormal basis Q, the kinship K and the eigenvectors U.
    coupling: Floats2D = np.zeros((0, 0))

    # The kinship's eigenvectors, one to a row. They are orthogonal to the covariates.
    eigenvectors: Singles2D = np.zeros((0, 0), np.float32)
    # The rotated columns of the likeliest variables, unscaled.
    stored: Singles2D = np.zeros((0, 0), np.float32)
    row: Int32s = np.zeros(0, np.int32)  # Each variable's row of `stored`, or −1.


def share_grid(levels: int) -> tuple[Floats, Floats]:
    """The levels of h, and the log probability of each under a uniform prior.

    They are evenly spaced in √h, since a small h can matter.
    """
    root = (np.arange(levels) + 0.5) / levels
    return root**2, np.log(2 * root / levels)


@inline
def level_of(share: float, levels: int) -> int:
    """Where a share lies on :func:`share_grid`."""
    return int(math.sqrt(share) * levels)


@inline
def mix(background: Background, level: int, terms: Floats, at: int) -> float:
    """A product at some level, from its terms, which begin at ``terms[at]``."""
    return simd.total(load(background.mixing[level], 0) * load(terms, at))


class Rotator(Struct):
    """One thread's access to any rotated column, with a cache that changes speed only."""

    background: Background
    columns: Columns
    recent: Singles2D  # The columns that were rotated lately. Their padding stays zero.
    held: Ints  # The variable in each row of `recent`.
    last_use: Ints  # The value of `uses` when each row was last asked for.
    uses: int = 0
    rotations: int = 0  # The passes over the eigenvectors so far, from which work is counted.
    plain: Floats  # Scratch for a column over the individuals.
    solved: Floats  # The vector over the individuals that `_solve` leaves.
    signal: Floats  # Scratch for the rotated Xβ.
    weighted: Floats  # Scratch for the rotated and weighted residual.


def new_rotator(background: Background, columns: Columns) -> Rotator:
    return _new_rotator(background, columns) if len(background.shares) else _idle_rotator()


@functools.cache
def _idle_rotator() -> Rotator:
    """The rotator for no background. Nothing writes to it, so all threads share one."""
    return _new_rotator(Background(), no_columns())


def _new_rotator(background: Background, columns: Columns) -> Rotator:
    count = _RECENT if len(background.stored) < len(background.row) else 0
    signal, weighted = np.zeros((2, len(background.trait)))
    plain, solved = np.zeros((2, background.eigenvectors.shape[1]))
    return Rotator(
        background=background,
        columns=columns,
        recent=np.zeros((count, len(background.trait)), np.float32),
        held=np.full(count, -1),
        last_use=np.zeros(count, np.int64),
        plain=plain,
        solved=solved,
        signal=signal,
        weighted=weighted,
    )


@helper
def _recent_row(rotator: Rotator, j: int) -> int:
    """The row of ``recent`` that holds variable ``j``.

    If there is none, the column is rotated, in O(n²), into the row that was least recently used.
    """
    found, eigenvectors = 0, rotator.background.eigenvectors
    for row in range(len(rotator.held)):
        if rotator.held[row] == j:
            found = row
            break
        if rotator.last_use[row] < rotator.last_use[found]:
            found = row
    if rotator.held[found] != j:
        expand(rotator.columns, j, 1.0, rotator.plain)
        out = rotator.recent[found]
        for i in range(len(eigenvectors)):
            out[i] = simd.dot(eigenvectors[i], rotator.plain, rotator.columns.n)
        rotator.held[found] = j
        rotator.rotations += 1
    rotator.uses += 1
    rotator.last_use[found] = rotator.uses
    return found


@view
def rotated(rotator: Rotator, j: int) -> NDArray[np.float32]:
    """Variable ``j``'s rotated column. It stays valid over the next few calls."""
    row = int64(rotator.background.row[j])
    return rotator.background.stored[row] if row >= 0 else rotator.recent[_recent_row(rotator, j)]


@helper
def rotated_inner(rotator: Rotator, level: int, i: int, j: int) -> float:
    """The weighted product of two unscaled variables at one level."""
    first, second = rotated(rotator, i), rotated(rotator, j)
    weights = rotator.background.weights[level]
    even = odd = simd.spread(0.0)
    for at in range(0, len(weights), LANES):
        even, odd = odd, fma(load(first, at) * load(second, at), load(weights, at), even)
    return simd.total(even + odd)


@helper
def _solve(rotator: Rotator, level: int, i: int) -> None:
    """Weigh a rotated column and turn it back, so that a plain column can be multiplied by it."""
    background, column, n = rotator.background, rotated(rotator, i), rotator.columns.n
    simd.fill(rotator.solved, 0.0, n)
    for index in range(len(background.eigenvectors)):
        factor = background.weights[level, index] * column[index]
        simd.add_scaled(rotator.solved, factor, background.eigenvectors[index], n)
    rotator.rotations += 1


@helper
def rotated_products(
    rotator: Rotator, level: int, i: int, start: int, others: Ints, out: Floats
) -> None:
    """Variable ``i``'s products with ``others``, or else with those from ``start`` on.

    It takes at most one pass over the eigenvectors for all of them that are not stored.
    """
    solved = False
    for at in range(len(out)):
        j = others[at] if len(others) else start + at
        if rotator.background.row[j] >= 0:
            out[at] = rotated_inner(rotator, level, i, j)
            continue
        if not solved:
            _solve(rotator, level, i)
            solved = True
        expand(rotator.columns, j, 1.0, rotator.plain)
        out[at] = simd.dot(rotator.plain, rotator.solved, rotator.columns.n)


@kernel
def gather_rotated(rotator: Rotator, variables: Ints, out: Singles2D) -> None:
    """Copy some variables' rotated columns into the rows of ``out``."""
    for row, j in enumerate(variables):
        column = rotated(rotator, j)
        for i in range(len(column)):
            out[row, i] = column[i]


@inline
def product_terms(
    basis: Floats2D, first: NDArray[np.float32], second: NDArray[np.float32], scratch: Floats
) -> Vector:
    """The terms of the product of two rotated columns."""
    for at in range(0, len(basis), LANES):
        simd.store(scratch, at, load(first, at) * load(second, at))
    a = b = c = d = simd.spread(0.0)
    for i in range(0, len(basis), 4):
        a = fma(scratch[i], load(basis[i], 0), a)
        b = fma(scratch[i + 1], load(basis[i + 1], 0), b)
        c = fma(scratch[i + 2], load(basis[i + 2], 0), c)
        d = fma(scratch[i + 3], load(basis[i + 3], 0), d)
    return (a + b) + (c + d)
