"""Adaptive random neighbourhoods, drawn without touching all p variables.

With π the inclusion estimates, an inactive variable is in the neighbourhood with probability
A = min(1, π / (1 − π)) and an active one with D = min(1, (1 − π) / π). Liang, Livingstone and
Griffin (2022), "Adaptive random neighbourhood informed Markov chain Monte Carlo for
high-dimensional Bayesian variable selection", eq. 4 and 15.
"""

import math

import numpy as np
from numpy.random import Generator

from raybvs.models.scoring import costs
from raybvs.models.scoring.factor import Model, slot_of
from raybvs.models.scoring.scorer import Scorer
from raybvs.system.native.arrays import pad
from raybvs.system.native.jit import helper, inline, int64
from raybvs.system.native.structs import Floats, Int32s, Ints, Struct


class Proposal(Struct):
    """The probabilities with which variables join a neighbourhood."""

    log_odds: Floats  # log(π / (1 − π)), which is log(A / D), for each variable.
    order: Int32s  # The variables, by falling A.
    rate: Floats  # The values of A, in that order.
    most: int  # A neighbourhood practically never has more inactive variables than this.


def build_proposal(inclusion: Floats, floor: float) -> Proposal:
    """Make the proposal from the inclusion estimates.

    They are kept ``floor`` away from 0 and 1, so that every flip stays possible.
    """
    bounded = np.clip(inclusion, floor, 1.0 - floor)
    odds = bounded / (1.0 - bounded)
    raised = bounded > floor  # Most variables are at the floor, and need no sorting.
    listed = np.flatnonzero(raised)
    ranked = listed[np.argsort(-odds[listed], kind="stable")]
    order = np.concatenate([ranked, np.flatnonzero(~raised)]).astype(np.int32)
    rate = np.minimum(odds[order], 1.0)
    most = int(2 * rate.sum()) + 200
    return Proposal(log_odds=pad(np.log(odds)), order=order, rate=rate, most=most)


def new_neighbours(proposal: Proposal, cap: int) -> Ints:
    """Allocate room for one neighbourhood of a model with at most ``cap`` variables."""
    return np.empty(proposal.most + cap, np.int64)


@helper
def draw_neighbourhood(
    proposal: Proposal,
    scorer: Scorer,
    model: Model,
    scales: tuple[float, float],
    out: Ints,
    rng: Generator,
) -> int:
    """List a random neighbourhood in ``out``, active variables first, and return its size.

    The two ``scales`` multiply the probabilities A and D, in that order.
    """
    add_scale, delete_scale = scales
    count = 0
    for slot in range(model.size):
        j = model.active[slot]
        if rng.random() < delete_scale * math.exp(min(-proposal.log_odds[j], 0.0)):
            out[count], count = j, count + 1
    # Skip geometrically at the last rate seen, which bounds all later ones, and thin to the
    # true rate on arrival.
    rate, at = proposal.rate, 0
    while at < len(rate) and count < len(out):
        bound = add_scale * rate[at]
        if bound < 0.25:  # At higher rates, skips are so short that each variable is just tried.
            skip = rng.standard_exponential() / -math.log1p(-bound)
            if skip >= len(rate) - at:
                break
            at += int(skip)
        else:
            bound = 1.0
        if rng.random() * bound < add_scale * rate[at]:
            j = int64(proposal.order[at])
            if slot_of(model, j) < 0:
                out[count], count = j, count + 1
        at += 1
    scorer.work += costs.neighbourhood(count, model.size)
    return count


@inline
def reverse_ratio(proposal: Proposal, model: Model, j: int) -> float:
    """The log probability that ``j`` is a neighbour once flipped, less that before the flip."""
    log_odds = proposal.log_odds[j]
    return log_odds if slot_of(model, j) >= 0 else -log_odds
