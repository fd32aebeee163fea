"""The compiled half of a sampler, and what all moves share."""

import math

from numpy.random import Generator

from raybvs.moves.swaps import Swaps, swap_partners
from raybvs.native.jit import helper, inline
from raybvs.native.structs import Struct
from raybvs.scoring.draw import Draw, draw_conjugate
from raybvs.scoring.factor import G, Model, copy_model
from raybvs.scoring.prior import HIGHEST_LOG_G, LOWEST_LOG_G
from raybvs.scoring.scorer import Scorer, log_posterior, refactor

_G_UPDATE_SHARE = 0.25


class Move(Struct):
    """Subclasses define ``step``, one iteration of their algorithm."""

    swaps: Swaps
    makes_side_moves: bool = False  # Otherwise :func:`side_moves` follows each step.
    proposed: float = 0.0
    accepted: float = 0.0
    jumped: float = 0.0  # The expected squared jump, summed.

    def totals(self) -> dict[str, float]:
        """What adaptation learns from."""
        return {"proposed": self.proposed, "accepted": self.accepted, "jumped": self.jumped}

    def step(self, scorer: Scorer, model: Model, rng: Generator) -> None: ...

    @helper
    def realise(self, scorer: Scorer, model: Model, draw: Draw, rng: Generator) -> None:
        """Fill in the continuous parameters that go with the current model."""
        draw_conjugate(scorer, model, draw, rng)

    @helper
    def accept(self, model: Model, log_ratio: float, flips: int, rng: Generator) -> bool:
        """The Metropolis-Hastings decision."""
        return rng.random() < self.count(model, log_ratio, flips)

    @helper
    def count(self, model: Model, log_ratio: float, flips: int) -> float:
        """Note a proposal, if the model is untempered, and return its acceptance probability."""
        chance = 1.0 if log_ratio >= 0.0 else math.exp(log_ratio) if log_ratio < 0.0 else 0.0
        if model.inverse_temperature == 1.0:
            self.proposed += 1.0
            self.accepted += chance
            self.jumped += chance * flips
        return chance


@helper
def side_moves(swaps: Swaps, scorer: Scorer, model: Model, rng: Generator) -> None:
    """Correlated swaps, and an update of g if it has a hyperprior."""
    for _ in range(swaps.count):
        swap_partners(swaps, scorer, model, rng)
    if scorer.prior.g_varies and rng.random() < _G_UPDATE_SHARE:
        _update_g(scorer, model, swaps.before, rng)


@helper
def _update_g(scorer: Scorer, model: Model, before: Model, rng: Generator) -> None:
    """A random walk on log g."""
    g = model.hyper[G] * math.exp(rng.standard_normal() * 3.4 / math.sqrt(model.size + 1.0))
    if not LOWEST_LOG_G < math.log(g / scorer.prior.g) < HIGHEST_LOG_G:
        return
    old = log_posterior(scorer, model)
    copy_model(before, model)
    model.hyper[G] = g
    refactor(scorer, model)
    if not -rng.standard_exponential() < model.inverse_temperature * (
        log_posterior(scorer, model) - old
    ):
        copy_model(model, before)


@inline
def log_add(a: float, b: float) -> float:
    """log(e^a + e^b)."""
    high = max(a, b)
    return high if high == -math.inf else high + math.log1p(math.exp(min(a, b) - high))
