"""Every variable's chance of inclusion at a few states, from one pass over the columns."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from raybvs.inference.regional.region import size_odds
from raybvs.inference.regional.slab import Slab, effect_moments, weigh
from raybvs.inference.regional.state import State
from raybvs.models.linear.gaussian import Gaussian
from raybvs.models.prior import Prior
from raybvs.models.problem import Problem
from raybvs.system.native.jit import kernel
from raybvs.system.native.structs import Floats, Floats2D, Singles2D

MOST_STATES = 8

Multiplier = Callable[[Floats2D], Singles2D]  # See `Matrix.multiply_roughly`.


@kernel
def _conditionals(
    slab: Slab, prior: Prior, size: int, norm: Floats, cross: Floats, effect: Floats, out: Floats2D
) -> None:
    for j in range(len(cross)):
        own = cross[j] + norm[j] * effect[j]
        out[0, j] = weigh(slab, norm[j], own, 1.0) + prior.log_weight[j]
        out[0, j] += size_odds(prior, size - (effect[j] != 0.0))
        out[1, j], out[2, j] = effect_moments(slab, own)


def survey(
    problem: Problem[Gaussian], states: list[State], multiply: Multiplier
) -> Iterator[Floats2D]:
    """For each state, rows of the conditional log odds, and of E[β] and E[β²] if included."""
    likelihood, regression = problem.likelihood, problem.likelihood.least_squares
    products = multiply(
        np.array([likelihood.projected_residual(s.active, s.effect) for s in states])
    )
    for state, column in zip(states, products.T, strict=True):
        effect, out = np.zeros(problem.p), np.empty((3, problem.p))
        effect[state.active], cross = state.effect, column * regression.scale
        size, slab = len(state.active), state.slab(problem)
        _conditionals(slab, problem.prior, size, regression.norm, cross, effect, out)
        yield out


def chance(log_odds: Floats) -> Floats:
    return np.exp(-np.logaddexp(0.0, -log_odds))


def small_conditionals(surveyed: Iterator[Floats2D], small: float) -> Floats2D:
    """Sums of c, c², c·E[β] and c·E[β²] over the states at which c is below ``small``."""
    total = np.zeros((4, 1))
    for log_odds, mean, square in surveyed:
        c = chance(log_odds) * (log_odds < math.log(small / (1 - small)))
        total = total + np.array([c, c * c, c * mean, c * square])
    return total
