"""What the regional chains share: who is in the working set, and where the work goes."""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from raybvs.data.matrices.matrix import Matrix
from raybvs.inference.regional.chain import Effort
from raybvs.inference.regional.layout import RegionLayout
from raybvs.inference.regional.region import RUNGS
from raybvs.models.scoring import costs
from raybvs.system.native.arrays import largest
from raybvs.system.native.structs import Floats, Floats2D, Ints, Mask

_STRONG = 2.0  # The log odds from which a signal seldom leaves, so that it must move by swaps.
_WINDOW = 201  # Variables among which the best is taken for the signal.
_TAG_SLACK = 0.1  # The share of the best log odds that a tag may lack, before it counts against it.
_LEAST_TAG = 1e-3
_REACH, _PARTNER_R = 50, 0.27

# Candidates that are drawn blindly, and by their estimates, for each active variable.
_EXPLORATION, _BOLDNESS = 0.7, 2.5
_LEAST_BLIND = 20.0
_LEAST_TURNS, _MOST_TURNS = (
    4,
    40,
)  # Steps in a visit, for each variable expected there and one more.
_STEP_SHARE, _DOUBLE_SHARE = 0.3, 0.2  # Of the work of a visit's products.
_WIDE_PERIOD = 8
_OFTEN, _OFTEN_IF_NOISY = 2.0, 20.0  # A fringe's total, over a core's least estimate.
_NOISE_FACTOR, _LEAST_NOISE = 30.0, 0.08
_FULL_DOUBT = 0.15  # A core is visited in every pass if some PIP × (1 − PIP) is about this.

MOST_LEVEL, _LEVEL_FACTOR = 4, 4
_EXTRA_SHARE = 0.7  # Slow regions may add about this multiple of a pass's usual work.
_STUCK = 0.1  # A variance between the chains' PIPs.


class RegionalTuning(NamedTuple):
    layout: RegionLayout
    rates: Floats


def tag_scores(log_odds: Floats) -> Floats:
    """Roughly, each variable's odds against the best near it, if it could carry a strong signal.

    ``log_odds`` are at a state from which that signal has been taken out.
    """
    log_odds = np.maximum(log_odds, -1.0)
    best = maximum_filter1d(log_odds, _WINDOW)
    return np.exp(np.minimum(log_odds - (1 - _TAG_SLACK) * best, 0.0)) * (log_odds > _STRONG)


def block_in_ld(matrix: Matrix, j: int) -> Ints:
    """The stretch over which a variable has partners. Any two there may together stand for it."""
    near = np.arange(max(j - _REACH, 0), min(j + _REACH + 1, matrix.p))
    partners = near[np.abs(matrix.correlations(j, near)) >= _PARTNER_R]
    return np.arange(partners[0], partners[-1] + 1)


def choose_members(inclusion: Floats, tags: Floats, partners: list[Ints], least_pip: float) -> Ints:
    chosen = np.flatnonzero((inclusion >= least_pip) | (tags >= _LEAST_TAG))
    return np.unique(np.concatenate([chosen, largest(inclusion, 1), *partners]))


def choose_core(inclusion: Floats, bounds: Ints, least_pip: float, noise: float) -> Mask:
    """Given the members' estimates. A fringe that is often used is visited with its core."""
    least = least_pip * noise
    fringe = np.add.reduceat(inclusion * (inclusion < least), bounds[:-1])
    return (inclusion >= least) | np.repeat(
        fringe >= least * (_OFTEN + _OFTEN_IF_NOISY * noise), np.diff(bounds)
    )


def noise_floor(inclusion: Floats, n: int) -> float:
    """About how much a PIP varies between passes through the effects elsewhere, which is as k / n.

    Slowness that adds less than this is not worth mending.
    """
    return float(np.clip(_NOISE_FACTOR * inclusion.sum() / n, _LEAST_NOISE, 1.0))


def candidate_rates(inclusion: Floats, members: Ints) -> Floats:
    blind = max(_EXPLORATION * inclusion.sum(), _LEAST_BLIND) / len(inclusion)
    rates = np.minimum(_BOLDNESS * inclusion + blind, 1.0)
    rates[members] = 0.0
    return rates


def slow_members(by_chain: Floats2D, passes: int, noise: float) -> Ints:
    """``by_chain`` has each chain's PIPs of the members, over a round of some passes."""
    return np.flatnonzero(by_chain.var(axis=0) > min(noise / passes, _STUCK))


def plan_effort(
    tuning: RegionalTuning,
    inclusion: Floats,
    levels: Ints,
    n: int,
    components: int,
    tempering: str,
    shaking: bool,
) -> tuple[Effort, float]:
    """And the work of a pass. ``levels`` says, by variable, how often it has been found slow."""
    layout = tuning.layout
    starts, counts, product = layout.starts[:-1], np.diff(layout.starts), costs.residual_product(n)
    sizes = np.add.reduceat(inclusion[layout.variables], starts)
    turn = 1 + np.rint(sizes).astype(np.int64)  # Steps in which each active variable is tried.
    step_work, visit_work = costs.region_step(counts, sizes, components), (counts + sizes) * product
    affordable = (_STEP_SHARE * visit_work / step_work).astype(np.int64)
    steps = np.clip(affordable, _LEAST_TURNS * turn, _MOST_TURNS * turn)
    double_work = counts * components * costs.region_step(counts, sizes + 1, components)
    ways = turn**2 * (counts > 2)  # More double steps than this would repeat.
    doubles = np.minimum(_DOUBLE_SHARE * visit_work / double_work, ways)
    doubt = np.maximum.reduceat((inclusion * (1.05 - inclusion))[layout.variables], starts)
    by_doubt = np.clip(np.rint(np.sqrt(_FULL_DOUBT / (doubt + 1e-9))), 1, _WIDE_PERIOD).astype(
        np.int64
    )
    periods = np.where(layout.is_wide, _WIDE_PERIOD, by_doubt)
    outside = tuning.rates.sum() + 2 * (inclusion.sum() - inclusion[layout.members].sum())
    visiting = visit_work + steps * step_work + doubles * double_work
    usual = outside * product + (visiting / periods).sum()

    # A unit of extra effort is as many steps again and a tempered transition, in every pass. As
    # much work again may go to double steps.
    level = np.maximum.reduceat(levels[layout.variables], starts) * (counts > 1)
    extra = float(_LEVEL_FACTOR) ** (level - 1) * (level > 0)
    each = step_work * (steps + 2 * RUNGS * turn * (tempering != "off"))
    extra *= min(1.0, _EXTRA_SHARE * usual / max(extra @ each, math.ulp(1)))
    units, everywhere = np.ceil(extra).astype(np.int64), shaking or tempering == "on"
    more_doubles = np.minimum(units * each / double_work, ways)
    effort = Effort(
        periods=np.where(units, 1, periods),
        steps=steps * (1 + units),
        double_steps=doubles + more_doubles,
        transitions=np.maximum(units * (tempering != "off"), everywhere * (counts > 1)),
        rung_steps=turn,
        shaking=shaking,
    )
    added = units @ each + more_doubles @ double_work + visit_work @ (layout.is_wide * (units > 0))
    return effort, float(usual + added)
