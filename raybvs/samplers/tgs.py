"""Tempered Gibbs sampling: TGS, weighted TGS, and variable-complexity wTGS.

Zanella and Roberts (2019), "Scalable importance tempering and Bayesian variable selection", and
Algorithm 2 of "Variable-complexity weighted-tempered Gibbs samplers for Bayesian variable
selection". Coordinate i is flipped with probability in proportion to η(γ₋ᵢ) / p(γᵢ | γ₋ᵢ), and
the draw is weighted by one over the sum of those rates. One more, constant rate selects the side
moves, which leave the posterior itself invariant.
"""

import math
from typing import Any, ClassVar

from numpy.random import Generator

from raybvs.model.factor import Model
from raybvs.model.posterior import Posterior, flip
from raybvs.model.problem import Problem
from raybvs.model.sweep import Scores, index_of, rescore, variable_at
from raybvs.native import simd
from raybvs.native.jit import helper, inline
from raybvs.native.simd import LANES, Vector, load
from raybvs.samplers.move import Move
from raybvs.samplers.pick import Urn, new_urn
from raybvs.samplers.protocol import Context, Sampler
from raybvs.settings import Count, Positive

LARGEST_LOG_ODDS = 600.0


class TemperedGibbsMove(Move):
    """η = ``lean`` × the conditional inclusion probability + ``floor``."""

    lean: float
    floor: float
    side_rate: float
    urn: Urn

    @helper
    def transition(self, posterior: Posterior, model: Model, rng: Generator) -> None:
        self.step(posterior, model, rng)

    @helper
    def choose(self, posterior: Posterior, model: Model, rng: Generator) -> int:
        """An index from the urn, or −1 after making the side moves."""
        if rng.random() * (self.urn.total + self.side_rate) < self.side_rate:
            self.side_moves(posterior, model, rng)
            return -1
        self.count(model, 0.0, 1)
        return self.urn.draw(rng)


@inline
def inactive_rate(move: TemperedGibbsMove, odds: Vector) -> Vector:
    """The rate of a flip to a model of probability zero is zero."""
    return simd.where_positive(odds, move.lean * odds + move.floor * (1.0 + odds), 0.0)


@inline
def active_rate(move: TemperedGibbsMove, log_odds: float) -> float:
    return move.lean + move.floor * (1.0 + math.exp(min(-log_odds, LARGEST_LOG_ODDS)))


class FullSweepMove(TemperedGibbsMove):
    scores: Scores
    busy_share: float  # The share of iterations in which anything happens.

    @helper
    def step(self, posterior: Posterior, model: Model, rng: Generator) -> None:
        posterior.work += 20.0
        if self.urn.total == 0.0:
            self.weigh(posterior, model)
        if rng.random() < self.busy_share:
            index = self.choose(posterior, model, rng)
            if index >= 0:
                flip(posterior, model, variable_at(posterior, self.scores, index))
            self.weigh(posterior, model)

    @helper
    def weigh(self, posterior: Posterior, model: Model) -> None:
        scores, rates = self.scores, self.urn.weights
        rescore(posterior, model, scores)
        for at in range(0, scores.count, LANES):
            odds = simd.exp(simd.minimum(load(scores.log_odds, at), LARGEST_LOG_ODDS))
            simd.store(rates, at, inactive_rate(self, odds))
        for slot in range(model.size):
            index = index_of(posterior, scores, model.active[slot])
            rates[index] = active_rate(self, scores.log_odds[index])
        model.weight = 1.0 / (self.urn.close() + self.side_rate)
        posterior.work += 2.0 * scores.count


class Tgs(Sampler, frozen=True):
    temperable: ClassVar[bool] = False

    def eta(self, p: int) -> tuple[float, float]:
        return 0.0, 1.0 / p

    def busy_share(self, p: int) -> float:
        return 1.0

    def fields(self, context: Context, count: int) -> dict[str, Any]:
        lean, floor = self.eta(context.problem.p)
        has_side_moves = context.swaps.count > 0 or context.problem.prior.g_varies
        return {
            "swaps": context.swaps,
            "lean": lean,
            "floor": floor,
            "side_rate": float(has_side_moves),
            "urn": new_urn(count),
        }

    def move(self, context: Context) -> Move:
        p = context.problem.p
        scores, share = context.all_scores(), self.busy_share(p)
        return FullSweepMove(**self.fields(context, p), scores=scores, busy_share=share)

    def least_iterations(self, problem: Problem) -> int:
        return 5 * problem.p


class Wtgs(Tgs, frozen=True):
    explore: Positive = 5.0

    def eta(self, p: int) -> tuple[float, float]:
        return 1.0, self.explore / p

    def least_iterations(self, problem: Problem) -> int:
        return 0


class VcWtgs(Wtgs, frozen=True):
    """wTGS that acts in a share ``subset_size`` / p of its iterations and rests in the others."""

    subset_size: Count | None = None

    def busy_share(self, p: int) -> float:
        return min((self.subset_size or max(p / 4, 1)) / p, 1.0)
