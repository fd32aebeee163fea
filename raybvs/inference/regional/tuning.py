"""Rules that turn rough PIPs into a working set, proposal rates and a verdict on slow variables.

None of them changes the posterior that is sampled, so a poor choice costs only precision.
Throughout, ``inclusion`` holds the rough PIPs, and a *tag* is a variable in such strong LD with a
signal that it could take the signal's place.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from raybvs.data.matrices.matrix import Matrix
from raybvs.inference.regional.layout import RegionLayout
from raybvs.system.native.arrays import largest
from raybvs.system.native.structs import Floats, Floats2D, Ints, Mask

# A signal with log odds above this seldom leaves the model, so its tags can enter only by a swap
# and must share its region. A weaker signal makes way for them by itself.
_STRONG_LOG_ODDS = 2.0
# A tag is compared with the best variable in a window of this many, centred on it. A much wider
# window would compare it with an unrelated signal, and a narrower one would miss its own.
_TAG_WINDOW = 201
# A tag may fall short of the best log odds by this share without penalty, because one state gives
# them only roughly. More slack admits more tags, and makes regions dearer.
_TAG_SLACK = 0.1
# This tag score earns a place in the working set. It is low because a tag that is left out can
# hardly enter the model, while one that is let in costs only an occasional product.
_LEAST_TAG_SCORE = 1e-3

# A variable's partners in LD are sought among this many neighbours on each side, at the cost of one
# exact correlation for each.
_PARTNER_REACH = 50
# A neighbour with this absolute correlation is a partner. It is low because two weak partners may
# together replace a variable. A lower value would lengthen the regions.
_PARTNER_CORRELATION = 0.27

# A cluster's unlikely members may together hold this multiple of the smallest PIP that makes a
# member likely. With more, they are in the model too often to be visited rarely.
_UNLIKELY_TOTAL = 2.0
# That multiple grows by this much for each unit of `noise_floor`, since the error that rare visits
# add matters less when the PIPs are noisy anyway.
_UNLIKELY_TOTAL_PER_NOISE = 20.0

# The noise floor is this multiple of k / n. A larger factor would tolerate slower regions, and a
# smaller one would spend effort on noise that no work within a region can remove.
_NOISE_FACTOR = 30.0
# The noise floor is at least this. Otherwise a small model in a large cohort would make almost
# every member likely, and every region slow.
_LEAST_NOISE = 0.08

# A pass draws this many candidates uniformly for each variable that is expected in the model. More
# would find overlooked signals sooner, at the cost of a product for each.
_UNIFORM_PER_ACTIVE = 0.7
# A pass draws at least this many candidates uniformly, so that a nearly empty model still explores.
_LEAST_UNIFORM = 20.0
# A variable's rate as a candidate grows by this multiple of its rough PIP. An active variable whose
# rate is below its odds is slow to leave, so the multiple allows for a PIP that is underestimated.
_RATE_PER_PIP = 2.5

# A variable's *level* counts the rounds in which it was slow, up to this limit. The extra effort
# that its region asks for grows geometrically with the level.
MOST_LEVEL = 4
# A variance between the chains' PIPs above this is slow however short the round was. It is 0.25
# when half of the chains always hold a variable and the others never do.
_STUCK_VARIANCE = 0.1


class RegionalTuning(NamedTuple):
    """What all the chains share during a round."""

    layout: RegionLayout
    rates: Floats  # Each variable's rate as a candidate, which is 0 in the working set.


def tag_scores(log_odds: Floats) -> Floats:
    """Roughly, each variable's odds against the best near it, if it could carry a strong signal.

    ``log_odds`` are at a state from which that signal has been taken out.
    """
    log_odds = np.maximum(log_odds, -1.0)
    shortfall = log_odds - (1 - _TAG_SLACK) * maximum_filter1d(log_odds, _TAG_WINDOW)
    return np.exp(np.minimum(shortfall, 0.0)) * (log_odds > _STRONG_LOG_ODDS)


def block_in_ld(matrix: Matrix, j: int) -> Ints:
    """All variables from the first partner of ``j`` to its last. A pair of them may replace it."""
    near = np.arange(max(j - _PARTNER_REACH, 0), min(j + _PARTNER_REACH + 1, matrix.p))
    partners = near[np.abs(matrix.correlations(j, near)) >= _PARTNER_CORRELATION]
    return np.arange(partners[0], partners[-1] + 1)


def choose_members(inclusion: Floats, tags: Floats, blocks: list[Ints], least_pip: float) -> Ints:
    """The sorted working set. It always has the variable with the best PIP, so is never empty."""
    chosen = np.flatnonzero((inclusion >= least_pip) | (tags >= _LEAST_TAG_SCORE))
    return np.unique(np.concatenate([chosen, largest(inclusion, 1), *blocks]))


def likely_members(inclusion: Floats, bounds: Ints, least_pip: float, noise: float) -> Mask:
    """Mark the members that earn frequent visits, given their PIPs cluster by cluster.

    If a cluster's other members together have a large PIP, the whole cluster is marked.
    """
    least = least_pip * noise
    unlikely_total = np.add.reduceat(inclusion * (inclusion < least), bounds[:-1])
    is_whole = unlikely_total >= least * (_UNLIKELY_TOTAL + _UNLIKELY_TOTAL_PER_NOISE * noise)
    return (inclusion >= least) | np.repeat(is_whole, np.diff(bounds))


def noise_floor(inclusion: Floats, n: int) -> float:
    """About how much a PIP varies between passes because the effects elsewhere change.

    It grows as k / n. Slowness that adds less variance than this is not worth mending.
    """
    return float(np.clip(_NOISE_FACTOR * inclusion.sum() / n, _LEAST_NOISE, 1.0))


def candidate_rates(inclusion: Floats, members: Ints) -> Floats:
    """The Poisson rate, in each pass, at which each variable outside the regions is proposed."""
    uniform = max(_UNIFORM_PER_ACTIVE * inclusion.sum(), _LEAST_UNIFORM) / len(inclusion)
    rates = np.minimum(_RATE_PER_PIP * inclusion + uniform, 1.0)
    rates[members] = 0.0
    return rates


def slow_members(by_chain: Floats2D, passes: int, noise: float) -> Mask:
    """Mark the members on which the chains disagree by more than the noise explains.

    ``by_chain`` has each chain's PIPs of the members, averaged over a round of some ``passes``.
    """
    return by_chain.var(axis=0) > min(noise / passes, _STUCK_VARIANCE)
