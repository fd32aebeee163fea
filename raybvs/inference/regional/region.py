"""One region, given every effect outside it: a small problem whose own effects are integrated out.

A *step* drops one of the k active variables, or none, each with probability 1 / (k + 1). It then
adds one or none from the exact conditional distribution, which has that probability as a factor.
So it is a Gibbs step that adds, deletes or swaps, and its probabilities are averaged into PIPs.

A *double step* does the same with up to two variables, and so crosses between one variable and a
pair that it tags. It costs a step for each variable of the region, and is made less often.

A slow region also makes *tempered transitions* (Neal 1996): steps down a ladder of temperatures and
up again, accepted or rejected as a whole. They need no copies of the chain.
"""

import math

import numpy as np
from numpy.random import Generator

from raybvs.inference.regional.slab import Slab, draw_component, log_factor, weigh
from raybvs.models.prior import Prior
from raybvs.system.native import simd
from raybvs.system.native.jit import helper, inline
from raybvs.system.native.logspace import log_add
from raybvs.system.native.pointers import floats_at
from raybvs.system.native.simd import LANES, fma, load
from raybvs.system.native.structs import Floats, Floats2D, Ints, Ints2D, Struct

RUNGS = 16
_HOTTEST_EVIDENCE = 2.0  # What the best log Bayes factor is tempered to.
_REFERENCE_SIZE = 2.0  # Of the models at infinite temperature.


class RegionWorkspace(Struct):
    """Room for any one of them. Variables are numbered from 0 to ``count``."""

    slab: Slab
    prior: Prior
    count: int = 0
    table: int = 0  # The address of its Gram matrix, whose rows are padded.
    norm: Floats
    cross: Floats  # With what the effects elsewhere leave of y.
    log_weight: Floats
    elsewhere: int = 0  # The active variables outside it.

    size: int = 0
    active: Ints
    component: Ints  # By slot, as are the next four.
    effect: Floats
    pivot: Floats  # The diagonal of the Cholesky factor L,
    rows: Floats2D  # L⁻¹ times the active variables' rows of the Gram matrix,
    projection: Floats  # and L⁻¹ times their `cross`.
    saved: Ints2D

    left_norm: Floats
    left_cross: Floats
    by_component: Floats2D
    odds: Floats
    log_total: float = 0.0  # Of the last additions' weights, and 1 for none.
    inclusion: Floats  # Summed over a visit's steps.


def new_region(slab: Slab, prior: Prior, most: int) -> RegionWorkspace:
    width = simd.padded(most) + LANES
    names = "norm cross log_weight effect pivot projection left_norm left_cross odds inclusion"
    return RegionWorkspace(
        slab=slab,
        prior=prior,
        active=np.zeros(width, np.int64),
        component=np.zeros(width, np.int64),
        rows=np.zeros((most, width)),
        by_component=np.zeros((slab.count, width)),
        saved=np.zeros((2, width), np.int64),
        **{name: np.zeros(width) for name in names.split()},  # type: ignore[arg-type]
    )


@inline
def gram_row(region: RegionWorkspace, j: int) -> int:
    """Its address."""
    return region.table + 8 * j * ((region.count + LANES - 1) & -LANES)


@inline
def size_odds(prior: Prior, size: int) -> float:
    """The prior log odds of one more variable, apart from its weight."""
    return prior.log_size[size + 1] - prior.log_size[size] if size < prior.cap else -math.inf


@helper
def _factor(region: RegionWorkspace) -> float:
    """Find what the active variables leave of the others. Returns their log posterior odds."""
    slab, count, left_norm, left_cross = (
        region.slab,
        region.count,
        region.left_norm,
        region.left_cross,
    )
    simd.copy(left_norm, region.norm, count)
    simd.copy(left_cross, region.cross, count)
    score = 0.0
    for slot in range(region.size):
        j, c, row = region.active[slot], region.component[slot], region.rows[slot]
        region.pivot[slot] = pivot = math.sqrt(max(left_norm[j], 0.0) + slab.ridges[c])
        region.projection[slot] = z = left_cross[j] / pivot
        score += 0.5 * z * z / slab.variance - math.log(pivot) + slab.offsets[c]
        score += region.log_weight[j] + size_odds(region.prior, region.elsewhere + slot)
        for at in range(0, count, LANES):
            value = load(floats_at(gram_row(region, j), count), at)
            for earlier in range(slot):
                value = fma(-region.rows[earlier, j], load(region.rows[earlier], at), value)
            value = value * (1.0 / pivot)
            simd.store(row, at, value)
            simd.store(left_norm, at, load(left_norm, at) - value * value)
            simd.store(left_cross, at, fma(-z, value, load(left_cross, at)))
    return score


@inline
def _reference(region: RegionWorkspace) -> float:
    """The log odds of each variable and component at infinite temperature."""
    return math.log(_REFERENCE_SIZE / (region.count * region.slab.count))


@helper
def _weigh_additions(region: RegionWorkspace, inverse_temperature: float, way_back: float) -> None:
    """Set ``odds`` to the probability of adding each variable, with weights times ``way_back``."""
    odds, size, count = region.odds, region.size, region.count
    prior_odds = size_odds(region.prior, region.elsewhere + size)
    shared = (1.0 - inverse_temperature) * _reference(region) + math.log(way_back)
    slab, values, tops = region.slab, region.by_component, simd.spread(0.0)
    for at in range(0, count, LANES):
        simd.store(
            odds, at, inverse_temperature * (prior_odds + load(region.log_weight, at)) + shared
        )
    simd.store(odds, count, simd.spread(-math.inf))
    for j in region.active[:size]:
        odds[j] = -math.inf
    for c in range(slab.count):
        for at in range(0, count, LANES):
            norm = simd.maximum(load(region.left_norm, at), 0.0) + slab.ridges[c]
            factor = log_factor(slab, norm, load(region.left_cross, at), slab.offsets[c])
            value = fma(inverse_temperature, factor, load(odds, at))
            simd.store(values[c], at, value)
            tops = simd.maximum(value, tops)
    top, totals = simd.largest(tops), simd.spread(0.0)
    for at in range(0, count, LANES):
        weight = simd.spread(0.0)
        for c in range(slab.count):
            weight += simd.exp(load(values[c], at) - top)
        simd.store(odds, at, weight)
        totals += weight
    inverse = 1.0 / (simd.total(totals) + math.exp(-top))
    for at in range(0, count, LANES):
        simd.store(odds, at, load(odds, at) * inverse)
    region.log_total = top - math.log(inverse)


@inline
def _drop(region: RegionWorkspace, slot: int) -> None:
    region.size -= 1
    region.active[slot] = region.active[region.size]
    region.component[slot] = region.component[region.size]


@inline
def _push(region: RegionWorkspace, j: int, component: int) -> None:
    region.active[region.size], region.component[region.size] = j, component
    region.size += 1


@helper
def _add_by_odds(region: RegionWorkspace, inverse_temperature: float, rng: Generator) -> None:
    left, chosen = rng.random() - math.exp(-region.log_total), -1
    for j in range(region.count):
        if left < 0.0:
            break
        if region.odds[j] > 0.0:
            left, chosen = left - region.odds[j], j
    if chosen >= 0:
        weigh(region.slab, region.left_norm[chosen], region.left_cross[chosen], inverse_temperature)
        _push(region, chosen, draw_component(region.slab, rng))


@helper
def step(region: RegionWorkspace, inverse_temperature: float, counts: bool, rng: Generator) -> None:
    dropped = int(rng.random() * (region.size + 1))
    if dropped < region.size:
        _drop(region, dropped)
    _factor(region)
    _weigh_additions(region, inverse_temperature, (region.size + 1) / (region.size + 2))
    simd.add_scaled(region.inclusion, 1.0 * counts, region.odds, region.count)
    for j in region.active[: region.size]:
        region.inclusion[j] += counts
    _add_by_odds(region, inverse_temperature, rng)


@inline
def _ways_to_drop(size: int) -> int:
    """None, one or two of some active variables."""
    return 1 + size * (size + 1) // 2


@helper
def _weigh_seconds(region: RegionWorkspace) -> float:
    """The log weight of the last variable as a double step's first. A pair arises both ways."""
    ways, score = _ways_to_drop(region.size), _factor(region)
    _weigh_additions(region, 1.0, 0.5 * ways / _ways_to_drop(region.size + 1))
    return score - math.log(ways) + region.log_total


@helper
def double_step(region: RegionWorkspace, rng: Generator) -> None:
    way = int(rng.random() * _ways_to_drop(region.size))
    for _ in range((way > 0) + (way > region.size)):
        _drop(region, int(rng.random() * region.size))
    size, first, component = region.size, -1, 0
    total = _factor(region) - math.log(_ways_to_drop(size))
    for j in range(region.count):
        is_free = True
        for other in region.active[:size]:
            is_free &= other != j
        for c in range(region.slab.count * is_free):
            _push(region, j, c)
            weight, region.size = _weigh_seconds(region), size
            total = log_add(total, weight)
            if rng.random() < math.exp(weight - total):
                first, component = j, c
    if first >= 0:
        _push(region, first, component)
        _weigh_seconds(region)
        _add_by_odds(region, 1.0, rng)


@helper
def temper(region: RegionWorkspace, steps: int, always_accept: bool, rng: Generator) -> None:
    """A tempered transition with some ``steps`` on each rung. Its ladder depends on no γ here."""
    size, best, saved = region.size, 10.0 * _HOTTEST_EVIDENCE, region.saved
    for slot in range(size):
        saved[0, slot], saved[1, slot] = region.active[slot], region.component[slot]
    for j in range(region.count):
        best = max(best, weigh(region.slab, region.norm[j], region.cross[j], 1.0))
    ratio, log_ratio, before = (_HOTTEST_EVIDENCE / best) ** (1.0 / RUNGS), 0.0, 1.0
    for rung in range(1, 2 * RUNGS + 1):
        now = ratio ** min(rung, 2 * RUNGS - rung)
        log_ratio += (now - before) * (_factor(region) - region.size * _reference(region))
        for _ in range(steps * (rung < 2 * RUNGS)):
            step(region, now, False, rng)
        before = now
    if not (always_accept or -rng.standard_exponential() < log_ratio):
        region.size = size
        for slot in range(size):
            region.active[slot], region.component[slot] = saved[0, slot], saved[1, slot]


@helper
def draw_effects(region: RegionWorkspace, rng: Generator) -> None:
    _factor(region)
    for slot in range(region.size - 1, -1, -1):
        value = region.projection[slot] + math.sqrt(region.slab.variance) * rng.standard_normal()
        for later in range(slot + 1, region.size):
            value -= region.rows[slot, region.active[later]] * region.effect[later]
        region.effect[slot] = value / region.pivot[slot]
