"""Add or delete two variables at once.

Two variants in tight LD, with opposite effects, fit the few individuals in whom they differ.
Neither explains anything alone, so single flips seldom find such a pair, and once they have,
seldom leave it. The strongest pairs are listed before a run, and a move chooses one uniformly:

    flip      add both if both are out, or delete both if both are in. This is symmetric.
    exchange  if both are out, put them in place of one of the m listed pairs that are in. With m′
              such pairs afterwards, the ratio of the proposals is m / m′.

Exchanges serve where several pairs fit the same individuals, and so exclude each other.
"""

import math

import numpy as np
from numpy.random import Generator

from raybvs.likelihoods.problem import Problem
from raybvs.moves.pick import below
from raybvs.native.arrays import largest
from raybvs.native.jit import helper, inline, kernel
from raybvs.native.structs import Floats, Ints, Ints2D, Struct
from raybvs.scoring import costs
from raybvs.scoring.factor import Model, copy_model, slot_of
from raybvs.scoring.gram import Gram, Regression, entry, fill_row, new_gram
from raybvs.scoring.scorer import Scorer, flip, flip_ratio


class Pairs(Struct):
    """Each has a row for a pair. The ``likely`` ones, by warm-up's estimates, are tried more."""

    listed: Ints2D
    likely: Ints2D


NO_PAIRS = np.zeros((0, 2), np.int64)

_MOST_PAIRS = 128
_NEIGHBOURS, _SEARCH_WORK = 64, 1e8  # Later variables to try with each, if the work allows.
_LIKELY = 0.01
_LEAST_R2 = 0.5
_LEAST_SYNERGY = 6.0  # The χ² that two variables explain together, beyond what each does alone.


@kernel
def _best_mates(
    gram: Gram, plain: Gram, lengths: Floats, ridge: float, row: Floats, mate: Ints, synergy: Floats
) -> None:
    """``plain`` ignores the covariates, and so is quick. ``lengths`` is its diagonal."""
    norm, cross = gram.regression.norm, gram.regression.cross
    for a in range(len(mate) - 1):
        later = row[: min(len(row), len(mate) - a - 1)]
        fill_row(plain, a, a + 1, later)
        for at in range(len(later)):
            b = a + 1 + at
            if later[at] * later[at] < _LEAST_R2 * lengths[a] * lengths[b]:
                continue
            shared, own, other = entry(gram, a, b), norm[a] + ridge, norm[b] + ridge
            left_norm, left_cross = (
                other - shared * shared / own,
                cross[b] - shared * cross[a] / own,
            )
            gain = left_cross**2 / max(left_norm, 1e-6 * other) - cross[b] ** 2 / other
            if gain > synergy[a]:
                mate[a], synergy[a] = b, gain


def find_pairs(problem: Problem, regression: Regression) -> Ints2D:
    """A row for each. None is sought where Gram entries are approximate or depend on h."""
    prior, p = problem.prior, problem.p
    if not problem.likelihood.linear or regression.has_background or prior.panel_size:
        return NO_PAIRS
    plain = new_gram(problem.source, regression.changed(loadings=regression.loadings[:, :0].copy()))
    if not (reach := min(int(_SEARCH_WORK / (p * plain.cost)), _NEIGHBOURS)):
        return NO_PAIRS
    lengths = regression.norm[:p] + np.einsum("jc,jc->j", *[regression.loadings[:p]] * 2)
    mate, synergy, ridge = np.zeros(p, np.int64), np.zeros(p), 0.0 if prior.zellner else 1 / prior.g
    gram = new_gram(problem.source, regression)
    _best_mates(gram, plain, lengths, ridge, np.empty(reach), mate, synergy)
    variance = 1.0 if prior.variance_known else prior.total / (2 * prior.exponent)
    first = largest(synergy, min(int((synergy > _LEAST_SYNERGY * variance).sum()), _MOST_PAIRS))
    return np.column_stack([first, mate[first]])


def new_pairs(listed: Ints2D, inclusion: Floats) -> Pairs:
    return Pairs(listed=listed, likely=listed[inclusion[listed].min(axis=1) >= _LIKELY])


@inline
def _members_in(pairs: Ints2D, index: int, model: Model) -> int:
    return (slot_of(model, pairs[index, 0]) >= 0) + (slot_of(model, pairs[index, 1]) >= 0)


@helper
def _any_active(pairs: Ints2D, model: Model, rng: Generator) -> tuple[int, int]:
    """A uniform one of the pairs that are in the model, and their number."""
    chosen, count = -1, 0
    for index in range(len(pairs)):
        if _members_in(pairs, index, model) == 2:
            count += 1
            chosen = index if below(count, rng) == 0 else chosen
    return chosen, count


@helper
def _flip_both(pairs: Ints2D, index: int, scorer: Scorer, model: Model) -> float:
    """The log posterior ratio. If that is −∞, the model must be put back."""
    total = 0.0
    for j in pairs[index]:
        total += flip_ratio(scorer, model, j)
        if total == -math.inf:
            break
        flip(scorer, model, j)
    return total


@helper
def move_pair(pairs: Ints2D, scorer: Scorer, model: Model, before: Model, rng: Generator) -> None:
    chosen, leaving, count = below(len(pairs), rng), -1, 0
    inside = _members_in(pairs, chosen, model)
    if inside == 1:
        return
    if rng.random() < 0.5:
        leaving, count = _any_active(pairs, model, rng)
        scorer.work += costs.PAIR_CHOICE * len(pairs)
        if inside or not count:
            return
    copy_model(before, model)
    log_ratio = _flip_both(pairs, leaving, scorer, model) if count else 0.0
    log_ratio += _flip_both(pairs, chosen, scorer, model)
    if count and log_ratio > -math.inf:
        log_ratio += math.log(count / _any_active(pairs, model, rng)[1])
    if not -rng.standard_exponential() < log_ratio:
        copy_model(model, before)
