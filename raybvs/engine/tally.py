"""Fold the chains' reports into sums of fixed size, and turn those into estimates with errors."""

from typing import NamedTuple

import numpy as np

from raybvs.engine.chain import Plan, Report
from raybvs.engine.schedule import batches_per_chain
from raybvs.engine.state import Tally
from raybvs.native.structs import Floats, Floats2D, Ints

_CHAIN_GROUPS = 16


class Estimates(NamedTuple):
    """Arrays over the analysed variables."""

    pip: Floats
    pip_mcse: Floats
    beta: Floats
    beta_sd: Floats


def new_tally(chains: int, members: int) -> Tally:
    batches, groups = batches_per_chain(chains), min(chains, _CHAIN_GROUPS)
    return Tally(
        batch_length=1,
        inclusion=np.zeros((chains, batches, members)),
        mass=np.zeros((chains, batches)),
        effects=np.zeros((2, members)),
        seen=np.zeros(0, np.int64),
        seen_inclusion=np.zeros((groups, 0)),
        seen_effects=np.zeros((2, 0)),
        draw_mass=np.zeros(groups),
        faint=np.zeros((4, 0)),
    )


def fold(tally: Tally, plan: Plan, reports: list[Report], kept: Ints, cap: int) -> None:
    while tally.batch_length < plan.batch_length:
        for sums in (tally.inclusion, tally.mass):
            half = sums.shape[1] // 2
            sums[:, :half], sums[:, half:] = sums[:, 0::2] + sums[:, 1::2], 0.0
        tally.batch_length *= 2
    first = plan.first // plan.batch_length
    for chain, report in enumerate(reports):
        batches = slice(first, first + len(report.mass))
        tally.inclusion[chain, batches] += report.inclusion
        tally.mass[chain, batches] += report.mass
        tally.effects += report.effects
        tally.proposed += report.totals["proposed"]
        tally.accepted += report.totals["accepted"]
        # A draw stands for the iterations since the last, or short early rounds would count as
        # much as long later ones, and an early excursion would never be outweighed.
        weight = report.draws.stat("weight") * plan.thin
        tally.draw_mass[chain % len(tally.draw_mass)] += weight.sum()
        tally.draw_square_mass += float(weight @ weight)
        tally.capped_mass += float(weight[report.draws.stat("size") == cap].sum())
    _fold_notable(tally, reports, kept, plan.thin)


def _fold_notable(tally: Tally, reports: list[Report], kept: Ints, thin: int) -> None:
    found = [kept.searchsorted(report.draws.variable[report.notable]) for report in reports]
    new = np.setdiff1d(np.concatenate(found), tally.seen)
    places = tally.seen.searchsorted(new)
    tally.seen = np.insert(tally.seen, places, new)
    tally.seen_inclusion = np.insert(tally.seen_inclusion, places, 0.0, axis=1)
    tally.seen_effects = np.insert(tally.seen_effects, places, 0.0, axis=1)
    for chain, (report, variables) in enumerate(zip(reports, found, strict=True)):
        at = tally.seen.searchsorted(variables)
        weight = report.draws.stat("weight")[np.nonzero(report.notable)[0]] * thin
        beta = report.draws.beta[report.notable].astype(np.float64)
        np.add.at(tally.seen_inclusion[chain % len(tally.draw_mass)], at, weight)
        np.add.at(tally.seen_effects[0], at, weight * beta)
        np.add.at(tally.seen_effects[1], at, weight * beta**2)


def fold_survey(tally: Tally, sums: Floats2D, weight: float, count: int, scale: Floats) -> None:
    """Add the sums over ``count`` surveyed models of equal ``weight``."""
    sums[2] *= scale
    sums[3] *= scale**2
    tally.faint = np.add(tally.faint, sums, out=sums) if tally.faint.size else sums
    tally.survey_mass += weight * count
    tally.survey_square_mass += weight**2 * count


def _ratio_variance(sums: Floats2D, mass: Floats) -> Floats:
    """The variance of Σ sums / Σ mass if the rows are independent; NaN if there is only one."""
    count, total = np.count_nonzero(mass), mass.sum()
    if count < 2:
        return np.full(sums.shape[1], np.nan)
    residuals = sums / total - np.outer(mass / total, sums.sum(axis=0) / total)
    return np.square(residuals).sum(axis=0) * count / (count - 1)


def _member_variance(tally: Tally) -> Floats:
    """Batch means see autocorrelation; whole chains also see modes that they never leave."""
    chains, batches, members = tally.inclusion.shape
    by_batch = _ratio_variance(
        tally.inclusion.reshape(chains * batches, members), tally.mass.ravel()
    )
    return np.fmax(by_batch, _ratio_variance(tally.inclusion.sum(axis=1), tally.mass.sum(axis=1)))


def _seen_variance(tally: Tally) -> Floats:
    mass = max(tally.draw_mass.sum(), 1e-150)
    share = tally.seen_inclusion.sum(axis=0) / mass
    independent = share * (1 - share) * tally.draw_square_mass / mass**2
    return np.fmax(_ratio_variance(tally.seen_inclusion, tally.draw_mass), independent)


def largest_error(tally: Tally) -> float:
    """The largest Monte Carlo error, leaving out that of the surveys, which needs O(p) work."""
    variances = np.concatenate([_member_variance(tally), _seen_variance(tally)])
    return float(np.sqrt(variances.max()))


def estimate(tally: Tally, members: Ints, p: int) -> Estimates:
    pip, variance, mean, square = np.zeros((4, p))
    if tally.survey_mass > 0:
        pip, pip_square, mean, square = tally.faint / tally.survey_mass
        surveys = tally.survey_mass**2 / tally.survey_square_mass
        variance = np.maximum(pip_square - pip**2, 0.0) / (surveys - 1) if surveys > 1.5 else pip**2
    draw_mass = max(tally.draw_mass.sum(), 1e-300)
    pip[tally.seen] += tally.seen_inclusion.sum(axis=0) / draw_mass
    variance[tally.seen] += _seen_variance(tally)
    mean[tally.seen] += tally.seen_effects[0] / draw_mass
    square[tally.seen] += tally.seen_effects[1] / draw_mass
    mass = max(tally.mass.sum(), 1e-300)
    pip[members] = tally.inclusion.sum(axis=(0, 1)) / mass
    variance[members] = _member_variance(tally)
    mean[members], square[members] = tally.effects / mass
    return from_moments(pip, np.sqrt(variance), mean, square)


def from_moments(pip: Floats, error: Floats, mean: Floats, square: Floats) -> Estimates:
    return Estimates(np.clip(pip, 0, 1), error, mean, np.sqrt(np.maximum(square - mean**2, 0.0)))
