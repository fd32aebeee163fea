"""Fold the chains' reports into sums whose size does not grow with the run."""

import numpy as np

from raybvs.inference.rounds.report import Report, add_totals, group_size
from raybvs.inference.rounds.round import RoundPlan
from raybvs.inference.rounds.schedule import batches_per_chain, group_of
from raybvs.inference.rounds.state import Tally
from raybvs.inference.rounds.surveys import Survey
from raybvs.models.problem import Problem
from raybvs.system.native.structs import Ints

_CHAIN_GROUPS = 16
_UNSEEN_SHARE = 0.1  # For new runs. Each stores its own, so that it opens with the same errors.


def new_tally(chains: int, members: int) -> Tally:
    chains = -(-chains // group_size(chains))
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
        unseen_member_share=_UNSEEN_SHARE,
    )


def fold(tally: Tally, plan: RoundPlan, reports: list[Report], chains: int) -> None:
    """The tally has a row for each group of chains."""
    while tally.batch_length < plan.batch_length:
        for sums in (tally.inclusion, tally.mass):
            half = sums.shape[1] // 2
            sums[:, :half], sums[:, half:] = sums[:, 0::2] + sums[:, 1::2], 0.0
        tally.batch_length *= 2
    first, group = plan.first // plan.batch_length, group_of(tally, chains)
    _make_room(tally, np.concatenate([report.counted for report in reports]))
    for report in reports:
        row, batches = report.first // group, slice(first, first + len(report.mass))
        tally.inclusion[row, batches] += report.inclusion
        tally.mass[row, batches] += report.mass
        tally.effects += report.effects
        at, row = tally.counted.searchsorted(report.counted), row % len(tally.draw_mass)
        tally.counted_inclusion[row, at] += report.counts[0]
        tally.counted_effects[:, at] += report.counts[1:]
        tally.draw_mass[row] += report.totals["draw_mass"]
    totals = add_totals(reports)
    for name in ("proposed", "accepted", "draw_square_mass", "capped_mass"):
        setattr(tally, name, getattr(tally, name) + totals[name])


def _make_room(tally: Tally, counted: Ints) -> None:
    new = np.setdiff1d(counted, tally.counted)
    places = tally.counted.searchsorted(new)
    tally.counted = np.insert(tally.counted, places, new)
    tally.counted_inclusion = np.insert(tally.counted_inclusion, places, 0.0, axis=1)
    tally.counted_effects = np.insert(tally.counted_effects, places, 0.0, axis=1)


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
