"""Swaps between correlated variables, which single flips cross between very slowly."""

import math

import numpy as np
from numpy.random import Generator

from raybvs.model.factor import Model, slot_of
from raybvs.model.posterior import (
    Posterior,
    add,
    delete,
    inclusion_odds,
    position_of,
    replacement_odds,
)
from raybvs.model.working import WorkingSet
from raybvs.native.jit import helper, kernel
from raybvs.native.structs import Floats, Floats2D, Int32s, Ints, Struct
from raybvs.samplers.pick import below, bisect, by_log_weight, log_sum

_LEAST_R2 = 0.1


class Partners(Struct):
    """For each member of the working set, the members correlated with it, in sparse rows.

    Partner b of a has the weight r²(a, b) × ``appeal[b]``.
    """

    starts: Ints
    partner: Int32s
    cumulative: Floats
    appeal: Floats


class Swaps(Struct):
    partners: Partners
    count: int
    gibbs: bool
    log_weights: Floats


@kernel
def _list_partners(gram: Floats2D, inverse_norm: Floats, partners: Partners) -> None:
    """Count the partners, and list them too if there is room."""
    count = 0
    for a in range(len(gram)):
        total, row = 0.0, gram[a]
        for b in range(len(gram)):
            r2 = row[b] * row[b] * (inverse_norm[a] * inverse_norm[b])
            if r2 >= _LEAST_R2 and a != b:
                if count < len(partners.partner):
                    total += r2 * partners.appeal[b]
                    partners.partner[count], partners.cumulative[count] = b, total
                count += 1
        partners.starts[a + 1] = count


def find_partners(working: WorkingSet, inclusion: Floats, wanted: bool) -> Partners:
    partners = Partners(
        starts=np.zeros(len(working.members) + 1, np.int64),
        partner=np.zeros(0, np.int32),
        cumulative=np.zeros(0),
        appeal=(inclusion[working.members] + 1e-4) ** 0.75,
    )
    if wanted:
        inverse_norm = 1.0 / working.gram.diagonal()
        _list_partners(working.gram, inverse_norm, partners)
        partners.partner = np.empty(partners.starts[-1], np.int32)
        partners.cumulative = np.empty(partners.starts[-1])
        _list_partners(working.gram, inverse_norm, partners)
    return partners


def new_swaps(partners: Partners, count: int, rule: str) -> Swaps:
    log_weights = np.empty(len(partners.starts))
    return Swaps(partners=partners, count=count, gibbs=rule == "gibbs", log_weights=log_weights)


@helper
def swap_partners(swaps: Swaps, posterior: Posterior, model: Model, rng: Generator) -> None:
    """Try to replace a uniformly chosen active variable. The move is reversible."""
    posterior.work += 40.0
    if model.size == 0:
        return
    slot = below(model.size, rng)
    own = position_of(posterior.working, model.active[slot])
    if own >= 0:
        if swaps.gibbs:
            j = _redraw_in_cluster(swaps, posterior, model, slot, own, rng)
        else:
            j = _propose_partner(swaps.partners, posterior, model, slot, own, rng)
        if j >= 0:
            delete(posterior, model, slot)
            add(posterior, model, j)


@helper
def _propose_partner(
    partners: Partners, posterior: Posterior, model: Model, slot: int, own: int, rng: Generator
) -> int:
    start, stop = partners.starts[own], partners.starts[own + 1]
    if start == stop:
        return -1
    total = partners.cumulative[stop - 1]
    other = np.int64(
        partners.partner[bisect(partners.cumulative, start, stop, total * rng.random())]
    )
    j = posterior.working.members[other]
    if slot_of(model, j) >= 0:
        return -1
    forward = partners.appeal[other] / total
    backward = partners.appeal[own] / partners.cumulative[partners.starts[other + 1] - 1]
    change = replacement_odds(posterior, model, slot, j) - inclusion_odds(posterior, model, slot)
    return j if rng.random() * forward < math.exp(change) * backward else -1


@helper
def _redraw_in_cluster(
    swaps: Swaps, posterior: Posterior, model: Model, slot: int, own: int, rng: Generator
) -> int:
    working, log_weights = posterior.working, swaps.log_weights
    start = working.bounds[working.cluster[own]]
    count = working.bounds[working.cluster[own] + 1] - start
    for index in range(count):
        j = working.members[start + index]
        free = slot_of(model, j) < 0
        log_weights[index] = replacement_odds(posterior, model, slot, j) if free else -math.inf
    log_weights[own - start] = inclusion_odds(posterior, model, slot)
    chosen = start + by_log_weight(log_weights, count, log_sum(log_weights, count), rng)
    return -1 if chosen == own else working.members[chosen]
