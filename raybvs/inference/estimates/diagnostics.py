"""Rank-normalised split R-hat and bulk effective sample size.

Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), "Rank-normalization, folding, and
localization: an improved R-hat for assessing convergence of MCMC". Arrays are chains by draws.
"""

from statistics import NormalDist

import numpy as np

from raybvs.system.native.structs import Floats2D, Ints2D


def resample(weights: Floats2D) -> Ints2D:
    """For each chain, equally weighted draws in their original order.

    Systematic resampling repeats heavy draws in place, so unequal weights show up as
    autocorrelation, and equal weights change nothing.
    """
    count = weights.shape[1]
    if not count:
        return np.zeros(weights.shape, int)
    cumulative = np.cumsum(weights + 1e-300, axis=1)
    grid = (np.arange(count) + 0.5) / count
    return np.array([row.searchsorted(grid * row[-1]) for row in cumulative])


def _split(values: Floats2D) -> Floats2D:
    """Make each half of a chain a chain of its own, so that drift shows as disagreement."""
    half = values.shape[1] // 2
    return np.vstack([values[:, :half], values[:, -half:]])


def _is_binary(values: Floats2D) -> bool:
    """Whether all values are 0 or 1. Ranking such values changes neither diagnostic."""
    return bool(((values == 0) | (values == 1)).all())


def _normal_scores(values: Floats2D) -> Floats2D:
    """Replace each value by the normal quantile of its rank. Ties share their mean rank."""
    if _is_binary(values):
        return values.astype(float)
    _, inverse, counts = np.unique(values, return_inverse=True, return_counts=True)
    mean_rank = np.cumsum(counts) - (counts - 1) / 2
    quantiles = ((mean_rank - 3 / 8) / (values.size + 1 / 4)).tolist()
    return np.array(list(map(NormalDist().inv_cdf, quantiles)))[inverse].reshape(values.shape)


def _plain_rhat(values: Floats2D) -> float:
    """R-hat without splitting or ranks. It is infinite for constant chains that differ."""
    count = values.shape[1]
    within = values.var(axis=1, ddof=1).mean()
    between = values.mean(axis=1).var(ddof=1)
    if within < 1e-20:
        return 1.0 if between < 1e-20 else np.inf
    return float(np.sqrt(between / within + (count - 1) / count))


def rhat(values: Floats2D) -> float:
    """The larger of R-hat for the values and for their distances from the median."""
    halves = _split(values)
    if _is_binary(halves) and 2 * halves.sum() != halves.size:
        return _plain_rhat(halves)
    folded = np.abs(halves - np.median(halves))
    return max(_plain_rhat(_normal_scores(halves)), _plain_rhat(_normal_scores(folded)))


def effective_size(values: Floats2D) -> float:
    """The bulk effective sample size of all the chains together."""
    scores = _normal_scores(_split(values))
    count = scores.shape[1]
    if np.ptp(scores) == 0:
        return float(scores.size)
    spectrum = np.fft.rfft(scores - scores.mean(axis=1, keepdims=True), 2 * count)
    covariance = np.fft.irfft(np.abs(spectrum) ** 2)[:, :count].mean(axis=0) / count
    within = covariance[0] * count / (count - 1)
    correlation = 1 - (within - covariance) / (covariance[0] + scores.mean(axis=1).var(ddof=1))
    correlation[0] = 1.0
    # Geyer's initial monotone sequence, over sums of neighbouring lags.
    pairs = correlation[: (count - 1) // 2 * 2].reshape(-1, 2).sum(axis=1)
    stop = int(np.argmax(pairs <= 0)) if (pairs <= 0).any() else max(len(pairs) - 1, 0)
    time = 2 * np.minimum.accumulate(pairs[:stop]).sum() - 1 + max(correlation[2 * stop], 0.0)
    return float(scores.size / max(time, 1 / np.log10(scores.size)))
