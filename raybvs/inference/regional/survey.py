"""Surveys: every variable's conditional odds at a few states, from one read of the columns."""

import math
from collections.abc import Iterator

import numpy as np

from raybvs.inference.regional.region import size_odds
from raybvs.inference.regional.slab import Slab, effect_moments, weigh
from raybvs.inference.regional.state import State
from raybvs.inference.rounds.pool import Pool
from raybvs.models.linear.gaussian import Gaussian
from raybvs.models.prior import Prior
from raybvs.models.problem import Problem
from raybvs.system.native.jit import kernel
from raybvs.system.native.structs import Floats, Floats2D

# A survey takes at most this many states. They share one read of the genotypes, but each adds its
# own arithmetic and a product to hold for every variable.
MOST_STATES = 8


@kernel
def _conditionals(
    slab: Slab, prior: Prior, size: int, norm: Floats, cross: Floats, effect: Floats, out: Floats2D
) -> None:
    """Fill ``out`` for one state, given each variable's product ``cross`` with the residual."""
    for j in range(len(cross)):
        own = cross[j] + norm[j] * effect[j]
        out[0, j] = weigh(slab, norm[j], own, 1.0) + prior.log_weight[j]
        out[0, j] += size_odds(prior, size - (effect[j] != 0.0))
        out[1, j], out[2, j] = effect_moments(slab, own)


def survey(problem: Problem[Gaussian], states: list[State], pool: Pool) -> Iterator[Floats2D]:
    """Yield three rows for each state, with a column for every variable.

    They are its log odds of inclusion given all other effects, and E[β] and E[β²] if it is
    included.
    """
    regression = problem.likelihood.least_squares
    residual_of = problem.likelihood.projected_residual
    products = pool.multiply(np.array([residual_of(s.active, s.effect) for s in states]))
    for state, column in zip(states, products.T, strict=True):
        effect, out = np.zeros(problem.p), np.empty((3, problem.p))
        effect[state.active] = state.effect
        cross = column * regression.scale
        slab = state.slab(problem)
        _conditionals(slab, problem.prior, len(state.active), regression.norm, cross, effect, out)
        yield out


def chance(log_odds: Floats) -> Floats:
    """Turn log odds into probabilities, without overflow."""
    return np.exp(-np.logaddexp(0.0, -log_odds))


def small_conditionals(surveyed: Iterator[Floats2D], small: float) -> Floats2D:
    """Sum c, c², c·E[β] and c·E[β²] over the states at which c is below ``small``.

    Here c is a variable's conditional probability of inclusion.
    """
    total = np.zeros((4, 1))
    for log_odds, mean, square in surveyed:
        c = chance(log_odds) * (log_odds < math.log(small / (1 - small)))
        total = total + np.array([c, c * c, c * mean, c * square])
    return total
