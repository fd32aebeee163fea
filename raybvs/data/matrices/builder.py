"""Build a :class:`Matrix` from a stream of columns, in the smallest encoding that fits them."""

import itertools
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from raybvs.data.matrices import dosages, packing
from raybvs.data.matrices.columns import FIXED, PACKED, SINGLE
from raybvs.data.matrices.disk import DiskColumns
from raybvs.data.matrices.matrix import (
    DTYPES,
    SUMMARIES,
    Matrix,
    block_columns,
    column_bytes,
    column_width,
    empty_block,
    padded_block,
)
from raybvs.data.matrices.storage import Storage
from raybvs.errors import InputError
from raybvs.system.machine import memory
from raybvs.system.native.structs import Floats, Floats2D, Ints, Ints2D, address_of

# The number of values that are handled at a time, which is 16 MB of doubles. Larger batches need
# more temporary memory, and smaller ones spend more of their time in Python.
BATCH_VALUES = 1 << 21
# Arrays are encoded this many values at a time, so that the several passes stay in the CPU's cache.
_CACHED_VALUES = 1 << 15


class BedRows(NamedTuple):
    """Variants in the two-bit code of a PLINK .bed file, each at one of ``offsets`` in ``buffer``.

    The buffer has 8 spare bytes at its end, because rows are read in whole words.
    """

    buffer: NDArray[np.uint8]
    offsets: Ints


# Readers yield .bed rows, or arrays with a row per variable and a column per individual.
Batch = BedRows | NDArray[Any]


def batches(count: int, n: int, values: int = BATCH_VALUES) -> Iterator[slice]:
    """Cut ``count`` variables of ``n`` values each into slices of about ``values`` values."""
    step = max(values // max(n, 1), 1)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def _pack_bed(batch: BedRows, runs: NDArray[np.int64], n: int) -> NDArray[np.int64]:
    """Pack the ``n`` individuals that ``runs`` selects from .bed rows into bit planes."""
    packed = np.zeros((len(batch.offsets), column_width(PACKED, n)), np.int64)
    packing.pack_bed(batch.offsets + address_of(batch.buffer), runs, packed)
    return packed


def as_values(batch: Batch, n: int) -> Iterator[Floats2D]:
    """Yield a batch's values for all ``n`` individuals, unpacking .bed rows a part at a time."""
    if not isinstance(batch, BedRows):
        yield np.asarray(batch, np.float64)
        return
    packed = _pack_bed(batch, packing.plan_runs(np.arange(n)), n)
    yield from (packing.unpack_values(packed[part], n) for part in batches(len(packed), n))


def _check_finite(values: Floats2D, first: int, individuals: Ints) -> None:
    """Refuse infinite and huge values. ``first`` is the number of the first row's variable."""
    if (extreme := np.abs(values) > 1e100).any():
        variable, individual = np.argwhere(extreme)[0]
        raise InputError(
            f"Variable number {first + variable + 1} has the value {values[variable, individual]} "
            f"for individual number {individuals[individual] + 1}. Values must be finite and "
            "within ±1e100."
        )


def _centre(values: Floats2D, is_missing: NDArray[np.bool_], missing: Ints) -> Floats:
    """Centre each row in place, set its missing values to zero, and return the rows' means."""
    values[is_missing] = 0.0
    mean = values.sum(axis=1) / np.maximum(values.shape[1] - missing, 1)
    values -= mean[:, None]
    values[is_missing] = 0.0
    return mean


class MatrixBuilder:
    """Takes ``p`` columns in order, and keeps the ascending rows ``individuals`` of each.

    Columns are stored as packed hard calls until a value does not fit. Then all of them are
    converted: to fixed-point dosages if ``compact`` is set and that loses nothing, and otherwise to
    ``dense_kind``. If ``may_spill`` is set, a matrix that does not fit in memory goes to disk, a
    block at a time. The number of ``covariates`` serves only to estimate the memory needed.
    """

    def __init__(
        self,
        individuals: Ints,
        p: int,
        dense_kind: int,
        covariates: int = 0,
        compact: bool = True,
        may_spill: bool = False,
    ) -> None:
        self.individuals, self.dense_kind, self.covariates = individuals, dense_kind, covariates
        self.compact, self.may_spill = compact, may_spill
        self.n, self.p = len(individuals), p
        self.runs = packing.plan_runs(individuals)
        self.mean, self.sum_of_squares = np.zeros(p), np.zeros(p)
        self.missing, self.lows = np.zeros(p, np.int64), np.zeros(p, np.int64)
        self.checksums = np.zeros(p, np.uint32)
        self.denominators = np.ones(p)
        self._begin(PACKED)

    def _begin(self, kind: int) -> None:
        """Start again with no columns, in the encoding ``kind``, in memory or on disk."""
        needed = memory.needed(self.p * column_bytes(kind, self.n), self.p, self.covariates)
        self.disk: DiskColumns | None = None
        if self.may_spill and needed > memory.allowed():
            needed = memory.needed_beside(self.p, self.covariates)
            self.disk = DiskColumns(empty_block(kind, 0, self.n), self.p)
        memory.check(needed, f"{self.n:,} individuals by {self.p:,} variables")
        self.kind = kind
        self.block_size = block_columns(kind, self.n)
        self.filled = 0
        self.blocks: list[NDArray[Any]] = []

    def _spill(self) -> None:
        """Move the block that is in memory to disk, if the matrix is kept there."""
        if self.disk and self.blocks:
            self.disk.append(self.blocks.pop())

    def _drain_blocks(self) -> Iterator[NDArray[Any]]:
        """Iterate over the blocks so far, freeing each as the next is taken.

        The iterator stays valid after :meth:`_begin` has replaced the builder's blocks.
        """
        disk, blocks, size = self.disk, self.blocks, self.block_size
        starts = range(0, disk.count if disk else 0, size)
        spilt = (disk.read(np.arange(at, at + size, dtype=np.int32)) for at in starts if disk)
        return itertools.chain(spilt, (blocks.pop(0) for _ in range(len(blocks))))

    def _reserve(self, count: int) -> Iterator[tuple[slice, slice, NDArray[Any]]]:
        """Make room for ``count`` more columns, which may span several blocks.

        For each block, yield which of the new columns go there, their numbers in the matrix, and
        the rows of the block that the caller must fill.
        """
        done = 0
        while done < count:
            row = self.filled % self.block_size
            if row == 0:
                self._spill()
                size = min(self.block_size, self.p - self.filled)
                self.blocks.append(empty_block(self.kind, size, self.n))
            step = min(count - done, self.block_size - row)
            numbers = slice(self.filled, self.filled + step)
            yield slice(done, done + step), numbers, self.blocks[-1][row : row + step]
            done += step
            self.filled = numbers.stop

    def add(self, batch: Batch) -> None:
        """Append a batch of variables, given for every individual in the file."""
        if isinstance(batch, BedRows):
            self._add_packed(_pack_bed(batch, self.runs, self.n))
            return
        chosen = slice(None) if self.n == batch.shape[1] else self.individuals
        for part in batches(len(batch), self.n, _CACHED_VALUES):
            self._add_values(np.ascontiguousarray(batch[part, chosen], np.float64))

    def _add_values(self, values: Floats2D) -> None:
        """Append a column for each row of ``values``, widening the encoding if they need it."""
        if self.kind == PACKED:
            packed = np.zeros((len(values), column_width(PACKED, self.n)), np.int64)
            if packing.pack_values(values, packed):
                self._add_packed(packed)
                return
        _check_finite(values, self.filled, self.individuals)
        may_fit = self.compact and self.kind in (PACKED, FIXED)
        if may_fit and (encoded := dosages.encode(values, self.dense_kind == SINGLE)):
            self._widen(FIXED)
            self._add_fixed(values, *encoded)
        else:
            self._widen(self.dense_kind)
            self._add_dense(values)

    def _widen(self, kind: int) -> None:
        """Convert the columns so far to the encoding ``kind``, unless they are in it."""
        if kind == self.kind:
            return
        old_kind, count = self.kind, self.filled
        old_blocks = self._drain_blocks()
        checksums = self.checksums.copy()
        self._begin(kind)
        for whole in old_blocks:
            first = self.filled
            block = whole[: count - first]
            if old_kind == PACKED:
                self._add_packed(block)
                continue
            for part in batches(len(block), self.n):
                values = dosages.decode(block[part, : self.n], self.denominators[first:][part])
                self._add_dense(values.astype(DTYPES[kind]).astype(np.float64))
            # The checksums must be those of the values as they were read, not as they are decoded.
            self.checksums[first : self.filled] = checksums[first : self.filled]

    def _add_packed(self, packed: NDArray[np.int64]) -> None:
        """Append packed calls, which are unpacked if the matrix has a wider encoding."""
        if self.kind != PACKED:
            for part in batches(len(packed), self.n):
                self._add_values(packing.unpack_values(packed[part], self.n))
            return
        for part, numbers, target in self._reserve(len(packed)):
            target[:] = packed[part]
            two, none, missing = _count_calls(target)
            called = np.maximum(self.n - missing, 1)
            self.mean[numbers] = (called + two - none) / called
            self.sum_of_squares[numbers] = ((two + none) * called - (two - none) ** 2) / called
            self.missing[numbers], self.lows[numbers] = missing, none

    def _note_values(self, values: Floats2D, numbers: slice) -> NDArray[np.bool_]:
        """Record each column's checksum and count of missing values, and return where those are.

        The checksum is taken here because storing may round the values. It treats all NaNs alike,
        and −0 as 0.
        """
        is_missing = np.isnan(values)
        self.missing[numbers] = is_missing.sum(axis=1)
        canonical = np.ascontiguousarray(np.where(is_missing, np.inf, values + 0.0), "<f8")
        self.checksums[numbers] = [zlib.crc32(column) for column in canonical]
        return is_missing

    def _add_fixed(self, values: Floats2D, codes: NDArray[np.uint16], denominators: Floats) -> None:
        """Append dosages, as the ``codes`` and ``denominators`` that encode ``values``."""
        for part, numbers, target in self._reserve(len(values)):
            target[:, : self.n] = codes[part]
            self.denominators[numbers] = denominators[part]
            is_missing = self._note_values(values[part], numbers)
            centred = codes[part].astype(np.float64)
            mean = _centre(centred, is_missing, self.missing[numbers])
            self.mean[numbers] = mean / denominators[part]
            self.sum_of_squares[numbers] = np.vecdot(centred, centred) / denominators[part] ** 2

    def _add_dense(self, values: Floats2D) -> None:
        """Append floating-point columns, centred and with missing values set to the mean."""
        for part, numbers, target in self._reserve(len(values)):
            is_missing = self._note_values(values[part], numbers)
            # Measuring from one of its own values makes a constant column exactly zero.
            origin = np.nan_to_num(np.fmin.reduce(values[part], axis=1))
            centred = values[part] - origin[:, None]
            self.mean[numbers] = origin + _centre(centred, is_missing, self.missing[numbers])
            target[:, : self.n] = centred
            self.sum_of_squares[numbers] = np.square(target, dtype=np.float64).sum(axis=1)

    def finish(self, passing: Callable[[Matrix], NDArray[np.bool_]] | None = None) -> Matrix:
        """Return the matrix of the columns that the filter ``passing`` keeps, by default all.

        In memory, the kept columns are moved over the dropped ones, so that no space is wasted.
        """
        if self.filled != self.p:
            raise InputError("The data changed while they were being read.")
        summaries = {name: getattr(self, name) for name in SUMMARIES}
        stored = np.arange(self.p, dtype=np.int32)
        self._spill()
        matrix = Matrix(self.kind, self.n, Storage(self.blocks, self.disk), stored, **summaries)
        if passing is None or (wanted := passing(matrix)).all():
            return matrix
        if self.disk:
            return matrix.select(wanted)
        storage = Storage(self._compacted(np.flatnonzero(wanted)))
        return replace(matrix.select(wanted), storage=storage, stored=stored[: wanted.sum()])

    def _compacted(self, kept: Ints) -> list[NDArray[Any]]:
        """Move the ``kept`` columns to the front in place, and return the blocks that they fill."""
        size = self.block_size
        blocks = []
        for target, start in zip(self.blocks, range(0, len(kept), size), strict=False):
            block_of, row = divmod(kept[start : start + size], size)
            parts = [self.blocks[block][row[block_of == block]] for block in np.unique(block_of)]
            blocks.append(np.concatenate(parts, out=target[: len(row)]))
        return blocks


def rebuild(
    kind: int,
    n: int,
    parts: Iterable[NDArray[Any]],
    mean: Floats,
    squares: Floats,
    missing: Ints,
    denominators: Floats,
) -> Matrix:
    """Rebuild a stored matrix from its :meth:`Matrix.unpadded` columns and their summaries.

    Checksums are not stored, so they are left at zero.
    """
    blocks = [padded_block(part, kind, n) for part in parts]
    lows = np.zeros(len(mean), np.int64)
    if kind == PACKED:
        lows = np.concatenate([_count_calls(block)[1] for block in blocks])
    stored = np.arange(len(mean), dtype=np.int32)
    summaries = mean, squares, missing, lows, np.zeros(len(mean), np.uint32), denominators
    return Matrix(kind, n, Storage(blocks), stored, *summaries)


def _count_calls(block: NDArray[np.int64]) -> Ints2D:
    """Count each packed column's calls. The three rows are two copies, no copy and missing."""
    counts = np.empty((len(block), 3), np.int64)
    packing.count_calls(block, counts)
    return counts.T
