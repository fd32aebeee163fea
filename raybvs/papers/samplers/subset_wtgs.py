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
from raybvs.inference.chains.chain import Arrays, Chain
from raybvs.inference.chains.sampler import ChainInputs, Recording
from raybvs.inference.moves.pick import shuffle_step
from raybvs.inference.moves.tempering import on_rung
from raybvs.models.problem import Problem
from raybvs.models.scoring import costs
from raybvs.models.scoring.draw import Draw
from raybvs.models.scoring.factor import Model, slot_of
from raybvs.models.scoring.scorer import Scorer, flip, flip_ratio, position_of
from raybvs.models.scoring.sums import Sums, add_draw
from raybvs.papers.samplers.tgs import TemperedGibbsChain, Wtgs
from raybvs.system.native.jit import helper, inline
from raybvs.system.native.logspace import log_add
from raybvs.system.native.structs import Ints


class SubsetChain(TemperedGibbsChain):
    """Each step flips a variable of the subset or makes the side moves, then draws a new subset."""

    subset: Ints  # The variables that can be flipped next, with the anchors first.
    anchors: int  # The number of anchors.
    others: Ints  # All variables that are not anchors.
    # The log probability of a subset after an anchor was flipped, relative to that after any other
    # of its variables was. The side moves count as an anchor.
    log_anchor_share: float
    last: int  # The variable last flipped, or −1 if that was an anchor.

    def state(self) -> Arrays:
        return super().state() | {"last": np.array([self.last])}

    @helper
    def step(self, scorer: Scorer, model: Model, rng: Generator) -> None:
        if not self.choices:
            self.weigh(scorer, model, rng)
        index = self.choose(scorer, model, rng)
        if index >= 0:
            flip(scorer, model, self.subset[index])
        self.last = self.subset[index] if index >= self.anchors else -1
        self.weigh(scorer, model, rng)

    @helper
    def weigh(self, scorer: Scorer, model: Model, rng: Generator) -> None:
        """Draw the subset given the last flip, and the rates within it."""
        subset, filled, drawn = self.subset, self.anchors, 0
        if self.last >= 0:
            subset[filled] = self.last
            filled += 1
        while filled < len(subset):
            j = shuffle_step(self.others, drawn, len(self.others), rng)
            drawn += 1
            if j != self.last:
                subset[filled] = j
                filled += 1
        for index, j in enumerate(subset):
            rate = log_ratio = flip_ratio(scorer, model, j)
            if slot_of(model, j) >= 0:
                rate = self.log_deletion_rate(-log_ratio)
            elif log_ratio > -math.inf:
                rate = log_add(self.log_ceiling + log_ratio, self.log_floor)
            self.log_rates[index] = rate + self.log_anchor_share * (index < self.anchors)
        model.weight = math.exp(self.log_anchor_share) * self.total_rates(len(subset))
        scorer.work += costs.SUBSET_RATE * len(subset)


class WithinSubsetChain(SubsetChain):
    """The same chain with the paper's estimator of the PIPs.

    That averages conditional probabilities for the variables in the subset, and counts visits for
    the rest.
    """

    @inline
    def observe(self, sums: Sums, batch: int, draw: Draw, rng: Generator) -> None:
        scorer, model = self.scorer, on_rung(self.ladder, 0)
        self.realise(draw, rng)
        add_draw(sums, scorer.working, draw, batch)
        for j in self.subset:
            at, is_in = position_of(scorer.working, j), slot_of(model, j) >= 0
            if at >= 0:
                flipped = draw.weight / (1.0 + math.exp(-flip_ratio(scorer, model, j)))
                total = sums.inclusion[batch, at] + (-flipped if is_in else flipped)
                sums.inclusion[batch, at] = max(total, 0.0)


class SubsetWtgs(Wtgs, frozen=True):
    """The options of subset wTGS. By default, half of the subset are anchors."""

    subset_size: Annotated[int, Meta(ge=2)] = 256
    anchor_size: Annotated[int, Meta(ge=0)] | None = None
    within_subset: bool = False

    def recording(self, warming_up: bool) -> Recording:
        if self.within_subset:
            return Recording(every=1, thin=self.thin)
        return super().recording(warming_up)

    def check_options(self, name: str, family: str) -> None:
        super().check_options(name, family)
        if self.anchor_size is not None and self.anchor_size >= self.subset_size:
            raise InputError("The option anchor_size must be below subset_size.")

    def chain(self, context: ChainInputs) -> Chain:
        p, order = context.problem.p, context.tuning.proposal.order
        size = min(self.subset_size, p)
        anchors = min(size // 2 if self.anchor_size is None else self.anchor_size, size - 1)
        log_share = math.log((size - anchors) / (p - anchors))
        last = int(context.state.get("last", [-1])[0])
        # At the size cap a subset may hold no possible flip. It must keep some mass all the same,
        # or that model would be under-weighted, so the side moves always have a rate.
        fields = self.rate_fields(context, size)
        fields["log_side_rate"] = log_share
        return (WithinSubsetChain if self.within_subset else SubsetChain)(
            **fields,
            subset=order[:size].astype(np.int64),
            anchors=anchors,
            others=order[anchors:].astype(np.int64),
            log_anchor_share=log_share,
            last=-1 if last in order[:anchors] else last,
        )

    def least_iterations(self, problem: Problem) -> int:
        return 20 * problem.p // self.subset_size
