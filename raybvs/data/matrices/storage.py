"""The bulk of a source: blocks of memory that its views share, or columns that are elsewhere."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from raybvs.system.native.structs import Int32s

# The lock is not part of a storage, because a storage must be picklable.
_PINNING = threading.Lock()


class Elsewhere(Protocol):
    """Columns that this process does not hold: on its disk, or with other processes."""

    def read(self, stored: Int32s) -> NDArray[Any]:
        """A block with a row for each of the numbered columns."""


class Storage:
    """Holds a source's columns, either as ``blocks`` in memory or ``elsewhere``, never both."""

    def __init__(self, blocks: list[NDArray[Any]], elsewhere: Elsewhere | None = None) -> None:
        self.blocks, self.elsewhere = blocks, elsewhere
        self.moves = 0  # Counts calls of `move`, each of which makes earlier addresses stale.
        self._pinned: tuple[Int32s, NDArray[Any]] | None = None

    @property
    def nbytes(self) -> int:
        """The size of the blocks in memory. Columns that are elsewhere do not count."""
        return sum(block.nbytes for block in self.blocks)

    def pin(self, stored: Int32s) -> NDArray[Any]:
        """Read columns from elsewhere, and keep them for all threads until others are pinned."""
        assert self.elsewhere
        with _PINNING:
            if self._pinned is None or not np.array_equal(self._pinned[0], stored):
                self._pinned = None  # Free the old columns before reading the new ones.
                self._pinned = stored, self.elsewhere.read(stored)
            return self._pinned[1]

    def move(self, mover: Callable[[NDArray[Any]], NDArray[Any]]) -> None:
        """Replace each block by the copy that ``mover`` makes, one at a time to spare memory."""
        self.moves += 1
        for index, block in enumerate(self.blocks):
            self.blocks[index] = mover(block)

    @contextlib.contextmanager
    def detached(self) -> Iterator[None]:
        """Empty the storage within a ``with`` block, so that its owners pickle without columns."""
        kept = self.blocks, self.elsewhere
        self.blocks, self.elsewhere, self._pinned = [], None, None
        try:
            yield
        finally:
            self.blocks, self.elsewhere = kept
