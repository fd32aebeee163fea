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

from raybvs.inference.chains.chain import Chain
from raybvs.inference.chains.collapsed import CollapsedChain, CollapsedSampler, refresh
from raybvs.inference.chains.sampler import ChainInputs
from raybvs.inference.moves.pick import any_inactive, by_log_weight, draw_addition, log_additions
from raybvs.inference.moves.side import side_moves
from raybvs.inference.moves.tempering import on_rung
from raybvs.models.problem import Problem
from raybvs.models.scoring import costs
from raybvs.models.scoring.additions import Weighing
from raybvs.models.scoring.factor import Model
from raybvs.models.scoring.scorer import Scorer, add, delete
from raybvs.models.scoring.sweep import Scores, index_of, rescore
from raybvs.settings import Count, Positive
from raybvs.system.native.jit import helper, inline
from raybvs.system.native.logspace import log_add, log_sum
from raybvs.system.native.structs import Floats


class TemperedGibbsChain(CollapsedChain):
    """The base of the chains whose η is slope × the conditional inclusion probability + floor.

    With odds o of inclusion, an addition's rate is then (slope + floor) × o + floor, and a
    deletion's is (slope + floor) + floor / o.
    """

    log_ceiling: float  # The log of the largest η, which is slope + floor.
    log_floor: float  # The log of the smallest η.
    log_side_rate: float
    log_rates: Floats  # The rates of the flips, and then that of the side moves.
    choices: int = 0  # How many of the rates are in use, or 0 before the first step.
    log_total: float = 0.0  # The log of the sum of those rates.

    @inline
    def iterate(self, iteration: int, rng: Generator) -> None:
        """The side moves are one of a step's choices, so none follow it."""
        model = on_rung(self.ladder, 0)
        self.step(self.scorer, model, rng)
        refresh(self.scorer, model)

    @helper
    def log_deletion_rate(self, log_odds: float) -> float:
        return log_add(self.log_ceiling, self.log_floor - log_odds)

    @helper
    def total_rates(self, count: int) -> float:
        """Put the side moves' rate after those of ``count`` flips. Returns one over the total."""
        self.log_rates[count], self.choices = self.log_side_rate, count + 1
        self.log_total = log_sum(self.log_rates, self.choices)
        return math.exp(-self.log_total)

    @helper
    def choose(self, scorer: Scorer, model: Model, rng: Generator) -> int:
        """Draw by the rates. Returns a flip's index, or makes the side moves and returns −1."""
        index = by_log_weight(self.log_rates, self.choices, self.log_total, rng)
        if index == self.choices - 1:
            side_moves(self.swaps, scorer, model, rng)
            return -1
        self.count(0.0, 1)
        return index


class FullSweepChain(TemperedGibbsChain):
    """A chain that scores all p flips after each change.

    It has a rate for each deletion, and two for all the additions together: the sum of their terms
    that grow with the odds, and the sum of their floors.
    """

    scores: Scores
    busy_share: float  # The share of iterations in which anything happens.
    log_odds: float = 0.0  # The log of the sum of all the inactive variables' odds.

    @helper
    def step(self, scorer: Scorer, model: Model, rng: Generator) -> None:
        scorer.work += costs.TGS_STEP
        if not self.choices:
            self.weigh(scorer, model)
        if rng.random() >= self.busy_share:
            return
        scores = self.scores
        index = self.choose(scorer, model, rng)
        if index == model.size:
            add(scorer, model, draw_addition(scorer, model, scores, self.log_odds, rng))
        elif index > model.size:
            # An impossible addition keeps the floor's rate, and leaves the model as it is.
            j = any_inactive(model, scorer.prior.p, rng)
            if scores.log_odds[index_of(scorer, scores, j)] > -math.inf:
                add(scorer, model, j)
        elif index >= 0:
            delete(scorer, model, index)
        self.weigh(scorer, model)

    @helper
    def weigh(self, scorer: Scorer, model: Model) -> None:
        """Set the rates at the current model, and the model's importance weight."""
        scores, size = self.scores, model.size
        rescore(scorer, model, scores)
        for slot in range(size):
            odds = scores.log_odds[index_of(scorer, scores, model.active[slot])]
            self.log_rates[slot] = self.log_deletion_rate(odds)
        self.log_odds = log_additions(scores)
        self.log_rates[size] = self.log_ceiling + self.log_odds
        self.log_rates[size + 1] = self.log_floor + math.log(scorer.prior.p - size)
        model.weight = self.total_rates(size + 2)
        scorer.work += costs.TGS_RATE * (size + 2)


class Tgs(CollapsedSampler, frozen=True):
    """Plain TGS, in which η is the same for every variable."""

    can_temper: ClassVar[bool] = False

    def eta(self, p: int) -> tuple[float, float]:
        """The slope and the floor of η."""
        return 0.0, 1.0 / p

    def busy_share(self, p: int) -> float:
        return 1.0

    def rate_fields(self, context: ChainInputs, flips: int) -> dict[str, Any]:
        """The fields of a :class:`TemperedGibbsChain` with room for the rates of some ``flips``."""
        slope, floor = self.eta(context.problem.p)
        has_side_moves = context.tuning.swap_count > 0 or context.problem.has_free_hyperparameters
        return self.fields(context) | {
            "log_ceiling": math.log(slope + floor),
            "log_floor": math.log(floor),
            "log_side_rate": 0.0 if has_side_moves else -math.inf,
            "log_rates": np.empty(flips + 1),
        }

    def chain(self, context: ChainInputs) -> Chain:
        return FullSweepChain(
            **self.rate_fields(context, context.problem.prior.cap + 2),
            scores=context.all_scores(Weighing()),
            busy_share=self.busy_share(context.problem.p),
        )

    def least_iterations(self, problem: Problem) -> int:
        return 5 * problem.p


class Wtgs(Tgs, frozen=True):
    """Weighted TGS, in which η is the conditional inclusion probability plus ``explore`` / p."""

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
