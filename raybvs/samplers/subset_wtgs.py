"""Subset wTGS: each iteration scores only a random subset of the variables.

Jankowiak (2023), "Bayesian variable selection in a million dimensions". The subset holds the
anchors, which are the likeliest variables, the coordinate last flipped, and uniform others.
"""

import math
from typing import Annotated

import numpy as np
from msgspec import Meta
from numpy.random import Generator

from raybvs.errors import InputError
from raybvs.model.factor import Model, slot_of
from raybvs.model.posterior import Posterior, addition_odds, flip, inclusion_odds
from raybvs.model.problem import Problem
from raybvs.native.jit import helper
from raybvs.native.structs import Ints
from raybvs.samplers.move import Move
from raybvs.samplers.pick import shuffle_step
from raybvs.samplers.protocol import Arrays, Context
from raybvs.samplers.tgs import (
    LARGEST_LOG_ODDS,
    TemperedGibbsMove,
    Wtgs,
    active_rate,
    inactive_rate,
)


class SubsetMove(TemperedGibbsMove):
    subset: Ints  # The anchors come first.
    anchors: int
    others: Ints  # All variables that are not anchors.
    # U(subset | i) for an anchor, relative to any other i. The side moves count as an anchor.
    anchor_share: float
    last: int  # The variable last flipped, or −1 if that was an anchor.

    @helper
    def step(self, posterior: Posterior, model: Model, rng: Generator) -> None:
        if self.urn.total == 0.0:
            self.weigh(posterior, model, rng)
        self.last = -1
        # A subset of impossible flips has no mass, and can only be met at the very start.
        if self.urn.total + self.side_rate > 0.0:
            index = self.choose(posterior, model, rng)
            if index >= 0:
                flip(posterior, model, self.subset[index])
            self.last = self.subset[index] if index >= self.anchors else -1
        self.weigh(posterior, model, rng)

    @helper
    def weigh(self, posterior: Posterior, model: Model, rng: Generator) -> None:
        """Draw the subset given the last flip, and the rates within it."""
        subset, filled, drawn = self.subset, self.anchors, 0
        if self.last >= 0:
            subset[filled], filled = self.last, filled + 1
        while filled < len(subset):
            j, drawn = shuffle_step(self.others, drawn, len(self.others), rng), drawn + 1
            if j != self.last:
                subset[filled], filled = j, filled + 1
        for index, j in enumerate(subset):
            slot = slot_of(model, j)
            if slot >= 0:
                rate = active_rate(self, inclusion_odds(posterior, model, slot))
            else:
                odds = math.exp(min(addition_odds(posterior, model, j), LARGEST_LOG_ODDS))
                rate = inactive_rate(self, odds)
            self.urn.weights[index] = rate * (self.anchor_share if index < self.anchors else 1.0)
        total = self.urn.close() + self.side_rate
        model.weight = self.anchor_share / total if total > 0.0 else 0.0


class SubsetWtgs(Wtgs, frozen=True):
    subset_size: Annotated[int, Meta(ge=2)] = 256
    anchor_size: Annotated[int, Meta(ge=0)] | None = None

    def check(self, problem: Problem) -> None:
        if self.anchor_size is not None and self.anchor_size >= self.subset_size:
            raise InputError("The option anchor_size must be below subset_size.")

    def move(self, context: Context) -> Move:
        p, order = context.problem.p, context.tuning.proposal.order
        size = min(self.subset_size, p)
        anchors = min(size // 2 if self.anchor_size is None else self.anchor_size, size - 1)
        share = (size - anchors) / (p - anchors)
        last = int(context.carried.get("last", [-1])[0])
        fields = self.fields(context, size)
        return SubsetMove(
            **fields | {"side_rate": fields["side_rate"] * share},
            subset=order[:size].astype(np.int64),
            anchors=anchors,
            others=order[anchors:].astype(np.int64),
            anchor_share=share,
            last=-1 if last in order[:anchors] else last,
        )

    def carry(self, move: SubsetMove, context: Context, active: Ints) -> Arrays:
        return {"last": np.array([move.last])}

    def least_iterations(self, problem: Problem) -> int:
        return 20 * problem.p // self.subset_size
