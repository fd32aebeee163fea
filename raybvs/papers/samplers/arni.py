"""ARNI: an informed draw from all 2^k models of a random neighbourhood.

Section 4.1 of Liang, Livingstone and Griffin (2022). A neighbourhood above the cap is skipped.
The reverse move has the same neighbourhood, so skipping keeps the chain reversible.
"""

import math
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta
from numpy.random import Generator

from raybvs.inference.chains.chain import Chain
from raybvs.inference.chains.sampler import ChainInputs
from raybvs.inference.moves.neighbourhood import reverse_ratio
from raybvs.inference.moves.pick import by_log_weight
from raybvs.inference.moves.weighting import log_weight, weighting_code
from raybvs.models.scoring.factor import Model, copy_model, slot_of
from raybvs.models.scoring.scorer import Scorer, flip, flip_ratio
from raybvs.papers.samplers.asi import Arn, NeighbourhoodChain
from raybvs.settings import Probability
from raybvs.system.native.jit import helper, inline
from raybvs.system.native.logspace import log_sum
from raybvs.system.native.structs import Floats


@inline
def _count_bits(mask: int) -> int:
    count = 0
    while mask:
        mask, count = mask & (mask - 1), count + 1
    return count


class ArniChain(NeighbourhoodChain):
    """A model of the neighbourhood is numbered by the bit mask of the neighbours that it flips."""

    weighting: int
    max_neighbours: int
    log_target: Floats  # For each mask, log π(γ′) p(k | γ′) less its value at the current model γ.
    log_weights: Floats  # For each mask, the log weight with which it is proposed.

    @helper
    def step(self, scorer: Scorer, model: Model, rng: Generator) -> None:
        count = self.draw(scorer, model, rng)
        if count > self.max_neighbours:
            self.count(-math.inf, 0)
            return
        copy_model(self.before, model)
        self.enumerate(scorer, model, count)
        copy_model(model, self.before)
        forward = self.weigh(count, 0)
        chosen = by_log_weight(self.log_weights, 1 << count, forward, rng)
        # With a balancing function the acceptance ratio is a ratio of normalising constants.
        if self.accept(forward - self.weigh(count, chosen), _count_bits(chosen), rng):
            for index in range(count):
                if chosen >> index & 1:
                    flip(scorer, model, self.neighbours[index])

    @helper
    def enumerate(self, scorer: Scorer, model: Model, count: int) -> None:
        """Fill ``log_target``, visiting the masks in Gray-code order so that each costs one flip.

        An impossible addition is put off until a deletion makes it possible. Masks that need it get
        −∞.
        """
        self.log_target[0] = value = 0.0
        held = 0
        for step in range(1, 1 << count):
            wanted = step ^ step >> 1
            for adding in (False, True):
                for index in range(count):
                    j = self.neighbours[index]
                    if (wanted ^ held) >> index & 1 and (slot_of(model, j) < 0) == adding:
                        change = flip_ratio(scorer, model, j)
                        if change > -math.inf:
                            value += change + reverse_ratio(self.proposal, model, j)
                            flip(scorer, model, j)
                            held ^= 1 << index
            self.log_target[wanted] = value if held == wanted else -math.inf

    @helper
    def weigh(self, count: int, centre: int) -> float:
        """Set the weights of proposals from the mask ``centre``. Returns the log of their total."""
        thinning = math.log(self.omega / (1.0 - self.omega))
        for mask in range(1 << count):
            log_t = self.log_target[mask] - self.log_target[centre]
            weight = log_weight(self.weighting, log_t, True, 0.0)
            self.log_weights[mask] = weight + thinning * _count_bits(mask ^ centre)
        return log_sum(self.log_weights, 1 << count)


class Arni(Arn, frozen=True):
    """The options of ARNI. A step may score up to 2 ** ``max_neighbours`` models."""

    target: Probability = 0.65
    weighting: Literal["hastings", "barker", "sqrt"] = "hastings"
    max_neighbours: Annotated[int, Meta(ge=1, le=20)] = 10

    def chain(self, context: ChainInputs) -> Chain:
        log_target, log_weights = np.empty((2, 1 << self.max_neighbours))
        return ArniChain(
            **self.neighbourhood_fields(context, **context.tuning.scales),
            weighting=weighting_code(self.weighting),
            max_neighbours=self.max_neighbours,
            log_target=log_target,
            log_weights=log_weights,
        )
