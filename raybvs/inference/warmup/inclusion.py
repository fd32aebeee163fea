"""The inclusion estimates: rough PIPs of all variables, which proposals lean on."""

import numpy as np

from raybvs.inference.chains.sampler import Sampler
from raybvs.inference.warmup.state import Adaptive, StageSummary
from raybvs.models.prior import Prior
from raybvs.system.native.structs import Floats, Ints

_START_WEIGHT = 0.5  # The first estimate of a variable that every chain starts with.
_RANK_OFFSET = 10  # First estimates fall as 1 / (this + the rank by marginal score).
_LARGEST_BY_RANK = 0.4
_OLD_WEIGHT = 0.4  # Of the estimates before a stage. It is low, as early ones have false leads.
_DISCOVERY = 0.2


def first_inclusion(starts: list[Ints], ranked: Ints, prior: Prior) -> Floats:
    """From the chains' starts, and the variables that explain most alone."""
    counts = np.bincount(np.concatenate(starts), minlength=prior.p)
    inclusion = counts * (_START_WEIGHT / len(starts))
    by_rank = 1.0 / np.arange(_RANK_OFFSET, _RANK_OFFSET + len(ranked))
    inclusion[ranked] += np.minimum(prior.expected_size * by_rank / by_rank.sum(), _LARGEST_BY_RANK)
    return inclusion.astype(np.float64, copy=False)


def next_inclusion(adaptive: Adaptive, summary: StageSummary, sampler: Sampler) -> Floats:
    averaged = summary.outside.copy()
    averaged[adaptive.members] = summary.by_chain.mean(axis=0)
    estimate = sampler.inclusion_estimate(averaged, summary.visited)
    return _OLD_WEIGHT * adaptive.inclusion + (1 - _OLD_WEIGHT) * estimate


def found_new_variable(adaptive: Adaptive, summary: StageSummary) -> bool:
    """Whether a likely variable has turned up outside the working set."""
    return not np.isin(np.flatnonzero(summary.outside > _DISCOVERY), adaptive.members).all()
