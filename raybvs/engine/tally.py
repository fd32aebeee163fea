"""Fold the chains' reports into sums whose size does not grow with the run."""

import numpy as np

from raybvs.engine.round import Plan, Report
from raybvs.engine.schedule import batches_per_chain
from raybvs.engine.state import Tally
from raybvs.engine.surveys import Survey
from raybvs.likelihoods.problem import Problem
from raybvs.native.structs import Ints

_CHAIN_GROUPS = 16
_UNSEEN_SHARE = 0.1  # For new runs. Each stores its own, so that it opens with the same errors.


def new_tally(chains: int, members: int) -> Tally:
    batches, groups = batches_per_chain(chains), min(chains, _CHAIN_GROUPS)
    return Tally(
        batch_length=1,
        inclusion=np.zeros((chains, batches, members)),
        mass=np.zeros((chains, batches)),
        effects=np.zeros((2, members)),
        counted=np.zeros(0, np.int64),
        counted_inclusion=np.zeros((groups, 0)),
        counted_effects=np.zeros((2, 0)),
        draw_mass=np.zeros(groups),
        surveyed=np.zeros((4, 0)),
        unseen_share=_UNSEEN_SHARE,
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
    _fold_counted(tally, reports, kept, plan.thin)


def _fold_counted(tally: Tally, reports: list[Report], kept: Ints, thin: int) -> None:
    found = [kept.searchsorted(report.draws.variable[report.counted]) for report in reports]
    new = np.setdiff1d(np.concatenate(found), tally.counted)
    places = tally.counted.searchsorted(new)
    tally.counted = np.insert(tally.counted, places, new)
    tally.counted_inclusion = np.insert(tally.counted_inclusion, places, 0.0, axis=1)
    tally.counted_effects = np.insert(tally.counted_effects, places, 0.0, axis=1)
    for chain, (report, variables) in enumerate(zip(reports, found, strict=True)):
        at = tally.counted.searchsorted(variables)
        weight = report.draws.stat("weight")[np.nonzero(report.counted)[0]] * thin
        beta = report.draws.beta[report.counted].astype(np.float64)
        np.add.at(tally.counted_inclusion[chain % len(tally.draw_mass)], at, weight)
        np.add.at(tally.counted_effects[0], at, weight * beta)
        np.add.at(tally.counted_effects[1], at, weight * beta**2)


def fold_survey(tally: Tally, survey: Survey, problem: Problem) -> None:
    blocks, weight, count, tally.survey_credit = survey
    if count == 0:
        return
    if not tally.surveyed.size:
        tally.surveyed = np.zeros((4, problem.p))
    columns = slice(0, 0)
    for sums in blocks:
        columns = slice(columns.stop, columns.stop + sums.shape[1])
        tally.surveyed[:2, columns] += sums[:2]
        scale = problem.likelihood.effect_scale(columns)
        tally.surveyed[2, columns] += sums[2] * scale
        tally.surveyed[3, columns] += sums[3] * scale**2
    tally.survey_mass += weight * count
    tally.survey_square_mass += weight**2 * count
