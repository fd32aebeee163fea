"""PARNI: the point-wise adaptive random neighbourhood informed sampler.

Algorithm 3 of Liang, Livingstone and Griffin (2022). It draws a neighbourhood, walks it in random
order flipping each coordinate with an informed probability, and accepts or rejects the whole walk.
"""

import math
from collections.abc import Mapping
from typing import Any, Literal

from numpy.random import Generator

from raybvs.inference.chains.chain import Chain
from raybvs.inference.chains.collapsed import CollapsedChain, CollapsedSampler
from raybvs.inference.chains.sampler import ChainInputs, Scales, Share
from raybvs.inference.moves import scales as adapt
from raybvs.inference.moves.neighbourhood import (
    Proposal,
    draw_neighbourhood,
    new_neighbours,
    reverse_ratio,
)
from raybvs.inference.moves.pick import shuffle_step
from raybvs.inference.moves.weighting import Weighting, log_weight, weighting_code
from raybvs.models.scoring.factor import Model, copy_model, new_model, slot_of
from raybvs.models.scoring.scorer import Scorer, flip, flip_ratio
from raybvs.settings import Probability
from raybvs.system.native.jit import helper, inline
from raybvs.system.native.structs import Ints


class ParniChain(CollapsedChain):
    """A chain of PARNI steps, whose thinning parameter ω sets how readily a neighbour flips.

    Each iteration takes ω at random from two values, which differ while ω is being tuned.
    """

    proposal: Proposal
    neighbours: Ints  # Room for the variables of one neighbourhood.
    before: Model  # The model to return to when a proposal is rejected.
    weighting: int  # The code of the weighting function g.
    log_p: float  # The log of the number of variables, at which g may be thresholded.
    low_omega: float
    high_omega: float
    high: bool = False  # Whether this iteration uses the higher ω.
    high_jumped: float = 0.0  # The part of `jumped` that was made with the higher ω.

    def totals(self) -> dict[str, float]:
        return super().totals() | {"high_jumped": self.high_jumped}

    @helper
    def step(self, scorer: Scorer, model: Model, rng: Generator) -> None:
        log_ratio, flips = walk(self, scorer, model, self.choose_omega(rng), rng)
        if not self.accept_walk(log_ratio, flips, rng):
            copy_model(model, self.before)

    @inline
    def choose_omega(self, rng: Generator) -> float:
        self.high = rng.random() < 0.5
        return self.high_omega if self.high else self.low_omega

    @inline
    def accept_walk(self, log_ratio: float, flips: int, rng: Generator) -> bool:
        """Accept or reject, and credit the jump to the ω that made it."""
        jumped = self.jumped
        accepted = self.accept(log_ratio, flips, rng)
        if self.high:
            self.high_jumped += self.jumped - jumped
        return accepted


@inline
def _flip_chance(chain: ParniChain, omega: float, log_t: float, adding: bool) -> float:
    """The probability ω g(t) / (ω g(t) + (1 − ω) g(1)) of making a flip whose ratio is t."""
    against = math.exp(-log_weight(chain.weighting, log_t, adding, chain.log_p))
    return omega / (omega + (1.0 - omega) * against)


@inline
def _log_flip_chance(chain: ParniChain, omega: float, log_t: float, adding: bool) -> float:
    """The log of :func:`_flip_chance`, in a form that cannot overflow."""
    weight = log_weight(chain.weighting, log_t, adding, chain.log_p)
    if weight > 0.0:
        return math.log(omega / (omega + (1.0 - omega) * math.exp(-weight)))
    return weight + math.log(omega / (omega * math.exp(weight) + 1.0 - omega))


@helper
def walk(
    chain: ParniChain, scorer: Scorer, model: Model, omega: float, rng: Generator
) -> tuple[float, int]:
    """Turn the model into a proposal. Returns the log acceptance ratio and the number of flips.

    If anything flipped, the model as it was is left in ``chain.before``. A coordinate that stays
    put does so with the same probability in both directions, which cancels. So the neighbourhood is
    first thinned by the largest possible flip chance, and the variables that this removes are never
    scored.
    """
    bounds = _flip_chance(chain, omega, 1e300, True), _flip_chance(chain, omega, 1e300, False)
    count = draw_neighbourhood(chain.proposal, scorer, model, bounds, chain.neighbours, rng)
    log_ratio, flips = 0.0, 0
    for done in range(count):
        if scorer.halt[0]:
            break
        j = shuffle_step(chain.neighbours, done, count, rng)
        adding = slot_of(model, j) < 0
        log_t = flip_ratio(scorer, model, j) + reverse_ratio(chain.proposal, model, j)
        bound = bounds[0] if adding else bounds[1]
        if rng.random() * bound < _flip_chance(chain, omega, log_t, adding) and log_t > -math.inf:
            if flips == 0:
                copy_model(chain.before, model)
            flip(scorer, model, j)
            flips += 1
            backward = _log_flip_chance(chain, omega, -log_t, not adding)
            log_ratio += log_t + backward - _log_flip_chance(chain, omega, log_t, adding)
    return log_ratio, flips


class Parni(CollapsedSampler, frozen=True):
    """PARNI's options, and the tuning of its ω."""

    swaps: Share = 2.0
    weighting: Weighting = "hastings"
    # ω is tuned by Kiefer-Wolfowitz to maximise the jumps, by Robbins-Monro, or not at all.
    adapt: Literal["kw", "rm", "fixed"] = "kw"
    omega: Probability = 0.5  # The first ω. A larger ω flips more of the neighbourhood.
    target: Probability = 0.65  # The acceptance rate that Robbins-Monro aims for.

    def scales(self) -> Scales:
        return {"omega": self.omega}

    def tune(self, scales: Scales, totals: Mapping[str, float], stage: int) -> Scales:
        omega = scales["omega"]
        if self.adapt == "rm":
            excess = totals["accepted"] / totals["proposed"] - self.target
            omega = adapt.robbins_monro(omega, excess, stage)
        elif self.adapt == "kw" and totals["jumped"] > 0:
            contrast = 2 * totals["high_jumped"] / totals["jumped"] - 1
            omega = adapt.kiefer_wolfowitz(omega, contrast, stage)
        return {"omega": omega}

    def fields(self, context: ChainInputs) -> dict[str, Any]:
        tuning = context.tuning
        low = high = tuning.scales["omega"]
        if self.adapt == "kw" and tuning.stage:
            gap = adapt.perturbation(tuning.stage)
            low, high = adapt.shifted(low, -gap), adapt.shifted(high, gap)
        return super().fields(context) | {
            "proposal": tuning.proposal,
            "neighbours": new_neighbours(tuning.proposal, context.problem.prior.cap),
            "before": new_model(context.problem.prior.cap),
            "weighting": weighting_code(self.weighting),
            "log_p": math.log(context.problem.p),
            "low_omega": low,
            "high_omega": high,
        }

    def chain(self, context: ChainInputs) -> Chain:
        return ParniChain(**self.fields(context))
