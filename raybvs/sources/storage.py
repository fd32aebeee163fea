"""The bulk of a source: blocks of memory that its views share, and that each node holds once."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from numpy.typing import NDArray


class Storage:
    def __init__(self, blocks: list[NDArray[Any]]) -> None:
        self.blocks = blocks
        self.moves = 0  # Addresses that were taken before the last move are stale.

    @property
    def nbytes(self) -> int:
        return sum(block.nbytes for block in self.blocks)

    def move(self, mover: Callable[[NDArray[Any]], NDArray[Any]]) -> None:
        """Replace each block by an equal one elsewhere, one at a time to spare memory."""
        self.moves += 1
        for index, block in enumerate(self.blocks):
            self.blocks[index] = mover(block)

    @contextlib.contextmanager
    def detached(self) -> Iterator[None]:
        """Meanwhile whatever refers to this storage can be pickled without its blocks."""
        blocks, self.blocks = self.blocks, []
        try:
            yield
        finally:
            self.blocks = blocks
