"""Fold the chains' reports into sums whose size does not grow with the run."""

import numpy as np

from raybvs.inference.rounds.report import Report, add_totals, group_size
from raybvs.inference.rounds.round import RoundPlan
from raybvs.inference.rounds.schedule import batches_per_chain, group_of
from raybvs.inference.rounds.state import Tally
from raybvs.inference.rounds.surveys import Survey
from raybvs.models.problem import Problem
from raybvs.system.native.structs import Ints

# Counted variables are summed in at most this many sets of chains. More sets would give a steadier
# variance, but each takes a number for every variable that has been counted.
_MOST_CHAIN_SETS = 16

# A PIP's error allows for one missed draw, up to this share of the PIP. Without a limit, that
# allowance would dwarf a tiny PIP. Each run stores its own value, so that it always opens with the
# same errors.
_UNSEEN_SHARE = 0.1


def new_tally(chains: int, members: int) -> Tally:
    """An empty tally for so many chains and members of the working set."""
    groups = -(-chains // group_size(chains))
    batches, sets = batches_per_chain(groups), min(groups, _MOST_CHAIN_SETS)
    return Tally(
        batch_length=1,
        inclusion=np.zeros((groups, batches, members)),
        mass=np.zeros((groups, batches)),
        effects=np.zeros((2, members)),
        counted=np.zeros(0, np.int64),
        counted_inclusion=np.zeros((sets, 0)),
        counted_effects=np.zeros((2, 0)),
        draw_mass=np.zeros(sets),
        surveyed=np.zeros((4, 0)),
        unseen_share=_UNSEEN_SHARE,
        unseen_member_share=_UNSEEN_SHARE,
    )


def fold(tally: Tally, plan: RoundPlan, reports: list[Report], chains: int) -> None:
    """Add a round's reports to the tally, first joining its batches if the plan's are longer."""
    while tally.batch_length < plan.batch_length:
        for sums in (tally.inclusion, tally.mass):
            half = sums.shape[1] // 2
            sums[:, :half], sums[:, half:] = sums[:, 0::2] + sums[:, 1::2], 0.0
        tally.batch_length *= 2
    first = plan.first // plan.batch_length
    group = group_of(tally, chains)
    _make_room(tally, np.concatenate([report.counted for report in reports]))
    for report in reports:
        row = report.first // group
        batches = slice(first, first + len(report.mass))
        tally.inclusion[row, batches] += report.inclusion
        tally.mass[row, batches] += report.mass
        tally.effects += report.effects
        at = tally.counted.searchsorted(report.counted)
        chain_set = row % len(tally.draw_mass)
        tally.counted_inclusion[chain_set, at] += report.counts[0]
        tally.counted_effects[:, at] += report.counts[1:]
        tally.draw_mass[chain_set] += report.totals["draw_mass"]
    totals = add_totals(reports)
    for name in ("proposed", "accepted", "draw_square_mass", "capped_mass"):
        setattr(tally, name, getattr(tally, name) + totals[name])


def _make_room(tally: Tally, counted: Ints) -> None:
    """Insert zero sums, in order, for variables that are counted for the first time."""
    new = np.setdiff1d(counted, tally.counted)
    places = tally.counted.searchsorted(new)
    tally.counted = np.insert(tally.counted, places, new)
    tally.counted_inclusion = np.insert(tally.counted_inclusion, places, 0.0, axis=1)
    tally.counted_effects = np.insert(tally.counted_effects, places, 0.0, axis=1)


def fold_survey(tally: Tally, survey: Survey, problem: Problem) -> None:
    """Add a survey to the tally, with its effects turned into users' units."""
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
