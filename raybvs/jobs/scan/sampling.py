"""Sample one analysis on the calling thread, within a budget of work, with its draws in memory."""

from collections.abc import Callable
from typing import Any

import numpy as np

from raybvs.analysis.findings.sample import read_draws
from raybvs.inference.analysis import Analysis
from raybvs.inference.chains.chain import Arrays
from raybvs.inference.chains.sampler import Tuning
from raybvs.inference.driver.driver import Driver, Outcome, Status
from raybvs.inference.rounds.pool import Job, Surveys, Worker
from raybvs.inference.rounds.report import Report, merged
from raybvs.inference.rounds.round import Rescorer, RoundPlan
from raybvs.models.scoring.blocks import Block, WeightedStates
from raybvs.models.scoring.gram import Regression
from raybvs.models.scoring.scorer import NEVER
from raybvs.models.scoring.sweep import SweepOutput
from raybvs.settings import Goal
from raybvs.system.native.structs import Floats2D, Singles2D
from raybvs.system.store import trace
from raybvs.system.store.folder import MemoryFolder
from raybvs.system.store.trace import Draws

# An analysis's budget of work, in units of about a nanosecond. It keeps the few hard analyses of a
# scan from taking most of its time: each gets some seconds, or more if it has many genotypes.
_LEAST_BUDGET = 8e9
_BUDGET_PER_VALUE = 400.0
_BUDGET_PRECISION = 0.02  # The budget is meant for this precision, and grows for a finer one.
_FAIR_TRIAL = 0.15  # Until this share of the budget is spent, the error is too rough to give up on.

# A brief warm-up can miss modes. So once sampling has gone on for `_REVIEW_AFTER` times as long as
# warm-up did, an error that is still `_FAR` times too large sends the chains back to warm-up. Each
# return throws the draws away, so there are no more than `_MOST_REVIEWS`.
_REVIEW_AFTER = 4
_FAR = 1.5
_MOST_REVIEWS = 2


class _OneThread:
    """A pool whose only worker is the calling thread."""

    threads = 1
    halt = NEVER

    def __init__(self, job: Job) -> None:
        self.worker = Worker(job, self.halt)
        self.columns = Block(0, job.analysis.problem.p)

    def advance(self, tuning: Tuning, plan: RoundPlan, states: list[Arrays]) -> list[Report]:
        def rescorer(output: SweepOutput) -> Rescorer:
            sweeper = self.worker.sweeper(tuning.regression, self.columns, tuning.reference, output)
            return sweeper.score

        reports = [self.worker.run_round(tuning, plan, *at, rescorer) for at in enumerate(states)]
        return merged(reports, plan.group, len(reports))

    def map(
        self, function: Callable[..., Any], shared: Any, items: list[tuple[Any, ...]]
    ) -> list[Any]:
        return [function(self.worker, shared, *item) for item in items]

    def multiply(self, vectors: Floats2D) -> Singles2D:
        return self.worker.multiply(vectors, self.columns)

    def survey(
        self, regression: Regression, states: WeightedStates, small_odds: float | None
    ) -> Surveys:
        return [self.worker.survey(regression, self.columns, states, small_odds)]


def _may_go_on(status: Status, goal: Goal, budget: float) -> bool:
    """Whether there is budget left, and hope: the error falls only as 1 / √work."""
    needed = status.work * (status.error / goal.error) ** 2  # In warm-up this is NaN.
    return status.work < budget and not (status.work > _FAIR_TRIAL * budget and needed > 2 * budget)


def sample(analysis: Analysis, goal: Goal) -> tuple[Outcome, Draws]:
    """Sample until the goal is met, or the budget of work is spent or seen to be too small."""
    problem, folder = analysis.problem, MemoryFolder()
    budget = max(_LEAST_BUDGET, _BUDGET_PER_VALUE * problem.source.n * problem.p)
    budget *= np.inf if goal.iterations else max(_BUDGET_PRECISION / goal.error, 1) ** 2
    job = Job(analysis, folder)
    driver = Driver(job, _OneThread(job))
    reviews = 0 if goal.iterations or problem.settings.warmup is not None else _MOST_REVIEWS
    while not (status := driver.step(goal)).done and _may_go_on(status, goal, budget):
        if reviews and status.iterations > _REVIEW_AFTER * status.warmup:
            reviews -= 1
            if status.error > _FAR * goal.error:
                driver.warm_up_again()
                for key in trace.stored_from(folder, 0):
                    folder.delete(key)
    outcome = driver.outcome(goal)
    trace.write_tail(folder, outcome.status.extent, outcome.tail)
    fixed = ("",) * problem.likelihood.fixed_count
    labels = trace.Labels(fixed, trace.statistics(problem.hyperparameters))
    return outcome, read_draws(folder, outcome.status.extent, labels)
