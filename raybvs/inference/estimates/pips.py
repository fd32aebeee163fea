"""Turn the tally into PIPs and effects, with Monte Carlo errors."""

from typing import NamedTuple

import numpy as np

from raybvs.inference.rounds.state import DriverState, Tally
from raybvs.system.native.structs import Floats, Floats2D, Ints

# Errors are widened for a skew of at most this, which adds about a third. Allowing for more
# lengthens runs and covers no more PIPs.
_LARGEST_SKEW = 0.3


class Estimates(NamedTuple):
    """Each analysed variable's PIP with its Monte Carlo error, and its effect's mean and SD."""

    pip: Floats
    pip_mcse: Floats
    beta: Floats
    beta_sd: Floats


def _residuals(sums: Floats2D, mass: Floats) -> Floats2D:
    """What each row contributes to the error of Σ sums / Σ mass."""
    total = max(mass.sum(), 1e-300)
    return sums / total - np.outer(mass / total, sums.sum(axis=0) / total)


def _ratio_variance(sums: Floats2D, mass: Floats) -> Floats:
    """The variance of Σ sums / Σ mass if the rows are independent; NaN if there is only one."""
    if (count := np.count_nonzero(mass)) < 2:
        return np.full(sums.shape[1], np.nan)
    return np.square(_residuals(sums, mass)).sum(axis=0) * count / (count - 1)


def _allowance_for_skew(sums: Floats2D, mass: Floats) -> Floats:
    """What a variance is multiplied by, so that two errors reach as far as the score interval.

    A PIP that rests on a few excursions is too low exactly when its variance is too low. To first
    order the variance grows with the mean at the rate κ₃ / κ₂, which gives Wilson's interval.
    """
    residuals = _residuals(sums, mass)
    squares = np.square(residuals)
    skew = np.abs((squares * residuals).sum(axis=0)) / (squares.sum(axis=0) ** 1.5 + 1e-300)
    skew = np.minimum(skew, _LARGEST_SKEW)
    return np.square(skew + np.sqrt(1 + skew**2))


def _one_draw(tally: Tally) -> float:
    """The share of an average that a typical stored draw has."""
    return float(tally.draw_square_mass / max(tally.draw_mass.sum(), 1e-150) ** 2)


def _member_variance(tally: Tally) -> Floats:
    """The Monte Carlo variance of each PIP in the working set.

    It is the largest estimate from batches of every length up to whole chains. Short batches give a
    steady one, long ones see slow drift, and chains also see modes that they never leave.
    """
    members = tally.inclusion.shape[2]
    sums, mass = tally.inclusion.reshape(-1, members), tally.mass.ravel()
    variance = _ratio_variance(sums, mass)
    allowance = _allowance_for_skew(sums, mass)
    while len(mass) > len(tally.mass):
        sums, mass = sums[0::2] + sums[1::2], mass[0::2] + mass[1::2]
        variance = np.fmax(variance, _ratio_variance(sums, mass))
    # Conditional probabilities can look steady only because some rare model was never reached.
    pip = sums.sum(axis=0) / max(mass.sum(), 1e-300)
    unseen = np.minimum(tally.unseen_member_share * np.abs(pip * (1 - pip)), _one_draw(tally))
    return variance * allowance + unseen**2


def _counted_variance(tally: Tally) -> Floats:
    """The variance of each counted share, which is at least that of independent draws."""
    sums, mass = tally.counted_inclusion, tally.draw_mass
    total = max(mass.sum(), 1e-150)
    share = sums.sum(axis=0) / total
    independent = share * (1 - share) * tally.draw_square_mass / total**2
    return np.fmax(_ratio_variance(sums, mass), independent) * _allowance_for_skew(sums, mass)


def largest_error(tally: Tally) -> float:
    """The largest Monte Carlo error, leaving out that of the surveys, which needs O(p) work."""
    variances = np.concatenate([_member_variance(tally), _counted_variance(tally)])
    return float(np.sqrt(variances.max()))


def errors(tally: Tally, members: Ints, p: int) -> Floats:
    """The Monte Carlo error of every PIP."""
    variance = np.zeros(p)
    if tally.survey_mass > 0:
        # With too small an effective number of surveys, the estimate is taken as its own error.
        surveys = tally.survey_mass**2 / tally.survey_square_mass
        np.square(tally.surveyed[0] / tally.survey_mass, out=variance)
        if surveys > 1.5:
            np.subtract(tally.surveyed[1] / tally.survey_mass, variance, out=variance)
            np.maximum(variance / (surveys - 1), 0.0, out=variance)
        # A count of zero has no variance, though it might as well have been one.
        most = tally.unseen_share * tally.surveyed[0] / tally.survey_mass
        variance += np.minimum(most, _one_draw(tally)) ** 2
    variance[tally.counted] += _counted_variance(tally)
    variance[members] = _member_variance(tally)
    return np.sqrt(variance, out=variance)


def estimate(tally: Tally, members: Ints, p: int) -> Estimates:
    """The PIPs and effects of all p variables.

    Members of the working set have sums of their own. For any other variable, the part that was
    surveyed is added to the part that was counted.
    """
    error = errors(tally, members, p)
    pip, mean, square = (
        tally.surveyed[row] / tally.survey_mass if tally.survey_mass > 0 else np.zeros(p)
        for row in (0, 2, 3)
    )
    draw_mass = max(tally.draw_mass.sum(), 1e-300)
    pip[tally.counted] += tally.counted_inclusion.sum(axis=0) / draw_mass
    mean[tally.counted] += tally.counted_effects[0] / draw_mass
    square[tally.counted] += tally.counted_effects[1] / draw_mass
    mass = max(tally.mass.sum(), 1e-300)
    pip[members] = tally.inclusion.sum(axis=(0, 1)) / mass
    mean[members], square[members] = tally.effects / mass
    return from_moments(pip, error, mean, square)


def from_moments(pip: Floats, error: Floats, mean: Floats, square: Floats) -> Estimates:
    """Estimates from the effects' first two moments. Overwrites ``pip`` and ``square``."""
    square -= mean**2
    sd = np.sqrt(np.maximum(square, 0.0, out=square), out=square)
    return Estimates(np.clip(pip, 0, 1, out=pip), error, mean, sd)


def estimates_of(state: DriverState, p: int) -> Estimates:
    """The estimates in a state. During warm-up there are only rough PIPs."""
    if state.tally is None:
        return Estimates(np.minimum(state.adaptive.inclusion, 1.0), *np.full((3, p), np.nan))
    return estimate(state.tally, state.adaptive.members, p)
