"""The cost model that decides how often each region is visited, and what a visit does.

A visit has a fixed cost, which is its products with the residual. Steps use only the region's Gram
matrix, so the *usual* visit makes as many as add a modest share to that cost. Regions that have
proved slow get *extra units* of effort as well, from a budget that they share. Costs are in the
units of work of :mod:`raybvs.models.scoring.costs`.

A *step* redraws one variable of a region, and a *double step* up to two. A *narrow* region holds
the likely members of a cluster in LD, and a *wide* one adds the unlikely. A variable's *level* of
slowness counts the rounds in which the chains disagreed on it.
"""

import math
from typing import NamedTuple

import numpy as np

from raybvs.inference.regional.chain import Effort
from raybvs.inference.regional.layout import RegionLayout
from raybvs.inference.regional.region import RUNGS
from raybvs.inference.regional.tuning import RegionalTuning
from raybvs.inference.warmup.state import Adaptive
from raybvs.models.scoring import costs
from raybvs.system.native.structs import Floats, Ints

# Steps may cost this share of a visit's products. More would mix a region better in each visit,
# but leave fewer passes, and only a new pass changes the effects that the region is conditioned on.
_STEP_SHARE = 0.3
# Double steps may cost this share of a visit's products. It is smaller since few regions need them.
_DOUBLE_STEP_SHARE = 0.2
# A visit makes at least this many turns, so that each active variable is very likely to be redrawn.
_LEAST_TURNS = 4
# A visit makes at most this many turns. Products are dear in a large cohort, and their share would
# otherwise buy far more steps than a small region can use.
_MOST_TURNS = 40
# A wide region is visited once in this many passes, and no region less often. A longer period saves
# products with unlikely variables, but delays the rare models that hold them.
_LONGEST_PERIOD = 8
# A narrow region is visited in every pass if some PIP × (1 − PIP) in it is near this or above. A
# larger value would space out visits to regions whose PIPs still have a large Monte Carlo error.
_FULL_UNCERTAINTY = 0.15
# Each level of slowness multiplies a region's extra units by this, so a few levels span a wide
# range of effort.
_LEVEL_FACTOR = 4.0
# The extra units of all slow regions may cost about this multiple of a pass's usual work. The limit
# keeps a region that cannot be helped from starving the others.
_EXTRA_SHARE = 0.7


class _RegionCosts(NamedTuple):
    """The size of each region, and the work of each part of a visit to it."""

    variables: Ints  # The number of variables in the region.
    turn: Ints  # The number of steps in a *turn*, which drops each active variable about once.
    products: Floats  # The work of reading the residual and of writing the new effects to it.
    step: Floats
    double_step: Floats

    def double_steps_within(self, work: Floats) -> Floats:
        """How many double steps some work buys, short of so many that they would repeat."""
        active_pairs = self.turn**2
        has_choice = self.variables > 2  # With two variables, single steps reach every model.
        return np.minimum(work / self.double_step, active_pairs * has_choice)


def _region_costs(layout: RegionLayout, inclusion: Floats, n: int, components: int) -> _RegionCosts:
    """Price each region at the number of active variables that the rough PIPs predict."""
    variables = np.diff(layout.starts)
    active = np.add.reduceat(inclusion[layout.variables], layout.starts[:-1])
    return _RegionCosts(
        variables,
        turn=1 + np.rint(active).astype(np.int64),
        products=(variables + active) * costs.residual_product(n),
        step=costs.region_step(variables, active, components),
        double_step=variables * components * costs.region_step(variables, active + 1, components),
    )


def _usual_steps(cost: _RegionCosts) -> Ints:
    """The number of steps in a visit to each region, if it is not slow."""
    affordable = (_STEP_SHARE * cost.products / cost.step).astype(np.int64)
    return np.clip(affordable, _LEAST_TURNS * cost.turn, _MOST_TURNS * cost.turn)


def _usual_periods(layout: RegionLayout, inclusion: Floats) -> Ints:
    """The passes from one visit to the next, which are fewer where a PIP is more uncertain."""
    # With 1.05 in place of 1, a variable that is surely included still earns some visits.
    variance = inclusion * (1.05 - inclusion)
    uncertainty = np.maximum.reduceat(variance[layout.variables], layout.starts[:-1])
    periods = np.rint(np.sqrt(_FULL_UNCERTAINTY / (uncertainty + 1e-9))).astype(np.int64)
    return np.where(layout.is_wide, _LONGEST_PERIOD, np.clip(periods, 1, _LONGEST_PERIOD))


def _outside_work(tuning: RegionalTuning, inclusion: Floats, n: int) -> float:
    """A pass's work outside the regions: a product for a candidate, two for an active variable."""
    active = inclusion.sum() - inclusion[tuning.layout.members].sum()
    return (tuning.rates.sum() + 2 * active) * costs.residual_product(n)


def _extra_units(layout: RegionLayout, levels: Ints, unit_work: Floats, budget: float) -> Ints:
    """Each region's extra units, by its slowest variable, scaled down to about fit the budget."""
    level = np.maximum.reduceat(levels[layout.variables], layout.starts[:-1])
    level = level * (np.diff(layout.starts) > 1)  # More effort cannot help a lone variable.
    wanted = _LEVEL_FACTOR ** (level - 1) * (level > 0)
    wanted *= min(1.0, budget / max(wanted @ unit_work, math.ulp(1)))
    return np.ceil(wanted).astype(np.int64)


def plan_effort(
    tuning: RegionalTuning,
    adaptive: Adaptive,
    n: int,
    components: int,
    tempering: str,
    dispersing: bool,
) -> tuple[Effort, float]:
    """Plan the visits to every region, and estimate the work of one pass.

    ``components`` counts those of the slab, and ``tempering`` is the sampler's option. While the
    chains are ``dispersing``, every region makes a tempered transition that is always accepted.
    That scatters the chains early in warm-up, whose draws are not kept.
    """
    layout, inclusion = tuning.layout, adaptive.inclusion
    cost = _region_costs(layout, inclusion, n, components)

    # First plan the usual visits, as if no region were slow.
    steps = _usual_steps(cost)
    doubles = cost.double_steps_within(_DOUBLE_STEP_SHARE * cost.products)
    periods = _usual_periods(layout, inclusion)
    visit_work = cost.products + steps * cost.step + doubles * cost.double_step
    usual_work = _outside_work(tuning, inclusion, n) + (visit_work / periods).sum()

    # A slow region is visited in every pass. Each extra unit buys it the usual steps again and one
    # tempered transition, and as much work again may go to double steps.
    may_temper = tempering != "off"
    unit_work = cost.step * (steps + 2 * RUNGS * cost.turn * may_temper)
    units = _extra_units(layout, adaptive.shared["levels"], unit_work, _EXTRA_SHARE * usual_work)
    extra_doubles = cost.double_steps_within(unit_work * units)
    extra_work = units @ unit_work + extra_doubles @ cost.double_step
    # Only wide regions are charged for their more frequent visits. A slow narrow region has
    # uncertain PIPs, so its usual period is short already.
    extra_work += cost.products @ (layout.is_wide * (units > 0))

    always_tempered = (dispersing or tempering == "on") * (cost.variables > 1)
    effort = Effort(
        periods=np.where(units, 1, periods),
        steps=steps * (1 + units),
        double_steps=doubles + extra_doubles,
        transitions=np.maximum(units * may_temper, always_tempered),
        rung_steps=cost.turn,
        dispersing=dispersing,
    )
    return effort, float(usual_work + extra_work)
