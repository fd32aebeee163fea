"""The interface that every sampler implements.

A sampler has two halves. The :class:`Sampler` is plain Python: its fields are the user's options
and its methods tune them. The :class:`Chain` that it builds for each round is compiled.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, ClassVar, Literal, NamedTuple

import numpy as np
from msgspec import Meta

from raybvs.errors import InputError
from raybvs.inference.chains.chain import Arrays, Chain, Feedback
from raybvs.inference.lasso import penalised_fit
from raybvs.inference.moves.neighbourhood import Proposal
from raybvs.inference.moves.pairs import Pairs
from raybvs.inference.moves.partners import Partners
from raybvs.models.likelihood import NO_EXPANSION
from raybvs.models.problem import Problem
from raybvs.models.scoring.additions import Weighing
from raybvs.models.scoring.gram import Regression
from raybvs.models.scoring.scorer import Scorer
from raybvs.models.scoring.sweep import Scores
from raybvs.models.scoring.working import WorkingSet
from raybvs.settings import Count, Fraction, Options
from raybvs.system.native.structs import Floats, Ints

Scales = dict[str, float]
Share = Annotated[float, Meta(ge=0, le=100)]

# The working set's Gram matrix is dense, and takes 512 MiB at this size.
MAX_WORKING_SET = 8192


@dataclass(frozen=True)
class Tuning:
    """Everything that the chains share during a round."""

    regression: Regression
    working: WorkingSet
    estimates: Floats  # The inclusion estimates of the working set's members.
    proposal: Proposal
    partners: Partners
    pairs: Pairs
    swap_count: int  # The number of correlated swaps in an iteration.
    inverse_temperatures: Floats  # One for each rung of the ladder, beginning with 1.
    reference: Floats | None  # The log odds of inclusion that tempered models lean towards.
    # Outside the working set, inclusions whose conditional log odds are below this are estimated by
    # surveys, and the others are counted in the draws.
    small_odds: float
    scales: Scales  # The sampler's adapted scalars.
    shared: Arrays  # What `Sampler.prepare` computed, as updated by `Sampler.learn`.
    stage: int  # The number of this round of warm-up, or 0 once tuning is frozen.


@dataclass(frozen=True)
class ChainInputs:
    """What a sampler builds a chain from."""

    problem: Problem
    tuning: Tuning
    scorer: Scorer
    state: Arrays  # The state that the chain left, or its first model as packed by `pack_models`.
    conditional: bool  # Whether this round averages conditional expectations.
    all_scores: Callable[[Weighing], Scores]  # Makes scores of all p, swept in parallel if it can.


class Answer(NamedTuple):
    """Posterior moments that are known exactly, in the sampler's units."""

    inclusion: Floats
    effect: Floats
    effect_square: Floats


class Recording(NamedTuple):
    """How a round's iterations are averaged and stored.

    A stride that is None is chosen from the work that warm-up has counted.
    """

    # The work spent on conditional averages, per unit spent on moves. At 0, visits are counted.
    conditional_share: float = 0.0
    thin: int | None = None  # Iterations between stored draws.
    every: int | None = None  # Iterations between additions to the sums.

    @property
    def conditional(self) -> bool:
        return self.conditional_share > 0


class Guide(NamedTuple):
    """The inclusion probabilities that proposals and tempered models lean towards."""

    proposal: Floats
    reference: Floats | None = None


class Sampler(Options, frozen=True):
    """The options that every sampler has, and the default for each step of the protocol."""

    default_start: ClassVar[str] = "dispersed"  # Where chains begin if `--start` is not given.
    makes_swaps: ClassVar[bool] = False  # Whether it accepts the option `swaps`.
    can_temper: ClassVar[bool] = False  # Whether it accepts the option `tempering`.
    by_region: ClassVar[bool] = False  # Whether its chains hold effects, and need no Gram rows.

    # The options are described for users in docs/samplers.md.
    swaps: Share = 0.0  # Correlated swaps an iteration, per variable expected in the model.
    split_share: Fraction = 0.5  # The share of swaps that split one variable or merge two.
    swap_rule: Literal["metropolis", "gibbs"] = "metropolis"
    tempering: Literal["off", "on", "auto"] = "off"
    rungs: Annotated[int, Meta(ge=2, le=256)] | None = None
    # How near to 0 or 1 an inclusion estimate may be in proposals.
    pi0: Annotated[float, Meta(gt=0, le=0.5)] | None = None
    working_set: Annotated[int, Meta(ge=1, le=MAX_WORKING_SET)] = 2048
    rao_blackwell: Share = 0.3  # Work spent on conditional averages, per unit spent on moves.
    thin: Count | None = None

    # Before a run.

    def check_options(self, name: str, family: str) -> None:
        """Raise InputError if the options ask for something that this sampler cannot do."""
        if self.tempering != "off" and not self.can_temper:
            raise InputError(f"--sampler {name} cannot be tempered in the {family} family.")
        if self.swaps and not self.makes_swaps:
            raise InputError(f"--sampler {name} makes no correlated swaps.")

    def check(self, problem: Problem) -> None:
        """Raise InputError if this sampler cannot be used on the problem."""

    def scheme(self) -> type | None:
        """The class that warms up and runs its chains, or None for the whole-model scheme."""
        return None

    def retarget(self, problem: Problem) -> Problem:
        """The problem to sample, which differs from the given one if an option sets the prior."""
        return problem

    def is_approximate(self, problem: Problem) -> bool:
        """Whether it targets something other than the stated posterior."""
        return False

    def prepare(self, problem: Problem, threads: int) -> Arrays:
        """Compute the arrays that all chains share, once before warm-up."""
        return {}

    def pinned(self, problem: Problem) -> Ints:
        """Variables that must be in the working set."""
        return np.zeros(0, np.int64)

    def first_expansion(self, problem: Problem, threads: int, halt: Ints) -> Floats:
        """The linear predictor at which the first surrogate is built. By default, the null's."""
        return NO_EXPANSION

    def lasso(self, problem: Problem, shared: Arrays, threads: int) -> Floats:
        """The estimate that ``--start lasso`` takes its variables from."""
        return penalised_fit(problem, 1.0, threads)

    # In warm-up.

    def warmup_rounds(self, usual: int) -> int:
        """The number of warm-up rounds that it needs, given the usual number."""
        return usual

    def inclusion_estimate(self, averaged: Floats, visited: Floats) -> Floats:
        """Estimate inclusion from a round's averages and from its draws' frequencies.

        The averages may rest on inexact scores, so by default the larger of the two is taken.
        """
        return np.maximum(averaged, visited)

    def guide(self, inclusion: Floats, members: Ints, floor: float) -> Guide:
        """Choose what proposals lean towards, when there is no tempering ladder.

        ``members`` is the working set, and ``floor`` is how near to 0 or 1 a probability may be.
        """
        return Guide(inclusion)

    def learn(self, shared: Arrays, members: Ints, feedback: list[Feedback]) -> Arrays:
        """Update the shared arrays after a warm-up round whose working set was ``members``."""
        return shared

    def scales(self) -> Scales:
        """The first values of the adapted scalars."""
        return {}

    def tune(self, scales: Scales, totals: Mapping[str, float], stage: int) -> Scales:
        """The scalars after a warm-up round, given the sums of :meth:`Chain.totals`."""
        return scales

    # In each round.

    def recording(self, warming_up: bool) -> Recording:
        """How rounds are to be averaged and stored, in warm-up or after it."""
        return Recording(thin=self.thin)

    def chain(self, context: ChainInputs) -> Chain:
        """Build the compiled chain for one round."""
        raise TypeError(f"{type(self).__name__} defines no chain")

    # In judging a run.

    def least_iterations(self, problem: Problem) -> int:
        """The fewest iterations, over all chains, at which their agreement can be trusted.

        Before that, they may agree only because none has yet looked at most variables.
        """
        return 0

    def remedy(self, tempered: bool) -> str:
        """What to try in a new run, if the chains are stuck apart."""
        return "--option tempering=on" if self.can_temper and not tempered else "more --chains"

    def answer(self, shared: Arrays) -> Answer | None:
        """The results, if :meth:`prepare` has found them exactly."""
        return None
