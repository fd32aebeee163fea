"""Individuals' values of the variables: columns, packed or dense, with their moments."""

import hashlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from raybvs.machine.cpus import in_parallel
from raybvs.native.arrays import pad
from raybvs.native.simd import padded
from raybvs.native.structs import Floats, Floats2D, Int32s, Ints, Singles2D, address_of
from raybvs.sources import columns as kernels
from raybvs.sources.columns import DOUBLE, FIXED, NO_DOSAGE, PACKED, SINGLE, Columns
from raybvs.sources.source import FROM_COLUMNS, Products
from raybvs.sources.storage import Storage

BLOCK_BYTES = 1 << 25
_CALLS_PER_HASH = 1 << 22  # Part of the fingerprint's definition, and so of the stored format.
DTYPES = {PACKED: np.int64, SINGLE: np.float32, DOUBLE: np.float64, FIXED: np.uint16}
ENCODINGS = {PACKED: "calls", SINGLE: "float32", DOUBLE: "float64", FIXED: "dosages"}
KIND_NAMES = {
    PACKED: "packed calls",
    SINGLE: "32-bit values",
    DOUBLE: "64-bit values",
    FIXED: "16-bit dosages",
}


def column_width(kind: int, n: int) -> int:
    """How many elements a stored column takes."""
    return 2 * padded(-(-n // 64)) if kind == PACKED else padded(n)


def column_bytes(kind: int, n: int) -> int:
    return column_width(kind, n) * np.dtype(DTYPES[kind]).itemsize


def empty_block(kind: int, count: int, n: int) -> NDArray[Any]:
    """Its padding adds nothing to an inner product."""
    shape = (count, column_width(kind, n))
    return np.full(shape, NO_DOSAGE, np.uint16) if kind == FIXED else np.zeros(shape, DTYPES[kind])


def block_shift(kind: int, n: int) -> int:
    """The base-2 logarithm of the number of columns in a block."""
    return max((BLOCK_BYTES // column_bytes(kind, n)).bit_length() - 1, 0)


@dataclass(frozen=True)
class Matrix:
    """``n`` individuals by ``p`` variables. Floating-point columns are stored centred.

    It is never changed, so any number of analyses can share it, or a selection from it.
    """

    kind: int
    n: int
    storage: Storage  # Its blocks have a row for each stored column.
    stored: Int32s  # Each column's number among those.
    mean: Floats
    sum_of_squares: Floats
    missing: Ints
    lows: Ints
    checksums: NDArray[np.uint32]  # Of each dense column's values as they were read.
    denominators: Floats  # Of fixed-point columns.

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

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_columns"}

    def products(self) -> Products:
        return Products(FROM_COLUMNS, self.columns)

    def dense(self, chosen: Ints) -> Floats2D:
        """The chosen columns, centred and imputed, one to a row."""
        out = np.empty((len(chosen), padded(self.n)))
        kernels.expand_many(self.columns, np.array(chosen, np.int64), out)
        return out[:, : self.n]

    def singles(self, chosen: Ints, scale: Floats | None = None, threads: int = 1) -> Singles2D:
        """As :meth:`dense`, in single precision and padded. ``scale`` covers all the variables."""
        out = np.zeros((len(chosen), padded(self.n)), np.float32)

        def part(rows: slice) -> None:
            factor = 1.0 if scale is None else scale[chosen[rows], None]
            np.multiply(
                self.dense(chosen[rows]), factor, out=out[rows, : self.n], casting="same_kind"
            )

        in_parallel(
            part, [slice(start, start + 64) for start in range(0, len(chosen), 64)], threads
        )
        return out

    def correlations(self, j: int, others: Ints) -> Floats:
        """Pearson correlations of column ``j`` with some others."""
        out = np.empty(len(others))
        kernels.inner_many(self.columns, int(j), np.array(others, np.int64), out)
        return out / np.sqrt(self.sum_of_squares[j] * self.sum_of_squares[others])

    def inner_products(self, chosen: Ints) -> Floats2D:
        """Of some columns with each other, to single precision."""
        columns = self.singles(chosen)
        return (columns @ columns.T).astype(np.float64)

    def multiply(self, vectors: Floats2D, threads: int = 1) -> Floats2D:
        """X′v for each row v of ``vectors``, as a (p, len(vectors)) array."""
        out, vectors, columns = np.empty((self.p, len(vectors))), pad(vectors), self.columns

        def part(start: int) -> None:
            scratch = np.empty(padded(self.n))
            kernels.multiply(columns, start, vectors, scratch, out[start : start + 8192])

        in_parallel(part, range(0, self.p, 8192), threads)
        return out

    def select(self, wanted: NDArray[np.bool_]) -> "Matrix":
        """Some of the columns, in the same storage."""
        return self if wanted.all() else self.take(np.flatnonzero(wanted))

    def take(self, wanted: Ints) -> "Matrix":
        """The same in any order."""
        by_column = (
            "stored",
            "mean",
            "sum_of_squares",
            "missing",
            "lows",
            "checksums",
            "denominators",
        )
        return replace(self, **{name: getattr(self, name)[wanted] for name in by_column})

    def unpadded(self, chosen: slice) -> NDArray[Any]:
        """Some columns, one to a row: their two bit planes as bytes, or as they are stored."""
        stored, blocks, first = self.stored[chosen], self.storage.blocks, 0
        columns = np.empty((len(stored), blocks[0].shape[1]), blocks[0].dtype)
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
        columns, n = columns.view(np.uint8).reshape(len(columns), 2, -1), -(-n // 8)
    return np.ascontiguousarray(columns[..., :n])


def padded_block(columns: NDArray[Any], kind: int, n: int) -> NDArray[Any]:
    """The inverse of :meth:`Matrix.unpadded`. Any padding that the columns have is ignored."""
    columns = _without_padding(columns, kind, n)
    block = empty_block(kind, len(columns), n)
    block.view(columns.dtype).reshape(*columns.shape[:-1], -1)[..., : columns.shape[-1]] = columns
    return block
