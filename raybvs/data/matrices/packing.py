"""Kernels that turn calls into the bit planes of :mod:`raybvs.data.matrices.columns`."""

import numpy as np
from numpy.typing import NDArray

from raybvs.system.native import simd
from raybvs.system.native.jit import inline, int64, kernel
from raybvs.system.native.pointers import words_at
from raybvs.system.native.simd import LANES, load, popcount
from raybvs.system.native.structs import Floats2D, Ints, Ints2D

_CALLS_PER_WORD = 32  # A 64-bit word of a .bed row holds this many two-bit calls.


def plan_runs(individuals: Ints) -> Ints2D:
    """Cut ascending ``individuals`` into runs that one shift and mask can copy from a .bed row.

    Each row is (source word, source bit, mask, target word, target bit).
    """
    target = np.arange(len(individuals))
    follows = np.diff(individuals, prepend=-2) == 1
    starts = np.flatnonzero(~follows | (individuals % _CALLS_PER_WORD == 0) | (target % 64 == 0))
    masks = (1 << np.diff(starts, append=len(individuals))) - 1
    source = divmod(individuals[starts], _CALLS_PER_WORD)
    return np.ascontiguousarray(np.column_stack([*source, masks, *divmod(starts, 64)]))


@inline
def _even_bits(word: int) -> int:
    """Gather bits 0, 2, 4 and so on of a word into its low 32 bits."""
    word &= 0x5555555555555555
    word = (word | word >> 1) & 0x3333333333333333
    word = (word | word >> 2) & 0x0F0F0F0F0F0F0F0F
    word = (word | word >> 4) & 0x00FF00FF00FF00FF
    word = (word | word >> 8) & 0x0000FFFF0000FFFF
    return (word | word >> 16) & 0xFFFFFFFF


@kernel
def pack_bed(rows: Ints, runs: Ints2D, out: Ints2D) -> None:
    """Pack the .bed rows at the addresses ``rows``. Each is read in whole 8-byte words.

    .bed codes are 00 two copies, 01 missing, 10 one, 11 none: the low bit is our ``low`` plane,
    and equal bits mean homozygous.
    """
    words = out.shape[1] >> 1
    for j, address in enumerate(rows):
        source, planes = words_at(address, runs[len(runs) - 1, 0] + 1), out[j]
        loaded, homozygous, low = -1, 0, 0
        for r in range(len(runs)):
            if runs[r, 0] != loaded:
                loaded = runs[r, 0]
                codes = int64(source[loaded])
                homozygous, low = _even_bits(~(codes ^ codes >> 1)), _even_bits(codes)
            bit, mask, word, shift = runs[r, 1], runs[r, 2], runs[r, 3], runs[r, 4]
            planes[word] |= (homozygous >> bit & mask) << shift
            planes[words + word] |= (low >> bit & mask) << shift


@kernel
def pack_values(values: Floats2D, out: Ints2D) -> bool:
    """Pack rows of 0, 1, 2 and NaN. Returns False on meeting anything else."""
    words = out.shape[1] >> 1
    for j in range(len(values)):
        row, hard = values[j], True
        for word in range((len(row) + 63) >> 6):
            homozygous = low = 0
            for bit in range(min(64, len(row) - 64 * word)):
                value = row[64 * word + bit]
                none, one, two, missing = value == 0.0, value == 1.0, value == 2.0, np.isnan(value)
                hard &= none | one | two | missing
                homozygous |= int64(none | two) << bit
                low |= int64(none | missing) << bit
            out[j, word], out[j, words + word] = homozygous, low
        if not hard:
            return False
    return True


@kernel
def count_calls(block: Ints2D, out: Ints2D) -> None:
    """Count each packed column's calls of two copies, of no copy and missing, into ``out``."""
    words = block.shape[1] >> 1
    for j in range(len(block)):
        homozygous = none = low = simd.spread_bits(0)
        for w in range(0, words, LANES):
            first, second = load(block[j], w), load(block[j], words + w)
            homozygous += popcount(first)
            none += popcount(first & second)
            low += popcount(second)
        out[j, 0] = simd.total(homozygous - none)
        out[j, 1] = simd.total(none)
        out[j, 2] = simd.total(low - none)


def unpack_values(block: Ints2D, n: int) -> NDArray[np.float64]:
    """Turn packed columns of ``n`` individuals back into rows of 0, 1, 2 and NaN."""
    planes = block.view(np.uint8).reshape(len(block), 2, 4 * block.shape[1])
    bits = np.unpackbits(planes, axis=2, count=n, bitorder="little")
    return np.array([1.0, np.nan, 2.0, 0.0])[2 * bits[:, 0] + bits[:, 1]]
