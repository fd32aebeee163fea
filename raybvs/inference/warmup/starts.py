"""Where chains begin."""

import math
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from raybvs.inference.lasso import support
from raybvs.inference.warmup.splits import best_splits
from raybvs.models.problem import Problem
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
from raybvs.system.native.structs import Floats, Ints

RULES = ("dispersed", "null", "prior", "stepwise", "lasso")

_SEARCHES = 24
_LARGEST_SEARCH = 200
_BRIEF_SEARCHES, _BRIEF_SEARCH = 4, 40
_RIVAL = 6.0  # In log posterior.
_NONE = np.zeros(0, np.int64)


@kernel
def _add_possible(scorer: Scorer, model: Model, variables: Ints) -> None:
    for j in variables:
        if slot_of(model, j) < 0 and addition_odds(scorer, model, j) > -math.inf:
            add(scorer, model, j)


@kernel
def _prune(scorer: Scorer, model: Model) -> None:
    """Backward elimination."""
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
    """Searches end early once ``halt`` is set, with starts that a seed no longer fixes."""

    def __init__(
        self,
        problem: Problem,
        regression: Regression,
        working: WorkingSet,
        threads: int,
        halt: Ints,
        brief: bool = False,
    ) -> None:
        self.problem, self.regression = problem, regression
        self.working, self.threads, self.halt = working, threads, halt
        self.brief = brief
        self.room = min(problem.prior.cap, max(problem.n // 2, 1))

    def _model(self, variables: Ints) -> tuple[Scorer, Model]:
        """As many of the variables as can be in one model."""
        prior = self.problem.prior
        scorer = new_scorer(
            new_gram(self.problem.source, self.regression), prior, self.working, halt=self.halt
        )
        model = set_state(scorer, new_model(prior.cap), ModelState(_NONE, prior.hyper))
        _add_possible(scorer, model, variables)
        return scorer, model

    def named(self, variables: Ints) -> Ints:
        _, model = self._model(variables)
        return np.sort(model.active[: model.size])

    def from_prior(self, rng: Generator) -> Ints:
        prior, p = self.problem.prior, self.problem.p
        sizes = np.arange(1, self.room + 1)
        log_mass = prior.log_size[: self.room + 1].copy()
        log_mass[1:] += np.cumsum(np.log((p - sizes + 1) / sizes))
        size = int(np.argmax(log_mass + rng.gumbel(size=len(log_mass))))
        weights = self.problem.prior_weights
        return self.named(rng.choice(p, size, replace=False, p=weights / weights.sum()))

    def stepwise(self) -> Ints:
        """Forward and backward selection over all variables."""
        matrix, prior, p = self.problem.source, self.problem.prior, self.problem.p
        sweeper = BlockSweeper(matrix, self.regression, prior, RowCache(matrix), Block(0, p))
        active = _NONE
        for _ in range(self.room):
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
        scorer, model = self._model(_NONE if self.halt[0] else variables)
        _climb(scorer, model, working_scores(scorer), min(self.room, _LARGEST_SEARCH))
        return log_posterior(scorer, model), frozenset(model.active[: model.size].tolist())

    def dispersed(self, chains: int, rng: Generator) -> list[Ints]:
        """Local modes that are far apart, then the empty model and draws from the prior.

        Variables that matter only as a group are never found by adding one at a time, so most
        searches start from a large random model and work down.
        """
        size = min(
            self.room, _BRIEF_SEARCH if self.brief else _LARGEST_SEARCH, len(self.working.members)
        )
        pool = marginal_ranking(self.regression, self.problem.prior, size + size // 4)
        sizes = (
            [0] + [size] * (_BRIEF_SEARCHES - 1)
            if self.brief
            else [0, 1, 2, 3] + [size] * (_SEARCHES - 4)
        )
        found = in_parallel(
            self._local_search, [rng.permutation(pool)[:k] for k in sizes], self.threads
        )
        best = np.array(sorted(max(found, key=lambda pair: pair[0])[1]), np.int64)
        splits = best_splits(best, self.regression, self.problem.prior, self.working)
        found += map(self._local_search, splits)
        heights = {mode: height for height, mode in sorted(found, key=lambda pair: -pair[0])}
        modes, top = list(heights), max(heights.values())
        chosen = [modes.pop(0)]
        while modes and len(chosen) < chains - chains // 4:
            distances = [min(len(mode ^ other) for other in chosen) for mode in modes]
            # More than a swap away, and about as probable: such a mode must not be missed.
            rivals = [
                d > 2 and heights[m] > top - _RIVAL for m, d in zip(modes, distances, strict=True)
            ]
            chosen.append(
                modes.pop(max(range(len(modes)), key=lambda i: (rivals[i], distances[i])))
            )
        starts = [np.array(sorted(mode), np.int64) for mode in chosen] + [_NONE]
        return starts[:chains] + [self.from_prior(rng) for _ in range(chains - len(starts))]

    def choose(
        self,
        rule: str,
        named: Ints | None,
        lasso: Callable[[], Floats],
        chains: int,
        rng: Generator,
    ) -> list[Ints]:
        """A model for each chain. ``lasso`` gives that estimate."""
        if named is not None:
            return [self.named(named.copy())] * chains
        rules: dict[str, Callable[[], list[Ints]]] = {
            "dispersed": lambda: self.dispersed(chains, rng),
            "null": lambda: [_NONE] * chains,
            "prior": lambda: [self.from_prior(rng) for _ in range(chains)],
            "stepwise": lambda: [self.stepwise()] * chains,
            "lasso": lambda: [self.named(support(self.problem, lasso()))] * chains,
        }
        return rules[rule]()
