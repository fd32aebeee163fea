"""The compiled half of a sampler: one chain, for one round.

A chain holds its own state, in whatever form suits it. The engine only asks it to iterate and to
describe itself, and between rounds keeps its state as arrays that it does not look into.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from raybvs.models.scoring.draw import Draw
from raybvs.models.scoring.scorer import ModelState, Scorer
from raybvs.models.scoring.sums import Sums, add_draw
from raybvs.system.native.jit import helper, inline
from raybvs.system.native.structs import Floats, Floats2D, Struct

Arrays = dict[str, NDArray[Any]]


class Feedback(NamedTuple):
    """What warm-up learns from, besides the sums and the draws."""

    # The chain's last model, if a survey can start from it.
    model: ModelState | None = None
    # Each adjacent pair of rungs' rejection probability, summed over iterations.
    rejection: Floats = np.zeros(0)
    # The chain's mean linear predictor, residuals and weights, if the surrogate should follow them.
    expansion: Floats2D | None = None
    # The chain's last coefficients, if a survey needs them.
    theta: Floats | None = None
    # Sums that show how far off the surrogate was: see `Averager`.
    gaps: Floats2D = np.zeros((0, 0))


class Chain(Struct):
    """Subclasses define ``iterate`` and ``realise``, and ``state`` if they have one."""

    scorer: Scorer
    counting: bool = True  # Whether proposals are added to the totals. Tempered ones are not.
    proposed: float = 0.0  # The number of proposals.
    accepted: float = 0.0  # The sum of their acceptance probabilities.
    jumped: float = 0.0  # The sum of their expected squared jumps, which count variables flipped.

    def iterate(self, iteration: int, rng: Generator) -> None:
        """Make one iteration."""

    def realise(self, draw: Draw, rng: Generator) -> None:
        """Fill in the current model, with continuous parameters that go with it."""

    def state(self) -> Arrays:
        """All that the next round must know."""
        return {}

    def totals(self) -> dict[str, float]:
        """What the sampler's scalars are tuned by."""
        return {"proposed": self.proposed, "accepted": self.accepted, "jumped": self.jumped}

    def feedback(self) -> Feedback:
        return Feedback()

    @inline
    def observe(self, sums: Sums, batch: int, draw: Draw, rng: Generator) -> None:
        """Add the current state to the working set's sums. ``draw`` is room to work in."""
        self.realise(draw, rng)
        add_draw(sums, self.scorer.working, draw, batch)

    @inline
    def is_counted(self, slot: int) -> bool:
        """Whether a variable outside the working set counts towards its PIP in this draw."""
        return True

    @helper
    def accept(self, log_ratio: float, flips: int, rng: Generator) -> bool:
        """The Metropolis-Hastings decision."""
        return rng.random() < self.count(log_ratio, flips)

    @helper
    def count(self, log_ratio: float, flips: int) -> float:
        """Note a proposal, and return its acceptance probability."""
        chance = 1.0 if log_ratio >= 0.0 else math.exp(log_ratio) if log_ratio < 0.0 else 0.0
        if self.counting:
            self.proposed += 1.0
            self.accepted += chance
            self.jumped += chance * flips
        return chance


def pack_models(models: Sequence[ModelState]) -> Arrays:
    """Models as part of a chain's state. A chain starts from one, packed like this."""
    return {
        "sizes": np.array([len(model.active) for model in models]),
        "active": np.concatenate([model.active for model in models]),
        "hyperparameters": np.array([model.hyper for model in models]),
    }


def unpack_models(state: Arrays) -> list[ModelState]:
    variables = np.split(state["active"], np.cumsum(state["sizes"])[:-1])
    return list(map(ModelState, variables, state["hyperparameters"]))
