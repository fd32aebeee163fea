"""Warm-up: learn the inclusion estimates, the working set, the sampler's scalars and the ladder."""

import numpy as np

from raybvs.adaptation.starts import Starts
from raybvs.chains.chain import pack_models
from raybvs.chains.sampler import Tuning
from raybvs.engine import schedule
from raybvs.engine.pool import Job, Pool
from raybvs.engine.round import Plan, Report, add_totals
from raybvs.engine.state import Adaptive, DriverState
from raybvs.moves import tempering
from raybvs.moves.neighbourhood import build_proposal
from raybvs.moves.partners import find_partners
from raybvs.native.arrays import largest, pad
from raybvs.native.structs import Floats, Ints
from raybvs.scoring import costs
from raybvs.scoring.gram import Regression, entry_cost
from raybvs.scoring.ranking import marginal_ranking
from raybvs.scoring.scorer import ModelState
from raybvs.scoring.working import WorkingSet, build_working_set, find_clusters

_CLUSTER_R2 = 0.15
_MEMORY = 0.4  # Of the estimates before a round; early rounds are full of false leads.
_WORTH_TRACKING = 2e-4  # The inclusion estimate that earns a place in the working set.
_SMALLEST_WORKING_SET = 256
_DISAGREEMENT = 0.04  # A variance between chains' PIPs over one round.
_DISCOVERY = 0.2
_LONG_SHOTS = 40.0
_TEMPER_AFTER, _MOST_STAGES = 15, 20


def survey_work(job: Job, regression: Regression, size: float) -> float:
    return costs.survey(
        job.analysis.problem.p, size, entry_cost(job.analysis.problem.source, regression)
    )


def _log_odds(chances: Floats) -> Floats:
    return pad(np.log(chances / (1 - chances)))


class Adapter:
    """Turns reports into the next adaptive state, and that into the chains' tuning."""

    def __init__(self, job: Job, pool: Pool) -> None:
        self.job, self.pool = job, pool
        self.problem, self.sampler = job.analysis.problem, job.analysis.sampler
        self.pinned = job.analysis.sampler.pinned(job.analysis.problem)
        self._regression: Regression | None = None
        self._working: WorkingSet | None = None

    def regression(self, expansion: Floats) -> Regression:
        if self._regression is None:
            self._regression = self.problem.likelihood.regression(expansion, self.pool.threads)
            self._working = None
        return self._regression

    def _working_set(
        self, expansion: Floats, members: Ints, bounds: Ints | None = None
    ) -> WorkingSet:
        matrix, regression, threads = (
            self.problem.source,
            self.regression(expansion),
            self.pool.threads,
        )
        self._working = build_working_set(
            matrix, regression, members, bounds, self._working, threads
        )
        return self._working

    def begin(self) -> DriverState:
        problem, sampler, settings = self.problem, self.sampler, self.problem.settings
        shared = sampler.prepare(problem, self.pool.threads)
        expansion = sampler.first_expansion(problem, self.pool.threads)
        regression, prior = self.regression(expansion), problem.prior
        ranked = marginal_ranking(regression, prior, max(sampler.working_set // 2, 1))
        working = self._working_set(expansion, np.sort(ranked))
        starts = Starts(problem, regression, working, self.pool.threads)
        rule, rng = settings.start or sampler.default_start, self.job.analysis.stream(0)
        models = starts.choose(
            rule,
            self.job.analysis.start,
            lambda: sampler.lasso(problem, shared, self.pool.threads),
            settings.chains,
            rng,
        )

        inclusion = np.bincount(np.concatenate(models), minlength=problem.p) * (0.5 / len(models))
        harmonic = 1.0 / np.arange(10, 10 + len(ranked))
        inclusion[ranked] += np.minimum(prior.expected_size * harmonic / harmonic.sum(), 0.4)
        tempered = sampler.tempering == "on"
        adaptive = Adaptive(
            inclusion=inclusion,
            members=ranked,
            bounds=np.zeros(0, np.int64),
            scales=sampler.scales(),
            inverse_temperatures=tempering.first_ladder(sampler.rungs) if tempered else np.ones(1),
            shared=shared,
            expansion=expansion,
            stages=schedule.planned_stages(settings, sampler),
            tempered_at=0 if tempered else None,
        )
        self._choose_members(adaptive)
        return DriverState(
            [pack_models([ModelState(m, prior.hyper)]) for m in models], adaptive, round=1
        )

    def _choose_members(self, adaptive: Adaptive) -> None:
        inclusion, most = adaptive.inclusion, self.sampler.working_set
        count = np.clip(
            (inclusion >= _WORTH_TRACKING).sum(), min(_SMALLEST_WORKING_SET, most), most
        )
        members = np.union1d(
            largest(inclusion, most if len(inclusion) <= most // 2 else count), self.pinned
        )
        working = self._working_set(adaptive.expansion, members)
        adaptive.members, adaptive.bounds = find_clusters(working, inclusion, _CLUSTER_R2)

    def tuning(self, adaptive: Adaptive) -> Tuning:
        sampler, prior = self.sampler, self.problem.prior
        working = self._working_set(adaptive.expansion, adaptive.members, adaptive.bounds)
        floor = sampler.pi0 or min(prior.expected_size / prior.p, 0.02)
        inclusion, reference = sampler.guide(adaptive.inclusion, adaptive.members, floor)
        if len(adaptive.inverse_temperatures) > 1:
            inclusion = reference = tempering.reference_inclusion(inclusion, adaptive.members)
        return Tuning(
            regression=self.regression(adaptive.expansion),
            working=working,
            proposal=build_proposal(inclusion, floor),
            partners=find_partners(working, inclusion, sampler.swaps > 0),
            swap_count=int(np.ceil(sampler.swaps * min(adaptive.inclusion.sum(), prior.cap))),
            inverse_temperatures=adaptive.inverse_temperatures,
            reference=None if reference is None else _log_odds(reference),
            scales=adaptive.scales,
            shared=adaptive.shared,
            stage=0 if adaptive.frozen else adaptive.stage + 1,
        )

    def adapt(self, state: DriverState, plan: Plan, reports: list[Report]) -> None:
        """Learn from a round of warm-up. ``state.chains`` are already those after it."""
        adaptive, sampler, totals = state.adaptive, self.sampler, add_totals(reports)
        measure_work(adaptive, plan, totals, len(reports))
        adaptive.stage, adaptive.iterations = (
            adaptive.stage + 1,
            adaptive.iterations + plan.iterations,
        )
        masses = np.array([report.mass[0] for report in reports]) + 1e-300
        by_chain = np.array([report.inclusion[0] for report in reports]) / masses[:, None]
        estimate = self._explore(state, plan, reports, totals)
        estimate[adaptive.members] = 0.0
        discovered = estimate.max() > _DISCOVERY
        estimate[adaptive.members] = by_chain.mean(axis=0)
        visited = self._frequencies(reports) - 1 / schedule.WARMUP_DRAWS / len(reports)
        estimate = sampler.inclusion_estimate(estimate, visited)
        adaptive.inclusion = _MEMORY * adaptive.inclusion + (1 - _MEMORY) * estimate
        disagreement = float(by_chain.var(axis=0).max())
        adaptive.history.append(
            {
                "iterations": adaptive.iterations,
                **adaptive.scales,
                "acceptance_rate": totals["accepted"] / max(totals["proposed"], 1),
                "expected_size": float(np.mean([r.draws.stat("size").mean() for r in reports])),
                "working_set": len(adaptive.members),
                "rungs": len(adaptive.inverse_temperatures),
                "disagreement": disagreement,
            }
        )
        if totals["proposed"]:
            adaptive.scales = sampler.tune(adaptive.scales, totals, adaptive.stage)
        if len(adaptive.inverse_temperatures) > 1:
            rejection = (
                np.mean([report.feedback.rejection for report in reports], axis=0) / plan.iterations
            )
            adaptive.inverse_temperatures = tempering.respace(
                adaptive.inverse_temperatures, rejection, sampler.rungs
            )
        self._extend(adaptive, disagreement > _DISAGREEMENT, discovered)
        if predictors := [
            r.feedback.predictor for r in reports if r.feedback.predictor is not None
        ]:
            expansion = self.problem.likelihood.next_expansion(adaptive.expansion, predictors)
            if expansion is not None:
                adaptive.expansion, self._regression = expansion, None
        self._choose_members(adaptive)

    def _frequencies(self, reports: list[Report]) -> Floats:
        drawn = np.concatenate([report.draws.variable.ravel() for report in reports])
        columns = self.problem.kept.searchsorted(drawn[drawn >= 0])
        return np.bincount(columns, None, self.problem.p) / sum(len(r.draws.stats) for r in reports)

    def _explore(
        self, state: DriverState, plan: Plan, reports: list[Report], totals: dict[str, float]
    ) -> Floats:
        """Estimates for the variables outside the working set."""
        adaptive, problem = state.adaptive, self.problem
        if len(adaptive.members) == problem.p or not plan.conditional:
            return self._frequencies(reports)
        regression = self.regression(adaptive.expansion)
        cold = [r.feedback.model for r in reports if r.feedback.model]
        work = survey_work(self.job, regression, float(np.mean([len(r.active) for r in cold])))
        count = int(np.clip(totals["moving_work"] / work, 1, len(cold)))
        chosen = [cold[(adaptive.stage * count + i) % len(cold)] for i in range(count)]
        states = [(model, 1 / count) for model in chosen]
        return np.hstack(list(self.pool.survey(regression, states, exploring=True)))[0]

    def _extend(self, adaptive: Adaptive, disagreeing: bool, discovered: bool) -> None:
        """Go on while warm-up is still learning, and temper if the chains never come to agree."""
        fixed = self.problem.settings.warmup is not None
        decided_at = adaptive.stages // 2 if fixed else _TEMPER_AFTER
        may_temper = self.sampler.tempering == "auto" and adaptive.tempered_at is None
        if (
            may_temper
            and disagreeing
            and decided_at <= adaptive.stage <= (decided_at if fixed else _MOST_STAGES)
        ):
            adaptive.inverse_temperatures, adaptive.tempered_at = (
                tempering.first_ladder(self.sampler.rungs),
                adaptive.stage,
            )
            if not fixed:
                adaptive.stages = adaptive.stage + schedule.STAGES - 2
        elif adaptive.frozen and not fixed and (disagreeing or discovered):
            adaptive.stages += adaptive.stage < _MOST_STAGES + (adaptive.tempered_at or 0) // 2


def measure_work(adaptive: Adaptive, plan: Plan, totals: dict[str, float], chains: int) -> None:
    adaptive.step_work = max(totals["moving_work"] / (chains * plan.iterations), 20.0)
    adaptive.observe_work = totals["observing_work"] / max(totals["observations"], 1)
