"""How well z-scores agree with LD: variant by variant, and as a whole.

Each z is predicted from those of its neighbours, as under z ~ N(0, R̃). The gap has the variance v
that they leave, inflated by the panel's error in proportion to the strongest signal. If the variant
is itself causal, the gap is also v times its effect, so that much is always excused.
"""

from typing import NamedTuple

import numpy as np

from raybvs.data.sumstats.design import SummaryDesign, shrinkage
from raybvs.system.machine.cpus import in_parallel
from raybvs.system.native.structs import Floats, Floats2D, Mask

_BLOCK = 250
_REACH = 100
_LEAST_SHRINKAGE = 0.005
_QUIET_Z = 4.0
_MANY_VARIANTS = 2000
_OUTLYING = 6.0
_OUTLYING_IF_FLIPPED = 4.0
_FLIP_FITS = 3.0

_LEAST_VARIANTS = 30
_JUDGED_BLOCKS = 5
_USUAL_NOISE = 0.6
_MOST_NOISE = 1.25
_MOST_OUTLIERS = 2
_LEAST_SIZE = 25.0


class Agreement(NamedTuple):
    expected: Floats  # Each z, as its neighbours predict it.
    contradicts: Mask
    noise: float = 0.0  # Of the others. It is infinite if there are too many outliers.


def _judge(r: Floats2D, z: Floats, sound: Mask, size: float) -> Agreement:
    """One wrong z spoils its neighbours' too, so the worst is struck out and the rest rejudged."""
    delta = max(shrinkage(size), _LEAST_SHRINKAGE)
    rows = np.flatnonzero(sound)
    covariance = (1 - delta) * r[np.ix_(rows, rows)]
    np.fill_diagonal(covariance, 1.0)
    precision = np.linalg.inv(covariance)
    own = z[rows]
    left = np.ones(len(rows), bool)
    outliers = 0
    expected = np.full(len(z), np.nan)
    expected[~sound] = (1 - delta) * r[np.ix_(~sound, rows)] @ (precision @ own)
    while left.any():
        v = 1 / np.where(left, precision.diagonal(), 1.0)
        gap = (precision @ own) * v * left
        mean = own - gap
        sd = np.sqrt(v * (1 + np.square(own[left]).max() / size))
        expected[rows[left]] = mean[left]
        is_flip = (own * mean < 0) & (np.abs(own + mean) < _FLIP_FITS * sd + np.abs(mean) / 2)
        unexcused = (np.abs(gap) - v * np.maximum(np.abs(own), np.abs(mean))) / sd
        excess = unexcused / np.where(is_flip, _OUTLYING_IF_FLIPPED, _OUTLYING)
        # Of two that contradict only each other, the weaker goes.
        worst = int(np.argmax(np.where(excess > 1, np.abs(gap) / sd - 1e-6 * np.abs(own), -1)))
        if excess[worst] <= 1:
            break
        precision -= np.outer(precision[worst], precision[worst] * v[worst])
        left[worst] = False
        outliers += not is_flip[worst]
    contradicts = np.isin(np.arange(len(z)), rows[~left])
    if left.sum() < _LEAST_VARIANTS:
        return Agreement(expected, contradicts)
    noise = np.minimum(np.square(gap / sd), _OUTLYING_IF_FLIPPED**2)[left].mean()
    return Agreement(expected, contradicts, np.inf if outliers > _MOST_OUTLIERS else float(noise))


def _window(start: int, p: int) -> slice:
    return slice(max(start - _REACH, 0), min(start + _BLOCK + _REACH, p))


def _correlations(design: SummaryDesign, window: slice) -> Floats2D:
    return design.correlations(np.arange(window.start, window.stop))


def effective_size(design: SummaryDesign, sound: Mask, size: float) -> float:
    """The panel's size. If too noisy around a strong signal, it is halved until that is usual."""
    z = design.z
    strength = np.abs(z) * sound
    for index in range(_JUDGED_BLOCKS):
        lead = int(strength.argmax())
        if index and strength[lead] < _QUIET_Z:
            break
        window = _window(max(min(lead - _BLOCK // 2, len(z) - _BLOCK), 0), len(z))
        r = _correlations(design, window)
        strength[window] = 0.0
        limit = _MOST_NOISE
        while size >= 2 * _LEAST_SIZE and _judge(r, z[window], sound[window], size).noise > limit:
            size, limit = size / 2, _USUAL_NOISE
    return size


def check_variants(design: SummaryDesign, sound: Mask, size: float, threads: int) -> Agreement:
    """The variants must be in the order of the genome. Only ``sound`` ones predict others."""
    z, p = design.z, len(design.z)
    expected, contradicts = np.full(p, np.nan), np.zeros(p, bool)
    least = 0.0 if p < _MANY_VARIANTS else min(_QUIET_Z, np.abs(z).max())

    def check(start: int) -> None:
        window = _window(start, p)
        if np.abs(z[window]).max() >= least:
            found = _judge(_correlations(design, window), z[window], sound[window], size)
            block = slice(start - window.start, start - window.start + _BLOCK)
            expected[window][block] = found.expected[block]
            contradicts[window][block] = found.contradicts[block]

    in_parallel(check, range(0, p, _BLOCK), threads)
    return Agreement(expected, contradicts)
