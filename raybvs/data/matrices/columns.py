"""Kernels that read the design matrix's columns, which are always centred and mean-imputed.

A packed column is two bit planes. With s = genotype − 1:

    homozygous  low   meaning
        1        0    s = +1
        0        0    s = 0
        1        1    s = −1
        0        1    missing

so an inner product is a few popcounts, and centring and imputation are corrections to them.

A fixed-point column holds each dosage as a 16-bit multiple of the column's own step. A
floating-point column, of singles or doubles, is stored already centred and imputed.
"""

import numpy as np

from raybvs.system.native import simd
from raybvs.system.native.jit import helper, inline, int64, kernel
from raybvs.system.native.pointers import floats_at, prefetch, shorts_at, singles_at, words_at
from raybvs.system.native.simd import LANES, Vector, load, popcount
from raybvs.system.native.structs import Floats, Floats2D, Ints, Struct

# The encodings of a column, which are called its kind.
PACKED, SINGLE, DOUBLE, FIXED = range(4)
NO_DOSAGE = 65535  # The fixed-point code for a missing value, and for padding.

# How many bytes ahead a pass over columns prefetches. It must be more than a core reads while one
# load waits for memory, yet little enough to stay in the cache until it is used.
_PREFETCH_BYTES = 8192

# A packed column's address, its mean of s, and its count of s = −1.
_Packed = tuple[int, float, int]

# Entries 8b to 8b + 7 are the bits of the byte b.
_BITS = np.unpackbits(np.arange(256, dtype=np.uint8), bitorder="little").astype(np.float64)


class Columns(Struct):
    """A matrix as kernels read it. Its columns need not be next to each other in memory."""

    kind: int
    n: int
    width: int  # The number of elements in a stored column, padding included.
    stride: int  # The number of bytes in a stored column.
    addresses: Ints  # Where each column starts.
    has_missing: bool  # Whether any column has a missing value.
    centre: Floats  # Each column's mean less 1, which for a packed column is the mean of s.
    steps: Floats  # The dosage that one unit of each fixed-point column stands for.
    lows: Ints  # How many individuals have s = −1 in each packed column.


@inline
def _packed(columns: Columns, j: int) -> _Packed:
    return columns.addresses[j], columns.centre[j], columns.lows[j]


@inline
def _prefetch_two_lines(address: int) -> None:
    """Prefetch as many bytes as one step of a loop over both planes reads.

    Reading two planes in step defeats the CPU's own prefetcher, which halves the speed.
    """
    prefetch(address)
    prefetch(address + 64)


@inline
def _complete_inner(first: _Packed, second: _Packed, n: int, words: int, ahead: int) -> float:
    """The centred inner product of two packed columns that have no missing calls.

    A plane is ``words`` long. Memory is prefetched from ``ahead`` bytes past the second column's
    start.
    """
    a, b = words_at(first[0], 2 * words), words_at(second[0], 2 * words)
    both = opposed = simd.spread_bits(0)
    for w in range(0, words, LANES):
        _prefetch_two_lines(second[0] + ahead + 16 * w)
        homozygous = load(a, w) & load(b, w)
        both += popcount(homozygous)
        opposed += popcount(homozygous & (load(a, words + w) ^ load(b, words + w)))
    return simd.total(both - opposed - opposed) - n * (first[1] * second[1])


@inline
def _imputed_inner(first: _Packed, second: _Packed, n: int, words: int, ahead: int) -> float:
    """The centred inner product of two packed columns, with missing calls set to the mean."""
    (a_address, a_mean, a_lows), (b_address, b_mean, b_lows) = first, second
    a, b = words_at(a_address, 2 * words), words_at(b_address, 2 * words)
    product = gaps = shared_gaps = simd.spread_bits(0)
    for w in range(0, words, LANES):
        _prefetch_two_lines(b_address + ahead + 16 * w)
        a_homozygous, a_low = load(a, w), load(a, words + w)
        b_homozygous, b_low = load(b, w), load(b, words + w)
        a_missing, b_missing = a_low & (a_homozygous ^ -1), b_low & (b_homozygous ^ -1)
        homozygous = a_homozygous & b_homozygous
        opposed = popcount(homozygous & (a_low ^ b_low))
        product += popcount(homozygous) - opposed - opposed
        # A column's gaps are its missing calls. Count one column's +1s inside the other's gaps and
        # its −1s outside them. Subtracting all of its −1s then leaves its sum of s over those gaps.
        # The counts for the two columns share each lane, with 32 bits each.
        gaps += popcount(a_homozygous & (a_low ^ b_missing))
        gaps += popcount(b_homozygous & (b_low ^ a_missing)) << 32
        shared_gaps += popcount(a_missing & b_missing)
    gap_counts, counts = simd.total(gaps), simd.total((product << 32) + shared_gaps)
    a_in_gaps, b_in_gaps = (gap_counts & 0xFFFFFFFF) - a_lows, (gap_counts >> 32) - b_lows
    return (
        (counts >> 32)
        + (b_mean * a_in_gaps + a_mean * b_in_gaps)
        + ((counts & 0xFFFFFFFF) - n) * (a_mean * b_mean)
    )


@inline
def _dosages(codes: Vector, step: float, mean: float) -> Vector:
    """Decode a vector of fixed-point codes into centred dosages, with zero where missing."""
    return simd.where_positive(NO_DOSAGE - codes, simd.fma(codes, step, -mean), 0.0)


@helper
def _fixed_inner(columns: Columns, i: int, j: int) -> float:
    """The centred inner product of two fixed-point columns."""
    width = columns.width
    a, b = shorts_at(columns.addresses[i], width), shorts_at(columns.addresses[j], width)
    a_step, b_step = columns.steps[i], columns.steps[j]
    a_mean, b_mean = columns.centre[i] + 1.0, columns.centre[j] + 1.0
    total = simd.spread(0.0)
    for at in range(0, width, LANES):
        first, second = _dosages(load(a, at), a_step, a_mean), _dosages(load(b, at), b_step, b_mean)
        total = simd.fma(first, second, total)
    return simd.total(total)


@inline
def inner(columns: Columns, i: int, j: int) -> float:
    """The inner product of columns ``i`` and ``j``. Swapping them changes no bit of it."""
    if columns.kind == PACKED:
        first, second, words = _packed(columns, i), _packed(columns, j), columns.width >> 1
        if columns.has_missing:
            return _imputed_inner(first, second, columns.n, words, 0)
        return _complete_inner(first, second, columns.n, words, 0)
    if columns.kind == FIXED:
        return _fixed_inner(columns, i, j)
    a, b, width = columns.addresses[i], columns.addresses[j], columns.width
    if columns.kind == SINGLE:
        return simd.dot(singles_at(a, width), singles_at(b, width), width)
    return simd.dot(floats_at(a, width), floats_at(b, width), width)


@helper
def inner_row(columns: Columns, i: int, start: int, out: Floats) -> None:
    """Fill ``out`` with the inner products of column ``i`` and the columns from ``start`` on."""
    if columns.kind != PACKED:
        for at in range(len(out)):
            out[at] = inner(columns, i, start + at)
        return
    # The fields are read once, since the compiler cannot know that writing `out` leaves them alone.
    first = _packed(columns, i)
    n, words, has_missing = columns.n, columns.width >> 1, columns.has_missing
    addresses = columns.addresses[start:]
    centre, lows = columns.centre[start:], columns.lows[start:]
    ahead = max(_PREFETCH_BYTES, columns.stride)
    for at in range(len(out)):
        address = addresses[at]
        if has_missing:
            out[at] = _imputed_inner(first, (address, centre[at], lows[at]), n, words, ahead)
        else:
            out[at] = _complete_inner(first, (address, centre[at], 0), n, words, ahead)


@helper
def expand(columns: Columns, j: int, scale: float, out: Floats) -> None:
    """Write ``scale`` times column ``j`` to ``out``, padded with zeros."""
    n, width, address = columns.n, columns.width, columns.addresses[j]
    if columns.kind == SINGLE:
        for i in range(0, n, LANES):
            simd.store(out, i, scale * load(singles_at(address, width), i))
    elif columns.kind == DOUBLE:
        for i in range(0, n, LANES):
            simd.store(out, i, scale * load(floats_at(address, width), i))
    elif columns.kind == FIXED:
        codes, step, centre = shorts_at(address, width), columns.steps[j], columns.centre[j]
        for i in range(0, n, LANES):
            simd.store(out, i, scale * _dosages(load(codes, i), step, centre + 1.0))
    else:
        planes, mean = words_at(address, width), columns.centre[j] * scale
        for i in range(0, n, LANES):
            word, bit = i >> 6, i & 63
            homozygous = load(_BITS, (int64(planes[word]) >> bit & 255) * LANES)
            low = load(_BITS, (int64(planes[(width >> 1) + word]) >> bit & 255) * LANES)
            if_low = simd.fma(homozygous, -2.0 * scale - mean, mean)
            simd.store(out, i, simd.fma(low, if_low, simd.fma(homozygous, scale, -mean)))
        for i in range(n, (n + LANES - 1) & -LANES):
            out[i] = 0.0


@kernel
def expand_many(columns: Columns, chosen: Ints, out: Floats2D) -> None:
    """Write the chosen columns to the rows of ``out``."""
    for row, j in enumerate(chosen):
        expand(columns, j, 1.0, out[row])


@kernel
def multiply(
    columns: Columns, start: int, vectors: Floats2D, scratch: Floats, out: Floats2D
) -> None:
    """Set ``out[j, v]`` to the inner product of column ``start + j`` and ``vectors[v]``."""
    for j in range(len(out)):
        expand(columns, start + j, 1.0, scratch)
        for v in range(len(vectors)):
            out[j, v] = simd.dot(scratch, vectors[v], columns.n)


@kernel
def inner_many(columns: Columns, i: int, others: Ints, out: Floats) -> None:
    """Fill ``out`` with the inner products of column ``i`` and the columns ``others``."""
    for index, j in enumerate(others):
        out[index] = inner(columns, i, j)
