"""The driver: holds what the chains share, plans each round and folds in its reports."""

import copy
import math
from typing import NamedTuple

import numpy as np

from raybvs.chains.sampler import Tuning
from raybvs.engine import convergence, schedule, tally
from raybvs.engine.adaptation import Adapter, measure_work, survey_work
from raybvs.engine.convergence import Check
from raybvs.engine.pool import Job, Pool
from raybvs.engine.round import Plan, Report, add_totals
from raybvs.engine.state import DriverState
from raybvs.engine.tally import Estimates
from raybvs.scoring.scorer import ModelState
from raybvs.settings import Goal
from raybvs.store import codec
from raybvs.store.trace import CHUNK_DRAWS, Draws, Extent

_SURVEY_SHARE = 0.1
_LEAST_DRAWS = 4096  # Credible sets and intervals come from the stored draws.


class Status(NamedTuple):
    round: int
    warming_up: bool
    warmup: int
    iterations: int
    extent: Extent
    history: list[dict[str, float]]
    error: float  # The largest Monte Carlo error, or NaN before there is one.
    done: bool  # No further whole round is needed.


class Outcome(NamedTuple):
    status: Status
    estimates: Estimates
    checks: list[Check]
    converged: bool
    cut_short: bool  # Warm-up had not ended.
    acceptance_rate: float
    capped_share: float
    inverse_temperatures: list[float]
    tail: list[Draws]  # By chain: draws of an unfinished round, not yet in the trace.


class Driver:
    """Its state changes only in whole rounds, which is what makes every way of stopping equal."""

    def __init__(self, job: Job, pool: Pool, snapshot: bytes | None = None) -> None:
        self.job, self.pool, self.adapter = job, pool, Adapter(job, pool)
        self.state = (
            codec.decode(snapshot, "checkpoint", DriverState) if snapshot else self.adapter.begin()
        )
        self.tuning = self.adapter.tuning(self.state.adaptive)

    def snapshot(self) -> bytearray:
        return codec.encode(self.state)

    def step(self, goal: Goal) -> Status:
        """Run one round."""
        state = self.state
        if state.adaptive.frozen:
            self._sample(
                state, self.tuning, schedule.plan_sampling(state, self.job.analysis.sampler)
            )
        else:
            plan = schedule.plan_warmup(
                state, self.job.analysis.problem.settings, self.job.analysis.sampler
            )
            self.adapter.adapt(state, plan, self._advance(state, self.tuning, plan))
            self.tuning = self.adapter.tuning(state.adaptive)
        return self.status(goal)

    def _advance(self, state: DriverState, tuning: Tuning, plan: Plan) -> list[Report]:
        reports = self.pool.advance(tuning, plan, state.chains)
        state.chains, state.round = [report.state for report in reports], state.round + 1
        return reports

    def _sample(self, state: DriverState, tuning: Tuning, plan: Plan) -> list[Report]:
        reports = self._advance(state, tuning, plan)
        problem, adaptive, chains = self.job.analysis.problem, state.adaptive, len(reports)
        if not adaptive.step_work:
            measure_work(adaptive, plan, add_totals(reports), chains)
        kept = problem.kept
        state.tally = state.tally or tally.new_tally(chains, len(adaptive.members))
        state.monitor = state.monitor or convergence.new_monitor(chains, adaptive.inclusion, kept)
        tally.fold(state.tally, plan, reports, kept, problem.prior.cap)
        convergence.follow(state.monitor, reports, plan.thin)
        if plan.conditional and len(adaptive.members) < problem.p:
            self._survey(state, tuning, plan, reports)
        state.iterations, state.chunks = state.iterations + plan.iterations, state.chunks + 1
        state.draws += len(reports[0].draws.stats)
        state.slots = max(state.slots, *(report.draws.variable.shape[1] for report in reports))
        return reports

    def _survey(
        self, state: DriverState, tuning: Tuning, plan: Plan, reports: list[Report]
    ) -> None:
        """Spend a fixed share of the work on conditional probabilities of all variables."""
        problem, adaptive, sums = self.job.analysis.problem, state.adaptive, state.tally
        weights = np.array([report.draws.stat("weight") for report in reports])
        if sums is None or not weights.sum():
            return
        work = survey_work(self.job, tuning.regression, float(adaptive.inclusion.sum()))
        earned = _SURVEY_SHARE * adaptive.step_work * plan.iterations * len(reports) / work
        sums.survey_credit += earned + 2 * (state.chunks == 0)
        count = min(int(sums.survey_credit), CHUNK_DRAWS)
        sums.survey_credit %= 1
        if count == 0:
            return
        rng = self.job.analysis.stream(plan.round)
        picks = rng.choice(weights.size, count, p=weights.ravel() / weights.sum())
        states = []
        for chain, row in zip(*np.unravel_index(picks, weights.shape), strict=True):
            draws = reports[chain].draws
            active = problem.kept.searchsorted(draws.variable[row][draws.variable[row] >= 0])
            hyper = np.array([draws.stat(name)[row] for name in problem.hyperparameters])
            states.append((ModelState(active, hyper), float(weights.mean())))
        found = self.pool.survey(tuning.regression, states, exploring=False)
        tally.fold_survey(sums, found, states[0][1], count, problem)

    def status(self, goal: Goal) -> Status:
        return self._status(self.state, goal)

    def _status(self, state: DriverState, goal: Goal) -> Status:
        adaptive, chains = state.adaptive, len(state.chains)
        error = tally.largest_error(state.tally) if state.tally else math.nan
        if state.tally and self.job.analysis.sampler.answer(adaptive.shared):
            error = 0.0
        if goal.iterations is None:
            enough = state.draws * chains >= _LEAST_DRAWS and error <= goal.error
            done = enough and self._judge(state, goal)[1]
        else:
            whole = schedule.plan_sampling(state, self.job.analysis.sampler).iterations
            done = adaptive.frozen and state.iterations + whole > goal.iterations
        return Status(
            round=state.round,
            warming_up=not adaptive.frozen,
            warmup=adaptive.iterations,
            iterations=state.iterations,
            extent=Extent(chains, state.draws, state.slots),
            history=list(adaptive.history),
            error=error,
            done=done,
        )

    def _judge(self, state: DriverState, goal: Goal) -> tuple[list[Check], bool]:
        assert state.monitor is not None and state.tally is not None
        problem, sampler = self.job.analysis.problem, self.job.analysis.sampler
        checks = convergence.run_checks(state.monitor)
        if sampler.answer(state.adaptive.shared):
            return checks, True
        converged = (
            bool(checks)
            and all(check.passed for check in checks)
            and state.iterations * len(state.chains) >= sampler.least_iterations(problem)
            and tally.errors(state.tally, state.adaptive.members, problem.p).max() <= goal.error
        )
        return checks, bool(converged)

    def _estimates(self, state: DriverState) -> Estimates:
        problem = self.job.analysis.problem
        if not (answer := self.job.analysis.sampler.answer(state.adaptive.shared)):
            return estimates_of(state, problem.p)
        scale = problem.likelihood.effect_scale(slice(None))
        moments = answer.effect * scale, answer.effect_square * scale**2
        return tally.from_moments(answer.inclusion.copy(), np.zeros(problem.p), *moments)

    def outcome(self, goal: Goal) -> Outcome:
        """The results as they stand.

        Iterations that do not fill a round are run on a copy of the state, and so is a brief
        look after a warm-up that was cut short. A longer run repeats them and goes on as if it
        had never stopped.
        """
        state, tuning, sampler, tail = self.state, self.tuning, self.job.analysis.sampler, []
        rest = (
            goal.iterations - state.iterations if goal.iterations and self.status(goal).done else 0
        )
        if rest > 0 or state.tally is None:
            state = copy.deepcopy(state)
            if not state.adaptive.frozen:
                state.adaptive.stages = state.adaptive.stage
                tuning = self.adapter.tuning(state.adaptive)
            whole = schedule.plan_sampling(state, sampler).iterations
            brief = int(np.clip(2e7 / (state.adaptive.step_work or 1e6), 8, whole))
            plan = schedule.plan_sampling(state, sampler, rest if rest > 0 else brief)
            tail = [report.draws for report in self._sample(state, tuning, plan)]
        checks, converged = self._judge(state, goal)
        sums = state.tally
        assert sums is not None
        status, estimates = self._status(state, goal), self._estimates(state)
        return Outcome(
            status=status._replace(error=float(estimates.pip_mcse.max())),
            estimates=estimates,
            checks=checks,
            converged=converged and self.state.adaptive.frozen,
            cut_short=not self.state.adaptive.frozen,
            acceptance_rate=sums.accepted / max(sums.proposed, 1.0),
            capped_share=sums.capped_mass / max(float(sums.draw_mass.sum()), 1e-300),
            inverse_temperatures=state.adaptive.inverse_temperatures.tolist(),
            tail=tail,
        )


def estimates_of(state: DriverState, p: int) -> Estimates:
    """The estimates in a state. During warm-up there are only rough PIPs."""
    if state.tally is None:
        return Estimates(np.minimum(state.adaptive.inclusion, 1.0), *np.full((3, p), np.nan))
    return tally.estimate(state.tally, state.adaptive.members, p)
