"""Reduce the reports of a round of warm-up to what adaptation learns from."""

import numpy as np

from raybvs.inference.chains.sampler import Tuning
from raybvs.inference.rounds import surveys
from raybvs.inference.rounds.pool import Pool
from raybvs.inference.rounds.report import Report, add_totals
from raybvs.inference.rounds.round import RoundPlan
from raybvs.inference.rounds.schedule import WARMUP_DRAWS
from raybvs.inference.warmup.state import StageSummary
from raybvs.models.problem import Problem


def gather(
    problem: Problem, pool: Pool, tuning: Tuning, plan: RoundPlan, reports: list[Report]
) -> StageSummary:
    """Summarise a stage, with a survey of the variables outside the working set if it needs one."""
    stored = [report.draws.variable for report in reports]
    slots = max(rows.shape[1] for rows in stored)
    drawn = np.full((len(stored), len(stored[0]), slots), -1)
    for padded, rows in zip(drawn, stored, strict=True):
        padded[:, : rows.shape[1]] = np.where(rows >= 0, problem.kept.searchsorted(rows), -1)
    visits = np.bincount(drawn[drawn >= 0], minlength=problem.p)
    frequencies = visits / sum(len(report.draws.stats) for report in reports)
    surveying = plan.conditional and len(tuning.working.members) < problem.p
    masses = np.array([report.mass[0] for report in reports]) + 1e-300
    return StageSummary(
        iterations=plan.iterations,
        by_chain=np.array([report.inclusion[0] for report in reports]) / masses[:, None],
        outside=surveys.explore(problem, pool, tuning, reports) if surveying else frequencies,
        visited=frequencies - 1 / WARMUP_DRAWS / len(reports),
        drawn=drawn.reshape(-1, slots),
        mean_size=float(np.mean([report.draws.stat("size").mean() for report in reports])),
        totals=add_totals(reports),
        feedback=[report.feedback for report in reports],
    )
