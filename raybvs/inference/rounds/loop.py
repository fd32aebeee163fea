"""The loop over a chain's iterations in a round: one compiled call, whatever the sampler."""

import numpy as np
from numpy.random import Generator

from raybvs.inference.chains.chain import Chain
from raybvs.models.scoring.draw import Draw
from raybvs.models.scoring.factor import G
from raybvs.models.scoring.scorer import position_of
from raybvs.models.scoring.sums import Sums
from raybvs.system.native.jit import helper, random_kernel
from raybvs.system.native.structs import Floats2D, Ints2D, Struct


class Recorder(Struct):
    """What is kept of a round's iterations: running sums, and a thinned sample of draws.

    The strides ``every`` and ``thin`` are odd, because a tempered Gibbs chain alternates between
    odd and even model sizes.
    """

    first: int  # The number of the round's first iteration.
    iterations: int
    every: int  # Iterations between observations, which are additions to the sums.
    batch_length: int  # Iterations in each batch of the sums.
    sums: Sums
    observations: int = 0
    observing_work: float = 0.0

    thin: int  # Iterations between stored draws.
    draw: Draw  # Workspace for the current draw.
    count: int = 0  # How many draws are stored. Each has a row in the arrays below.
    variable: Ints2D  # The active variable in each slot.
    effect: Floats2D  # The effect in each slot.
    counted: Ints2D  # Whether a variable outside the working set counts towards its PIP.
    fixed: Floats2D  # The fixed effects.
    stats: Floats2D  # The values of STATISTICS, and then the hyperparameters other than g.
    accepted: float = 0.0  # The chain's count of acceptances at the last stored draw.
    proposed: float = 0.0  # The chain's count of proposals at the last stored draw.


@helper
def _store_draw(recorder: Recorder, chain: Chain, iteration: int) -> None:
    """Copy the current draw into the recorder's next row."""
    row, draw = recorder.count, recorder.draw
    for slot in range(draw.size):
        j = draw.active[slot]
        recorder.variable[row, slot], recorder.effect[row, slot] = j, draw.effect[slot]
        outside = position_of(chain.scorer.working, j) < 0
        recorder.counted[row, slot] = outside and chain.is_counted(slot)
    for c in range(len(draw.fixed)):
        recorder.fixed[row, c] = draw.fixed[c]
    proposed = chain.proposed - recorder.proposed
    acceptance = (chain.accepted - recorder.accepted) / proposed if proposed else np.nan
    recorder.accepted, recorder.proposed = chain.accepted, chain.proposed
    stats = (  # In the order of STATISTICS. The hyperparameters after g follow.
        float(iteration),
        float(draw.size),
        draw.log_posterior,
        draw.weight,
        draw.variance,
        draw.explained,
        draw.hyper[G],
        acceptance,
    )
    for column, value in enumerate(stats):
        recorder.stats[row, column] = value
    for other in range(1, len(chain.scorer.prior.hyper)):
        recorder.stats[row, len(stats) + other - 1] = draw.hyper[other]
    recorder.count += 1


@random_kernel
def run_iterations(chain: Chain, recorder: Recorder, rng: Generator) -> None:
    """Advance the chain and record it, until the round ends or work is halted."""
    for done in range(recorder.iterations):
        if chain.scorer.halt[0]:
            return
        iteration = recorder.first + done
        chain.iterate(iteration, rng)
        if iteration % recorder.every == 0:
            batch = iteration // recorder.batch_length - recorder.first // recorder.batch_length
            before = chain.scorer.work
            chain.observe(recorder.sums, batch, recorder.draw, rng)
            recorder.observations += 1
            recorder.observing_work += chain.scorer.work - before
        if (done + 1) % recorder.thin == 0:
            chain.realise(recorder.draw, rng)
            _store_draw(recorder, chain, iteration + 1)
