"""Draws from discrete distributions."""

import math

from numpy.random import Generator

from raybvs.models.scoring import costs
from raybvs.models.scoring.additions import CHUNK, weigh_chunk
from raybvs.models.scoring.factor import Model, slot_of
from raybvs.models.scoring.scorer import Scorer
from raybvs.models.scoring.sweep import Scores, index_of, variable_at
from raybvs.system.native.jit import helper, inline
from raybvs.system.native.logspace import log_sum
from raybvs.system.native.structs import Floats, Ints


@inline
def below(count: int, rng: Generator) -> int:
    """A uniform integer from 0 to ``count`` − 1."""
    return int(rng.random() * count)


@helper
def any_inactive(model: Model, p: int, rng: Generator) -> int:
    """A uniform inactive variable. There must be one."""
    while True:
        j = below(p, rng)
        if slot_of(model, j) < 0:
            return j


@inline
def shuffle_step(items: Ints, done: int, count: int, rng: Generator) -> int:
    """Make one step of a Fisher-Yates shuffle, and return the item chosen.

    A uniform choice from ``items[done:count]`` is moved to ``items[done]``.
    """
    other = done + below(count - done, rng)
    items[done], items[other] = items[other], items[done]
    return items[done]


@inline
def bisect(cumulative: Floats, start: int, stop: int, value: float) -> int:
    """The first index in a range whose cumulative weight is above ``value``, or the last."""
    stop -= 1
    while start < stop:
        middle = (start + stop) >> 1
        start, stop = (start, middle) if cumulative[middle] > value else (middle + 1, stop)
    return start


@helper
def by_log_weight(log_weights: Floats, count: int, log_total: float, rng: Generator) -> int:
    """Draw an index below ``count`` by weight, given the log of the weights' sum.

    If rounding leaves some probability over, it goes to the last index that has any weight.
    """
    left, last = rng.random(), 0
    for i in range(count):
        chance = math.exp(log_weights[i] - log_total)
        if chance > 0.0:
            left, last = left - chance, i
            if left < 0.0:
                break
    return last


@helper
def log_additions(scores: Scores) -> float:
    """The log of the total weight of the inactive variables that the scores cover."""
    return log_sum(scores.additions.log_totals, len(scores.additions.log_totals))


@helper
def draw_addition(
    scorer: Scorer, model: Model, scores: Scores, log_total: float, rng: Generator
) -> int:
    """Draw an inactive variable by weight: first a chunk of variables, then one within it.

    The scores must be up to date, and ``log_total`` is the result of :func:`log_additions`.
    """
    additions = scores.additions
    for slot in range(model.size):
        additions.taken[slot] = index_of(scorer, scores, model.active[slot])
    chunk = by_log_weight(additions.log_totals, len(additions.log_totals), log_total, rng)
    weigh_chunk(additions, scores.log_odds[: scores.count], model.size, chunk)
    weights = additions.weights[: min(scores.count - chunk * CHUNK, CHUNK)]
    total = 0.0
    for at in range(len(weights)):
        weights[at] = total = total + weights[at]
    at = bisect(weights, 0, len(weights), total * rng.random())
    scorer.work += costs.informed_addition(len(weights), len(additions.log_totals))
    return variable_at(scorer, scores, chunk * CHUNK + at)
