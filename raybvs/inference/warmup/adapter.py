"""Warm-up from end to end, which calls the other modules of this package in turn."""

import numpy as np

from raybvs.inference.analysis import Analysis
from raybvs.inference.chains.sampler import Tuning
from raybvs.inference.moves.pairs import NO_PAIRS, differences, find_pairs, with_drawn_pairs
from raybvs.inference.warmup import duration, inclusion, ladder
from raybvs.inference.warmup.starts import Starts
from raybvs.inference.warmup.state import Adaptive, StageSummary
from raybvs.inference.warmup.tuning import build_tuning
from raybvs.inference.warmup.working_set import WorkingSets, choose_members, with_neighbours
from raybvs.models.scoring import rao_blackwell
from raybvs.models.scoring.ranking import marginal_ranking
from raybvs.models.scoring.working import WorkingSet
from raybvs.system.native.structs import Floats, Ints

# An analysis in a scan looks for its starts among this many variables with the best marginal
# scores. Their Gram matrix must be computed, so more would slow each of the scan's many analyses.
_BRIEF_RANKED = 256

# The corrections to a new surrogate are learnt over a few stages. So in this many last stages of
# warm-up, the surrogate is replaced only if it is far off.
_SETTLING_STAGES = 3


class Adapter:
    """Sets up :class:`Adaptive`, updates it after each stage, and builds the tuning from it.

    The adapter itself holds only caches, so a checkpoint needs nothing from it.
    """

    def __init__(self, analysis: Analysis, threads: int) -> None:
        self.analysis, self.threads = analysis, threads
        self._pinned = analysis.sampler.pinned(analysis.problem)
        self._moves_pairs = analysis.sampler.swaps > 0 and analysis.problem.likelihood.moves_pairs
        # None stands for pairs that will be sought when the first tuning is built.
        self._pairs = None if self._moves_pairs else NO_PAIRS
        self._cached: tuple[Floats, WorkingSets] | None = None

    def _working_sets(self, expansion: Floats) -> WorkingSets:
        """The builder of working sets for this expansion of the likelihood. The last is cached."""
        if self._cached is None or not np.array_equal(self._cached[0], expansion):
            self._cached = None  # Frees the old working set before another is built.
            problem = self.analysis.problem
            regression = problem.likelihood.regression(expansion, self.threads)
            self._cached = expansion, WorkingSets(problem.source, regression, self.threads)
        return self._cached[1]

    def _choose_working_set(self, estimates: Floats, expansion: Floats) -> tuple[Ints, Ints]:
        """The members of the working set, cluster by cluster, and the bounds of the clusters."""
        weak_ld = self.analysis.problem.likelihood.weak_ld
        ranking = with_neighbours(estimates) if weak_ld else estimates
        members = choose_members(ranking, self.analysis.working_set, self._pinned)
        return self._working_sets(expansion).clustered(members, estimates)

    def _renew_working_set(self, adaptive: Adaptive) -> None:
        chosen = self._choose_working_set(adaptive.inclusion, adaptive.expansion)
        adaptive.members, adaptive.bounds = chosen

    def first_estimates(self, halt: Ints) -> tuple[Adaptive, list[Ints]]:
        """The state before the first stage, and the variables that each chain starts with."""
        analysis, threads = self.analysis, self.threads
        problem, sampler = analysis.problem, analysis.sampler
        shared = sampler.prepare(problem, threads)
        expansion = sampler.first_expansion(problem, threads, halt)
        sets = self._working_sets(expansion)
        most = analysis.working_set
        count = min(_BRIEF_RANKED, most) if analysis.brief else most // 2
        ranked = marginal_ranking(sets.regression, problem.prior, max(count, 1))
        working = sets.build(np.sort(ranked))
        starts = Starts(analysis, sets.regression, working, threads, halt).choose(shared)
        estimates = inclusion.first_inclusion(starts, ranked, problem.prior)
        least = duration.least_stages(analysis)
        stages = duration.planned_stages(analysis.settings.warmup, sampler.tempering, least)
        adaptive = Adaptive(
            estimates,
            *self._choose_working_set(estimates, expansion),
            scales=sampler.scales(),
            inverse_temperatures=np.ones(1),
            shared=shared,
            expansion=expansion,
            pairs=differences(starts) if self._moves_pairs else NO_PAIRS,
            small=rao_blackwell.SMALL,
            stages=sampler.warmup_rounds(stages),
        )
        if sampler.tempering == "on":
            ladder.add(adaptive, sampler.rungs)
        return adaptive, starts

    def learn(self, adaptive: Adaptive, summary: StageSummary, working: WorkingSet) -> None:
        """Update ``adaptive`` in place from one stage, and decide how many stages are to come."""
        sampler, warmup = self.analysis.sampler, self.analysis.settings.warmup
        if adaptive.trial_stage is None:
            adaptive.stage += 1
            adaptive.iterations += summary.iterations
            adaptive.history.append(_history_row(adaptive, summary))
        else:
            adaptive.trial_iterations += summary.iterations
        found_new = inclusion.found_new_variable(adaptive, summary)
        learning = duration.chains_disagree(summary) or found_new

        adaptive.inclusion = inclusion.next_inclusion(adaptive, summary, sampler)
        adaptive.shared = sampler.learn(adaptive.shared, adaptive.members, summary.feedback)
        if self._moves_pairs:
            adaptive.pairs = with_drawn_pairs(adaptive.pairs, summary.drawn, working)
        if summary.totals["proposed"]:
            adaptive.scales = sampler.tune(adaptive.scales, summary.totals, adaptive.stage)
        if adaptive.tempered:
            ladder.respace(adaptive, summary, sampler.rungs)
        elif sampler.tempering == "auto" and duration.review_tempering(adaptive, summary, warmup):
            ladder.add(adaptive, sampler.rungs)
        adaptive.stages = duration.stages_needed(adaptive, warmup, learning)
        if expansions := [f.expansion for f in summary.feedback if f.expansion is not None]:
            likelihood = self.analysis.problem.likelihood
            is_late = adaptive.stage + _SETTLING_STAGES > adaptive.stages
            adaptive.expansion = likelihood.next_expansion(adaptive.expansion, expansions, is_late)
        self._renew_working_set(adaptive)

    def reopen(self, adaptive: Adaptive, pip: Floats) -> None:
        """Go back to a warm-up that has ended, given the PIPs that sampling has found since."""
        adaptive.inclusion = (adaptive.inclusion + pip) / 2
        adaptive.stage, adaptive.stages = duration.second_warmup(adaptive)
        self._renew_working_set(adaptive)

    def tuning(self, adaptive: Adaptive) -> Tuning:
        """What the chains share during the next round."""
        sets = self._working_sets(adaptive.expansion)
        if self._pairs is None:
            self._pairs = find_pairs(self.analysis.problem, sets.regression)
        return build_tuning(self.analysis, adaptive, sets, self._pairs)


def _history_row(adaptive: Adaptive, summary: StageSummary) -> dict[str, float]:
    """One stage's entry in the record of warm-up."""
    return {
        "iterations": adaptive.iterations,
        **adaptive.scales,
        "acceptance_rate": summary.totals["accepted"] / max(summary.totals["proposed"], 1),
        "expected_size": summary.mean_size,
        "working_set": len(adaptive.members),
        "rungs": len(adaptive.inverse_temperatures),
        "disagreement": summary.disagreement,
    }
