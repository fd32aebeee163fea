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

INACTIVE = -1


class Effort(Struct):
    """What a visit does, by region."""

    periods: Ints  # Passes from one to the next.
    steps: Ints
    double_steps: Floats  # On average.
    transitions: Ints  # Tempered ones,
    rung_steps: Ints  # and their steps on each rung.
    shaking: bool  # Whether all of them are accepted, which scatters the chains early in warm-up.


class RegionalChain(Struct):
    residual: Residual
    regression: Regression
    layout: RegionLayout
    effort: Effort
    order: Ints  # Of the regions.
    rates: Floats  # A variable is a candidate with probability 1 − exp(−rate).
    slab: Slab
    region: RegionWorkspace
    halt: Ints

    effect: Floats  # This and the next two are by variable.
    component: Ints
    log_odds: Floats  # Of an active one outside the working set, at its last visit.
    size: int
    outside: Ints  # Those variables, ascending, up to `outside_count`.
    outside_count: int
    spare: Ints
    residual_ss: float = 0.0
    log_posterior: float = 0.0

    batch_length: int
    first_batch: int
    first_pass: int  # Of the round. It visits every region.
    latest: Floats2D  # Each member's PIP, E[β] and E[β²], as of the last visit to its home.
    inclusion: Floats2D  # Sums of those over the passes: by batch and member,
    effects: Floats2D  # and by member.
    proposed: float = 0.0
    accepted: float = 0.0


@helper
def _set_effect(chain: RegionalChain, j: int, component: int, effect: float) -> None:
    change = effect - chain.effect[j]
    chain.size += (component != INACTIVE) - (chain.component[j] != INACTIVE)
    chain.component[j], chain.effect[j] = component, effect
    if change:
        chain.residual.add_effect(j, change)


@inline
def _put_back(region: RegionWorkspace, j: int, effect: float) -> None:
    """Add a variable's part in y to what the region's ``cross`` is taken with."""
    row = floats_at(gram_row(region, j), region.count)
    simd.add_scaled(region.cross, effect, row, region.count)


@helper
def _enter(chain: RegionalChain, index: int, members: Ints) -> None:
    region, layout = chain.region, chain.layout
    region.count, region.size = len(members), 0
    region.table = address(layout.tables) + 8 * layout.offsets[index]
    for at, j in enumerate(members):
        region.norm[at] = floats_at(gram_row(region, at), region.count)[at]
        region.cross[at], region.log_weight[at] = (
            chain.residual.cross(j),
            region.prior.log_weight[j],
        )
        region.inclusion[at] = 0.0
    for at, j in enumerate(members):
        if chain.component[j] != INACTIVE:
            _put_back(region, at, chain.effect[j])
            region.active[region.size], region.component[region.size] = at, chain.component[j]
            region.size += 1
    region.elsewhere = chain.size - region.size


@helper
def _leave(chain: RegionalChain, members: Ints) -> None:
    region = chain.region
    for at, j in enumerate(members):
        component, effect = INACTIVE, 0.0
        for slot in range(region.size):
            if region.active[slot] == at:
                component, effect = region.component[slot], region.effect[slot]
                _put_back(region, at, -effect)
        _set_effect(chain, j, component, effect)


@helper
def _observe(chain: RegionalChain, index: int) -> None:
    """Note the steps' inclusion probabilities, and each effect's moments given all the others."""
    region, start = chain.region, chain.layout.starts[index]
    for at in range(region.count):
        place, j = chain.layout.homes[start + at], chain.layout.variables[start + at]
        if place < 0:
            continue
        cross = region.cross[at] + region.norm[at] * chain.effect[j]
        log_odds = weigh(chain.slab, region.norm[at], cross, 1.0) + region.log_weight[at]
        log_odds += size_odds(region.prior, chain.size - (chain.component[j] != INACTIVE))
        chance, (mean, square) = (
            1.0 / (1.0 + math.exp(-log_odds)),
            effect_moments(chain.slab, cross),
        )
        chain.latest[0, place] = region.inclusion[at] / chain.effort.steps[index]
        chain.latest[1, place], chain.latest[2, place] = chance * mean, chance * square


@helper
def _visit_region(chain: RegionalChain, index: int, rng: Generator) -> None:
    layout, effort = chain.layout, chain.effort
    members = layout.variables[layout.starts[index] : layout.starts[index + 1]]
    _enter(chain, index, members)
    for _ in range(effort.transitions[index]):
        temper(chain.region, effort.rung_steps[index], effort.shaking, rng)
    for _ in range(int(effort.double_steps[index] + rng.random())):
        double_step(chain.region, rng)
    for _ in range(effort.steps[index]):
        step(chain.region, 1.0, True, rng)
    draw_effects(chain.region, rng)
    _leave(chain, members)
    _observe(chain, index)


@helper
def _visit_variable(chain: RegionalChain, j: int, rng: Generator) -> None:
    """Propose a flip, with the effect integrated out, and then draw that afresh.

    An active variable is always visited and an inactive one only as a candidate, which the
    acceptance ratio allows for.
    """
    slab, prior, norm = chain.slab, chain.region.prior, chain.regression.norm[j]
    is_active, cross = (
        chain.component[j] != INACTIVE,
        chain.residual.cross(j) + norm * chain.effect[j],
    )
    log_odds = weigh(slab, norm, cross, 1.0) + prior.log_weight[j]
    chain.log_odds[j] = log_odds = log_odds + size_odds(prior, chain.size - is_active)
    log_ratio = log_odds - math.log(-math.expm1(-chain.rates[j]))
    flips = -rng.standard_exponential() < (-log_ratio if is_active else log_ratio)
    chain.proposed, chain.accepted = chain.proposed + 1.0, chain.accepted + flips
    if is_active == flips:
        _set_effect(chain, j, INACTIVE, 0.0)
        return
    c = draw_component(slab, rng)
    noise = math.sqrt(slab.variance / slab.norms[c]) * rng.standard_normal()
    _set_effect(chain, j, c, cross / slab.norms[c] + noise)


@helper
def _visit_outside(chain: RegionalChain, candidates: Ints, rng: Generator) -> None:
    """The active variables and the candidates, merged in the order of the variables."""
    active, end = chain.outside[: chain.outside_count], len(chain.effect)
    a = b = count = 0
    while (a < len(active) or b < len(candidates)) and not chain.halt[0]:
        first = active[a] if a < len(active) else end
        second = candidates[b] if b < len(candidates) else end
        j = min(first, second)
        a, b = a + (first == j), b + (second == j)
        _visit_variable(chain, j, rng)
        chain.spare[count] = j
        count += chain.component[j] != INACTIVE
    for at in range(count):
        chain.outside[at] = chain.spare[at]
    chain.outside_count = count


@helper
def _count_active(chain: RegionalChain, added: int) -> tuple[float, float]:
    """Renumber the components, and count them. Returns Σ β² / ratio and the log prior of γ."""
    slab, prior, squares = chain.slab, chain.region.prior, 0.0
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
    _count_active(chain, 0)
    squares, log_prior = _count_active(chain, shift(chain.slab, rng))
    evidence = chain.regression.evidence
    chain.residual_ss = chain.residual.sum_of_squares()
    density = redraw(
        chain.slab, chain.region.prior, evidence, chain.size, squares, chain.residual_ss, rng
    )
    chain.log_posterior = log_prior + density


@random_kernel
def run_passes(
    chain: RegionalChain, first: int, candidates: Ints, bounds: Ints, rng: Generator
) -> None:
    """The iterations from ``first`` on. ``bounds`` parts the candidates of one from the next's."""
    for done in range(len(bounds) - 1):
        batch = (first + done) // chain.batch_length - chain.first_batch
        for index in chain.order:
            if chain.halt[0]:
                return
            if (
                first + done == chain.first_pass
                or (first + done + index) % chain.effort.periods[index] == 0
            ):
                _visit_region(chain, index, rng)
        for place in range(len(chain.layout.members)):
            chain.inclusion[batch, place] += chain.latest[0, place]
            chain.effects[0, place] += chain.latest[1, place]
            chain.effects[1, place] += chain.latest[2, place]
        _visit_outside(chain, candidates[bounds[done] : bounds[done + 1]], rng)
        _visit_parameters(chain, rng)
