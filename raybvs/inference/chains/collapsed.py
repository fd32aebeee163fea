"""Collapsed chains, which sample the model alone, with the coefficients integrated out."""

from typing import Any, ClassVar

import numpy as np
from numpy.random import Generator

from raybvs.inference.chains.chain import Arrays, Chain, Feedback, pack_models, unpack_models
from raybvs.inference.chains.sampler import ChainInputs, Recording, Sampler
from raybvs.inference.moves.side import side_moves
from raybvs.inference.moves.swaps import Swaps, new_swaps
from raybvs.inference.moves.tempering import Ladder, exchange, new_ladder, on_rung
from raybvs.models.scoring.draw import Draw, draw_conjugate
from raybvs.models.scoring.factor import Model, new_model
from raybvs.models.scoring.rao_blackwell import add_conditionals
from raybvs.models.scoring.scorer import (
    ModelState,
    Scorer,
    inclusion_odds,
    refactor,
    set_state,
    state_of,
)
from raybvs.models.scoring.sums import Sums, add_draw
from raybvs.models.scoring.sweep import Scores, working_scores
from raybvs.system.native.jit import inline
from raybvs.system.native.structs import Floats

# The factor is rebuilt after this many deletions. That is seldom enough to cost little beside them,
# and stops their rounding errors from building up.
_DELETIONS_BETWEEN_REFRESHES = 1000
# Warm-up takes its inclusion estimates from conditional averages. So even with `rao_blackwell=0` it
# spends this share of work on them, which is that option's default.
_WARMUP_CONDITIONAL_SHARE = 0.3


class CollapsedChain(Chain):
    """A chain that adds side moves, tempering and conditional averages to a subclass's ``step``."""

    ladder: Ladder
    swaps: Swaps
    conditional: bool  # Whether to average conditional expectations, or the draws themselves.
    small_odds: float  # See `Tuning.small_odds`.
    working_scores: Scores  # Room for the scores of the working set's flips.

    def step(self, scorer: Scorer, model: Model, rng: Generator) -> None:
        """Make one iteration of the sampler's own algorithm on one rung's model."""

    @inline
    def iterate(self, iteration: int, rng: Generator) -> None:
        scorer, ladder = self.scorer, self.ladder
        for rung in range(len(ladder.order)):
            model = on_rung(ladder, rung)
            self.counting = model.inverse_temperature == 1.0
            self.step(scorer, model, rng)
            side_moves(self.swaps, scorer, model, rng)
            refresh(scorer, model)
        exchange(ladder, scorer, iteration, True, rng)

    @inline
    def realise(self, draw: Draw, rng: Generator) -> None:
        draw_conjugate(self.scorer, on_rung(self.ladder, 0), draw, rng)

    @inline
    def observe(self, sums: Sums, batch: int, draw: Draw, rng: Generator) -> None:
        if self.conditional:
            add_conditionals(self.scorer, on_rung(self.ladder, 0), self.working_scores, sums, batch)
        else:
            self.realise(draw, rng)
            add_draw(sums, self.scorer.working, draw, batch)

    @inline
    def is_counted(self, slot: int) -> bool:
        model = on_rung(self.ladder, 0)
        return not self.conditional or inclusion_odds(self.scorer, model, slot) >= self.small_odds

    def models(self) -> list[ModelState]:
        """The model on each rung, from the untempered one up."""
        return [state_of(self.ladder.replicas[index]) for index in self.ladder.order]

    def state(self) -> Arrays:
        return pack_models(self.models())

    def feedback(self) -> Feedback:
        return Feedback(self.models()[0], self.ladder.rejection)


@inline
def refresh(scorer: Scorer, model: Model) -> None:
    """Rebuild the factor if it has been updated often, so that rounding errors cannot build up."""
    if model.updates > _DELETIONS_BETWEEN_REFRESHES:
        refactor(scorer, model)


class CollapsedSampler(Sampler, frozen=True):
    """The base of the samplers whose chains extend :class:`CollapsedChain`."""

    makes_swaps: ClassVar[bool] = True
    can_temper: ClassVar[bool] = True

    def recording(self, warming_up: bool) -> Recording:
        least = _WARMUP_CONDITIONAL_SHARE if warming_up else 0.0
        return Recording(conditional_share=self.rao_blackwell or least, thin=self.thin)

    def inclusion_estimate(self, averaged: Floats, visited: Floats) -> Floats:
        """Use the averages alone, since they rest on exact scores."""
        return averaged

    def fields(self, context: ChainInputs) -> dict[str, Any]:
        """The values of the fields of :class:`CollapsedChain`, to which a subclass adds its own."""
        scorer, tuning, cap = context.scorer, context.tuning, context.problem.prior.cap
        stored = unpack_models(context.state)
        temperatures = tuning.inverse_temperatures
        # When the ladder has changed length, each rung takes the model from the nearest height.
        nearest = np.linspace(0, len(stored) - 1, len(temperatures)).round().astype(int)
        replicas = [
            set_state(scorer, new_model(cap), stored[rung]._replace(inverse_temperature=value))
            for rung, value in zip(nearest, temperatures, strict=True)
        ]
        return {
            "scorer": scorer,
            "ladder": new_ladder(replicas),
            "swaps": new_swaps(
                tuning.partners,
                cap,
                tuning.swap_count,
                self.split_share,
                self.swap_rule,
                context.problem.likelihood.weak_ld,
                tuning.pairs,
            ),
            "conditional": context.conditional,
            "small_odds": tuning.small_odds,
            "working_scores": working_scores(scorer),
        }
