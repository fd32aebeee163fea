"""How well z-scores agree with LD: variant by variant, and as a whole.

Each z is predicted from those of its neighbours, as under z ~ N(0, R̃), where R̃ is the shrunken
LD. The residual has the conditional variance v, which is inflated for the panel's error in
proportion to the strongest signal. A causal variant also has a residual of v times its effect, so
that much is always excused.

The *noise* is the mean square of the standardised residuals, once outliers have been removed.
"""

from typing import NamedTuple

import numpy as np

from raybvs.data.sumstats.design import SummaryDesign, shrinkage
from raybvs.system.machine.cpus import in_parallel
from raybvs.system.native.structs import Floats, Floats2D, Mask

# Variants are judged in blocks of this many. Each block costs the inverse of a matrix, so the time
# for each variant grows quickly with the size.
_BLOCK = 250
# A block's window adds so many neighbours on either side, to predict the variants at its ends.
_REACH = 100
# Even a huge panel is shrunk this much, so that variants in perfect LD leave an invertible matrix.
_LEAST_SHRINKAGE = 0.005
# A window with no |z| this large has no signal worth protecting, and may be skipped to save time.
_QUIET_Z = 4.0
# Quiet windows are skipped only from so many variants up. With fewer, checking them all is cheap.
_MANY_VARIANTS = 2000
# A z is an outlier if it is so many SDs from its prediction. A lower limit catches more errors, but
# also removes more sound variants.
_OUTLYING = 6.0
# This lower limit applies if the z looks flipped, since swapped alleles would then explain it.
_OUTLYING_IF_FLIPPED = 4.0
# A z looks flipped if its negative is within so many SDs, plus half the prediction, of the
# prediction.
_FLIP_FITS = 3.0

# The noise is estimated only from so many variants or more, as a mean of fewer is unreliable.
_LEAST_VARIANTS = 30
# The panel is judged around at most so many of the strongest signals, which bounds the cost.
_JUDGED_BLOCKS = 5
# A panel that matches the study gives about this much noise.
_USUAL_NOISE = 0.6
# Noise above this lowers the panel's effective size. A limit near the usual noise would lower it
# for matching panels too, and lose power.
_MOST_NOISE = 1.25
# With more outliers than this in a window, not counting flips, the panel itself is blamed.
_MOST_OUTLIERS = 2
# The effective size is never halved to less than this, at which δ is already 0.8.
_LEAST_SIZE = 25.0


class Agreement(NamedTuple):
    """How well some z-scores agree with their LD."""

    expected: Floats  # Each z, as its neighbours predict it.
    contradicts: Mask  # The outliers, whose z is too far from its prediction.
    noise: float = 0.0  # The noise is infinite if there are too many outliers.


def _judge(r: Floats2D, z: Floats, sound: Mask, size: float) -> Agreement:
    """Find the outliers in one window, given its correlations ``r`` and the panel's size.

    Only ``sound`` variants predict others. One wrong z spoils the predictions of its neighbours, so
    the worst outlier is removed and the rest are judged again, until none remains.
    """
    delta = max(shrinkage(size), _LEAST_SHRINKAGE)
    rows = np.flatnonzero(sound)
    covariance = (1 - delta) * r[np.ix_(rows, rows)]
    np.fill_diagonal(covariance, 1.0)
    precision = np.linalg.inv(covariance)
    observed = z[rows]
    inliers = np.ones(len(rows), bool)
    outliers = 0
    expected = np.full(len(z), np.nan)
    expected[~sound] = (1 - delta) * r[np.ix_(~sound, rows)] @ (precision @ observed)
    while inliers.any():
        v = 1 / np.where(inliers, precision.diagonal(), 1.0)
        residual = (precision @ observed) * v * inliers
        mean = observed - residual
        sd = np.sqrt(v * (1 + np.square(observed[inliers]).max() / size))
        expected[rows[inliers]] = mean[inliers]
        fits_negated = np.abs(observed + mean) < _FLIP_FITS * sd + np.abs(mean) / 2
        is_flip = (observed * mean < 0) & fits_negated
        unexcused = (np.abs(residual) - v * np.maximum(np.abs(observed), np.abs(mean))) / sd
        excess = unexcused / np.where(is_flip, _OUTLYING_IF_FLIPPED, _OUTLYING)
        # If two variants contradict only each other, the one with the smaller |z| is removed.
        badness = np.abs(residual) / sd - 1e-6 * np.abs(observed)
        worst = int(np.argmax(np.where(excess > 1, badness, -1)))
        if excess[worst] <= 1:
            break
        precision -= np.outer(precision[worst], precision[worst] * v[worst])
        inliers[worst] = False
        outliers += not is_flip[worst]
    contradicts = np.isin(np.arange(len(z)), rows[~inliers])
    if inliers.sum() < _LEAST_VARIANTS:
        return Agreement(expected, contradicts)
    noise = np.minimum(np.square(residual / sd), _OUTLYING_IF_FLIPPED**2)[inliers].mean()
    return Agreement(expected, contradicts, np.inf if outliers > _MOST_OUTLIERS else float(noise))


def _window(start: int, p: int) -> slice:
    """The block that begins at ``start``, with its neighbours on both sides."""
    return slice(max(start - _REACH, 0), min(start + _BLOCK + _REACH, p))


def _correlations(design: SummaryDesign, window: slice) -> Floats2D:
    return design.correlations(np.arange(window.start, window.stop))


def effective_size(design: SummaryDesign, sound: Mask, size: float) -> float:
    """The size of panel that would explain the noise around the strongest signals.

    It starts at ``size``. If a window is too noisy, it is halved until the noise there is usual.
    """
    z = design.z
    strength = np.abs(z) * sound
    for index in range(_JUDGED_BLOCKS):
        strongest = int(strength.argmax())
        if index and strength[strongest] < _QUIET_Z:
            break
        window = _window(max(min(strongest - _BLOCK // 2, len(z) - _BLOCK), 0), len(z))
        r = _correlations(design, window)
        strength[window] = 0.0
        limit = _MOST_NOISE
        while size >= 2 * _LEAST_SIZE and _judge(r, z[window], sound[window], size).noise > limit:
            size, limit = size / 2, _USUAL_NOISE
    return size


def check_variants(design: SummaryDesign, sound: Mask, size: float, threads: int) -> Agreement:
    """Predict each z from its neighbours, and mark those that contradict them.

    The variants must be in the order of the genome. Only ``sound`` ones predict others.
    """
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
