"""What the engine asks of a sampler.

A sampler has two halves. The :class:`Sampler` is plain Python: its fields are the user's options
and its methods tune them. The :class:`Move` that it builds for each chain and round is compiled,
and makes the transitions.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal, NamedTuple

import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from raybvs.likelihoods.likelihood import NO_EXPANSION, Likelihood
from raybvs.likelihoods.problem import Problem
from raybvs.moves.move import Move
from raybvs.moves.neighbourhood import Proposal
from raybvs.moves.partners import Partners
from raybvs.moves.swaps import Swaps
from raybvs.native.structs import Floats, Ints
from raybvs.scoring.additions import Weighing
from raybvs.scoring.gram import Regression
from raybvs.scoring.scorer import Scorer
from raybvs.scoring.sweep import Scores
from raybvs.scoring.working import WorkingSet
from raybvs.settings import Count, Fraction, Options

Arrays = dict[str, NDArray[Any]]
Scales = dict[str, float]
Share = Annotated[float, Meta(ge=0, le=100)]

MAX_WORKING_SET = 8192


@dataclass(frozen=True)
class Tuning:
    """Everything that the chains share during a round."""

    regression: Regression
    working: WorkingSet
    proposal: Proposal
    partners: Partners
    swap_count: int
    inverse_temperatures: Floats
    reference: Floats | None
    scales: Scales
    shared: Arrays
    stage: int  # The number of this warm-up round, or 0 once tuning is frozen.


@dataclass(frozen=True)
class Context:
    """What a sampler builds one chain's move from."""

    problem: Problem
    tuning: Tuning
    scorer: Scorer
    swaps: Swaps
    active: Ints  # The untempered model at the start of the round.
    carried: Arrays
    all_scores: Callable[[Weighing], Scores]  # Over all p, swept in parallel if possible.


class Answer(NamedTuple):
    """Posterior moments that are known exactly, in the sampler's units."""

    inclusion: Floats
    effect: Floats
    effect_square: Floats


class Sampler(Options, frozen=True):
    """The options that every sampler has, and the default for each step of the protocol."""

    default_start: ClassVar[str] = "dispersed"
    collapsed: ClassVar[bool] = True  # Targets the regression itself, so its scores are exact.
    temperable: ClassVar[bool] = True  # Is Metropolis-Hastings on those scores.
    independent: ClassVar[bool] = False  # Needs no warm-up and no thinning.
    explores: ClassVar[bool] = True  # Has a use for warm-up's surveys of all variables.

    swaps: Share = 0.0  # Correlated swaps an iteration, per variable expected in the model.
    split_share: Fraction = 0.5  # Of those, the share that split one or merge two.
    swap_rule: Literal["metropolis", "gibbs"] = "metropolis"
    tempering: Literal["off", "on", "auto"] = "off"
    rungs: Annotated[int, Meta(ge=2, le=256)] | None = None
    pi0: Annotated[float, Meta(gt=0, le=0.5)] | None = None
    working_set: Annotated[int, Meta(ge=1, le=MAX_WORKING_SET)] = 2048
    rao_blackwell: Share = 0.3  # Work spent on conditional averages, per unit spent on moves.
    thin: Count | None = None

    @classmethod
    def accepts(cls, family: type[Likelihood]) -> bool:
        return family.linear

    def check(self, problem: Problem) -> None:
        """Raise InputError if this sampler cannot be used on the problem."""

    def is_approximate(self, problem: Problem) -> bool:
        """Whether it targets something other than the stated posterior."""
        return False

    def prepare(self, problem: Problem, threads: int) -> Arrays:
        """Whatever is computed once and shared by all chains."""
        return {}

    def pinned(self, problem: Problem) -> Ints:
        """Variables that must be in the working set."""
        return np.zeros(0, np.int64)

    def first_expansion(self, problem: Problem, threads: int) -> Floats:
        """Where a likelihood that is not linear is expanded at first. By default, at the null."""
        return NO_EXPANSION

    def scales(self) -> Scales:
        """The first values of the adapted scalars."""
        return {}

    def tune(self, scales: Scales, totals: Mapping[str, float], stage: int) -> Scales:
        """The scalars after a warm-up round, given the sums of :meth:`Move.totals`."""
        return scales

    def move(self, context: Context) -> Move:
        """One chain's compiled transition for a round."""
        raise TypeError(f"{type(self).__name__} defines no move")

    def carry(self, move: Any, context: Context, active: Ints) -> Arrays:
        """What the next round's move must know, besides the model."""
        return {}

    def least_iterations(self, problem: Problem) -> int:
        """Chains that have not run this long may agree only because they have not looked."""
        return 0

    def answer(self, shared: Arrays) -> Answer | None:
        return None
