"""LIT-MH, locally informed and thresholded proposals, and the locally balanced ones beside it.

Sections 2.3, 5 and 7.1 of Zhou, Yang, Vats, Roberts and Rosenthal (2022). A move's weight is its
posterior ratio raised to a power and held between two powers of p.
"""

import math
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta
from numpy.random import Generator

from raybvs.errors import InputError
from raybvs.inference.chains.chain import Chain
from raybvs.inference.chains.collapsed import CollapsedChain, CollapsedSampler
from raybvs.inference.chains.sampler import MAX_WORKING_SET, ChainInputs
from raybvs.inference.moves.pick import any_inactive, by_log_weight, draw_addition, log_additions
from raybvs.models.problem import Problem
from raybvs.models.scoring import costs
from raybvs.models.scoring.additions import Weighing
from raybvs.models.scoring.factor import Model, copy_model, new_model, slot_of
from raybvs.models.scoring.ranking import marginal_ranking
from raybvs.models.scoring.scorer import Scorer, add, addition_odds, delete, inclusion_odds
from raybvs.models.scoring.sweep import Scores, index_of, rescore, working_scores
from raybvs.papers.samplers.ads import SwapShare
from raybvs.system.native.jit import helper, inline
from raybvs.system.native.logspace import log_add, log_sum
from raybvs.system.native.structs import Floats, Ints

Exponent = Annotated[float, Meta(ge=-1000, le=1000)] | None

# Each of the paper's variants is a power of the posterior ratio and four exponents of p. Those are
# the lower and upper thresholds of an addition's weight, and then of a deletion's.
_VARIANTS = {
    "lit-1": (1.0, -1.0, 1.0, -1.0, 0.0),
    "lit-2": (1.0, -2.0, 2.0, -2.0, 1.0),
    "lb-1": (0.5, -math.inf, math.inf, -math.inf, math.inf),
    "lb-2": (0.5, -math.inf, math.inf, -math.inf, math.inf),
}


class LitChain(CollapsedChain):
    """An informed chain, whose weights and thresholds are all held as logarithms.

    Z⁺(γ) is the total weight of all additions to the model γ, and Z⁻(γ) that of all deletions. If
    there is a *screening set*, an addition from outside it is not scored and has the lowest weight.
    """

    delete_low: float
    delete_high: float
    swap_share: float
    pooled: bool  # LB-MH-2 weighs additions and deletions together.
    before: Model  # The model to return to if a proposal is rejected.

    scores: Scores  # `scores.additions` holds the power, the thresholds and the screening set.
    unscreened: int  # The number of variables outside the screening set.
    weighed: int = 0  # The version of `scores` for which the totals were last computed.
    log_screened: float = 0.0  # The total weight of the additions from the screening set.
    log_all: float = 0.0  # The total weight of all additions.
    deletions: Floats  # The weight of deleting the variable in each slot.

    @helper
    def step(self, scorer: Scorer, model: Model, rng: Generator) -> None:
        scorer.work += costs.LIT_STEP
        if self.pooled:
            self.try_flip(scorer, model, rng)
        elif rng.random() < self.swap_share:
            self.count(0.0 if self.try_swap(scorer, model, rng) else -math.inf, 2)
        elif rng.random() < 0.5:
            self.count(0.0 if self.try_addition(scorer, model, rng) else -math.inf, 1)
        else:
            self.count(0.0 if self.try_deletion(scorer, model, rng) else -math.inf, 1)

    @helper
    def try_addition(self, scorer: Scorer, model: Model, rng: Generator) -> bool:
        if model.size == scorer.prior.cap:
            return False
        threshold = -rng.standard_exponential()
        added, log_ratio = self.propose_addition(scorer, model, rng)
        if added < 0:
            return False
        log_ratio -= self.weigh_deletions(scorer, model, -1)
        return self.keep_if(log_ratio > threshold, model)

    @helper
    def try_deletion(self, scorer: Scorer, model: Model, rng: Generator) -> bool:
        if model.size == 0:
            return False
        threshold = -rng.standard_exponential()
        copy_model(self.before, model)
        log_ratio = self.propose_deletion(scorer, model, -1, threshold, rng)
        return self.keep_if(log_ratio > threshold, model)

    @helper
    def try_swap(self, scorer: Scorer, model: Model, rng: Generator) -> bool:
        """Try an addition and then a deletion. The reverse move has the same larger model."""
        if model.size == 0 or model.size == scorer.prior.cap:
            return False
        threshold = -rng.standard_exponential()
        added, log_ratio = self.propose_addition(scorer, model, rng)
        if added < 0:
            return False
        log_ratio += self.propose_deletion(scorer, model, added, threshold - log_ratio, rng)
        return self.keep_if(log_ratio > threshold, model)

    @helper
    def try_flip(self, scorer: Scorer, model: Model, rng: Generator) -> None:
        """Make a step of LB-MH-2, which draws from the additions and deletions together.

        Its weights are balanced, so the acceptance ratio is a ratio of total weights.
        """
        additions = self.weigh_additions(scorer, model)
        deletions = self.weigh_deletions(scorer, model, -1)
        total_before = log_add(additions, deletions)
        copy_model(self.before, model)
        if rng.random() < math.exp(additions - total_before):
            add(scorer, model, self.choose_addition(scorer, model, rng))
        else:
            delete(scorer, model, by_log_weight(self.deletions, model.size, deletions, rng))
        additions = self.weigh_additions(scorer, model)
        total_after = log_add(additions, self.weigh_deletions(scorer, model, -1))
        self.keep_if(self.accept(total_before - total_after, 1, rng), model)

    @inline
    def keep_if(self, accepted: bool, model: Model) -> bool:
        """Restore the saved model unless the move was ``accepted``, and return that verdict."""
        if not accepted:
            copy_model(model, self.before)
        return accepted

    @helper
    def propose_addition(self, scorer: Scorer, model: Model, rng: Generator) -> tuple[int, float]:
        """Save the model and add a variable by weight, or return −1 if none can be added.

        Also returns the log acceptance ratio, short of the 1 / Z⁻ of the way back.
        """
        total = self.weigh_additions(scorer, model)
        j = self.choose_addition(scorer, model, rng)
        odds = addition_odds(scorer, model, j) if j >= 0 else -math.inf
        if odds == -math.inf:
            return -1, odds
        forward, backward = _addition_weight(self, scorer, j, odds), _deletion_weight(self, odds)
        copy_model(self.before, model)
        add(scorer, model, j)
        return j, total + (odds - forward) + backward

    @helper
    def propose_deletion(
        self, scorer: Scorer, model: Model, added: int, needed: float, rng: Generator
    ) -> float:
        """Delete by weight any variable but ``added``, and return the rest of the log ratio.

        The Z⁺ of the way back needs a sweep, which is skipped if even the smallest value that it
        could have leaves the ratio below what is ``needed``.
        """
        total = self.weigh_deletions(scorer, model, added)
        slot = by_log_weight(self.deletions, model.size, total, rng)
        i, odds = model.active[slot], inclusion_odds(scorer, model, slot)
        backward = _addition_weight(self, scorer, i, odds)
        log_ratio = total - self.deletions[slot] - odds + backward
        if added >= 0:  # The reverse swap deletes `added`, and may not delete i.
            log_ratio -= self.weigh_deletions(scorer, model, i)
        least_of_others = math.log(scorer.prior.p - model.size) + self.scores.additions.low
        if log_ratio - log_add(backward, least_of_others) <= needed:
            return -math.inf
        delete(scorer, model, slot)
        return log_ratio - self.weigh_additions(scorer, model)

    @helper
    def weigh_additions(self, scorer: Scorer, model: Model) -> float:
        """Return log Z⁺, which is recomputed only if the scores have changed."""
        scores = self.scores
        rescore(scorer, model, scores)
        if self.weighed != scores.version:
            self.weighed = scores.version
            unscreened = self.unscreened
            for slot in range(model.size):
                unscreened -= not _is_screened(self, scorer, model.active[slot])
            self.log_screened = log_additions(scores)
            self.log_all = log_add(self.log_screened, math.log(unscreened) + scores.additions.low)
        return self.log_all

    @helper
    def choose_addition(self, scorer: Scorer, model: Model, rng: Generator) -> int:
        """Draw an addition by the weights last computed, or return −1 if there is none."""
        if self.log_all == -math.inf:
            return -1
        if rng.random() < math.exp(self.log_screened - self.log_all):
            return draw_addition(scorer, model, self.scores, self.log_screened, rng)
        while True:
            j = any_inactive(model, scorer.prior.p, rng)
            if not _is_screened(self, scorer, j):
                return j

    @helper
    def weigh_deletions(self, scorer: Scorer, model: Model, barred: int) -> float:
        """Fill ``deletions`` and return log Z⁻, leaving out ``barred`` unless it is −1."""
        for slot in range(model.size):
            self.deletions[slot] = _deletion_weight(self, inclusion_odds(scorer, model, slot))
        if barred >= 0:
            self.deletions[slot_of(model, barred)] = -math.inf
        return log_sum(self.deletions, model.size)


@inline
def _is_screened(chain: LitChain, scorer: Scorer, j: int) -> bool:
    """Whether ``j`` is in the screening set. If there is none, every variable is."""
    index, eligible = index_of(scorer, chain.scores, j), chain.scores.additions.eligible
    return index >= 0 and (len(eligible) == 0 or eligible[index] > 0.0)


@inline
def _addition_weight(chain: LitChain, scorer: Scorer, j: int, odds: float) -> float:
    additions = chain.scores.additions
    if not _is_screened(chain, scorer, j):
        return additions.low
    return min(max(additions.power * odds, additions.low), additions.high)


@inline
def _deletion_weight(chain: LitChain, odds: float) -> float:
    return min(max(-chain.scores.additions.power * odds, chain.delete_low), chain.delete_high)


class Lit(CollapsedSampler, frozen=True):
    """The options of LIT-MH. Thresholds are exponents of p, and ``screen`` is a number of
    variables.
    """

    variant: Literal["lit-1", "lit-2", "lb-1", "lb-2"] = "lit-1"
    add_low: Exponent = None
    add_high: Exponent = None
    delete_low: Exponent = None
    delete_high: Exponent = None
    swap_share: SwapShare = 0.2
    screen: Annotated[int, Meta(ge=1, le=MAX_WORKING_SET)] | None = None

    def exponents(self) -> list[float]:
        """The four thresholds, with the variant's own for any that the user did not set."""
        chosen = (self.add_low, self.add_high, self.delete_low, self.delete_high)
        pairs = zip(chosen, _VARIANTS[self.variant][1:], strict=True)
        return [default if value is None else value for value, default in pairs]

    def check_options(self, name: str, family: str) -> None:
        super().check_options(name, family)
        add_low, add_high, delete_low, delete_high = self.exponents()
        if add_low > add_high or delete_low > delete_high:
            raise InputError("A lower threshold of lit is above its upper threshold.")
        if self.screen and add_low == -math.inf:
            raise InputError("The option screen needs a lower threshold, add_low.")
        if self.variant == "lb-2" and any(map(math.isfinite, self.exponents())):
            raise InputError("The variant lb-2 takes no thresholds.")

    def pinned(self, problem: Problem) -> Ints:
        """The screening set, which is the variables with the best marginal evidence."""
        return marginal_ranking(problem.likelihood.least_squares, problem.prior, self.screen or 0)

    def prepare(self, problem: Problem, threads: int) -> dict:
        return {"screen": self.pinned(problem)}

    def chain(self, context: ChainInputs) -> Chain:
        p, screen = context.problem.p, context.tuning.shared["screen"]
        log_p = math.log(max(p, 2))
        add_low, add_high, delete_low, delete_high = np.multiply(self.exponents(), log_p)
        weighing = Weighing(_VARIANTS[self.variant][0], add_low, add_high)
        if self.screen:
            scores = working_scores(context.scorer, weighing)
            scores.additions.eligible = np.zeros(len(scores.log_odds))
            scores.additions.eligible[context.tuning.working.position[screen]] = 1.0
        else:
            scores = context.all_scores(weighing)
        return LitChain(
            **self.fields(context),
            delete_low=delete_low,
            delete_high=delete_high,
            swap_share=self.swap_share,
            pooled=self.variant == "lb-2",
            scores=scores,
            unscreened=p - len(screen) if self.screen else 0,
            before=new_model(context.problem.prior.cap),
            deletions=np.empty(context.problem.prior.cap + 1),
        )
