"""Rao-Blackwellised inclusion probabilities and effects.

Given its partner in strong LD, a variant's conditional inclusion probability is nearly 0 or 1,
so conditioning on all other variables averages little. On the working set we condition only on
the variables *outside* a cluster: while a cluster holds at most one active variable, its exact
distribution over "none" and each member is recorded; while it holds more, each of them is spread
over the positions that it could move to. Both are conditional expectations of the indicators,
and cost about one score per member.

A variable outside the working set with conditional probability c has
PIP = E[c · 1(c < SMALL)] + E[γ · 1(c ≥ SMALL)]. Occasional surveys, which score all p variables,
estimate the first term; it is bounded and so has little variance. The second is counted in the
stored draws.
"""

import math

import numpy as np

from raybvs.models.scoring import costs
from raybvs.models.scoring.evidence import effect_moments
from raybvs.models.scoring.factor import Model, slot_of, unproject, without
from raybvs.models.scoring.scorer import (
    Scorer,
    context_of,
    inclusion_odds,
    position_of,
    refactor,
    replacement_odds,
)
from raybvs.models.scoring.sums import Sums
from raybvs.models.scoring.sweep import (
    Scores,
    combine_rows,
    find_working_rows,
    index_of,
    left_at,
    odds_at,
    residualise,
)
from raybvs.system.native import simd
from raybvs.system.native.jit import helper, inline, kernel
from raybvs.system.native.pointers import floats_at
from raybvs.system.native.simd import LANES, fma, load
from raybvs.system.native.structs import Floats2D

# The conditional probability below which surveys estimate a PIP, and above which draws are counted.
# A larger value makes the surveys' term noisier, and a smaller one leaves more to noisy counts. It
# applies to new runs: each run stores its own, since its sums depend on it.
SMALL = 0.01
# A survey scores a variable as a replacement for an active one if their r² is above this. A lower
# value finds weaker partners, at the cost of one score for each.
_PARTNER_R2 = 0.1


@inline
def occupants(scorer: Scorer, model: Model, start: int, stop: int) -> int:
    """How many active variables lie between two places in the working set."""
    count = 0
    for slot in range(model.size):
        count += start <= position_of(scorer.working, model.active[slot]) < stop
    return count


@helper
def _observe_empty_clusters(
    scorer: Scorer, model: Model, scores: Scores, sums: Sums, batch: int
) -> None:
    """Add the conditional expectations of every cluster that holds no active variable.

    Such a cluster is given the choice of staying empty or taking one member. The others get an
    infinite total, so that they add nothing here.
    """
    working, odds, share = scorer.working, scores.log_odds, sums.scratch[0]
    context = context_of(scorer, model, -1, model.fit)
    for at in range(0, scores.count, LANES):
        left = left_at(model, scores, at)
        value = odds_at(scorer, model, scores, at, context, left)
        simd.store(odds, at, simd.exp(value))
    totals, cluster = sums.scratch[1], working.cluster
    simd.fill(totals, 1.0, len(working.bounds))
    for at in range(scores.count):
        totals[cluster[at]] += odds[at]
    for slot in range(model.size):
        position = position_of(working, model.active[slot])
        if position >= 0:
            totals[cluster[position]] = np.inf
    for at in range(scores.count):
        share[at] = totals[cluster[at]]
    simd.store(share, scores.count, simd.spread(np.inf))
    inclusion, effect, square = sums.inclusion[batch], sums.effect, sums.effect_square
    for at in range(0, scores.count, LANES):
        chance = load(odds, at) / load(share, at) * model.weight
        left_norm, left_cross = left_at(model, scores, at)
        mean, second = effect_moments(scorer.evidence, model, model.fit, left_norm, left_cross)
        simd.store(inclusion, at, load(inclusion, at) + chance)
        simd.store(effect, at, fma(chance, mean, load(effect, at)))
        simd.store(square, at, fma(chance, second, load(square, at)))


@helper
def _observe_occupant(
    scorer: Scorer, model: Model, scores: Scores, sums: Sums, batch: int, slot: int
) -> None:
    """Spread the active variable in ``slot`` over the members of its cluster that could replace it.

    If it is the cluster's only active variable, leaving the cluster empty gets a share too.
    """
    working, evidence, coefficients = scorer.working, scorer.evidence, scores.coefficients
    own = position_of(working, model.active[slot])
    start, stop = working.bounds[working.cluster[own]], working.bounds[working.cluster[own] + 1]
    own_norm, own_cross = without(model, slot)
    fit = model.fit - own_cross * own_cross / own_norm
    own_odds = inclusion_odds(scorer, model, slot)
    odds, means, seconds = sums.scratch[0], sums.scratch[1], sums.scratch[2]
    if stop - start > 1:
        unproject(model, model.root[slot], coefficients)
        context = context_of(scorer, model, slot, fit)
        for at in range(start, stop, LANES):
            shared = combine_rows(scores, coefficients, model.size, at)
            left_norm, left_cross = left_at(model, scores, at)
            left = fma(shared * shared, own_norm, left_norm), fma(shared, own_cross, left_cross)
            value = odds_at(scorer, model, scores, at, context, left)
            mean, second = effect_moments(evidence, model, fit, left[0], left[1])
            simd.store(odds, at, simd.exp(value - own_odds))
            simd.store(means, at, mean)
            simd.store(seconds, at, second)
        for other in range(model.size):
            position = position_of(working, model.active[other])
            if start <= position < stop:
                odds[position] = 0.0
    odds[own] = 1.0
    means[own], seconds[own] = effect_moments(evidence, model, fit, own_norm, own_cross)
    total = math.exp(-own_odds) if occupants(scorer, model, start, stop) == 1 else 0.0
    for at in range(start, stop):
        total += odds[at]
    for at in range(start, stop):
        chance = odds[at] / total * model.weight
        sums.inclusion[batch, at] += chance
        sums.effect[at] += chance * means[at]
        sums.effect_square[at] += chance * seconds[at]
    scorer.work += costs.cluster_conditionals(stop - start, model.size)


@helper
def add_conditionals(scorer: Scorer, model: Model, scores: Scores, sums: Sums, batch: int) -> None:
    """Add the working set's conditional expectations at this model to the sums."""
    refactor(scorer, model)
    find_working_rows(scorer, model, scores)
    residualise(model, scores)
    _observe_empty_clusters(scorer, model, scores, sums, batch)
    for slot in range(model.size):
        if position_of(scorer.working, model.active[slot]) >= 0:
            _observe_occupant(scorer, model, scores, sums, batch, slot)
    sums.mass[batch] += model.weight
    scorer.work += costs.conditionals(scores.count, model.size)


@kernel
def add_small_conditionals(
    scorer: Scorer, model: Model, scores: Scores, weight: float, small_odds: float, out: Floats2D
) -> None:
    """Add c, c², c·E[β] and c·E[β²], each times ``weight``, to the rows of ``out``.

    c is a variable's conditional probability, and counts only if its log odds are below
    ``small_odds``.
    """
    for slot in range(model.size):
        index = index_of(scorer, scores, model.active[slot])
        if index >= 0:
            scores.left_norm[index], scores.left_cross[index] = without(model, slot)
            scores.left_norm[index] -= model.ridge
    for at in range(0, scores.count, LANES):
        value = load(scores.log_odds, at)
        odds = simd.exp(value)
        chance = simd.where_positive(small_odds - value, odds / (1.0 + odds), 0.0)
        left_norm, left_cross = left_at(model, scores, at)
        mean, second = effect_moments(scorer.evidence, model, model.fit, left_norm, left_cross)
        for row, term in enumerate((simd.spread(1.0), chance, mean, second)):
            simd.store(out[row], at, fma(chance * weight, term, load(out[row], at)))


@kernel
def add_entry_chances(
    scorer: Scorer, model: Model, scores: Scores, weight: float, out: Floats2D
) -> None:
    """Add each variable's chance of joining the model, or of replacing one that it resembles.

    A conditional probability alone would never reveal the LD partners of an active variable.
    """
    chance, norm = scores.left_cross, scorer.gram.regression.norm
    for at in range(0, scores.count, LANES):
        odds = simd.exp(load(scores.log_odds, at))
        simd.store(chance, at, odds / (1.0 + odds))
    for slot in range(model.size):
        row = floats_at(scores.rows[slot], scores.count)
        own = inclusion_odds(scorer, model, slot)
        stay = max(own, 0.0) + math.log1p(math.exp(-abs(own)))
        least = _PARTNER_R2 * norm[model.active[slot]]
        for at in range(0, scores.count, LANES):
            excess = load(row, at) * load(row, at) - least * load(scores.norm, at)
            if simd.total(simd.maximum(excess, 0.0)) > 0.0:
                for index in range(at, min(at + LANES, scores.count)):
                    j = scores.start + index
                    if row[index] ** 2 > least * norm[j] and slot_of(model, j) < 0:
                        against = stay - replacement_odds(scorer, model, slot, j)
                        chance[index] = max(chance[index], 1.0 / (1.0 + math.exp(against)))
    simd.add_scaled(out[0], weight, chance, scores.count)
