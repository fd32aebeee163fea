"""ASI, adaptively scaled individual adaptation, and ARN, its random-neighbourhood form.

Algorithms 1 and 2 of Liang, Livingstone and Griffin (2022). ARN draws a neighbourhood at scale ξ
and flips each member with probability ω; ASI is the case ω = 1, with ζ for ξ.
"""

import math
from collections.abc import Mapping
from typing import Annotated, Any

from msgspec import Meta
from numpy.random import Generator

from raybvs.inference.chains.chain import Chain
from raybvs.inference.chains.collapsed import CollapsedChain, CollapsedSampler
from raybvs.inference.chains.sampler import ChainInputs, Scales, Share
from raybvs.inference.moves.neighbourhood import (
    Proposal,
    draw_neighbourhood,
    new_neighbours,
    reverse_ratio,
)
from raybvs.inference.moves.scales import robbins_monro
from raybvs.models.scoring.factor import Model, copy_model, new_model
from raybvs.models.scoring.scorer import Scorer, flip, flip_ratio
from raybvs.settings import Positive, Probability
from raybvs.system.native.jit import helper
from raybvs.system.native.structs import Ints

Scale = Annotated[float, Meta(gt=0, le=1)]


class NeighbourhoodChain(CollapsedChain):
    """Each step draws a neighbourhood, and proposes to flip a random part of it at once."""

    proposal: Proposal
    neighbours: Ints
    before: Model  # The model to return to if a proposal is rejected.
    xi: float  # The scale of each variable's probability of being a neighbour.
    omega: float  # The probability of flipping each neighbour.
    offered: float = 0.0  # The total size of the neighbourhoods, by which ξ is tuned.

    def totals(self) -> dict[str, float]:
        return super().totals() | {"offered": self.offered}

    @helper
    def draw(self, scorer: Scorer, model: Model, rng: Generator) -> int:
        """Draw a neighbourhood into ``neighbours``, and return its size."""
        scales = (self.xi, self.xi)
        count = draw_neighbourhood(self.proposal, scorer, model, scales, self.neighbours, rng)
        self.offered += count * self.counting
        return count

    @helper
    def step(self, scorer: Scorer, model: Model, rng: Generator) -> None:
        log_ratio, flips = 0.0, 0
        # Deletions come first, so an impossible model on the way means an impossible proposal.
        for index in range(self.draw(scorer, model, rng)):
            if rng.random() < self.omega:
                j = self.neighbours[index]
                if flips == 0:
                    copy_model(self.before, model)
                flips += 1
                log_ratio += flip_ratio(scorer, model, j) + reverse_ratio(self.proposal, model, j)
                if log_ratio == -math.inf:
                    break
                flip(scorer, model, j)
        if not self.accept(log_ratio, flips, rng):
            copy_model(model, self.before)


class NeighbourhoodSampler(CollapsedSampler, frozen=True):
    """What ASI, ARN and ARNI have in common."""

    swaps: Share = 2.0

    def neighbourhood_fields(self, context: ChainInputs, xi: float, omega: float) -> dict[str, Any]:
        proposal, cap = context.tuning.proposal, context.problem.prior.cap
        return self.fields(context) | {
            "proposal": proposal,
            "neighbours": new_neighbours(proposal, cap),
            "before": new_model(cap),
            "xi": xi,
            "omega": omega,
        }


class Asi(NeighbourhoodSampler, frozen=True):
    """The options of ASI. With ``adapt``, warm-up tunes ζ to the acceptance rate ``target``."""

    zeta: Scale = 0.5
    adapt: bool = True
    target: Probability = 0.234

    def scales(self) -> Scales:
        return {"zeta": self.zeta}

    def tune(self, scales: Scales, totals: Mapping[str, float], stage: int) -> Scales:
        excess = totals["accepted"] / totals["proposed"] - self.target
        return {"zeta": robbins_monro(scales["zeta"], excess, stage)} if self.adapt else scales

    def chain(self, context: ChainInputs) -> Chain:
        zeta = context.tuning.scales["zeta"]
        return NeighbourhoodChain(**self.neighbourhood_fields(context, xi=zeta, omega=1.0))


class Arn(NeighbourhoodSampler, frozen=True):
    """The options of ARN.

    If ``adapt`` is set, warm-up tunes ξ to neighbourhoods of some ``size``, and ω to the acceptance
    rate ``target``.
    """

    xi: Scale = 0.5
    omega: Probability = 0.5
    adapt: bool = True
    target: Probability = 0.234
    size: Positive = 5.0

    def scales(self) -> Scales:
        return {"xi": self.xi, "omega": self.omega}

    def tune(self, scales: Scales, totals: Mapping[str, float], stage: int) -> Scales:
        if not self.adapt:
            return scales
        # Eq. 25 is printed with the sign that would drive the size away from its target.
        room = math.log(self.size / max(totals["offered"] / totals["proposed"], 1e-3))
        excess = totals["accepted"] / totals["proposed"] - self.target
        return {
            "xi": robbins_monro(scales["xi"], room / 4, stage),
            "omega": robbins_monro(scales["omega"], excess, stage),
        }

    def chain(self, context: ChainInputs) -> Chain:
        return NeighbourhoodChain(**self.neighbourhood_fields(context, **context.tuning.scales))
