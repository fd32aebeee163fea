"""What the driver does between the rounds of the regional sampler. It has three parts.

1. **Warm-up** runs in short stages. Each one updates the rough PIPs, and chooses the working set
   and its clusters afresh.
2. **Sampling** keeps the regions fixed, but goes on tuning two things: the effort that slow regions
   get, and how often each variable outside the regions is proposed.
3. **Surveys** score all p variables at a few of the chains' states. In warm-up they find new
   members, and afterwards they estimate the small PIPs outside the working set.
"""

import functools
from typing import Any

import numpy as np

from raybvs.inference.analysis import Analysis
from raybvs.inference.regional import tuning as tune
from raybvs.inference.regional.chain import Effort
from raybvs.inference.regional.effort import plan_effort
from raybvs.inference.regional.layout import SIGNAL_PIP, build_layout, find_clusters
from raybvs.inference.regional.round import run_regional_chain
from raybvs.inference.regional.state import State, component_count, empty_state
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

# Warm-up has at least this many stages, which leaves a few to learn from once the chains have been
# dispersed.
_LEAST_STAGES = 5
# Warm-up ends after this many stages even if it is still learning, so that its cost is bounded.
_MOST_STAGES = 16
# In this many first stages every tempered transition is accepted. That sends the chains to
# different modes, so that their disagreement can later reveal a slow region.
_DISPERSING_STAGES = 2
# The first stage has at least this many passes. It is short because its regions are a poor guess.
_FIRST_PASSES = 3
# The first stage does at least this much work, about a millisecond, so that a small problem gets
# more passes and better estimates at almost no cost.
_FIRST_STAGE_WORK = 1e6
# Each stage is this much longer than the last, since better regions deserve more precise estimates.
_STAGE_GROWTH = 1.3
# Stages stop growing at this many passes, unless passes are cheap. Their draws are discarded.
_MOST_PASSES = 32
# After a stage, the earlier rough PIPs and tag scores keep this weight. More would smooth the noise
# of short stages, but remember the poor start for longer.
_OLD_WEIGHT = 0.3
# A warm-up survey splits one state's active variables into this many groups and removes each in
# turn, so that variables in LD with them show their own evidence. Each group takes up one of the
# survey's states, and fewer groups would remove more of the fit at once.
_REMOVED_GROUPS = 4
# A variable outside the regions counts as a discovery if a survey gives it more than this PIP, so
# that it is more likely in the model than out of it.
_DISCOVERY_PIP = 0.5
# Discoveries and stuck variables prolong warm-up only if they exceed this share of the model's
# size. In a large model, a few turn up in every stage.
_NEGLIGIBLE_SHARE = 0.01
# A variable is stuck from this level on: it was slow again after its region had been given more
# effort. Warm-up joins the clusters of all stuck variables.
_STUCK_LEVEL = 2
# After warm-up, a rough PIP is raised to this multiple of the share of any one chain's draws that
# hold the variable. The discount is because one chain's round is weak evidence.
_CHAIN_WEIGHT = 0.25


class ByRegion:
    """The driver's scheme for the regional sampler.

    It stores three arrays in ``Adaptive.shared``. ``"core"`` marks the likely members of the
    working set, ``"tags"`` has every variable's tag score, and ``"levels"`` counts the rounds in
    which each variable was slow.
    """

    least_draws = 1024  # Credible sets and intervals get at least this many, over all the chains.

    def __init__(self, analysis: Analysis, pool: Pool) -> None:
        self.problem = analysis.problem
        self.settings = analysis.settings
        self.sampler: Any = analysis.sampler  # A `Regions`, whose module imports this one.
        self.pool = pool
        self.matrix = analysis.problem.likelihood.matrix
        self._block_in_ld = functools.cache(functools.partial(tune.block_in_ld, self.matrix))

    # Warm-up

    def begin(self) -> DriverState:
        """Start every chain at the empty model, and choose the first regions from its survey."""
        start = empty_state(self.problem)
        log_odds = next(survey(self.problem, [start], self.pool))[0]
        tags = tune.tag_scores(log_odds)
        adaptive = Adaptive(
            # Every tag of a signal looks certain at the empty model, so high PIPs are held down.
            np.where(log_odds > 0, np.minimum(tags, self.sampler.least_pip), chance(log_odds)),
            members=np.zeros(0, np.int64),
            bounds=np.zeros(0, np.int64),
            scales={},
            inverse_temperatures=np.ones(1),
            shared={"tags": tags, "levels": np.zeros(self.problem.p, np.int8)},
            expansion=NO_EXPANSION,
            small=SMALL,
            stages=duration.planned_stages(self.settings.warmup, "off", _LEAST_STAGES),
        )
        self._choose_clusters(adaptive)
        return DriverState([start._asdict()] * self.settings.chains, adaptive, round=1)

    def warm_up(self, state: DriverState, tuning: RegionalTuning) -> None:
        """Run one stage, survey the states that it ends in, and choose the clusters afresh."""
        adaptive = state.adaptive
        effort, work = self._effort(adaptive, tuning)
        passes = self._stage_length(adaptive, work)
        plan = RoundPlan(state.round, 0, passes, 1, passes, passes, False, None)
        reports = self._run_chains(state, tuning, effort, plan)
        pips, tags = self._survey_for_members(reports, state.round, adaptive.shared["tags"])

        # The work above can be halted, so the state changes only from here on.
        state.chains = [report.state for report in reports]
        state.round += 1
        by_chain = np.array([report.inclusion[0] for report in reports]) / passes
        unsettled = int(((pips > _DISCOVERY_PIP) & (tuning.rates > 0)).sum())
        pips[adaptive.members] = by_chain.mean(axis=0)
        adaptive.inclusion = _OLD_WEIGHT * adaptive.inclusion + (1 - _OLD_WEIGHT) * pips
        adaptive.shared["tags"] = tags
        adaptive.step_work = work
        if adaptive.stage > _DISPERSING_STAGES:
            unsettled += self._raise_levels(adaptive, by_chain, passes)
        self._finish_stage(adaptive, reports, passes, effort, unsettled)
        self._choose_clusters(adaptive)

    def reopen(self, adaptive: Adaptive, pip: Floats) -> None:
        """Plan two more stages of warm-up, given the PIPs that sampling has found."""
        adaptive.inclusion = (adaptive.inclusion + pip) / 2
        adaptive.stages = adaptive.stage + 2
        self._choose_clusters(adaptive)

    def _stage_length(self, adaptive: Adaptive, work: float) -> int:
        """The number of passes in the next stage, given the ``work`` of one."""
        if self.settings.warmup is not None:
            return duration.stage_length(adaptive, self.settings.warmup, work)
        growth = _STAGE_GROWTH**adaptive.stage
        least = min(_FIRST_PASSES * growth, _MOST_PASSES)
        return round(max(least, _FIRST_STAGE_WORK * growth / work))

    def _finish_stage(
        self, adaptive: Adaptive, reports: list[Report], passes: int, effort: Effort, unsettled: int
    ) -> None:
        """Record a stage, and decide whether warm-up needs another.

        It goes on while the model's size drifts, or while many variables are ``unsettled``, which
        means newly discovered or stuck.
        """
        sizes = np.array([len(report.state["active"]) for report in reports])
        totals = add_totals(reports)
        before = adaptive.history[-1]["expected_size"] if adaptive.history else 0.0
        is_drifting = abs(sizes.mean() - before) > 1 + 1.5 * sizes.std()
        is_learning = unsettled > _NEGLIGIBLE_SHARE * sizes.mean() or is_drifting
        adaptive.stage += 1
        adaptive.iterations += passes
        entry = {
            "iterations": adaptive.iterations,
            "acceptance_rate": totals["accepted"] / max(totals["proposed"], 1),
            "expected_size": float(sizes.mean()),
            "working_set": len(adaptive.members),
            "regions": len(effort.steps),
            "tempered_regions": int(np.count_nonzero(effort.transitions)),
        }
        adaptive.history.append(entry)
        if self.settings.warmup is not None:
            adaptive.stages = duration.stages_needed(adaptive, self.settings.warmup, is_learning)
        elif adaptive.frozen and is_learning and adaptive.stage < _MOST_STAGES:
            adaptive.stages += 1

    def _choose_clusters(self, adaptive: Adaptive) -> None:
        """Choose the working set, group it into clusters, and mark its likely members."""
        inclusion, shared = adaptive.inclusion, adaptive.shared
        least_pip = self.sampler.least_pip
        signals = np.flatnonzero(inclusion >= max(SIGNAL_PIP, least_pip)).tolist()
        blocks = in_parallel(self._block_in_ld, signals, self.pool.threads)
        members = tune.choose_members(inclusion, shared["tags"], blocks, least_pip)
        stuck = np.flatnonzero(shared["levels"][members] >= _STUCK_LEVEL)
        members, bounds = find_clusters(self.matrix, members, inclusion, stuck, self.pool.threads)
        adaptive.members, adaptive.bounds = members, bounds
        noise = tune.noise_floor(inclusion, self.problem.n) if adaptive.stage else 1.0
        shared["core"] = tune.likely_members(inclusion[members], bounds, least_pip, noise)

    # Sampling, and the tuning that goes on after warm-up

    def sample(
        self, state: DriverState, tuning: RegionalTuning, plan: RoundPlan
    ) -> tuple[list[Report], Survey | None]:
        """Run one round in the regions that warm-up chose, survey it, and tune the next round."""
        adaptive = state.adaptive
        tuning = tuning._replace(rates=tune.candidate_rates(adaptive.inclusion, adaptive.members))
        effort, work = self._effort(adaptive, tuning)
        reports = self._run_chains(state, tuning, effort, plan)
        has_outside = len(adaptive.members) < self.problem.p
        surveyed = self._survey_for_pips(reports, state.round) if has_outside else None
        self._tune_after_warm_up(adaptive, reports, plan.iterations)
        adaptive.step_work = work
        return merged(reports, plan.group, len(reports)), surveyed

    def _tune_after_warm_up(self, adaptive: Adaptive, reports: list[Report], passes: int) -> None:
        """Give slow regions more effort, and propose slow variables outside them more often."""
        by_chain = np.array([report.inclusion.sum(axis=0) for report in reports]) / passes
        self._raise_levels(adaptive, by_chain, passes)
        # A variable that is in far more draws than expected is slow to leave. Raising its rough PIP
        # raises its rate as a candidate, and with that the chance that its deletion is accepted.
        inclusion = adaptive.inclusion
        for report in reports:
            drawn = report.counts[0] / max(report.totals["draw_mass"], 1.0) * _CHAIN_WEIGHT
            inclusion[report.counted] = np.maximum(inclusion[report.counted], drawn)

    def clusters(self, adaptive: Adaptive) -> list[Ints]:
        """The variables of each cluster. A credible set lies within one of them."""
        return np.split(adaptive.members, adaptive.bounds[1:-1])

    # Surveys

    def _survey_for_members(
        self, reports: list[Report], turn: int, old_tags: Floats
    ) -> tuple[Floats, Floats]:
        """The survey of warm-up. Returns every variable's rough PIP and its updated tag score."""
        states = _states_in_turn(reports, MOST_STATES - _REMOVED_GROUPS, turn)
        groups = [slice(first, None, _REMOVED_GROUPS) for first in range(_REMOVED_GROUPS)]
        reduced = [states[0].without(group) for group in groups]
        pips = np.zeros(self.problem.p)
        tags = _OLD_WEIGHT * old_tags
        for index, (log_odds, _, _) in enumerate(survey(self.problem, states + reduced, self.pool)):
            if index < len(states):
                pips += chance(log_odds) / len(states)
            else:
                np.maximum(tags, tune.tag_scores(log_odds), out=tags)
        return pips, tags

    def _survey_for_pips(self, reports: list[Report], turn: int) -> Survey:
        """The survey after warm-up, which sums the small conditional probabilities."""
        states = _states_in_turn(reports, MOST_STATES, turn)
        sums = small_conditionals(survey(self.problem, states, self.pool), SMALL)
        return Survey([sums], weight=1.0, models=len(states), credit=0.0)

    # What warm-up and sampling have in common

    def tuning(self, adaptive: Adaptive) -> RegionalTuning:
        """Cut the clusters into regions, and set the rates of the variables outside them."""
        layout = build_layout(self.problem, adaptive, self.sampler.region_size, self.pool.threads)
        return RegionalTuning(layout, tune.candidate_rates(adaptive.inclusion, adaptive.members))

    def _effort(self, adaptive: Adaptive, tuning: RegionalTuning) -> tuple[Effort, float]:
        """The plan for the next round's visits, and the work of one pass."""
        is_early = adaptive.stage < min(_DISPERSING_STAGES, adaptive.stages // 2)
        dispersing = is_early and self.settings.start != "null"
        n, components = self.problem.n, component_count(self.problem)
        return plan_effort(tuning, adaptive, n, components, self.sampler.tempering, dispersing)

    def _run_chains(
        self, state: DriverState, tuning: RegionalTuning, effort: Effort, plan: RoundPlan
    ) -> list[Report]:
        chains = [(effort, plan, *chain) for chain in enumerate(state.chains)]
        return self.pool.map(run_regional_chain, tuning, chains)

    def _raise_levels(self, adaptive: Adaptive, by_chain: Floats2D, passes: int) -> int:
        """Raise the level of each slow member. Returns how many are stuck but can rise further."""
        # The stages of warm-up are too short to reveal anything but gross disagreement.
        noise = tune.noise_floor(adaptive.inclusion, self.problem.n) if adaptive.frozen else 1.0
        slow = adaptive.members[tune.slow_members(by_chain, passes, noise)]
        levels = adaptive.shared["levels"]
        levels[slow] = np.minimum(levels[slow] + 1, tune.MOST_LEVEL)
        return int(((levels[slow] >= _STUCK_LEVEL) & (levels[slow] < tune.MOST_LEVEL)).sum())


def _states_in_turn(reports: list[Report], count: int, turn: int) -> list[State]:
    """The last states of up to ``count`` chains. Successive turns go round all the chains."""
    count = min(count, len(reports))
    return [State(**reports[(turn * count + i) % len(reports)].state) for i in range(count)]
