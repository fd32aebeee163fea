"""Swaps between correlated variables, which single flips cross between very slowly.

One variable may replace another. It may also split into two, or two merge into one, since a
signal is often tagged about as well by one variant as by a pair of its neighbours.
"""

import math

import numpy as np
from numpy.random import Generator

from raybvs.moves.pick import below, bisect, by_log_weight, log_sum
from raybvs.native.jit import helper, inline, int64, kernel
from raybvs.native.structs import Floats, Floats2D, Int32s, Ints, Struct
from raybvs.scoring import costs
from raybvs.scoring.factor import Model, copy_model, new_model, slot_of, undo_append
from raybvs.scoring.scorer import (
    Scorer,
    add,
    addition_odds,
    delete,
    inclusion_odds,
    position_of,
    replace,
    replacement_odds,
    swap_ratio,
)
from raybvs.scoring.working import WorkingSet

_LEAST_R2 = 0.1


class Partners(Struct):
    """For each member of the working set, the members correlated with it, in sparse rows.

    Partner b of a has the weight r²(a, b) × ``appeal[b]``.
    """

    starts: Ints
    partner: Int32s
    cumulative: Floats
    appeal: Floats
    inverse_norm: Floats


class Swaps(Struct):
    partners: Partners
    count: int
    split_share: float
    gibbs: bool
    log_weights: Floats
    before: Model  # To return to when a side move is rejected.


@inline
def _weight(partners: Partners, gram: Floats2D, a: int, b: int) -> float:
    r2 = gram[a, b] * gram[a, b] * (partners.inverse_norm[a] * partners.inverse_norm[b])
    return r2 * partners.appeal[b] if r2 >= _LEAST_R2 and a != b else 0.0


@kernel
def _list_partners(gram: Floats2D, partners: Partners) -> None:
    """Count the partners, and list them too if there is room."""
    count = 0
    for a in range(len(gram)):
        total = 0.0
        for b in range(len(gram)):
            weight = _weight(partners, gram, a, b)
            if weight > 0.0:
                if count < len(partners.partner):
                    total += weight
                    partners.partner[count], partners.cumulative[count] = b, total
                count += 1
        partners.starts[a + 1] = count


def find_partners(working: WorkingSet, inclusion: Floats, wanted: bool) -> Partners:
    partners = Partners(
        starts=np.zeros(len(working.members) + 1, np.int64),
        partner=np.zeros(0, np.int32),
        cumulative=np.zeros(0),
        appeal=np.sqrt(inclusion[working.members] + 1e-4),
        inverse_norm=1.0 / working.gram.diagonal(),
    )
    if wanted:
        _list_partners(working.gram, partners)
        partners.partner = np.empty(partners.starts[-1], np.int32)
        partners.cumulative = np.empty(partners.starts[-1])
        _list_partners(working.gram, partners)
    return partners


def new_swaps(partners: Partners, cap: int, count: int, split_share: float, rule: str) -> Swaps:
    return Swaps(
        partners=partners,
        count=count,
        split_share=split_share,
        gibbs=rule == "gibbs",
        before=new_model(cap),
        log_weights=np.empty(len(partners.starts)),
    )


@helper
def swap_partners(swaps: Swaps, scorer: Scorer, model: Model, rng: Generator) -> None:
    """Try to replace a uniformly chosen active variable. The move is reversible."""
    scorer.work += costs.SWAP_PROPOSAL
    if model.size == 0:
        return
    slot, partners, kind = below(model.size, rng), swaps.partners, rng.random()
    own = position_of(scorer.working, model.active[slot])
    if own < 0:
        return
    if swaps.gibbs and kind >= swaps.split_share:
        _redraw_in_cluster(swaps, scorer, model, slot, own, rng)
        return
    other = _free_partner(partners, scorer, model, own, rng)
    if other < 0:
        return
    # r² cancels between the chances of proposing each from the other.
    forward = partners.appeal[other] / _total(partners, own)
    threshold = rng.random() * forward * _total(partners, other) / partners.appeal[own]
    j = scorer.working.members[other]
    if kind < 0.5 * swaps.split_share:
        _split(partners, scorer, model, slot, j, threshold, rng)
    elif kind < swaps.split_share:
        _merge(swaps, scorer, model, slot, j, threshold, rng)
    elif threshold < math.exp(swap_ratio(scorer, model, slot, j)):
        replace(scorer, model, slot, j)


@inline
def _total(partners: Partners, a: int) -> float:
    return partners.cumulative[partners.starts[a + 1] - 1]


@helper
def _free_partner(partners: Partners, scorer: Scorer, model: Model, a: int, rng: Generator) -> int:
    """Draw a partner by weight. Returns −1 if there is none, or if it is active."""
    start, stop = partners.starts[a], partners.starts[a + 1]
    if start == stop:
        return -1
    at = bisect(partners.cumulative, start, stop, _total(partners, a) * rng.random())
    b = int64(partners.partner[at])
    return b if slot_of(model, scorer.working.members[b]) < 0 else -1


@inline
def _weight_of_slot(partners: Partners, scorer: Scorer, model: Model, a: int, slot: int) -> float:
    b = position_of(scorer.working, model.active[slot])
    return _weight(partners, scorer.working.gram, a, b) if b >= 0 else 0.0


@helper
def _split(
    partners: Partners,
    scorer: Scorer,
    model: Model,
    slot: int,
    j: int,
    threshold: float,
    rng: Generator,
) -> None:
    """Replace the variable in ``slot`` by its partner ``j`` and by a second partner."""
    working, size = scorer.working, model.size
    own = position_of(working, model.active[slot])
    second = _free_partner(partners, scorer, model, own, rng)
    if second < 0 or working.members[second] == j:
        return
    log_ratio = addition_odds(scorer, model, j)
    if log_ratio == -math.inf:
        return
    choices = 1
    for other in range(size):
        choices += _weight_of_slot(partners, scorer, model, own, other) > 0.0
    forward = _weight(partners, working.gram, own, second) / _total(partners, own) / size
    fit, log_det = model.fit, model.log_det
    add(scorer, model, j)
    log_ratio += swap_ratio(scorer, model, slot, working.members[second])
    if threshold * forward < math.exp(log_ratio) / ((size + 1) * choices):
        replace(scorer, model, slot, working.members[second])
    else:
        undo_append(model, fit, log_det)


@helper
def _merge(
    swaps: Swaps,
    scorer: Scorer,
    model: Model,
    slot: int,
    j: int,
    threshold: float,
    rng: Generator,
) -> None:
    """The reverse of a split: ``j`` replaces the variable in ``slot`` and another partner."""
    partners, before = swaps.partners, swaps.before
    merged, first, size = position_of(scorer.working, j), model.active[slot], model.size
    choices, second = 0, -1
    for other in range(size):
        if other != slot and _weight_of_slot(partners, scorer, model, merged, other) > 0.0:
            choices += 1
            second = other if below(choices, rng) == 0 else second
    scorer.work += costs.MERGE_CHOICE * size
    log_ratio = swap_ratio(scorer, model, second, j) if choices else -math.inf
    if log_ratio == -math.inf:
        return
    backward = _weight_of_slot(partners, scorer, model, merged, second) / _total(partners, merged)
    copy_model(before, model)
    replace(scorer, model, second, j)
    log_ratio -= inclusion_odds(scorer, model, slot_of(model, first))
    if threshold / (size * choices) < math.exp(log_ratio) * backward / (size - 1):
        delete(scorer, model, slot_of(model, first))
    else:
        copy_model(model, before)


@helper
def _redraw_in_cluster(
    swaps: Swaps, scorer: Scorer, model: Model, slot: int, own: int, rng: Generator
) -> None:
    working, log_weights = scorer.working, swaps.log_weights
    start = working.bounds[working.cluster[own]]
    count = working.bounds[working.cluster[own] + 1] - start
    for index in range(count):
        j = working.members[start + index]
        free = slot_of(model, j) < 0
        log_weights[index] = replacement_odds(scorer, model, slot, j) if free else -math.inf
    log_weights[own - start] = inclusion_odds(scorer, model, slot)
    chosen = start + by_log_weight(log_weights, count, log_sum(log_weights, count), rng)
    if chosen != own:
        replace(scorer, model, slot, working.members[chosen])
