"""The scheme of the regional sampler: its warm-up, its surveys, and the sharing out of its work."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from raybvs.inference.analysis import Analysis
from raybvs.inference.regional import tuning as tune
from raybvs.inference.regional.chain import Effort
from raybvs.inference.regional.layout import LIKELY, build_layout, find_clusters
from raybvs.inference.regional.round import run_regional_chain
from raybvs.inference.regional.state import State, empty_state
from raybvs.inference.regional.survey import MOST_STATES, chance, small_conditionals, survey
from raybvs.inference.regional.tuning import RegionalTuning
from raybvs.inference.rounds.pool import Pool
from raybvs.inference.rounds.report import Report, add_totals, merged
from raybvs.inference.rounds.round import RoundPlan
from raybvs.inference.rounds.state import DriverState
from raybvs.inference.rounds.surveys import Survey
from raybvs.inference.warmup import duration
from raybvs.inference.warmup.state import Adaptive
from raybvs.models.likelihood import NO_EXPANSION
from raybvs.models.scoring.rao_blackwell import SMALL
from raybvs.system.machine.cpus import in_parallel
from raybvs.system.native.structs import Floats, Floats2D, Ints

_STAGES, _MOST_STAGES, _SHAKEN_STAGES = 5, 16, 2
_FIRST_PASSES, _MOST_PASSES, _GROWTH = 3, 32, 1.3
_FIRST_STAGE_WORK = 1e6
_OLD_WEIGHT = 0.3  # Of the estimates before a stage.
_GROUPS = 4  # Of a model's variables, each of which a survey leaves out to reveal their tags.
_STUCK_LEVEL = 2  # Of a variable that more work in its own region has not helped.
_NEGLIGIBLE = 0.01  # As a share of the model. In a large one, something always turns up.
_CHAIN_WEIGHT = 0.25  # Of one chain's draws in one round, as an estimate of inclusion.
_DISCOVERY = 0.5  # The estimate of a variable outside the regions that prolongs warm-up.


class ByRegion:
    """In ``Adaptive.shared`` it keeps the cores, and each variable's score as a tag and effort."""

    least_draws = 1024

    def __init__(self, analysis: Analysis, pool: Pool) -> None:
        self.analysis, self.problem = analysis, analysis.problem
        self.sampler: Any = analysis.sampler  # A `Regions`, whose module imports this one.
        self.pool, self.matrix = pool, analysis.problem.likelihood.matrix
        self._partners = functools.cache(functools.partial(tune.block_in_ld, self.matrix))

    def _survey(self, states: list[State]) -> Iterator[Floats2D]:
        return survey(self.problem, states, self.pool.multiply)

    def _regroup(self, adaptive: Adaptive) -> None:
        inclusion = adaptive.inclusion
        likely = np.flatnonzero(inclusion >= max(LIKELY, self.sampler.least_pip)).tolist()
        partners = in_parallel(self._partners, likely, self.pool.threads)
        members = tune.choose_members(
            inclusion, adaptive.shared["tags"], partners, self.sampler.least_pip
        )
        held, threads = self.matrix.holding(members), self.pool.threads
        stuck = np.flatnonzero(adaptive.shared["levels"][members] >= _STUCK_LEVEL)
        adaptive.members, adaptive.bounds = find_clusters(held, members, inclusion, stuck, threads)
        noise, least = self._noise(adaptive) if adaptive.stage else 1.0, self.sampler.least_pip
        estimates = inclusion[adaptive.members]
        adaptive.shared["core"] = tune.choose_core(estimates, adaptive.bounds, least, noise)

    def _noise(self, adaptive: Adaptive) -> float:
        return tune.noise_floor(adaptive.inclusion, self.problem.n)

    def begin(self) -> DriverState:
        start, none, settings = (
            empty_state(self.problem),
            np.zeros(0, np.int64),
            self.analysis.settings,
        )
        log_odds = next(self._survey([start]))[0]
        tags = tune.tag_scores(log_odds)
        adaptive = Adaptive(
            np.where(log_odds > 0, np.minimum(tags, self.sampler.least_pip), chance(log_odds)),
            members=none,
            bounds=none,
            scales={},
            inverse_temperatures=np.ones(1),
            shared={"tags": tags, "levels": np.zeros(self.problem.p, np.int8)},
            expansion=NO_EXPANSION,
            small=SMALL,
            stages=duration.planned_stages(settings.warmup, "off", _STAGES),
        )
        self._regroup(adaptive)
        return DriverState([start._asdict()] * settings.chains, adaptive, round=1)

    def tuning(self, adaptive: Adaptive) -> RegionalTuning:
        members, regression = adaptive.members, self.problem.likelihood.least_squares
        held, most = self.matrix.holding(members), self.sampler.region_size
        is_core = adaptive.shared["core"]
        layout = build_layout(
            held, regression, members, adaptive.bounds, is_core, most, self.pool.threads
        )
        return RegionalTuning(layout, tune.candidate_rates(adaptive.inclusion, members))

    def reopen(self, adaptive: Adaptive, pip: Floats) -> None:
        adaptive.inclusion, adaptive.stages = (adaptive.inclusion + pip) / 2, adaptive.stage + 2
        self._regroup(adaptive)

    def _effort(self, adaptive: Adaptive, tuning: RegionalTuning) -> tuple[Effort, float]:
        is_early = adaptive.stage < min(_SHAKEN_STAGES, adaptive.stages // 2)
        shaking, levels = (
            is_early and self.analysis.settings.start != "null",
            adaptive.shared["levels"],
        )
        components = len(empty_state(self.problem).parameters) - 2
        return tune.plan_effort(
            tuning,
            adaptive.inclusion,
            levels,
            self.problem.n,
            components,
            self.sampler.tempering,
            shaking,
        )

    def _advance(
        self, state: DriverState, tuning: RegionalTuning, effort: Effort, plan: RoundPlan
    ) -> list[Report]:
        chains = [(effort, plan, *chain) for chain in enumerate(state.chains)]
        return self.pool.map(run_regional_chain, tuning, chains)

    def _in_turn(self, reports: list[Report], count: int, turn: int) -> list[State]:
        count = min(count, len(reports))
        return [State(**reports[(turn * count + i) % len(reports)].state) for i in range(count)]

    def _note_slow(self, adaptive: Adaptive, by_chain: Floats2D, passes: int) -> int:
        """Returns how many members are still slow that more can be done for."""
        noise = (
            self._noise(adaptive) if adaptive.frozen else 1.0
        )  # Stages are too short to say more.
        levels, slow = (
            adaptive.shared["levels"],
            adaptive.members[tune.slow_members(by_chain, passes, noise)],
        )
        levels[slow] = np.minimum(levels[slow] + 1, tune.MOST_LEVEL)
        return int(((levels[slow] >= _STUCK_LEVEL) & (levels[slow] < tune.MOST_LEVEL)).sum())

    def _stage_length(self, adaptive: Adaptive, work: float) -> int:
        if (warmup := self.analysis.settings.warmup) is not None:
            return duration.stage_length(adaptive, warmup, work)
        growth = _GROWTH**adaptive.stage
        return round(
            max(min(_FIRST_PASSES * growth, _MOST_PASSES), _FIRST_STAGE_WORK * growth / work)
        )

    def warm_up(self, state: DriverState, tuning: RegionalTuning) -> None:
        adaptive, (effort, work) = state.adaptive, self._effort(state.adaptive, tuning)
        passes = self._stage_length(adaptive, work)
        plan = RoundPlan(state.round, 0, passes, 1, passes, passes, False, None)
        reports = self._advance(state, tuning, effort, plan)
        states = self._in_turn(reports, MOST_STATES - _GROUPS, state.round)
        gaps = [states[0].without(slice(group, None, _GROUPS)) for group in range(_GROUPS)]
        estimate, tags = np.zeros(self.problem.p), _OLD_WEIGHT * adaptive.shared["tags"]
        for index, (log_odds, _, _) in enumerate(self._survey(states + gaps)):
            if index < len(states):
                estimate += chance(log_odds) / len(states)
            else:
                np.maximum(tags, tune.tag_scores(log_odds), out=tags)

        state.chains, state.round = [report.state for report in reports], state.round + 1
        by_chain = np.array([report.inclusion[0] for report in reports]) / passes
        found = int(((estimate > _DISCOVERY) & (tuning.rates > 0)).sum())
        estimate[adaptive.members] = by_chain.mean(axis=0)
        adaptive.inclusion = _OLD_WEIGHT * adaptive.inclusion + (1 - _OLD_WEIGHT) * estimate
        adaptive.shared["tags"], adaptive.step_work = tags, work
        if adaptive.stage > _SHAKEN_STAGES:
            found += self._note_slow(adaptive, by_chain, passes)
        self._count_stage(adaptive, reports, passes, effort, found)
        self._regroup(adaptive)

    def _count_stage(
        self, adaptive: Adaptive, reports: list[Report], passes: int, effort: Effort, found: int
    ) -> None:
        """Warm-up goes on while it finds new or stuck variables, or the model's size drifts."""
        sizes, totals = np.array([len(r.state["active"]) for r in reports]), add_totals(reports)
        before = adaptive.history[-1]["expected_size"] if adaptive.history else 0.0
        is_learning = (
            found > _NEGLIGIBLE * sizes.mean() or abs(sizes.mean() - before) > 1 + 1.5 * sizes.std()
        )
        adaptive.stage, adaptive.iterations = adaptive.stage + 1, adaptive.iterations + passes
        adaptive.history.append(
            {
                "iterations": adaptive.iterations,
                "acceptance_rate": totals["accepted"] / max(totals["proposed"], 1),
                "expected_size": float(sizes.mean()),
                "working_set": len(adaptive.members),
                "regions": len(effort.steps),
                "tempered_regions": int(np.count_nonzero(effort.transitions)),
            }
        )
        if (warmup := self.analysis.settings.warmup) is not None:
            adaptive.stages = duration.stages_needed(adaptive, warmup, is_learning)
        elif adaptive.frozen and is_learning and adaptive.stage < _MOST_STAGES:
            adaptive.stages += 1

    def sample(
        self, state: DriverState, tuning: RegionalTuning, plan: RoundPlan
    ) -> tuple[list[Report], Survey | None]:
        """The regions stay as they are, but those that prove slow get more of each later pass."""
        adaptive = state.adaptive
        tuning = tuning._replace(rates=tune.candidate_rates(adaptive.inclusion, adaptive.members))
        effort, work = self._effort(adaptive, tuning)
        reports, found = self._advance(state, tuning, effort, plan), None
        if len(adaptive.members) < self.problem.p:
            states = self._in_turn(reports, MOST_STATES, state.round)
            found = Survey([small_conditionals(self._survey(states), SMALL)], 1.0, len(states), 0.0)
        by_chain = np.array([report.inclusion.sum(axis=0) for report in reports]) / plan.iterations
        self._note_slow(adaptive, by_chain, plan.iterations)
        for report in reports:  # A variable that is drawn more than was expected is slow to leave.
            drawn = report.counts[0] / max(report.totals["draw_mass"], 1.0) * _CHAIN_WEIGHT
            adaptive.inclusion[report.counted] = np.maximum(
                adaptive.inclusion[report.counted], drawn
            )
        adaptive.step_work = work
        return merged(reports, plan.group, len(reports)), found

    def clusters(self, adaptive: Adaptive) -> list[Ints]:
        return np.split(adaptive.members, adaptive.bounds[1:-1])
