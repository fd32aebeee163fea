"""The design matrix: a packed or dense column for each variable, with its mean and spread."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from raybvs.data.matrices import columns as kernels
from raybvs.data.matrices import residuals
from raybvs.data.matrices.columns import DOUBLE, FIXED, NO_DOSAGE, PACKED, SINGLE, Columns
from raybvs.data.matrices.source import FROM_COLUMNS, Products
from raybvs.data.matrices.storage import Storage
from raybvs.system.machine import memory
from raybvs.system.machine.cpus import in_parallel
from raybvs.system.native.arrays import pad
from raybvs.system.native.simd import LANES, padded
from raybvs.system.native.structs import Floats, Floats2D, Int32s, Ints, Singles2D, address_of

# The most bytes in a block of columns. Blocks are converted, spilt to disk and sent to other nodes
# one at a time, so larger ones need more spare memory and smaller ones more calls.
BLOCK_BYTES = 1 << 25
# A thread multiplies this many columns in one task. Many more would leave threads idle, and many
# fewer would spend the time in Python.
_PART_COLUMNS = 8192
# A thread converts this many columns to singles at a time. It first expands them as doubles, so a
# large batch would need much temporary memory.
_SINGLES_BATCH = 64
# About this many calls are hashed together. The number is part of the fingerprint's definition, and
# so of the stored format.
_CALLS_PER_HASH = 1 << 22

DTYPES = {PACKED: np.int64, SINGLE: np.float32, DOUBLE: np.float64, FIXED: np.uint16}
# The names of the encodings in a run folder.
ENCODINGS = {PACKED: "calls", SINGLE: "float32", DOUBLE: "float64", FIXED: "dosages"}
# The names of the encodings as they are shown to users.
KIND_NAMES = {
    PACKED: "packed calls",
    SINGLE: "32-bit values",
    DOUBLE: "64-bit values",
    FIXED: "16-bit dosages",
}


# The fields of a matrix that hold a number about each column's values.
SUMMARIES = ("mean", "sum_of_squares", "missing", "lows", "checksums", "denominators")


def column_width(kind: int, n: int) -> int:
    """How many elements a stored column takes."""
    return 2 * padded(-(-n // 64)) if kind == PACKED else padded(n)


def column_bytes(kind: int, n: int) -> int:
    return column_width(kind, n) * np.dtype(DTYPES[kind]).itemsize


def empty_block(kind: int, count: int, n: int) -> NDArray[Any]:
    """A block with room for ``count`` columns, whose padding adds nothing to inner products."""
    shape = (count, column_width(kind, n))
    return np.full(shape, NO_DOSAGE, np.uint16) if kind == FIXED else np.zeros(shape, DTYPES[kind])


def block_columns(kind: int, n: int) -> int:
    """The number of columns in a block: the largest power of two that fits, and at least one."""
    return 1 << max((BLOCK_BYTES // column_bytes(kind, n)).bit_length() - 1, 0)


@dataclass(frozen=True)
class Matrix:
    """``n`` individuals by ``p`` variables. Floating-point columns are stored centred.

    It is never changed, so any number of analyses can share it, or a selection from it.
    """

    kind: int  # The encoding of the columns: PACKED, FIXED, SINGLE or DOUBLE.
    n: int
    storage: Storage  # Its blocks have a row for each stored column.
    stored: Int32s  # The number of each of this matrix's columns in the storage.
    mean: Floats
    sum_of_squares: Floats  # Each column's sum of squared deviations from its mean.
    missing: Ints  # Each column's count of missing values.
    lows: Ints  # Each packed column's count of genotypes that are 0.
    checksums: NDArray[np.uint32]  # The CRC of each column's values as read, unless it is packed.
    denominators: Floats  # What each fixed-point column's codes are divided by to give dosages.

    @property
    def p(self) -> int:
        return len(self.mean)

    @property
    def columns(self) -> Columns:
        """The view that kernels take. It is valid in this process, until the storage moves."""
        moves, columns = vars(self).get("_columns", (-1, None))
        if moves != self.storage.moves:
            columns = self._locate_columns()
            vars(self)["_columns"] = self.storage.moves, columns
        return columns

    def _locate_columns(self) -> Columns:
        stride = column_bytes(self.kind, self.n)
        addresses = [address_of(b) + stride * np.arange(len(b)) for b in self.storage.blocks]
        return Columns(
            kind=self.kind,
            n=self.n,
            width=column_width(self.kind, self.n),
            stride=stride,
            addresses=np.concatenate(addresses)[self.stored],
            has_missing=bool(self.missing.any()),
            centre=self.mean - 1.0,
            steps=1 / self.denominators,
            lows=self.lows,
        )

    @property
    def in_memory(self) -> bool:
        """Whether kernels can read every column. If not, use :meth:`holding` or :meth:`loaded`."""
        return self.storage.elsewhere is None

    def loaded(self) -> "Matrix":
        """This matrix with all its columns in memory. Choose a few with :meth:`take` first."""
        if (elsewhere := self.storage.elsewhere) is None:
            return self
        storage = Storage([elsewhere.read(self.stored)])
        return replace(self, storage=storage, stored=np.arange(self.p, dtype=np.int32))

    def holding(self, pinned: Ints, passing: Ints | None = None) -> "Matrix":
        """This matrix, numbered as before, with at least the given columns in memory.

        Kernels must read no others. The ``pinned`` columns are kept for later calls that ask for
        the same ones, while the ``passing`` columns are fetched for this call alone.
        """
        if (elsewhere := self.storage.elsewhere) is None:
            return self
        needed = memory.needed_beside(self.p) + len(pinned) * column_bytes(self.kind, self.n)
        memory.check(needed, f"The {len(pinned):,} likeliest variables")
        passing = pinned[:0] if passing is None else passing
        stored = np.zeros(self.p, np.int32)
        stored[np.append(pinned, passing)] = np.arange(len(pinned) + len(passing))
        blocks = [self.storage.pin(self.stored[pinned]), elsewhere.read(self.stored[passing])]
        blocks.append(empty_block(self.kind, 1, self.n))
        return replace(self, storage=Storage(blocks), stored=stored)

    def _for_each_part(self, threads: int, work: Callable[[Columns, int, slice], None]) -> None:
        """Call ``work(columns, first, place)`` on threads, for each part of the matrix.

        The part is the slice ``place`` of this matrix, and starts at column ``first`` of
        ``columns``.
        """
        step = _PART_COLUMNS
        if not self.in_memory:
            step = min(step, block_columns(self.kind, self.n))

        def part(start: int) -> None:
            place = slice(start, start + step)
            held, first = (self, start) if self.in_memory else (self.take(place).loaded(), 0)
            work(held.columns, first, place)

        in_parallel(part, range(0, self.p, step), threads)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the kernels' view, whose addresses mean nothing to another process."""
        return {name: value for name, value in vars(self).items() if name != "_columns"}

    def products(self) -> Products:
        return Products(FROM_COLUMNS, self.columns)

    def dense(self, chosen: Ints) -> Floats2D:
        """The chosen columns, centred and imputed, one to a row."""
        if not self.in_memory:
            return self.take(chosen).loaded().dense(np.arange(len(chosen)))
        out = np.empty((len(chosen), padded(self.n)))
        kernels.expand_many(self.columns, np.array(chosen, np.int64), out)
        return out[:, : self.n]

    def singles(self, chosen: Ints, scale: Floats | None = None, threads: int = 1) -> Singles2D:
        """The chosen columns as padded rows in single precision, centred and imputed.

        If ``scale`` is given, it has a factor for each of the ``p`` variables.
        """
        out = np.zeros((len(chosen), padded(self.n)), np.float32)

        def part(start: int) -> None:
            rows = slice(start, start + _SINGLES_BATCH)
            factor = 1.0 if scale is None else scale[chosen[rows], None]
            np.multiply(self.dense(chosen[rows]), factor, out=out[rows, : self.n])

        in_parallel(part, range(0, len(chosen), _SINGLES_BATCH), threads)
        return out

    def correlations(self, j: int, others: Ints) -> Floats:
        """Pearson correlations of column ``j`` with some others."""
        if not self.in_memory:
            held = self.take(np.append(j, others)).loaded()
            return held.correlations(0, 1 + np.arange(len(others)))
        out = np.empty(len(others))
        kernels.inner_many(self.columns, int(j), np.array(others, np.int64), out)
        return out / np.sqrt(self.sum_of_squares[j] * self.sum_of_squares[others])

    def inner_products(self, chosen: Ints) -> Floats2D:
        """The Gram matrix of the chosen columns, accurate to single precision."""
        columns = self.singles(chosen)
        return (columns @ columns.T).astype(np.float64)

    def multiply(self, vectors: Floats2D, threads: int = 1) -> Floats2D:
        """X′v for each row v of ``vectors``, as a (p, len(vectors)) array."""
        out = np.empty((self.p, len(vectors)))
        vectors = pad(vectors)

        def work(columns: Columns, first: int, place: slice) -> None:
            kernels.multiply(columns, first, vectors, np.empty(padded(self.n)), out[place])

        self._for_each_part(threads, work)
        return out

    def multiply_roughly(self, vectors: Floats2D, threads: int = 1) -> Singles2D:
        """As :meth:`multiply` for up to eight vectors, in single precision.

        On packed columns that is several times as fast.
        """
        if self.kind != PACKED:
            return self.multiply(vectors, threads).astype(np.float32)
        eight = np.zeros((LANES, residuals.padded_length(self.n)), np.float32)
        eight[: len(vectors), : self.n] = vectors
        interleaved = eight.reshape(LANES, -1, LANES).transpose(1, 0, 2).ravel()
        out = np.empty((self.p, LANES), np.float32)

        def work(columns: Columns, first: int, place: slice) -> None:
            sums = np.empty((residuals.COLUMNS_TOGETHER, LANES * LANES), np.float32)
            residuals.multiply_eight(columns, first, interleaved, sums, out[place])

        self._for_each_part(threads, work)
        return out[:, : len(vectors)]

    def combine(self, chosen: Ints, factors: Floats) -> Floats:
        """The sum of some centred columns, each times its factor."""
        out, scratch = np.zeros((2, padded(self.n)))
        step = block_columns(self.kind, self.n)
        for start in range(0, len(chosen), step):
            held, these = self, np.array(chosen[start : start + step], np.int64)
            if not self.in_memory:
                held, these = self.take(these).loaded(), np.arange(len(these))
            residuals.combine(held.columns, these, factors[start:].copy(), scratch, out)
        return out[: self.n]

    def select(self, wanted: NDArray[np.bool_]) -> "Matrix":
        """The matrix of the columns where ``wanted`` is true, which shares this one's storage."""
        return self if wanted.all() else self.take(np.flatnonzero(wanted))

    def take(self, wanted: Ints | slice) -> "Matrix":
        """The matrix of the numbered columns, in the order given, sharing this one's storage."""
        by_column = {name: getattr(self, name)[wanted] for name in ("stored", *SUMMARIES)}
        return replace(self, **by_column)

    def unpadded(self, chosen: slice) -> NDArray[Any]:
        """The chosen columns as they are stored, one to a row, but without their padding.

        A packed column becomes its two bit planes, as bytes.
        """
        if not self.in_memory:
            return self.take(chosen).loaded().unpadded(slice(None))
        stored, blocks = self.stored[chosen], self.storage.blocks
        columns = np.empty((len(stored), blocks[0].shape[1]), blocks[0].dtype)
        first = 0
        for block in blocks:
            if (inside := (stored >= first) & (stored < first + len(block))).any():
                columns[inside] = block[stored[inside] - first]
            first += len(block)
        return _without_padding(columns, self.kind, self.n)

    def digest(self, threads: int = 1) -> bytes:
        """A hash of the values, whatever the blocks and padding that hold them."""
        if self.kind != PACKED:
            return self.checksums.astype("<u4").tobytes()

        def part(start: int) -> bytes:
            return hashlib.sha256(self.unpadded(slice(start, start + step)).data).digest()

        step = max(_CALLS_PER_HASH // self.n, 1)
        return b"".join(in_parallel(part, range(0, self.p, step), threads))


def _without_padding(columns: NDArray[Any], kind: int, n: int) -> NDArray[Any]:
    if kind == PACKED:
        planes = columns.view(np.uint8).reshape(len(columns), 2, -1)
        return np.ascontiguousarray(planes[..., : -(-n // 8)])
    return np.ascontiguousarray(columns[..., :n])


def padded_block(columns: NDArray[Any], kind: int, n: int) -> NDArray[Any]:
    """The inverse of :meth:`Matrix.unpadded`. Any padding that the columns have is ignored."""
    columns = _without_padding(columns, kind, n)
    block = empty_block(kind, len(columns), n)
    block.view(columns.dtype).reshape(*columns.shape[:-1], -1)[..., : columns.shape[-1]] = columns
    return block
