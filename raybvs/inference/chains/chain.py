"""The compiled half of a sampler: one chain, for one round.

A chain holds its own state, in whatever form suits it. The code that runs a round only asks it to
iterate and to describe itself. Between rounds the state is kept as arrays that only the chain
reads.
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
    """The base of all chains, which define ``iterate``, ``realise`` and, if needed, ``state``."""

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
        """The arrays from which the next round rebuilds this chain."""
        return {}

    def totals(self) -> dict[str, float]:
        """The round's sums, by which :meth:`Sampler.tune` adapts the sampler's scalars."""
        return {"proposed": self.proposed, "accepted": self.accepted, "jumped": self.jumped}

    def feedback(self) -> Feedback:
        """What this chain has to tell warm-up and the surveys at the end of a round."""
        return Feedback()

    @inline
    def observe(self, sums: Sums, batch: int, draw: Draw, rng: Generator) -> None:
        """Add the current state to the working set's sums. ``draw`` is scratch space."""
        self.realise(draw, rng)
        add_draw(sums, self.scorer.working, draw, batch)

    @inline
    def is_counted(self, slot: int) -> bool:
        """Whether this draw counts towards the PIP of a variable outside the working set."""
        return True

    @helper
    def accept(self, log_ratio: float, flips: int, rng: Generator) -> bool:
        """Record a proposal that flips so many variables, and make the Metropolis decision."""
        return rng.random() < self.count(log_ratio, flips)

    @helper
    def count(self, log_ratio: float, flips: int) -> float:
        """Record a proposal and return its acceptance probability, which is 0 for a NaN ratio."""
        chance = 1.0 if log_ratio >= 0.0 else math.exp(log_ratio) if log_ratio < 0.0 else 0.0
        if self.counting:
            self.proposed += 1.0
            self.accepted += chance
            self.jumped += chance * flips
        return chance


def pack_models(models: Sequence[ModelState]) -> Arrays:
    """Pack models as arrays for a chain's state. A new chain is given one model in this form."""
    return {
        "sizes": np.array([len(model.active) for model in models]),
        "active": np.concatenate([model.active for model in models]),
        "hyperparameters": np.array([model.hyper for model in models]),
    }


def unpack_models(state: Arrays) -> list[ModelState]:
    """Recover the models that :func:`pack_models` packed."""
    variables = np.split(state["active"], np.cumsum(state["sizes"])[:-1])
    return list(map(ModelState, variables, state["hyperparameters"]))
