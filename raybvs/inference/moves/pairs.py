"""Add or delete two variables at once.

Two variants in tight LD, with opposite effects, fit the few individuals in whom they differ.
Neither explains anything alone, so single flips seldom find such a pair, and once they have,
seldom leave it. The strongest pairs are listed before a run, and warm-up adds those that it meets.
A move chooses one uniformly, and is of one of two kinds:

    flip      add both if both are out, or delete both if both are in. This is symmetric.
    exchange  if both are out, put them in place of one of the m listed pairs that are in. With m′
              such pairs afterwards, the ratio of the proposals is m / m′.

Exchanges serve where several pairs fit the same individuals, and so exclude each other. A row
that names one variable twice stands for it alone, so that it can be exchanged with a pair it tags.
"""

import math
from collections import Counter

import numpy as np
from numpy.random import Generator

from raybvs.inference.moves.pick import below
from raybvs.models.problem import Problem
from raybvs.models.scoring import costs
from raybvs.models.scoring.factor import Model, copy_model, slot_of, undo_append
from raybvs.models.scoring.gram import Gram, Regression, entry, entry_cost, fill_row, new_gram
from raybvs.models.scoring.scorer import (
    Scorer,
    add,
    addition_odds,
    delete,
    inclusion_odds,
    joint_inclusion_odds,
)
from raybvs.models.scoring.working import WorkingSet
from raybvs.system.native.arrays import largest
from raybvs.system.native.jit import helper, inline, kernel
from raybvs.system.native.structs import Floats, Ints, Ints2D, Struct


class Pairs(Struct):
    """The pairs that moves choose from. Each array has one pair to a row, and its rows sorted."""

    listed: Ints2D  # All known pairs.
    likely: Ints2D  # The pairs that warm-up found probable, which are tried more often.


NO_PAIRS = np.zeros((0, 2), np.int64)

# The search before a run keeps at most this many pairs. A move picks one uniformly, so a longer
# list means fewer tries for each.
_MOST_PAIRS = 128
# The limit on the pairs that warm-up adds from its draws, for the same reason.
_MOST_DRAWN_PAIRS = 64
# The search pairs each variable with at most this many that follow it, as tight LD is local.
_NEIGHBOURS = 100
# The work allowed for the search, about a tenth of a second. Large data get fewer neighbours.
_SEARCH_WORK = 1e8
# A pair is likely if both its inclusion estimates reach this. A lower value would spread the extra
# moves over pairs that are seldom accepted.
_LIKELY = 0.01
# The r² from which two variables are in tight LD. Looser pairs are left to single flips.
_LEAST_R2 = 0.5
# A pair's synergy is the χ² that its variables explain together, beyond what each does alone. A
# lower threshold would fill the list with pairs that fit noise.
_LEAST_SYNERGY = 6.0


@kernel
def _best_mates(
    gram: Gram, plain: Gram, lengths: Floats, ridge: float, row: Floats, mate: Ints, synergy: Floats
) -> None:
    """Find for each variable the later one in tight LD with which it has the most synergy.

    The results go into ``mate`` and ``synergy``. LD is judged by ``plain``, a Gram matrix that is
    quick because it ignores the covariates, and whose diagonal is ``lengths``. ``row`` is scratch
    space, and its length sets how many later variables are tried.
    """
    norm, cross = gram.regression.norm, gram.regression.cross
    for a in range(len(mate) - 1):
        later = row[: min(len(row), len(mate) - a - 1)]
        fill_row(plain, a, a + 1, later)
        for at in range(len(later)):
            b = a + 1 + at
            if later[at] * later[at] < _LEAST_R2 * lengths[a] * lengths[b]:
                continue
            shared, own, other = entry(gram, a, b), norm[a] + ridge, norm[b] + ridge
            left_norm = other - shared * shared / own
            left_cross = cross[b] - shared * cross[a] / own
            gain = left_cross**2 / max(left_norm, 1e-6 * other) - cross[b] ** 2 / other
            if gain > synergy[a]:
                mate[a], synergy[a] = b, gain


def _without_covariates(regression: Regression) -> Regression:
    return regression.changed(loadings=regression.loadings[:, :0].copy())


def search_reach(problem: Problem) -> int:
    """The number of later variables that the search can afford to pair with each variable."""
    cost = entry_cost(problem.source, _without_covariates(problem.likelihood.least_squares))
    return min(int(_SEARCH_WORK / (problem.p * cost)), _NEIGHBOURS)


def find_pairs(problem: Problem, regression: Regression) -> Ints2D:
    """Search for the pairs with the most synergy, and return one to a row.

    Binary and count traits get none, since their surrogate changes in the course of warm-up.
    """
    if not problem.likelihood.linear or not (reach := search_reach(problem)):
        return NO_PAIRS
    prior, p = problem.prior, problem.p
    plain = new_gram(problem.source, _without_covariates(regression))
    lengths = regression.norm[:p] + np.einsum("jc,jc->j", *[regression.loadings[:p]] * 2)
    mate, synergy = np.zeros(p, np.int64), np.zeros(p)
    ridge = 0.0 if prior.zellner else 1 / prior.g
    gram = new_gram(problem.source, regression)
    _best_mates(gram, plain, lengths, ridge, np.empty(reach), mate, synergy)
    variance = regression.evidence.typical_variance
    first = largest(synergy, min(int((synergy > _LEAST_SYNERGY * variance).sum()), _MOST_PAIRS))
    return np.column_stack([first, mate[first]])


def differences(models: list[Ints]) -> Ints2D:
    """The pairs whose exchange turns the first model into one of the others.

    Only exchanges of two variables for one or two are listed, since a swap covers one for one.
    """
    rows = [NO_PAIRS]
    for other in models[1:]:
        parts = np.setdiff1d(models[0], other), np.setdiff1d(other, models[0])
        if sorted(map(len, parts)) in ([1, 2], [2, 2]):
            rows += [part[None, [0, -1]] for part in parts]
    return np.unique(np.vstack(rows), axis=0)


def with_drawn_pairs(known: Ints2D, drawn: Ints2D, working: WorkingSet) -> Ints2D:
    """Add to the ``known`` pairs those in tight LD that several of the drawn models hold.

    These go first, commonest first, and the list is then cut to its limit. ``drawn`` has a row for
    each model, with −1 in its unused slots.
    """
    places = np.where(drawn >= 0, working.position[drawn], -1)
    norm = working.gram.diagonal()
    found = []
    for held in (np.sort(row[row >= 0]) for row in places):
        r2 = working.gram[np.ix_(held, held)] ** 2 / np.outer(norm[held], norm[held])
        found.append(np.sort(working.members[held[np.argwhere(np.triu(r2 >= _LEAST_R2, 1))]]))
    counts = Counter(map(tuple, np.vstack(found).tolist()))
    common = [pair for pair, count in counts.most_common() if count > 1]
    pairs = list(dict.fromkeys(common + list(map(tuple, known.tolist()))))
    return np.array(pairs[:_MOST_DRAWN_PAIRS], np.int64).reshape(-1, 2)


def new_pairs(listed: Ints2D, drawn: Ints2D, inclusion: Floats) -> Pairs:
    """Join the pairs from the search with those from warm-up, and pick out the likely ones."""
    both = np.unique(np.vstack([listed, drawn]), axis=0)
    return Pairs(listed=both, likely=both[inclusion[both].min(axis=1) >= _LIKELY])


@helper
def _draw_active_pair(
    pairs: Ints2D, scorer: Scorer, model: Model, rng: Generator
) -> tuple[int, int]:
    """Choose uniformly among the pairs in the model. Returns its row, or −1, and their number."""
    chosen, count = -1, 0
    for j in model.active[: model.size]:
        index, stop = 0, len(pairs)  # Bisect for the first row that begins with j.
        while index < stop:
            middle = (index + stop) >> 1
            index, stop = (middle + 1, stop) if pairs[middle, 0] < j else (index, middle)
        while index < len(pairs) and pairs[index, 0] == j:
            if slot_of(model, pairs[index, 1]) >= 0:
                count += 1
                chosen = index if below(count, rng) == 0 else chosen
            index += 1
    scorer.work += costs.PAIR_CHOICE * model.size
    return chosen, count


@inline
def _odds_of_active(pairs: Ints2D, index: int, scorer: Scorer, model: Model) -> float:
    """The log posterior odds of the model against the same model without this pair."""
    first, second = slot_of(model, pairs[index, 0]), slot_of(model, pairs[index, 1])
    if first == second:
        return inclusion_odds(scorer, model, first)
    return joint_inclusion_odds(scorer, model, first, second)


@inline
def _member_count(pairs: Ints2D, index: int) -> int:
    """The number of variables in a row, which is 1 if it names the same one twice."""
    return 1 + (pairs[index, 0] != pairs[index, 1])


@helper
def _delete_both(pairs: Ints2D, index: int, scorer: Scorer, model: Model) -> None:
    for j in pairs[index][: _member_count(pairs, index)]:
        delete(scorer, model, slot_of(model, j))


@helper
def move_pair(pairs: Ints2D, scorer: Scorer, model: Model, before: Model, rng: Generator) -> None:
    """Try to flip or to exchange a uniformly chosen pair. ``before`` is scratch space.

    Most moves are rejected, so the factor is changed only in ways that are quickly undone.
    """
    chosen, exchanging = below(len(pairs), rng), rng.random() < 0.5
    threshold = -rng.standard_exponential()
    inside = (slot_of(model, pairs[chosen, 0]) >= 0) + (slot_of(model, pairs[chosen, 1]) >= 0)
    is_deletion = inside == 2 and not exchanging
    if is_deletion and threshold < -_odds_of_active(pairs, chosen, scorer, model):
        _delete_both(pairs, chosen, scorer, model)
    if inside:
        return
    leaving, count = _draw_active_pair(pairs, scorer, model, rng) if exchanging else (-1, 0)
    if exchanging and not count:
        return
    size, log_ratio = model.size, 0.0
    totals = model.fit, model.log_det
    # An exchange passes through the model with both pairs, whichever way it goes.
    for j in pairs[chosen][: _member_count(pairs, chosen)]:
        log_ratio += addition_odds(scorer, model, j)
        is_rejected = not exchanging and j == pairs[chosen, 1] and log_ratio <= threshold
        if log_ratio > -math.inf and not is_rejected:
            add(scorer, model, j)
    if exchanging and log_ratio > -math.inf:
        log_ratio += math.log(count) - _odds_of_active(pairs, leaving, scorer, model)
        # Dividing by m′ ≥ 1 can only lower the ratio, so m′ is counted only if the move may pass.
        if threshold < log_ratio:
            copy_model(before, model)
            _delete_both(pairs, leaving, scorer, model)
            if threshold < log_ratio - math.log(_draw_active_pair(pairs, scorer, model, rng)[1]):
                return
            copy_model(model, before)
    elif threshold < log_ratio:
        return
    while model.size > size:
        undo_append(model, *totals)
