"""Tempered Gibbs sampling: TGS, weighted TGS, and variable-complexity wTGS.

Zanella and Roberts (2019), "Scalable importance tempering and Bayesian variable selection", and
Algorithm 2 of "Variable-complexity weighted-tempered Gibbs samplers for Bayesian variable
selection". Coordinate i is flipped with probability in proportion to η(γ₋ᵢ) / p(γᵢ | γ₋ᵢ), and
the draw is weighted by one over the sum of those rates. One more, constant rate selects the side
moves, which leave the posterior itself invariant.
"""

import math
from typing import Any, ClassVar

import numpy as np
from numpy.random import Generator

from raybvs.model.factor import Model
from raybvs.model.posterior import Posterior, flip
from raybvs.model.problem import Problem
from raybvs.model.sweep import Scores, index_of, rescore, variable_at
from raybvs.native import simd
from raybvs.native.jit import helper
from raybvs.native.simd import LANES, load
from raybvs.native.structs import Ints
from raybvs.samplers.move import Move, side_moves
from raybvs.samplers.pick import Urn, new_urn
from raybvs.samplers.protocol import Context, Sampler
from raybvs.settings import Count, Positive

_LARGEST_LOG_RATE = 600.0


class TemperedGibbsMove(Move):
    """η = ``lean`` × the conditional inclusion probability + ``floor``.

    Rates are held in multiples of 1 / ``unit``, which is 1 unless they would overflow.
    """

    lean: float
    floor: float
    side_rate: float
    urn: Urn
    active: Ints  # Where the active variables are in the urn.
    unit: float = 1.0
    weighed: bool = False

    @helper
    def choose(self, posterior: Posterior, model: Model, rng: Generator) -> int:
        """An index from the urn, or −1 after making the side moves."""
        side_rate = self.side_rate * self.unit
        if rng.random() * (self.urn.total + side_rate) < side_rate:
            side_moves(self.swaps, posterior, model, rng)
            return -1
        self.count(model, 0.0, 1)
        return self.urn.draw(rng)


@helper
def set_rates(move: TemperedGibbsMove, size: int) -> None:
    """Turn the urn's log posterior ratios of flips into rates."""
    rates, active, lean, floor = move.urn.weights, move.active, move.lean, move.floor
    shift = max(move.urn.largest() - _LARGEST_LOG_RATE, 0.0)
    move.unit = unit = math.exp(-shift)
    move.weighed = True
    for at in range(0, move.urn.count, LANES):
        log_ratio = load(rates, at)
        rate = simd.fma(lean + floor, simd.exp(log_ratio - shift), floor * unit)
        simd.store(rates, at, simd.where_positive(log_ratio + 1e300, rate, 0.0))
    # An addition's η grows with its ratio, and a deletion's does not.
    for slot in range(size):
        ratio = (rates[active[slot]] - floor * unit) / (lean + floor)
        rates[active[slot]] = (lean + floor) * unit + floor * ratio


class FullSweepMove(TemperedGibbsMove):
    scores: Scores
    busy_share: float  # The share of iterations in which anything happens.

    @helper
    def step(self, posterior: Posterior, model: Model, rng: Generator) -> None:
        posterior.work += 20.0
        if not self.weighed:
            self.weigh(posterior, model)
        if rng.random() < self.busy_share:
            index = self.choose(posterior, model, rng)
            if index >= 0:
                flip(posterior, model, variable_at(posterior, self.scores, index))
            self.weigh(posterior, model)

    @helper
    def weigh(self, posterior: Posterior, model: Model) -> None:
        scores = self.scores
        rescore(posterior, model, scores)
        simd.copy(self.urn.weights, scores.log_odds, scores.count)
        for slot in range(model.size):
            self.active[slot] = index_of(posterior, scores, model.active[slot])
            self.urn.weights[self.active[slot]] *= -1.0
        set_rates(self, model.size)
        model.weight = self.unit / (self.urn.close() + self.side_rate * self.unit)
        posterior.work += 2.5 * scores.count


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
            "makes_side_moves": True,
            "active": np.zeros(context.problem.prior.cap, np.int64),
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
