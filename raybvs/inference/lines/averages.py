"""Conditional inclusion probabilities in a generalised linear model, from the odds along lines.

They are averaged as in :mod:`raybvs.models.scoring.rao_blackwell`. An *observation* adds them to
the sums at one state of the chain. Here each probability costs a pass over the individuals, so an
observation scores only a random subset of each cluster. The subset holds each member with a
probability called its *rate*, and always holds the active one. Dividing each member's odds by its
rate gives the conditional distribution within the subset. A cluster with several active members is
scored once for each, and each time only that member's place in the model is shared out.

When observations are costly, many iterations pass between them, and a likely member is better
estimated from those iterations' *visits*. In these, each proposed state is weighted by its
acceptance probability, and the current state by the remainder.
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

# A member's rate grows by this multiple of its inclusion estimate, so that likely members are
# always scored. A larger value lowers the noise of an observation and raises its cost.
_RATE_PER_ESTIMATE = 6.0
# About this many more members are scored at each observation whatever their estimates, so that one
# which warm-up underrated is still seen. Each costs a pass over the individuals.
_EXPLORED_MEMBERS = 32.0
# Every rate is at least this at the first observation of a warm-up round, so that over the rounds
# the surrogate is corrected for nearly every member.
_FIRST_RATE = 0.25
# A member is estimated from the proposals once the expected number of iterations in which it is
# active between two observations exceeds this. The observations alone would miss those visits.
_MISSED_VISITS = 0.1
# At most this many iterations count towards that number. So an unlikely member, whose visits are
# too rare to average, keeps its conditional estimate however long the interval.
_LONGEST_INTERVAL = 20
# A round removes this share of the error seen in the surrogate's log odds. The error is noisy, so
# a full step could overshoot, while a small one would need more rounds.
_STEP = 0.6
# The most that one round may change a correction, since a ratio of tiny sums can be wild.
_LONGEST_STEP = 3.0
# The largest correction to the log odds, which stops one from growing round after round.
_LARGEST_CORRECTION = 20.0
# This is added to the exact and the surrogate's counts of an empty cluster, so that their ratio
# stays near 1 for a cluster that was hardly ever empty.
_PSEUDOCOUNT = 1.0


class Averager(Struct):
    """A chain's workspace and sums for conditional averages.

    Every array but ``expansion`` has an entry, or a column, for each member of the working set.
    """

    line: Line
    estimates: Floats  # Warm-up's inclusion estimates.
    rates: Floats  # The probability that an observation scores each member.
    least_rate: float  # A floor on the rates, for the round's first observation only.
    # The floor makes the first observation dearer. This is an ordinary one's share of its work.
    usual_share: float
    visits: Floats2D  # Sums of γ, β and β² over the proposals since the last observation.
    iterations: int = 0  # The number of iterations since the last observation.
    # Scratch space for one cluster. The rows are (0) the exact log odds, (1) E[β], (2) E[β²],
    # (3) the surrogate's log odds and (4) the surrogate's E[β].
    terms: Floats2D
    # Sums by which warm-up corrects the surrogate. The rows are the exact probabilities (0) of the
    # member and (1) of its cluster's being empty, (2, 3) the same two under the surrogate, and
    # (4) the member's probability times its exact effect less the surrogate's.
    gaps: Floats2D
    observations: int = 0  # The number of observations in this round.
    # Each individual's linear predictor, residual and weight, summed over the observations. The
    # next surrogate is expanded around their means.
    expansion: Floats2D


def new_averager(line: Line, estimates: Floats, warming_up: bool) -> Averager:
    rates = np.minimum(_RATE_PER_ESTIMATE * estimates + _EXPLORED_MEMBERS / len(estimates), 1.0)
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
    """Add a model and its effects to the sums of visits, with the given weight."""
    for slot in range(model.size):
        at = position_of(working, model.active[slot])
        if at >= 0:
            for power, term in enumerate((1.0, effects[slot], effects[slot] ** 2)):
                averager.visits[power, at] += weight * term


@inline
def _uses_visits(averager: Averager, at: int) -> bool:
    """Whether the member at ``at`` is estimated from visits rather than conditional odds."""
    return min(averager.iterations - 1, _LONGEST_INTERVAL) * averager.estimates[at] > _MISSED_VISITS


@inline
def _add_visits(averager: Averager, sums: Sums, batch: int) -> None:
    """Add the mean of the visits to the sums, for the members that use them, and start afresh."""
    visits = averager.visits
    for at in range(len(averager.rates)):
        weight = _uses_visits(averager, at) / averager.iterations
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
    """Score a random subset of a cluster, and add its conditional expectations to the sums.

    ``own`` is the place in the working set of the active variable that the line's base leaves out,
    and ``effect`` is its effect. For a cluster with no active variable they are −1 and
    ``INACTIVE``.
    """
    line, terms, gaps, working = averager.line, averager.terms, averager.gaps, scorer.working
    start, stop = working.bounds[cluster], working.bounds[cluster + 1]
    may_be_empty = own < 0 or occupants(scorer, model, start, stop) == 1
    # These are logs of sums of odds, to which the empty cluster contributes odds of 1.
    total = surrogate_total = 0.0 if may_be_empty else -math.inf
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
        if not _uses_visits(averager, at):
            sums.inclusion[batch, at] += chance
            sums.effect[at] += chance * terms[1, at]
            sums.effect_square[at] += chance * terms[2, at]
        gaps[0, at] += chance
        gaps[2, at] += math.exp(terms[3, at] - surrogate_total)
        gaps[4, at] += chance * (terms[1, at] - terms[4, at])
        if may_be_empty:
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
    line.adjusts_effects = True
    before = scorer.work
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
    # The work decides how often later rounds observe, so charge that of an ordinary observation.
    scorer.work = before + averager.usual_share * (scorer.work - before)
    averager.iterations, averager.least_rate, averager.usual_share = 0, 0.0, 1.0


def corrected(corrections: Floats2D, gaps: Floats2D) -> Floats2D:
    """Update the corrections to the surrogate's log odds and effects, from a round's ``gaps``.

    The log odds take a step of iterative scaling, towards a surrogate whose probabilities have the
    same means as the exact ones. The effects' correction is their mean difference in that round.
    """
    chance, empty, surrogate, surrogate_empty, effect = gaps
    step = np.log((chance + 1e-100) / (surrogate + 1e-100))
    step -= np.log((empty + _PSEUDOCOUNT) / (surrogate_empty + _PSEUDOCOUNT))
    odds = corrections[0] + np.clip(_STEP * step, -_LONGEST_STEP, _LONGEST_STEP)
    odds = np.clip(odds, -_LARGEST_CORRECTION, _LARGEST_CORRECTION)
    return np.array([odds, effect / (chance + 1e-100)])
