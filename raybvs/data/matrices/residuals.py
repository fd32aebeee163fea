"""Kernels that multiply columns by residuals, and add columns to them.

Residuals are held in single precision, which doubles the speed. The rounding moves a z-score by
well under 0.001, provided that a residual is built afresh now and then. Residuals are zero from n
up to :func:`padded_length`.
"""

import numpy as np

from raybvs.data.matrices.columns import PACKED, Columns, expand
from raybvs.system.native import simd
from raybvs.system.native.jit import helper, inline, int64, kernel
from raybvs.system.native.pointers import bytes_at, prefetch
from raybvs.system.native.simd import LANES, Vector, fma_singles, load, load_singles
from raybvs.system.native.structs import Floats, Floats2D, Ints, Singles, Singles2D

# Individuals are taken in tiles of this many, which fill a 64-byte cache line of each bit plane.
_TILE = 512
# How many bytes ahead in each plane `product` prefetches. A line must have time to arrive, but the
# start of a column, up to this distance, gains nothing.
_PREFETCH_BYTES = 256
# In `multiply_eight`, this many columns use a tile of the residuals while it is in the fastest
# cache. With many more, their running sums would push it out.
COLUMNS_TOGETHER = 32

# A packed column's address, the bytes in a plane, its centre, and whether calls may be missing.
_Packed = tuple[int, int, float, bool]

# Entries 8b to 8b + 7 are the bits of the byte b.
_BITS = np.unpackbits(np.arange(256, dtype=np.uint8), bitorder="little").astype(np.float32)


def padded_length(n: int) -> int:
    """The length of a residual for ``n`` individuals, which is a whole number of tiles."""
    return -(-n // _TILE) * _TILE


@inline
def _calls(column: _Packed, byte: int, scale: float) -> Vector:
    """``scale`` times the eight centred calls that lie at ``byte`` of a column's planes."""
    address, plane, centre, has_missing = column
    mean = centre * scale
    planes = bytes_at(address, 2 * plane)
    homozygous = load_singles(_BITS, int64(planes[np.uint64(byte)]) * LANES)
    low = load_singles(_BITS, int64(planes[np.uint64(plane + byte)]) * LANES)
    if not has_missing:
        return fma_singles(low, -2.0 * scale, fma_singles(homozygous, scale, -mean))
    if_low = fma_singles(homozygous, -2.0 * scale - mean, mean)
    return fma_singles(low, if_low, fma_singles(homozygous, scale, -mean))


@inline
def _madd(total: Vector, calls: Vector, residual: Singles, byte: int) -> Vector:
    """Multiply ``calls`` by the eight residuals that belong to ``byte``, and add ``total``."""
    return fma_singles(calls, load_singles(residual, byte * LANES), total)


@helper
def product(columns: Columns, j: int, residual: Singles, scratch: Floats) -> float:
    """The inner product of column ``j`` and a residual."""
    if columns.kind != PACKED:
        expand(columns, j, 1.0, scratch)
        return simd.dot(scratch, residual, columns.n)
    address, plane, mean = columns.addresses[j], columns.stride >> 1, columns.centre[j]
    column = address, plane, mean, columns.has_missing
    # With four separate sums, an addition need not wait for the one before it.
    a = b = c = d = simd.spread_singles(0.0)
    for tile in range(0, plane, _TILE // LANES):
        prefetch(address + tile + _PREFETCH_BYTES)
        prefetch(address + plane + tile + _PREFETCH_BYTES)
        for step in range(0, _TILE // LANES, 4):
            byte = tile + step
            a = _madd(a, _calls(column, byte, 1.0), residual, byte)
            b = _madd(b, _calls(column, byte + 1, 1.0), residual, byte + 1)
            c = _madd(c, _calls(column, byte + 2, 1.0), residual, byte + 2)
            d = _madd(d, _calls(column, byte + 3, 1.0), residual, byte + 3)
    return np.float64(simd.total(fma_singles(fma_singles(a, 1.0, b), 1.0, fma_singles(c, 1.0, d))))


@helper
def add_column(columns: Columns, j: int, scale: float, residual: Singles, scratch: Floats) -> None:
    """Add ``scale`` times column ``j`` to a residual."""
    n = columns.n
    if columns.kind != PACKED:
        expand(columns, j, scale, scratch)
        for i in range(n):
            residual[i] += scratch[i]
        return
    column = columns.addresses[j], columns.stride >> 1, columns.centre[j], columns.has_missing
    for byte in range((n + LANES - 1) >> 3):
        calls = _calls(column, byte, scale)
        simd.store(residual, byte * LANES, _madd(calls, simd.spread_singles(1.0), residual, byte))
    for i in range(n, (n + LANES - 1) & -LANES):
        residual[i] = 0.0


@kernel
def multiply_eight(
    columns: Columns, start: int, vectors: Singles, sums: Singles2D, out: Singles2D
) -> None:
    """Fill ``out`` with the products of packed columns, from ``start`` on, and eight residuals.

    ``vectors`` is interleaved: eight individuals of each in turn. A tile of it serves several
    columns while it is in the fastest cache, and ``sums`` is scratch with a row for each of those.
    """
    plane = columns.stride >> 1
    for first in range(0, len(out), COLUMNS_TOGETHER):
        count = min(COLUMNS_TOGETHER, len(out) - first)
        for row in range(count):
            for at in range(LANES):
                simd.store(sums[row], at * LANES, simd.spread_singles(0.0))
        for tile in range(0, plane, _TILE // LANES):
            for row in range(count):
                j = start + first + row
                _add_tile(columns.addresses[j], plane, tile, columns.centre[j], vectors, sums[row])
        for row in range(count):
            for at in range(LANES):
                out[first + row, at] = simd.total(load_singles(sums[row], at * LANES))


@inline
def _add_tile(
    address: int, plane: int, tile: int, mean: float, vectors: Singles, sums: Singles
) -> None:
    """Add one tile's share of a column's products with eight residuals to their ``sums``."""
    prefetch(address + tile + 128)
    prefetch(address + plane + tile + 128)
    a, b = load_singles(sums, 0), load_singles(sums, 8)
    c, d = load_singles(sums, 16), load_singles(sums, 24)
    e, f = load_singles(sums, 32), load_singles(sums, 40)
    g, h = load_singles(sums, 48), load_singles(sums, 56)
    for byte in range(tile, tile + _TILE // LANES):
        calls, at = _calls((address, plane, mean, True), byte, 1.0), byte * LANES
        a, b = _madd(a, calls, vectors, at), _madd(b, calls, vectors, at + 1)
        c, d = _madd(c, calls, vectors, at + 2), _madd(d, calls, vectors, at + 3)
        e, f = _madd(e, calls, vectors, at + 4), _madd(f, calls, vectors, at + 5)
        g, h = _madd(g, calls, vectors, at + 6), _madd(h, calls, vectors, at + 7)
    for at, total in enumerate((a, b, c, d, e, f, g, h)):
        simd.store(sums, at * LANES, total)


@kernel
def combine(columns: Columns, chosen: Ints, factors: Floats, scratch: Floats, out: Floats) -> None:
    """Add multiples of some columns to ``out``, in double precision."""
    for index, j in enumerate(chosen):
        expand(columns, j, 1.0, scratch)
        simd.add_scaled(out, factors[index], scratch, columns.n)


@kernel
def fold(columns: Columns, chosen: Ints, signs: Floats, scratch: Floats, out: Floats2D) -> None:
    """Add a short sketch of each chosen column to a row of ``out``.

    Each individual's value is multiplied by its sign, and individual i is added to element i modulo
    the row's length. With random signs, the sketches roughly keep the columns' inner products.
    """
    for row, j in enumerate(chosen):
        expand(columns, j, 1.0, scratch)
        sums, group = out[row], 0
        for at in range(0, columns.n, LANES):
            total = simd.fma(load(scratch, at), load(signs, at), load(sums, group))
            simd.store(sums, group, total)
            group = group + LANES if group + LANES < len(sums) else 0
