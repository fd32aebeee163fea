"""Sweeps over one block of columns, the unit of work that threads and shard actors share out.

A variable's score does not depend on the block that it falls in, so any split gives the same bits.
"""

import functools
import threading
from collections import OrderedDict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from raybvs.data.matrices.source import Source
from raybvs.errors import HaltedError
from raybvs.models.prior import Prior
from raybvs.models.scoring.additions import CHUNK, chunks_in
from raybvs.models.scoring.factor import new_model
from raybvs.models.scoring.gram import Gram, Regression, fill_row, new_gram
from raybvs.models.scoring.rao_blackwell import add_entry_chances, add_small_conditionals
from raybvs.models.scoring.scorer import ModelState, new_scorer, set_state
from raybvs.models.scoring.sweep import SweepOutput, new_scores, new_sweep_output, score_domain
from raybvs.models.scoring.working import no_working_set
from raybvs.system.machine import memory
from raybvs.system.native.simd import padded
from raybvs.system.native.structs import Floats, Floats2D, Ints, address_of

# Pairs of a state and its weight. The states are all `ModelState`s, or all `Fit`s of a GLM.
WeightedStates = Sequence[tuple[Any, float]]


class Block(NamedTuple):
    """A range of consecutive columns."""

    start: int
    stop: int


def split_columns(p: int, parts: int) -> list[Block]:
    """Split p columns into at most ``parts`` blocks, each of which starts a chunk."""
    size = -(-chunks_in(p) // parts) * CHUNK
    return [Block(start, min(start + size, p)) for start in range(0, p, size)]


class RowCache:
    """The most recently used Gram rows of one process, within a memory budget.

    One model's rows may go over the budget while memory is to spare, since every survey needs
    them all again.
    """

    def __init__(self, source: Source) -> None:
        self._room = memory.row_cache_bytes(source.storage.nbytes)
        self._size = source.storage.nbytes, source.p
        self._rows: OrderedDict[tuple[int, int, int, Block], tuple[Floats, int]] = OrderedDict()
        self._blocks: set[Block] = set()
        self._lock = threading.Lock()

    @functools.cached_property
    def _spare(self) -> int:
        """By how many bytes one model's rows may exceed the budget."""
        return memory.spare_bytes(*self._size)

    def row(self, gram: Gram, version: int, j: int, block: Block, size: int) -> tuple[Floats, int]:
        """Variable ``j``'s Gram row over a block, and its address, valid while the row is held.

        ``version`` is the regression's, and ``size`` is how many rows the current model needs.
        """
        key = (version, gram.level, j, block)
        with self._lock:
            if found := self._rows.get(key):
                self._rows.move_to_end(key)
                return found
        count = block.stop - block.start
        row = np.empty(padded(count))
        row[count:] = 0.0
        fill_row(gram, j, block.start, row[:count])
        with self._lock:
            self._room -= 0 if key in self._rows else row.nbytes
            found = self._rows[key] = row, address_of(row)
            self._blocks.add(block)
            one_model = (size + 2) * len(self._blocks)
            while self._room < 0 and self._rows:
                if len(self._rows) <= one_model and self._room >= -self._spare:
                    break
                self._room += self._rows.popitem(last=False)[1][0].nbytes
        return found


class BlockSweeper:
    """Scores one block of columns for one thread."""

    def __init__(
        self,
        source: Source,
        regression: Regression,
        prior: Prior,
        cache: RowCache,
        block: Block,
        reference: Floats | None = None,
        output: SweepOutput | None = None,
    ) -> None:
        self._gram, self._version = new_gram(source, regression), regression.version
        self._cache, self._block = cache, block
        self._scorer = new_scorer(self._gram, prior, no_working_set(), reference)
        self._model = new_model(prior.cap)
        count = block.stop - block.start
        output = output or new_sweep_output(count)
        self.scores = new_scores(self._scorer, block.start, count, output)

    def score(self, state: ModelState, flipped: int = -1) -> None:
        """Score afresh, or update the last scores for the flip that led to ``state``."""
        self._gram.level = set_state(self._scorer, self._model, state).level
        needed = state.active.tolist()
        if flipped >= 0 and flipped not in needed:
            needed.append(flipped)
        self._rows = [
            self._cache.row(self._gram, self._version, j, self._block, len(needed)) for j in needed
        ]
        self.scores.rows[: len(needed)] = [address for _, address in self._rows]
        score_domain(self._scorer, self._model, self.scores, flipped)

    def survey(self, states: WeightedStates, small_odds: float | None, halt: Ints) -> Floats2D:
        """Sum each variable's conditional probability and moments over some weighted models.

        Only probabilities with log odds below ``small_odds`` count: see `add_small_conditionals`.
        If that is None, the one row of sums is of each variable's chance of entering the model.
        """
        scorer, model, scores = self._scorer, self._model, self.scores
        out = np.zeros((1 if small_odds is None else 4, len(scores.norm)))
        for state, weight in states:
            if halt[0]:
                raise HaltedError
            self.score(state)
            if small_odds is None:
                add_entry_chances(scorer, model, scores, weight, out)
            else:
                add_small_conditionals(scorer, model, scores, weight, small_odds, out)
        return out[:, : scores.count]
