"""Swaps between correlated variables.

Single flips pass from one such variable to another very slowly. A swap puts one in the other's
place at once, or else is a split or a merge: see :mod:`raybvs.inference.moves.split_merge`.
"""

import math

import numpy as np
from numpy.random import Generator

from raybvs.inference.moves.pairs import NO_PAIRS, Pairs
from raybvs.inference.moves.partners import Partners, draw_free_partner, return_ratio
from raybvs.inference.moves.pick import below, by_log_weight
from raybvs.inference.moves.split_merge import merge, split
from raybvs.models.scoring import costs
from raybvs.models.scoring.factor import Model, new_model, slot_of
from raybvs.models.scoring.scorer import (
    Scorer,
    inclusion_odds,
    position_of,
    replace,
    replacement_odds,
    swap_ratio,
)
from raybvs.system.native.jit import helper
from raybvs.system.native.logspace import log_sum
from raybvs.system.native.structs import Floats, Struct


class Swaps(Struct):
    """The tables, settings and scratch space of a chain's side moves."""

    partners: Partners
    pairs: Pairs
    count: int  # The number of swaps in an iteration.
    split_share: float  # The share of swaps that are splits or merges.
    gibbs: bool  # Whether a plain swap is a Gibbs draw within the LD cluster.
    may_chain: bool  # Whether half the splits and merges are chained: see `split_merge`.
    log_weights: Floats  # Scratch space for a Gibbs draw.
    before: Model  # The model to return to when a side move is rejected.


def new_swaps(
    partners: Partners,
    cap: int,
    count: int,
    split_share: float,
    rule: str,
    may_chain: bool = False,
    pairs: Pairs | None = None,
) -> Swaps:
    return Swaps(
        partners=partners,
        pairs=pairs or Pairs(listed=NO_PAIRS, likely=NO_PAIRS),
        count=count,
        split_share=split_share,
        gibbs=rule == "gibbs",
        may_chain=may_chain,
        before=new_model(cap),
        log_weights=np.empty(len(partners.starts)),
    )


@helper
def swap_partners(swaps: Swaps, scorer: Scorer, model: Model, rng: Generator) -> None:
    """Try to replace a uniformly chosen active variable. The move is reversible."""
    scorer.work += costs.SWAP_PROPOSAL
    if model.size == 0:
        return
    slot = below(model.size, rng)
    kind = rng.random()
    own = position_of(scorer.working, model.active[slot])
    if own < 0:
        return
    if swaps.gibbs and kind >= swaps.split_share:
        _redraw_in_cluster(swaps, scorer, model, slot, own, rng)
        return
    other = draw_free_partner(swaps.partners, scorer, model, own, rng)
    if other < 0:
        return
    threshold = rng.random() / return_ratio(swaps.partners, own, other)
    j = scorer.working.members[other]
    chained = swaps.may_chain and rng.random() < 0.5
    if kind < 0.5 * swaps.split_share:
        split(swaps.partners, scorer, model, slot, j, chained, threshold, rng)
    elif kind < swaps.split_share:
        merge(swaps.partners, scorer, model, swaps.before, slot, j, chained, threshold, rng)
    elif threshold < math.exp(swap_ratio(scorer, model, slot, j)):
        replace(scorer, model, slot, j)


@helper
def _redraw_in_cluster(
    swaps: Swaps, scorer: Scorer, model: Model, slot: int, own: int, rng: Generator
) -> None:
    """Replace the variable in ``slot`` by a Gibbs draw from itself and its cluster's inactive ones.

    ``own`` is the variable's place in the working set.
    """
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
