"""The models at which chains begin, by each rule of ``--start``."""

import math
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from raybvs.inference.analysis import Analysis
from raybvs.inference.chains.chain import Arrays
from raybvs.inference.lasso import support
from raybvs.inference.warmup.splits import best_splits
from raybvs.models.scoring.blocks import Block, BlockSweeper, RowCache
from raybvs.models.scoring.factor import Model, new_model, slot_of
from raybvs.models.scoring.gram import Regression, new_gram
from raybvs.models.scoring.ranking import marginal_ranking
from raybvs.models.scoring.scorer import (
    ModelState,
    Scorer,
    add,
    addition_odds,
    delete,
    inclusion_odds,
    log_posterior,
    new_scorer,
    set_state,
)
from raybvs.models.scoring.sweep import Scores, rescore, working_scores
from raybvs.models.scoring.working import WorkingSet
from raybvs.system.machine.cpus import in_parallel
from raybvs.system.native.jit import helper, kernel
from raybvs.system.native.structs import Ints

RULES = ("dispersed", "null", "prior", "stepwise", "lasso")

# Dispersed starts are chosen from the modes that this many local searches find. More searches find
# more modes, but they all come before the first iteration.
_SEARCHES = 24

# A search begins from at most this many variables, and adds at most as many. A larger model is
# likelier to hold a whole group that matters only together, but costs much more to prune.
_LARGEST_SEARCH = 200

# An analysis in a scan makes only this many searches, because the scan has many analyses to start.
_BRIEF_SEARCHES = 4

# The searches of an analysis in a scan begin from at most this many variables, to keep them cheap.
_LARGEST_BRIEF_SEARCH = 40

# A mode rivals the best if its log posterior is within this distance, a factor of about 400. The
# margin is wide because a mode's height is only a rough guide to the mass around it.
_RIVAL_MARGIN = 6.0

_EMPTY = np.zeros(0, np.int64)


@kernel
def _add_possible(scorer: Scorer, model: Model, variables: Ints) -> None:
    """Add the variables in turn, skipping any that is active or has no chance of inclusion."""
    for j in variables:
        if slot_of(model, j) < 0 and addition_odds(scorer, model, j) > -math.inf:
            add(scorer, model, j)


@kernel
def _prune(scorer: Scorer, model: Model) -> None:
    """Backward elimination: delete the weakest variable while that raises the posterior."""
    while model.size and not scorer.halt[0]:
        weakest, least = 0, math.inf
        for slot in range(model.size):
            odds = inclusion_odds(scorer, model, slot)
            if odds < least:
                weakest, least = slot, odds
        if least >= 0.0:
            return
        delete(scorer, model, weakest)


@helper
def _best_addition(scorer: Scorer, model: Model, scores: Scores) -> int:
    """The member of the working set whose addition most raises the posterior, or −1 if none."""
    rescore(scorer, model, scores)
    best, most = -1, 1e-6
    for at, j in enumerate(scorer.working.members):
        if scores.log_odds[at] > most and slot_of(model, j) < 0:
            best, most = j, scores.log_odds[at]
    return best


@kernel
def _climb(scorer: Scorer, model: Model, scores: Scores, steps: int) -> None:
    """Stepwise selection within the working set."""
    _prune(scorer, model)
    for _ in range(steps):
        j = _best_addition(scorer, model, scores)
        if j < 0 or scorer.halt[0]:
            return
        add(scorer, model, j)
        _prune(scorer, model)


class Starts:
    """Finds a first model for each chain.

    Searches end early once ``halt`` is set, and the seed then does not fix the starts.
    """

    def __init__(
        self,
        analysis: Analysis,
        regression: Regression,
        working: WorkingSet,
        threads: int,
        halt: Ints,
    ) -> None:
        self.analysis, self.problem = analysis, analysis.problem
        self.regression, self.working = regression, working
        self.threads, self.halt = threads, halt
        self.largest_model = min(self.problem.prior.cap, max(self.problem.n // 2, 1))

    def _model(self, variables: Ints) -> tuple[Scorer, Model]:
        """A scorer, and a model that holds as many of the variables as it can."""
        prior = self.problem.prior
        gram = new_gram(self.problem.source, self.regression)
        scorer = new_scorer(gram, prior, self.working, halt=self.halt)
        model = set_state(scorer, new_model(prior.cap), ModelState(_EMPTY, prior.hyper))
        _add_possible(scorer, model, variables)
        return scorer, model

    def named(self, variables: Ints) -> Ints:
        """As many of the given variables as can be in one model, in order."""
        _, model = self._model(variables)
        return np.sort(model.active[: model.size])

    def from_prior(self, rng: Generator) -> Ints:
        """A size drawn from the prior, and then that many variables drawn by their weights."""
        prior, p = self.problem.prior, self.problem.p
        sizes = np.arange(1, self.largest_model + 1)
        log_mass = prior.log_size[: self.largest_model + 1].copy()
        log_mass[1:] += np.cumsum(np.log((p - sizes + 1) / sizes))
        size = int(np.argmax(log_mass + rng.gumbel(size=len(log_mass))))
        weights = self.problem.prior_weights
        return self.named(rng.choice(p, size, replace=False, p=weights / weights.sum()))

    def from_lasso(self, shared: Arrays) -> Ints:
        estimate = self.analysis.sampler.lasso(self.problem, shared, self.threads)
        return self.named(support(self.problem, estimate))

    def stepwise(self) -> Ints:
        """Forward and backward selection over all variables."""
        source, prior, p = self.problem.source, self.problem.prior, self.problem.p
        sweeper = BlockSweeper(source, self.regression, prior, RowCache(source), Block(0, p))
        active = _EMPTY
        for _ in range(self.largest_model):
            sweeper.score(ModelState(active, prior.hyper))
            odds = sweeper.scores.log_odds[:p]
            odds[active] = -np.inf
            if odds.max() <= 0 or self.halt[0]:
                break
            scorer, model = self._model(np.append(active, odds.argmax()))
            _prune(scorer, model)
            active = np.sort(model.active[: model.size])
        return active

    def _local_search(self, variables: Ints) -> tuple[float, frozenset[int]]:
        """The log posterior and the variables of the mode that is reached from a given model."""
        scorer, model = self._model(_EMPTY if self.halt[0] else variables)
        _climb(scorer, model, working_scores(scorer), min(self.largest_model, _LARGEST_SEARCH))
        return log_posterior(scorer, model), frozenset(model.active[: model.size].tolist())

    def dispersed(self, chains: int, rng: Generator) -> list[Ints]:
        """Local modes that are far apart, then the empty model and draws from the prior.

        Variables that matter only as a group are never found by adding one at a time, so most
        searches start from a large random model and work down.
        """
        largest = _LARGEST_BRIEF_SEARCH if self.analysis.brief else _LARGEST_SEARCH
        size = min(self.largest_model, largest, len(self.working.members))
        candidates = marginal_ranking(self.regression, self.problem.prior, size + size // 4)
        searches = _BRIEF_SEARCHES if self.analysis.brief else _SEARCHES
        sizes = [0] if self.analysis.brief else [0, 1, 2, 3]
        sizes += [size] * (searches - len(sizes))
        origins = [rng.permutation(candidates)[:k] for k in sizes]
        found = in_parallel(self._local_search, origins, self.threads)
        best = np.array(sorted(max(found, key=lambda pair: pair[0])[1]), np.int64)
        splits = best_splits(best, self.regression, self.problem.prior, self.working)
        found += map(self._local_search, splits)
        heights = {mode: height for height, mode in sorted(found, key=lambda pair: -pair[0])}
        modes = list(heights)
        top = max(heights.values())
        chosen = [modes.pop(0)]
        while modes and len(chosen) < chains - chains // 4:
            distances = {mode: min(len(mode ^ other) for other in chosen) for mode in modes}
            # A mode that is more than a swap away and about as probable must not be missed.
            rivals = {m for m in modes if distances[m] > 2 and heights[m] > top - _RIVAL_MARGIN}
            chosen.append(max(modes, key=lambda mode: (mode in rivals, distances[mode])))
            modes.remove(chosen[-1])
        starts = [np.array(sorted(mode), np.int64) for mode in chosen] + [_EMPTY]
        return starts[:chains] + [self.from_prior(rng) for _ in range(chains - len(starts))]

    def choose(self, shared: Arrays) -> list[Ints]:
        """A model for each chain, given what the sampler has prepared."""
        analysis, chains = self.analysis, self.analysis.settings.chains
        rng = analysis.stream(0)
        if analysis.start is not None:
            return [self.named(analysis.start.copy())] * chains
        rules: dict[str, Callable[[], list[Ints]]] = {
            "dispersed": lambda: self.dispersed(chains, rng),
            "null": lambda: [_EMPTY] * chains,
            "prior": lambda: [self.from_prior(rng) for _ in range(chains)],
            "stepwise": lambda: [self.stepwise()] * chains,
            "lasso": lambda: [self.from_lasso(shared)] * chains,
        }
        return rules[analysis.settings.start or analysis.sampler.default_start]()
