"""The Hamming ball sampler of Titsias and Yau (2017), with radius 1.

It moves to a uniform model U within one flip, and then draws from the posterior restricted to the
models within one flip of U.
"""

import math

from numpy.random import Generator

from raybvs.model.factor import Model, slot_of
from raybvs.model.posterior import (
    Posterior,
    flip,
    flip_ratio,
    replace,
    swap_ratio,
)
from raybvs.model.problem import Problem
from raybvs.model.sweep import Scores, index_of, rescore, variable_at
from raybvs.native import simd
from raybvs.native.jit import helper
from raybvs.samplers.move import Move
from raybvs.samplers.pick import Urn, below, by_log_weight, log_sum, new_urn
from raybvs.samplers.protocol import Context, Sampler


class HammingBallMove(Move):
    scores: Scores
    urn: Urn  # A weight for each flip of U, and last for U itself.

    @helper
    def step(self, posterior: Posterior, model: Model, rng: Generator) -> None:
        p, weights = posterior.prior.p, self.urn.weights
        first = below(p + 1, rng)
        if first < p:
            if flip_ratio(posterior, model, first) == -math.inf:
                self.leave_impossible(posterior, model, first, rng)
                return
            flip(posterior, model, first)
        rescore(posterior, model, self.scores)
        simd.copy(weights, self.scores.log_odds, p)
        for slot in range(model.size):
            weights[index_of(posterior, self.scores, model.active[slot])] *= -1.0
        weights[p] = 0.0
        self.urn.fill_from_logs(self.urn.largest())
        index = self.urn.draw(rng)
        second = variable_at(posterior, self.scores, index) if index < p else p
        if second < p:
            flip(posterior, model, second)
        posterior.work += 3.0 * p
        self.count(model, 0.0, (first != second) * ((first < p) + (second < p)))

    @helper
    def leave_impossible(self, posterior: Posterior, model: Model, j: int, rng: Generator) -> None:
        """U = γ + j is over the cap or singular, so its ball holds only γ and swaps into j."""
        weights, size = self.urn.weights, model.size
        for slot in range(size):
            weights[slot] = swap_ratio(posterior, model, slot, j)
        weights[size] = 0.0
        slot = by_log_weight(weights, size + 1, log_sum(weights, size + 1), rng)
        if slot < size:
            replace(posterior, model, slot, j)
        self.count(model, 0.0, 2 * (slot_of(model, j) >= 0))


class HammingBall(Sampler, frozen=True):
    def move(self, context: Context) -> Move:
        urn = new_urn(context.problem.p + 1)
        return HammingBallMove(swaps=context.swaps, scores=context.all_scores(), urn=urn)

    def least_iterations(self, problem: Problem) -> int:
        # A variable leaves only when the uniform first flip happens to pick it.
        return 5 * problem.p
