"""The driver: holds what the chains share, plans each round and folds in its reports."""

import copy
from typing import Any, NamedTuple

from msgspec.structs import replace

from raybvs.inference.driver.scheme import Scheme
from raybvs.inference.driver.whole_model import WholeModel
from raybvs.inference.estimates import convergence, tally
from raybvs.inference.estimates.convergence import Check
from raybvs.inference.estimates.estimators import Known, estimator_for
from raybvs.inference.estimates.pips import Estimates
from raybvs.inference.rounds import schedule
from raybvs.inference.rounds.pool import Job, Pool
from raybvs.inference.rounds.report import Report, opened, states_of
from raybvs.inference.rounds.round import RoundPlan
from raybvs.inference.rounds.state import DriverState
from raybvs.settings import Goal
from raybvs.system.native.structs import Ints
from raybvs.system.store import codec
from raybvs.system.store.trace import Draws, Extent

# No run reaches this many iterations. As a goal, it gives a status without convergence checks.
_ENDLESS_ITERATIONS = 10**15


class Status(NamedTuple):
    """How far a run has come."""

    round: int
    warming_up: bool
    warmup: int  # Each chain's iterations in warm-up.
    iterations: int  # Each chain's iterations after warm-up.
    extent: Extent  # The size of the trace.
    history: list[dict[str, float]]  # A summary of each stage of warm-up.
    error: float  # The largest Monte Carlo error, or NaN before there is one.
    done: bool  # Whether the goal needs no further whole round.
    work: float  # An estimate of the work of all the chains' moves so far.


class Outcome(NamedTuple):
    """A run's results, and what is needed to judge them."""

    status: Status
    estimates: Estimates
    checks: list[Check]
    converged: bool
    enumerated: bool  # Whether the estimates are exact.
    cut_short: bool  # Whether the run stopped before warm-up had ended.
    trial_iterations: int  # See `Adaptive.trial_iterations`.
    acceptance_rate: float
    capped_share: float  # The weighted share of the draws that are at the size cap.
    inverse_temperatures: list[float]
    tail: list[Draws]  # Each chain's draws from an unfinished round, which are not in the trace.
    clusters: list[Ints] | None  # The groups of variables in LD, from the regional sampler only.


class Driver:
    """Runs an analysis round by round, from its beginning or from a snapshot.

    Its state changes only in whole rounds. So however a run is stopped, it resumes to the same
    result.
    """

    def __init__(self, job: Job, pool: Pool, snapshot: bytes | None = None) -> None:
        self.analysis, self.pool = job.analysis, pool
        self.scheme: Scheme = (job.analysis.sampler.scheme() or WholeModel)(job.analysis, pool)
        self.recording = job.analysis.sampler.recording(warming_up=False)
        self.state = (
            codec.decode(snapshot, "checkpoint", DriverState) if snapshot else self.scheme.begin()
        )
        # The monitor's values when they were last checked, and the results of those checks.
        self._checked: tuple[object, list[Check]] = None, []
        self._starts_halted = not snapshot and bool(pool.halt[0])
        self.tuning = self.scheme.tuning(self.state.adaptive)
        self.estimator = estimator_for(job.analysis, self.state.adaptive.shared)

    def snapshot(self) -> bytearray | None:
        """The encoded state, or None if the choice of starts was halted.

        The seed does not fix such starts, so no later run may build on them.
        """
        chains = list(map(opened, self.state.chains))
        return None if self._starts_halted else codec.encode(replace(self.state, chains=chains))

    def snapshot_with_status(self) -> tuple[bytearray | None, Status]:
        return self.snapshot(), self.status(Goal(iterations=_ENDLESS_ITERATIONS))

    def step(self, goal: Goal) -> Status:
        """Run one round."""
        state = self.state
        if state.adaptive.frozen:
            self._sample(state, self.tuning, schedule.plan_sampling(state, self.recording))
        else:
            self.scheme.warm_up(state, self.tuning)
            self.tuning = self.scheme.tuning(state.adaptive)
        return self.status(goal)

    def warm_up_again(self) -> None:
        """Discard the draws, and tune for longer on what they found. The trace must not be kept."""
        state, adaptive = self.state, self.state.adaptive
        self.scheme.reopen(adaptive, self.estimator.estimates(state).pip)
        self.state = DriverState(state.chains, adaptive, round=state.round)
        self.tuning = self.scheme.tuning(adaptive)

    def _sample(self, state: DriverState, tuning: Any, plan: RoundPlan) -> list[Report]:
        """Run one round after warm-up, and fold its reports into ``state``."""
        problem, adaptive, chains = self.analysis.problem, state.adaptive, len(state.chains)
        reports, survey = self.scheme.sample(state, tuning, plan)
        state.chains = states_of(reports)  # type: ignore[assignment]
        state.round += 1
        state.tally = state.tally or tally.new_tally(chains, len(adaptive.members))
        tally.fold(state.tally, plan, reports, chains)
        if survey:
            tally.fold_survey(state.tally, survey, problem)
        group = schedule.group_of(state.tally, chains)
        followed = [report for report in reports if report.first % group == 0]
        state.monitor = state.monitor or convergence.new_monitor(
            len(followed), adaptive.inclusion, problem.kept, self.analysis.brief
        )
        convergence.follow(state.monitor, followed, plan.thin)
        state.iterations += plan.iterations
        state.chunks += 1
        state.draws += len(reports[0].draws.stats)
        state.slots = max(state.slots, *(report.slots for report in reports))
        return reports

    def status(self, goal: Goal) -> Status:
        return self._status(self.state, goal)

    def _status(self, state: DriverState, goal: Goal) -> Status:
        adaptive, chains = state.adaptive, len(state.chains)
        error = self.estimator.quick_error(state)
        if goal.iterations is None:
            enough = state.draws * chains >= self.scheme.least_draws and error <= goal.error
            done = enough and self._judge(state, goal)[1]
        else:
            whole = schedule.plan_sampling(state, self.recording).iterations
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
            work=adaptive.step_work * (adaptive.iterations + state.iterations) * chains,
        )

    def _judge(self, state: DriverState, goal: Goal) -> tuple[list[Check], bool]:
        """The convergence checks, and whether the run has converged to the goal's precision."""
        if state.monitor and self._checked[0] is not state.monitor.values:
            self._checked = state.monitor.values, convergence.run_checks(state.monitor)
        checks = self._checked[1] if state.monitor else []
        return checks, self.estimator.has_converged(state, checks, goal.error)

    def outcome(self, goal: Goal, may_sample: bool = True) -> Outcome:
        """The results as they stand.

        If there is time to sample, iterations that do not fill a round are run on a copy of the
        state, and so is a brief look after a warm-up that was cut short. A longer run repeats
        them and goes on as if it had never stopped.
        """
        state, tuning = self.state, self.tuning
        tail = []
        rest = 0
        if goal.iterations and self.status(goal).done:
            rest = goal.iterations - state.iterations
        if may_sample and (rest > 0 or state.tally is None):
            state = copy.deepcopy(state)
            if not state.adaptive.frozen:
                state.adaptive.stages = state.adaptive.stage
                tuning = self.scheme.tuning(state.adaptive)
            length = rest if rest > 0 else schedule.brief_length(state, self.recording)
            plan = schedule.plan_sampling(state, self.recording, length)
            tail = [report.draws for report in self._sample(state, tuning, plan)]
        checks, converged = self._judge(state, goal)
        sums = state.tally or tally.new_tally(len(state.chains), members=0)
        status = self._status(state, goal)
        estimates = self.estimator.estimates(state)
        return Outcome(
            status=status._replace(error=float(estimates.pip_mcse.max())),
            estimates=estimates,
            checks=checks,
            converged=converged and self.state.adaptive.frozen and state.tally is not None,
            enumerated=isinstance(self.estimator, Known),
            cut_short=not self.state.adaptive.frozen,
            trial_iterations=state.adaptive.trial_iterations,
            acceptance_rate=sums.accepted / max(sums.proposed, 1.0),
            capped_share=sums.capped_mass / max(float(sums.draw_mass.sum()), 1e-300),
            inverse_temperatures=state.adaptive.inverse_temperatures.tolist(),
            tail=tail,
            clusters=self.scheme.clusters(state.adaptive),
        )
