"""The moves within one region, given every effect outside it and with its own integrated out.

A *step* drops one of the k active variables, or none, each with probability 1 / (k + 1). It then
adds one or none from the exact conditional distribution, which has that probability as a factor. So
it is a Gibbs step that adds, deletes or swaps, and its probabilities are averaged into PIPs.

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

# The ladder of a tempered transition has this many rungs. With fewer, neighbouring temperatures
# differ more and more transitions are rejected. The cost grows in proportion.
RUNGS = 16
# The hottest rung tempers the region's best log Bayes factor down to this, which is weak enough for
# that variable to leave. A smaller value would spread the same rungs over a wider range.
_HOTTEST_EVIDENCE = 2.0
# At infinite temperature a model has about this many variables. A small reference model keeps hot
# steps cheap, and keeps hot models near the size of those that they must cool to.
_REFERENCE_SIZE = 2.0


class RegionWorkspace(Struct):
    """The region that is being visited. One workspace serves every region in turn.

    Its variables are numbered from 0 to ``count``, and its active ones occupy ``size`` *slots*.
    """

    slab: Slab
    prior: Prior
    count: int = 0
    table: int = 0  # The address of the region's Gram matrix, whose rows are padded.
    norm: Floats  # Each variable's squared norm.
    cross: Floats  # Each variable's product with y less the effects outside the region.
    log_weight: Floats  # Each variable's log prior weight.
    elsewhere: int = 0  # The number of active variables outside the region.

    # The region's model, by slot. L is the Cholesky factor of its Gram matrix plus the ridges.
    size: int = 0
    active: Ints
    component: Ints
    effect: Floats
    pivot: Floats  # The diagonal of L.
    rows: Floats2D  # L⁻¹ times the active variables' rows of the region's Gram matrix.
    projection: Floats  # L⁻¹ times the active variables' `cross`.
    saved: Ints2D  # The variables and components to restore if a tempered transition is rejected.

    # The possible additions to that model, by variable.
    left_norm: Floats  # What remains of `norm` after allowing for the active variables.
    left_cross: Floats  # What remains of `cross` after allowing for the active variables.
    by_component: Floats2D  # The log weight of adding the variable in each component.
    chances: Floats  # The probability of adding the variable.
    log_total: float = 0.0  # The log of the additions' total weight, where adding none weighs 1.
    inclusion: Floats  # The variable's inclusion probabilities, summed over a visit's steps.


def new_region(slab: Slab, prior: Prior, most: int) -> RegionWorkspace:
    """A workspace with room for a region of ``most`` variables."""
    width = simd.padded(most) + LANES
    names = "norm cross log_weight effect pivot projection left_norm left_cross chances inclusion"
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
    """The address of the inner products of variable ``j`` with every variable of the region."""
    return region.table + 8 * j * ((region.count + LANES - 1) & -LANES)


@inline
def size_odds(prior: Prior, size: int) -> float:
    """The prior log odds of one more variable, apart from its weight."""
    return prior.log_size[size + 1] - prior.log_size[size] if size < prior.cap else -math.inf


@helper
def _factor(region: RegionWorkspace) -> float:
    """Factor the region's model, and set ``left_norm`` and ``left_cross``.

    Returns the model's log posterior odds against an empty region.
    """
    slab, count = region.slab, region.count
    left_norm, left_cross = region.left_norm, region.left_cross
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
    """Set ``chances`` and ``log_total`` for the model that was last factored.

    Each addition's weight is multiplied by ``way_back``: the probability of dropping the variable
    again, relative to that of dropping nothing from the present model.
    """
    slab, size, count = region.slab, region.size, region.count
    chances, values = region.chances, region.by_component
    prior_odds = size_odds(region.prior, region.elsewhere + size)
    shared = (1.0 - inverse_temperature) * _reference(region) + math.log(way_back)
    # Until the Bayes factors have been added, `chances` holds the log prior weights.
    for at in range(0, count, LANES):
        log_prior = prior_odds + load(region.log_weight, at)
        simd.store(chances, at, inverse_temperature * log_prior + shared)
    simd.store(chances, count, simd.spread(-math.inf))
    for j in region.active[:size]:
        chances[j] = -math.inf
    tops = simd.spread(0.0)
    for c in range(slab.count):
        for at in range(0, count, LANES):
            norm = simd.maximum(load(region.left_norm, at), 0.0) + slab.ridges[c]
            factor = log_factor(slab, norm, load(region.left_cross, at), slab.offsets[c])
            value = fma(inverse_temperature, factor, load(chances, at))
            simd.store(values[c], at, value)
            tops = simd.maximum(value, tops)
    top, totals = simd.largest(tops), simd.spread(0.0)
    for at in range(0, count, LANES):
        weight = simd.spread(0.0)
        for c in range(slab.count):
            weight += simd.exp(load(values[c], at) - top)
        simd.store(chances, at, weight)
        totals += weight
    inverse = 1.0 / (simd.total(totals) + math.exp(-top))
    for at in range(0, count, LANES):
        simd.store(chances, at, load(chances, at) * inverse)
    region.log_total = top - math.log(inverse)


@inline
def _drop(region: RegionWorkspace, slot: int) -> None:
    region.size -= 1
    region.active[slot] = region.active[region.size]
    region.component[slot] = region.component[region.size]


@inline
def push(region: RegionWorkspace, j: int, component: int) -> None:
    """Add variable ``j`` to the region's model, in the next free slot."""
    region.active[region.size], region.component[region.size] = j, component
    region.size += 1


@helper
def _draw_addition(region: RegionWorkspace, inverse_temperature: float, rng: Generator) -> None:
    """Add one variable or none, with the probabilities in ``chances``."""
    left, chosen = rng.random() - math.exp(-region.log_total), -1
    for j in range(region.count):
        if left < 0.0:
            break
        if region.chances[j] > 0.0:
            left, chosen = left - region.chances[j], j
    if chosen >= 0:
        weigh(region.slab, region.left_norm[chosen], region.left_cross[chosen], inverse_temperature)
        push(region, chosen, draw_component(region.slab, rng))


@helper
def step(
    region: RegionWorkspace, inverse_temperature: float, observing: bool, rng: Generator
) -> None:
    """Drop one variable or none, and then add one or none.

    If ``observing``, each variable's probability of being active afterwards is added to
    ``inclusion``.
    """
    dropped = int(rng.random() * (region.size + 1))
    if dropped < region.size:
        _drop(region, dropped)
    _factor(region)
    _weigh_additions(region, inverse_temperature, (region.size + 1) / (region.size + 2))
    simd.add_scaled(region.inclusion, 1.0 * observing, region.chances, region.count)
    for j in region.active[: region.size]:
        region.inclusion[j] += observing
    _draw_addition(region, inverse_temperature, rng)


@inline
def _ways_to_drop(size: int) -> int:
    """The number of ways to drop none, one or two of ``size`` active variables."""
    return 1 + size * (size + 1) // 2


@helper
def _weigh_second_additions(region: RegionWorkspace) -> float:
    """Weigh what a double step could add after the variable that it has just added.

    Returns the log weight of that first addition, summed over the second. A pair can be added in
    either order, so each order has half of its weight.
    """
    ways, score = _ways_to_drop(region.size), _factor(region)
    _weigh_additions(region, 1.0, 0.5 * ways / _ways_to_drop(region.size + 1))
    return score - math.log(ways) + region.log_total


@helper
def double_step(region: RegionWorkspace, rng: Generator) -> None:
    """Drop up to two variables, and then add up to two from their exact conditional."""
    way = int(rng.random() * _ways_to_drop(region.size))
    for _ in range((way > 0) + (way > region.size)):
        _drop(region, int(rng.random() * region.size))
    size = region.size
    # Draw the first addition by reservoir sampling, starting from the choice of adding nothing.
    first, component = -1, 0
    total = _factor(region) - math.log(_ways_to_drop(size))
    for j in range(region.count):
        is_free = True
        for other in region.active[:size]:
            is_free &= other != j
        for c in range(region.slab.count * is_free):
            push(region, j, c)
            weight = _weigh_second_additions(region)
            region.size = size
            total = log_add(total, weight)
            if rng.random() < math.exp(weight - total):
                first, component = j, c
    if first >= 0:
        push(region, first, component)
        _weigh_second_additions(region)
        _draw_addition(region, 1.0, rng)


@helper
def temper(region: RegionWorkspace, steps: int, always_accept: bool, rng: Generator) -> None:
    """Make a tempered transition, with some ``steps`` on each rung.

    The ladder is set by the best marginal Bayes factor. It must not depend on the region's own
    model, or the transition would not be reversible.
    """
    size, saved = region.size, region.saved
    for slot in range(size):
        saved[0, slot], saved[1, slot] = region.active[slot], region.component[slot]
    best = 10.0 * _HOTTEST_EVIDENCE  # Even a weak region is heated tenfold.
    for j in range(region.count):
        best = max(best, weigh(region.slab, region.norm[j], region.cross[j], 1.0))
    spacing = (_HOTTEST_EVIDENCE / best) ** (1.0 / RUNGS)
    log_ratio, before = 0.0, 1.0
    for rung in range(1, 2 * RUNGS + 1):
        now = spacing ** min(rung, 2 * RUNGS - rung)  # The rung's inverse temperature.
        log_ratio += (now - before) * (_factor(region) - region.size * _reference(region))
        for _ in range(steps if rung < 2 * RUNGS else 0):
            step(region, now, False, rng)
        before = now
    if not (always_accept or -rng.standard_exponential() < log_ratio):
        region.size = size
        for slot in range(size):
            region.active[slot], region.component[slot] = saved[0, slot], saved[1, slot]


@helper
def draw_effects(region: RegionWorkspace, rng: Generator) -> None:
    """Draw the active variables' effects jointly, by back substitution in the factor."""
    _factor(region)
    for slot in range(region.size - 1, -1, -1):
        value = region.projection[slot] + math.sqrt(region.slab.variance) * rng.standard_normal()
        for later in range(slot + 1, region.size):
            value -= region.rows[slot, region.active[later]] * region.effect[later]
        region.effect[slot] = value / region.pivot[slot]
