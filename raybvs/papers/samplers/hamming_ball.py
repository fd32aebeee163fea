"""The Hamming ball sampler of Titsias and Yau (2017), with radius 1.

It moves to a uniform model U within one flip, and then draws from the posterior restricted to the
models within one flip of U.
"""

import math

import numpy as np
from numpy.random import Generator

from raybvs.inference.chains.chain import Chain
from raybvs.inference.chains.collapsed import CollapsedChain, CollapsedSampler
from raybvs.inference.chains.sampler import ChainInputs
from raybvs.inference.moves.pick import below, by_log_weight, draw_addition, log_additions
from raybvs.models.problem import Problem
from raybvs.models.scoring.additions import Weighing
from raybvs.models.scoring.factor import Model, slot_of
from raybvs.models.scoring.scorer import Scorer, flip, flip_ratio, replace, swap_ratio
from raybvs.models.scoring.sweep import Scores, index_of, rescore
from raybvs.system.native.jit import helper
from raybvs.system.native.logspace import log_sum
from raybvs.system.native.structs import Floats


class HammingBallChain(CollapsedChain):
    """Each step makes a uniform flip and then an informed one. The index p means no flip."""

    scores: Scores
    log_weights: Floats  # The weights of each deletion from U, of U itself, and of all additions.

    @helper
    def step(self, scorer: Scorer, model: Model, rng: Generator) -> None:
        p, scores, weights = scorer.prior.p, self.scores, self.log_weights
        first = below(p + 1, rng)
        if first < p:
            if flip_ratio(scorer, model, first) == -math.inf:
                self.step_through_impossible(scorer, model, first, rng)
                return
            flip(scorer, model, first)
        rescore(scorer, model, scores)
        size = model.size
        for slot in range(size):
            weights[slot] = -scores.log_odds[index_of(scorer, scores, model.active[slot])]
        weights[size], weights[size + 1] = 0.0, log_additions(scores)
        index = by_log_weight(weights, size + 2, log_sum(weights, size + 2), rng)
        second = model.active[index] if index < size else p
        if index > size:
            second = draw_addition(scorer, model, scores, weights[index], rng)
        if second < p:
            flip(scorer, model, second)
        self.count(0.0, (first != second) * ((first < p) + (second < p)))

    @helper
    def step_through_impossible(self, scorer: Scorer, model: Model, j: int, rng: Generator) -> None:
        """Finish a step whose U = γ + j is over the cap or singular.

        The only possible models in its ball are γ and those that swap ``j`` in.
        """
        weights, size = self.log_weights, model.size
        for slot in range(size):
            weights[slot] = swap_ratio(scorer, model, slot, j)
        weights[size] = 0.0
        slot = by_log_weight(weights, size + 1, log_sum(weights, size + 1), rng)
        if slot < size:
            replace(scorer, model, slot, j)
        self.count(0.0, 2 * (slot_of(model, j) >= 0))


class HammingBall(CollapsedSampler, frozen=True):
    """The Hamming ball sampler, which has no options of its own."""

    def chain(self, context: ChainInputs) -> Chain:
        scores = context.all_scores(Weighing())
        weights = np.empty(context.problem.prior.cap + 2)
        return HammingBallChain(**self.fields(context), scores=scores, log_weights=weights)

    def least_iterations(self, problem: Problem) -> int:
        # A variable leaves only when the uniform first flip happens to pick it.
        return 5 * problem.p
