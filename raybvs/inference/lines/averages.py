"""Conditional inclusion probabilities in a generalised linear model, from the odds along lines.

They are those of :mod:`raybvs.models.scoring.rao_blackwell`, but each costs a pass over the
individuals. So a cluster's distribution is taken over a random part of it, which holds each member
at its own *rate* and always the active one. Given that part, a member's odds are divided by its
rate.

Where that is dear, so that iterations pass between observations, a likely member is better served
by those iterations' proposals: each counts by its chance of acceptance, and the state by the rest.
"""

import math

import numpy as np
from numpy.random import Generator

from raybvs.inference.lines.odds import INACTIVE, Line, line_odds, set_base
from raybvs.models.scoring.factor import Model, Subset, slot_of
from raybvs.models.scoring.rao_blackwell import occupants
from raybvs.models.scoring.scorer import Scorer, addition_odds, position_of
from raybvs.models.scoring.sums import Sums
from raybvs.models.scoring.working import WorkingSet
from raybvs.system.native import simd
from raybvs.system.native.jit import helper, inline
from raybvs.system.native.logspace import log_add
from raybvs.system.native.structs import Floats, Floats2D, Struct

_BOLDNESS, _BLIND = 6.0, 32.0  # A rate is this multiple of the estimate, and a share of so many.
_FIRST_RATE = 0.25  # In a stage of warm-up, so that nearly every member is corrected.
_MISSED_VISITS, _LONGEST_GAP = 0.1, 20  # Between observations, from which visits serve better.
_STEP, _LONGEST_STEP, _LARGEST = 0.6, 3.0, 20.0  # Of a correction to the log odds.
_FEW = 1.0  # Observations of an empty cluster, below which its ratio is not believed.


class Averager(Struct):
    """Arrays are over the working set, but for the last."""

    line: Line
    estimates: Floats
    rates: Floats
    least_rate: float  # Of the next observation alone,
    usual_share: float  # of whose work a later one takes this share.
    visits: Floats2D  # Sums of γ, β and β² over the proposals since the last,
    iterations: int = 0  # and their number.
    terms: Floats2D  # Log odds, E[β] and E[β²]; and the surrogate's log odds and E[β].
    # Sums to correct the surrogate by: a member's probability, that of its cluster's being empty,
    # the surrogate's two, and its probability times the difference of the effects.
    gaps: Floats2D
    observations: int = 0
    expansion: Floats2D  # Summed over those.


def new_averager(line: Line, estimates: Floats, warming_up: bool) -> Averager:
    rates = np.minimum(_BOLDNESS * estimates + _BLIND / len(estimates), 1.0)
    least_rate = _FIRST_RATE if warming_up else 0.0
    return Averager(
        line=line,
        estimates=estimates,
        rates=rates,
        least_rate=least_rate,
        usual_share=rates.sum() / np.maximum(rates, least_rate).sum(),
        visits=np.zeros((3, len(estimates))),
        terms=np.zeros((5, len(estimates))),
        gaps=np.zeros((5, len(estimates))),
        expansion=np.zeros((3, len(line.glm.y))),
    )


@helper
def add_visit(
    averager: Averager, working: WorkingSet, model: Subset, effects: Floats, weight: float
) -> None:
    for slot in range(model.size):
        at = position_of(working, model.active[slot])
        if at >= 0:
            for power, term in enumerate((1.0, effects[slot], effects[slot] ** 2)):
                averager.visits[power, at] += weight * term


@inline
def _goes_by_visits(averager: Averager, at: int) -> bool:
    return min(averager.iterations - 1, _LONGEST_GAP) * averager.estimates[at] > _MISSED_VISITS


@inline
def _add_visits(averager: Averager, sums: Sums, batch: int) -> None:
    visits = averager.visits
    for at in range(len(averager.rates)):
        weight = _goes_by_visits(averager, at) / averager.iterations
        sums.inclusion[batch, at] += weight * visits[0, at]
        sums.effect[at] += weight * visits[1, at]
        sums.effect_square[at] += weight * visits[2, at]
        visits[0, at] = visits[1, at] = visits[2, at] = 0.0


@helper
def _add_cluster(
    averager: Averager,
    scorer: Scorer,
    model: Model,
    cluster: int,
    own: int,
    effect: float,
    sums: Sums,
    batch: int,
    rng: Generator,
) -> None:
    line, terms, gaps, working = averager.line, averager.terms, averager.gaps, scorer.working
    start, stop = working.bounds[cluster], working.bounds[cluster + 1]
    may_empty = own < 0 or occupants(scorer, model, start, stop) == 1
    total = surrogate_total = 0.0 if may_empty else -math.inf
    for at in range(start, stop):
        j, rate = working.members[at], max(averager.rates[at], averager.least_rate)
        terms[0, at] = -math.inf
        if at == own or (rng.random() < rate and slot_of(model, j) < 0):
            odds = line_odds(line, scorer, j, effect if at == own else INACTIVE, rng.random())
            terms[0, at], terms[1, at], terms[2, at] = odds - math.log(rate), line.mean, line.square
            terms[3, at] = addition_odds(scorer, line.context, j) - math.log(rate)
            terms[4, at] = line.context.left_cross / line.context.left_norm
            total = log_add(total, terms[0, at])
            surrogate_total = log_add(surrogate_total, terms[3, at])
    for at in range(start, stop):
        if terms[0, at] == -math.inf:
            continue
        chance = math.exp(terms[0, at] - total)
        if not _goes_by_visits(averager, at):
            sums.inclusion[batch, at] += chance
            sums.effect[at] += chance * terms[1, at]
            sums.effect_square[at] += chance * terms[2, at]
        gaps[0, at] += chance
        gaps[2, at] += math.exp(terms[3, at] - surrogate_total)
        gaps[4, at] += chance * (terms[1, at] - terms[4, at])
        if may_empty:
            gaps[1, at] += math.exp(-total)
            gaps[3, at] += math.exp(-surrogate_total)


@helper
def add_conditionals(
    averager: Averager,
    scorer: Scorer,
    model: Model,
    theta: Floats,
    sums: Sums,
    batch: int,
    rng: Generator,
) -> None:
    """Add the working set's conditional expectations at this state to the sums."""
    line, working, bounds = averager.line, scorer.working, scorer.working.bounds
    line.whole, before = True, scorer.work
    set_base(line, scorer, model, theta, -1)
    averager.observations += 1
    for row, values in enumerate((line.glm.eta, line.glm.residual, line.glm.weights)):
        simd.add_scaled(averager.expansion[row], 1.0, values, len(values))
    for cluster in range(len(bounds) - 1):
        if not (occupants(scorer, model, bounds[cluster], bounds[cluster + 1]) or scorer.halt[0]):
            _add_cluster(averager, scorer, model, cluster, -1, INACTIVE, sums, batch, rng)
    for slot in range(model.size):
        own, effect = position_of(working, model.active[slot]), theta[line.glm.fixed + slot]
        if own >= 0 and not scorer.halt[0]:
            set_base(line, scorer, model, theta, slot)
            cluster = working.cluster[own]
            _add_cluster(averager, scorer, model, cluster, own, effect, sums, batch, rng)
    _add_visits(averager, sums, batch)
    sums.mass[batch] += 1.0
    scorer.work = before + averager.usual_share * (scorer.work - before)  # It sets the pace.
    averager.iterations, averager.least_rate, averager.usual_share = 0, 0.0, 1.0


def corrected(corrections: Floats2D, gaps: Floats2D) -> Floats2D:
    """A step of iterative scaling, towards a surrogate whose probabilities have the right means."""
    chance, empty, surrogate, surrogate_empty, effect = gaps
    step = np.log((chance + 1e-100) / (surrogate + 1e-100))
    step -= np.log((empty + _FEW) / (surrogate_empty + _FEW))
    odds = corrections[0] + np.clip(_STEP * step, -_LONGEST_STEP, _LONGEST_STEP)
    return np.array([np.clip(odds, -_LARGEST, _LARGEST), effect / (chance + 1e-100)])
