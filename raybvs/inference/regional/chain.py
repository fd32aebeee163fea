"""A chain that holds every effect, and the residual that they leave.

An iteration is one *pass*. It visits each region that is due, then the variables outside the
regions that are active or have been drawn as *candidates*, and then σ² and the slab. Each variable
that is visited costs one product with the residual, however many others are active.
"""

import math

from numpy.random import Generator

from raybvs.inference.regional.layout import RegionLayout
from raybvs.inference.regional.region import (
    RegionWorkspace,
    double_step,
    draw_effects,
    gram_row,
    push,
    size_odds,
    step,
    temper,
)
from raybvs.inference.regional.slab import (
    Slab,
    draw_component,
    effect_moments,
    redraw,
    shift,
    weigh,
)
from raybvs.models.linear.residual import Residual
from raybvs.models.scoring.gram import Regression
from raybvs.system.native import simd
from raybvs.system.native.jit import helper, inline, random_kernel
from raybvs.system.native.pointers import address, floats_at
from raybvs.system.native.structs import Floats, Floats2D, Ints, Struct

INACTIVE = -1  # The component of a variable that is not in the model.


class Effort(Struct):
    """How often each region is visited, and what a visit does. Arrays are by region."""

    periods: Ints  # The number of passes from one visit to the next.
    steps: Ints
    double_steps: Floats  # The average number in a visit, which need not be whole.
    transitions: Ints  # The number of tempered transitions.
    rung_steps: Ints  # The number of steps on each rung of a tempered transition.
    dispersing: bool  # Accept every transition, to scatter the chains early in warm-up.


class RegionalChain(Struct):
    """One chain during a round: what it was given, its state, and the sums that it reports."""

    residual: Residual
    regression: Regression
    layout: RegionLayout
    effort: Effort
    order: Ints  # The order in which a pass visits the regions.
    rates: Floats  # A variable is a candidate with probability 1 − exp(−rate).
    slab: Slab
    region: RegionWorkspace
    halt: Ints  # Its one entry is set from outside to abandon the round.

    effect: Floats  # Every variable's effect, which is 0 if it is inactive.
    component: Ints  # Every variable's component of the slab, or INACTIVE.
    log_odds: Floats  # Outside the regions, a variable's conditional log odds at its last visit.
    size: int  # The number of active variables.
    outside: Ints  # The active variables outside the regions, in ascending order.
    outside_count: int  # How many entries of `outside` are in use.
    next_outside: Ints  # Room in which a pass builds the next `outside`.
    residual_ss: float = 0.0
    log_posterior: float = 0.0

    batch_length: int
    first_batch: int
    first_pass: int  # The first pass of the round, which visits every region.
    latest: Floats2D  # Each member's PIP, E[β] and E[β²] from the last visit that reported it.
    inclusion: Floats2D  # The PIPs summed over the passes, by batch and member.
    effects: Floats2D  # Each member's E[β] and E[β²], summed over the passes.
    proposed: float = 0.0  # The number of flips proposed outside the regions.
    accepted: float = 0.0


@helper
def _set_effect(chain: RegionalChain, j: int, component: int, effect: float) -> None:
    """Give variable ``j`` a new component and effect, and update the size and the residual."""
    change = effect - chain.effect[j]
    chain.size += (component != INACTIVE) - (chain.component[j] != INACTIVE)
    chain.component[j], chain.effect[j] = component, effect
    if change:
        chain.residual.add_effect(j, change)


@inline
def _add_to_cross(region: RegionWorkspace, j: int, effect: float) -> None:
    """Update the region's ``cross`` as if ``effect`` times its variable ``j`` were added to y."""
    row = floats_at(gram_row(region, j), region.count)
    simd.add_scaled(region.cross, effect, row, region.count)


@helper
def _enter(chain: RegionalChain, index: int, members: Ints) -> None:
    """Load a region into the workspace, with its own effects added back to the residual."""
    region, layout = chain.region, chain.layout
    region.count, region.size = len(members), 0
    region.table = address(layout.tables) + 8 * layout.offsets[index]
    for at, j in enumerate(members):
        region.norm[at] = floats_at(gram_row(region, at), region.count)[at]
        region.cross[at] = chain.residual.cross(j)
        region.log_weight[at] = region.prior.log_weight[j]
        region.inclusion[at] = 0.0
    for at, j in enumerate(members):
        if chain.component[j] != INACTIVE:
            _add_to_cross(region, at, chain.effect[j])
            push(region, at, chain.component[j])
    region.elsewhere = chain.size - region.size


@helper
def _leave(chain: RegionalChain, members: Ints) -> None:
    """Copy the region's new effects to the chain, and take them out of the region's ``cross``."""
    region = chain.region
    for at, j in enumerate(members):
        component, effect = INACTIVE, 0.0
        for slot in range(region.size):
            if region.active[slot] == at:
                component, effect = region.component[slot], region.effect[slot]
                _add_to_cross(region, at, -effect)
        _set_effect(chain, j, component, effect)


@helper
def _observe(chain: RegionalChain, index: int) -> None:
    """Set ``latest`` for the members that a region reports, just after a visit to it.

    A PIP is the average over the visit's steps. An effect's moments are given all the other
    effects.
    """
    region, start = chain.region, chain.layout.starts[index]
    for at in range(region.count):
        place, j = chain.layout.report_places[start + at], chain.layout.variables[start + at]
        if place < 0:
            continue
        cross = region.cross[at] + region.norm[at] * chain.effect[j]
        log_odds = weigh(chain.slab, region.norm[at], cross, 1.0) + region.log_weight[at]
        log_odds += size_odds(region.prior, chain.size - (chain.component[j] != INACTIVE))
        chance = 1.0 / (1.0 + math.exp(-log_odds))
        mean, square = effect_moments(chain.slab, cross)
        chain.latest[0, place] = region.inclusion[at] / chain.effort.steps[index]
        chain.latest[1, place], chain.latest[2, place] = chance * mean, chance * square


@helper
def _visit_region(chain: RegionalChain, index: int, rng: Generator) -> None:
    """Redraw a region's model many times with its effects integrated out, and then draw those."""
    layout, effort = chain.layout, chain.effort
    members = layout.variables[layout.starts[index] : layout.starts[index + 1]]
    _enter(chain, index, members)
    for _ in range(effort.transitions[index]):
        temper(chain.region, effort.rung_steps[index], effort.dispersing, rng)
    for _ in range(int(effort.double_steps[index] + rng.random())):
        double_step(chain.region, rng)
    for _ in range(effort.steps[index]):
        step(chain.region, 1.0, True, rng)
    draw_effects(chain.region, rng)
    _leave(chain, members)
    _observe(chain, index)


@helper
def _visit_variable(chain: RegionalChain, j: int, rng: Generator) -> None:
    """Propose to flip ``j`` with its effect integrated out, and then draw the effect afresh.

    An active variable is always visited and an inactive one only as a candidate, which the
    acceptance ratio allows for.
    """
    slab, prior, norm = chain.slab, chain.region.prior, chain.regression.norm[j]
    is_active = chain.component[j] != INACTIVE
    cross = chain.residual.cross(j) + norm * chain.effect[j]
    log_odds = weigh(slab, norm, cross, 1.0) + prior.log_weight[j]
    chain.log_odds[j] = log_odds = log_odds + size_odds(prior, chain.size - is_active)
    log_ratio = log_odds - math.log(-math.expm1(-chain.rates[j]))
    flips = -rng.standard_exponential() < (-log_ratio if is_active else log_ratio)
    chain.proposed += 1.0
    chain.accepted += flips
    if is_active == flips:
        _set_effect(chain, j, INACTIVE, 0.0)
        return
    c = draw_component(slab, rng)
    noise = math.sqrt(slab.variance / slab.norms[c]) * rng.standard_normal()
    _set_effect(chain, j, c, cross / slab.norms[c] + noise)


@helper
def _visit_outside(chain: RegionalChain, candidates: Ints, rng: Generator) -> None:
    """Visit the candidates and the active variables outside the regions, in ascending order.

    The two sorted lists are merged, so that the order of the visits does not depend on the state.
    """
    active, end = chain.outside[: chain.outside_count], len(chain.effect)
    a = b = count = 0
    while (a < len(active) or b < len(candidates)) and not chain.halt[0]:
        first = active[a] if a < len(active) else end
        second = candidates[b] if b < len(candidates) else end
        j = min(first, second)
        a, b = a + (first == j), b + (second == j)
        _visit_variable(chain, j, rng)
        chain.next_outside[count] = j
        count += chain.component[j] != INACTIVE
    for at in range(count):
        chain.outside[at] = chain.next_outside[at]
    chain.outside_count = count


@helper
def _count_active(chain: RegionalChain, added: int) -> tuple[float, float]:
    """Add ``added`` to each active variable's component, and recount ``slab.sizes``.

    Returns Σ β² / ratio over the active variables, and the log prior of the model.
    """
    slab, prior = chain.slab, chain.region.prior
    squares = 0.0
    log_prior = prior.log_size[chain.size]
    for c in range(slab.count):
        slab.sizes[c] = 0
    for variables in (chain.layout.members, chain.outside[: chain.outside_count]):
        for j in variables:
            if chain.component[j] != INACTIVE:
                chain.component[j] = c = chain.component[j] + added
                slab.sizes[c] += 1
                squares += chain.effect[j] ** 2 / slab.ratios[c]
                log_prior += prior.log_weight[j]
    return squares, log_prior


@helper
def _visit_parameters(chain: RegionalChain, rng: Generator) -> None:
    """Update σ², g and the slab's weights, and record the log posterior."""
    slab, prior, evidence = chain.slab, chain.region.prior, chain.regression.evidence
    _count_active(chain, 0)  # `shift` needs to know which components are empty.
    squares, log_prior = _count_active(chain, shift(slab, rng))
    chain.residual_ss = chain.residual.sum_of_squares()
    density = redraw(slab, prior, evidence, chain.size, squares, chain.residual_ss, rng)
    chain.log_posterior = log_prior + density


@random_kernel
def run_passes(
    chain: RegionalChain, first: int, candidates: Ints, bounds: Ints, rng: Generator
) -> None:
    """Make ``len(bounds) - 1`` passes, numbered from ``first``.

    The i-th of them has the candidates from ``bounds[i]`` to ``bounds[i + 1]``.
    """
    for done in range(len(bounds) - 1):
        number = first + done
        batch = number // chain.batch_length - chain.first_batch
        for index in chain.order:
            if chain.halt[0]:
                return
            if number == chain.first_pass or (number + index) % chain.effort.periods[index] == 0:
                _visit_region(chain, index, rng)
        for place in range(len(chain.layout.members)):
            chain.inclusion[batch, place] += chain.latest[0, place]
            chain.effects[0, place] += chain.latest[1, place]
            chain.effects[1, place] += chain.latest[2, place]
        _visit_outside(chain, candidates[bounds[done] : bounds[done + 1]], rng)
        _visit_parameters(chain, rng)
