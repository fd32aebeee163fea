"""From what warm-up has learnt to what the chains are given for a round."""

import math

import numpy as np

from raybvs.inference.analysis import Analysis
from raybvs.inference.chains.sampler import Guide, Tuning
from raybvs.inference.moves.neighbourhood import build_proposal
from raybvs.inference.moves.pairs import new_pairs
from raybvs.inference.moves.partners import find_partners
from raybvs.inference.warmup import ladder
from raybvs.inference.warmup.state import Adaptive
from raybvs.inference.warmup.working_set import WorkingSets
from raybvs.system.native.arrays import pad
from raybvs.system.native.structs import Ints2D

# Proposals keep each inclusion estimate at least a floor away from 0 and 1. By default the floor is
# about the prior's inclusion probability, but at most this: with few variables, a higher one would
# drown the estimates.
_LARGEST_FLOOR = 0.02

# Where the likelihood discounts LD, this is added to the estimates by which partners are chosen, so
# that swaps also try variables that warm-up found unlikely.
_WEAK_LD_APPEAL = 0.01


def build_tuning(
    analysis: Analysis, adaptive: Adaptive, working_sets: WorkingSets, pairs: Ints2D
) -> Tuning:
    """The next round's tuning. ``pairs`` were found in the data, and join those learnt since."""
    sampler, prior = analysis.sampler, analysis.problem.prior
    working = working_sets.build(adaptive.members, adaptive.bounds)
    exploration = prior.expected_size * analysis.problem.likelihood.exploration
    floor = sampler.pi0 or min(exploration / prior.p, _LARGEST_FLOOR)
    if adaptive.tempered:
        inclusion = ladder.reference_inclusion(adaptive.inclusion, adaptive.members)
        guide = Guide(inclusion, reference=inclusion)
    else:
        guide = sampler.guide(adaptive.inclusion, adaptive.members, floor)
    swap_count = int(np.ceil(sampler.swaps * min(adaptive.inclusion.sum(), prior.cap)))
    appeal = guide.proposal + _WEAK_LD_APPEAL * analysis.problem.likelihood.weak_ld
    odds = None if guide.reference is None else guide.reference / (1 - guide.reference)
    return Tuning(
        regression=working_sets.regression,
        working=working,
        estimates=adaptive.inclusion[adaptive.members],
        proposal=build_proposal(guide.proposal, floor),
        partners=find_partners(working, appeal, wanted=swap_count > 0),
        pairs=new_pairs(pairs, adaptive.pairs, adaptive.inclusion),
        swap_count=swap_count,
        inverse_temperatures=adaptive.inverse_temperatures,
        reference=None if odds is None else pad(np.log(odds)),
        small_odds=math.log(adaptive.small / (1 - adaptive.small)),
        scales=adaptive.scales,
        shared=adaptive.shared,
        stage=0 if adaptive.frozen else adaptive.stage + 1,
    )
