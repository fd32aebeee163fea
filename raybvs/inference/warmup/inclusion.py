"""The inclusion estimates: rough PIPs of all variables, which proposals lean on."""

import numpy as np

from raybvs.inference.chains.sampler import Sampler
from raybvs.inference.warmup.state import Adaptive, StageSummary
from raybvs.models.prior import Prior
from raybvs.system.native.structs import Floats, Ints

# A variable that every chain starts with gains this much in its first estimate. It is well below
# one, because a start is only a guess.
_START_WEIGHT = 0.5

# First estimates fall as 1 / (this offset + the rank by marginal score). Without the offset, the
# best few variables would take much of the prior's expected model size.
_RANK_OFFSET = 10

# Rank adds at most this much to a first estimate, which with the starts' part stays below one.
_LARGEST_BY_RANK = 0.4

# After a stage, the earlier estimates keep this weight. It is low, because early stages favour
# variables that later prove false, but some memory smooths the noise of a single stage.
_OLD_WEIGHT = 0.4

# A variable outside the working set prolongs warm-up if its estimate is above this. At a much lower
# threshold, some variable would turn up by chance in every stage.
_DISCOVERY = 0.2


def first_inclusion(starts: list[Ints], ranked: Ints, prior: Prior) -> Floats:
    """The first estimates, from the chains' starts and the ranking by marginal score."""
    counts = np.bincount(np.concatenate(starts), minlength=prior.p)
    inclusion = counts * (_START_WEIGHT / len(starts))
    by_rank = 1.0 / np.arange(_RANK_OFFSET, _RANK_OFFSET + len(ranked))
    inclusion[ranked] += np.minimum(prior.expected_size * by_rank / by_rank.sum(), _LARGEST_BY_RANK)
    return inclusion.astype(np.float64, copy=False)


def next_inclusion(adaptive: Adaptive, summary: StageSummary, sampler: Sampler) -> Floats:
    """The estimates after a stage: a weighted mean of the earlier ones and what it found."""
    averaged = summary.outside.copy()
    averaged[adaptive.members] = summary.by_chain.mean(axis=0)
    estimate = sampler.inclusion_estimate(averaged, summary.visited)
    return _OLD_WEIGHT * adaptive.inclusion + (1 - _OLD_WEIGHT) * estimate


def found_new_variable(adaptive: Adaptive, summary: StageSummary) -> bool:
    """Whether a likely variable has turned up outside the working set."""
    return not np.isin(np.flatnonzero(summary.outside > _DISCOVERY), adaptive.members).all()
