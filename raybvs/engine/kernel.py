"""A chain's round: one compiled call, whatever the sampler."""

import numpy as np
from numpy.random import Generator

from raybvs.moves.move import Move, side_moves
from raybvs.moves.tempering import Ladder, exchange, on_rung
from raybvs.native.jit import helper, random_kernel
from raybvs.native.structs import Floats2D, Ints, Ints2D, Struct
from raybvs.scoring.draw import Draw
from raybvs.scoring.factor import G, Model
from raybvs.scoring.rao_blackwell import SMALL_ODDS, Sums, observe
from raybvs.scoring.scorer import Scorer, inclusion_odds, position_of, refactor
from raybvs.scoring.sweep import Scores
from raybvs.store.trace import STATISTICS

_DELETIONS_BETWEEN_REFRESHES = 1000


class Recorder(Struct):
    """What is kept of the iterations from ``first`` on.

    Strides are odd, because a tempered Gibbs chain alternates between odd and even model sizes.
    """

    halt: Ints  # The round is abandoned once this is set.
    first: int
    iterations: int
    every: int  # Iterations between additions to the sums.
    batch_length: int
    conditional: bool  # Whether to add conditional expectations, or the draws themselves.
    scores: Scores
    sums: Sums
    observations: int = 0
    observing_work: float = 0.0

    thin: int
    draw: Draw
    count: int = 0
    variable: Ints2D
    effect: Floats2D
    counted: Ints2D  # Whether a variable outside the working set counts towards its PIP.
    fixed: Floats2D
    stats: Floats2D
    accepted: float = 0.0
    proposed: float = 0.0


@helper
def _add_draw(recorder: Recorder, scorer: Scorer, model: Model, batch: int) -> None:
    sums, weight = recorder.sums, model.weight
    for slot in range(model.size):
        at = position_of(scorer.working, model.active[slot])
        if at >= 0:
            effect = recorder.draw.effect[slot]
            sums.inclusion[batch, at] += weight
            sums.effect[at] += weight * effect
            sums.effect_square[at] += weight * effect * effect
    sums.mass[batch] += weight


@helper
def _store_draw(
    recorder: Recorder, scorer: Scorer, model: Model, iteration: int, acceptance: float
) -> None:
    row, draw = recorder.count, recorder.draw
    for slot in range(model.size):
        j = model.active[slot]
        recorder.variable[row, slot], recorder.effect[row, slot] = j, draw.effect[slot]
        recorder.counted[row, slot] = position_of(scorer.working, j) < 0 and (
            not recorder.conditional or inclusion_odds(scorer, model, slot) >= SMALL_ODDS
        )
    for c in range(len(draw.fixed)):
        recorder.fixed[row, c] = draw.fixed[c]
    # In the order of store.trace.STATISTICS.
    stats = (float(iteration), float(model.size), draw.log_posterior, model.weight)
    for column, value in enumerate(
        stats + (draw.variance, draw.explained, model.hyper[G], acceptance)  # noqa: RUF005
    ):
        recorder.stats[row, column] = value
    for other in range(1, len(scorer.prior.hyper)):
        recorder.stats[row, len(STATISTICS) + other - 1] = model.hyper[other]
    recorder.count += 1


@random_kernel
def run_round(
    move: Move, scorer: Scorer, ladder: Ladder, recorder: Recorder, rng: Generator
) -> None:
    for done in range(recorder.iterations):
        if recorder.halt[0]:
            return
        iteration = recorder.first + done
        for rung in range(len(ladder.order)):
            model = on_rung(ladder, rung)
            move.step(scorer, model, rng)
            if not move.makes_side_moves:
                side_moves(move.swaps, scorer, model, rng)
            if model.updates > _DELETIONS_BETWEEN_REFRESHES:
                refactor(scorer, model)
        exchange(ladder, scorer, iteration, rng)

        model = on_rung(ladder, 0)
        observing, storing = iteration % recorder.every == 0, (done + 1) % recorder.thin == 0
        if observing:
            batch = iteration // recorder.batch_length - recorder.first // recorder.batch_length
            before = scorer.work
            if recorder.conditional:
                observe(scorer, model, recorder.scores, recorder.sums, batch)
            else:
                move.realise(scorer, model, recorder.draw, rng)
                _add_draw(recorder, scorer, model, batch)
            recorder.observations += 1
            recorder.observing_work += scorer.work - before
        if storing:
            move.realise(scorer, model, recorder.draw, rng)
            proposed = move.proposed - recorder.proposed
            rate = (move.accepted - recorder.accepted) / proposed if proposed else np.nan
            recorder.accepted, recorder.proposed = move.accepted, move.proposed
            _store_draw(recorder, scorer, model, iteration + 1, rate)
