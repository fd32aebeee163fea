"""Add-delete-swap, the uninformed random walk.

Eq. 7 of Zhou, Yang, Vats, Roberts and Rosenthal (2022), "Dimension-free mixing for
high-dimensional Bayesian variable selection". The symmetric walk flips a uniform coordinate, and
without swaps is MC³. The asymmetric walk adds and deletes equally often.
"""

import math
from typing import Annotated

from msgspec import Meta
from numpy.random import Generator

from raybvs.inference.chains.chain import Chain
from raybvs.inference.chains.collapsed import CollapsedChain, CollapsedSampler
from raybvs.inference.chains.sampler import ChainInputs
from raybvs.inference.moves.pick import any_inactive, below
from raybvs.models.problem import Problem
from raybvs.models.scoring import costs
from raybvs.models.scoring.factor import Model
from raybvs.models.scoring.scorer import Scorer, flip, flip_ratio, replace, swap_ratio
from raybvs.system.native.jit import helper

SwapShare = Annotated[float, Meta(ge=0, lt=1)]


class AdsChain(CollapsedChain):
    """Each step proposes one addition, deletion or swap, without regard to the data."""

    symmetric: bool
    swap_share: float

    @helper
    def step(self, scorer: Scorer, model: Model, rng: Generator) -> None:
        p, size = scorer.prior.p, model.size
        scorer.work += costs.ADS_STEP
        if rng.random() < self.swap_share:
            if 0 < size < p:
                slot, j = below(size, rng), any_inactive(model, p, rng)
                if self.accept(swap_ratio(scorer, model, slot, j), 2, rng):
                    replace(scorer, model, slot, j)
            return
        adding = rng.random() < 0.5
        if self.symmetric:
            j, proposal_ratio = below(p, rng), 1.0
        elif adding and size < p:
            j, proposal_ratio = any_inactive(model, p, rng), (p - size) / (size + 1)
        elif not adding and size > 0:
            j, proposal_ratio = model.active[below(size, rng)], size / (p - size + 1)
        else:
            return
        if self.accept(flip_ratio(scorer, model, j) + math.log(proposal_ratio), 1, rng):
            flip(scorer, model, j)


class Ads(CollapsedSampler, frozen=True):
    """The options of add-delete-swap. ``swap_share`` is the share of steps that propose a swap."""

    symmetric: bool = False
    swap_share: SwapShare = 0.2

    def chain(self, context: ChainInputs) -> Chain:
        fields = self.fields(context)
        return AdsChain(**fields, symmetric=self.symmetric, swap_share=self.swap_share)

    def least_iterations(self, problem: Problem) -> int:
        return 25 * problem.p
