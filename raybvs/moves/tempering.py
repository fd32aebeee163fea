"""Parallel tempering within one chain, for any Metropolis-Hastings move.

Rungs run from the posterior to an independent reference built from the inclusion estimates
(Surjanovic et al. 2022). Flattening only the likelihood would leave the prior's barrier against
the many variables that a separated mode needs at once; the reference proposes them freely.
Exchanges alternate between even and odd pairs, and the ladder is spaced so that all pairs reject
equally often (Syed et al. 2022).
"""

import math

import numpy as np
from numpy.random import Generator

from raybvs.native.jit import helper, inline
from raybvs.native.structs import Floats, Ints, Struct
from raybvs.scoring.factor import Model
from raybvs.scoring.scorer import Scorer, log_posterior, log_reference

_FIRST_RUNGS, _MOST_RUNGS = 12, 40
_REJECTION_RATE = 0.4  # Between neighbouring rungs, where the ladder's length is left to us.
_EXPLORATION = 8.0  # Variables that the reference adds at random, on average.


class Ladder(Struct):
    """``replicas[order[r]]`` is on rung r; rung 0 is untempered."""

    replicas: list[Model]
    order: Ints
    rejection: Floats  # Summed over iterations, for each pair of neighbouring rungs.


def new_ladder(replicas: list[Model]) -> Ladder:
    rungs = len(replicas)
    return Ladder(replicas=replicas, order=np.arange(rungs), rejection=np.zeros(rungs - 1))


@inline
def on_rung(ladder: Ladder, rung: int) -> Model:
    return ladder.replicas[ladder.order[rung]]


@helper
def _log_excess(scorer: Scorer, model: Model) -> float:
    """log posterior − log reference."""
    return log_posterior(scorer, model) - log_reference(scorer, model)


@helper
def exchange(ladder: Ladder, scorer: Scorer, iteration: int, rng: Generator) -> None:
    order = ladder.order
    for rung in range(iteration & 1, len(order) - 1, 2):
        cold, hot = on_rung(ladder, rung), on_rung(ladder, rung + 1)
        gain = (cold.inverse_temperature - hot.inverse_temperature) * (
            _log_excess(scorer, hot) - _log_excess(scorer, cold)
        )
        chance = math.exp(min(gain, 0.0))
        ladder.rejection[rung] += 2.0 * (1.0 - chance)
        if rng.random() < chance:
            cold.inverse_temperature, hot.inverse_temperature = (
                hot.inverse_temperature,
                cold.inverse_temperature,
            )
            order[rung], order[rung + 1] = order[rung + 1], order[rung]


def first_ladder(rungs: int | None) -> Floats:
    return np.append(np.geomspace(1.0, 0.01, (rungs or _FIRST_RUNGS) - 1), 0.0)


def respace(inverse_temperatures: Floats, rejection: Floats, rungs: int | None) -> Floats:
    """A ladder that shares out the measured rejection rates equally."""
    barrier = np.concatenate([[0.0], np.cumsum(rejection + 1e-3)])
    rungs = rungs or int(np.clip(np.ceil(barrier[-1] / _REJECTION_RATE) + 1, 3, _MOST_RUNGS))
    return np.interp(np.linspace(0.0, barrier[-1], rungs), barrier, inverse_temperatures)


def reference_inclusion(inclusion: Floats, members: Ints) -> Floats:
    """No variable is certain under the reference, and none in the working set is hopeless."""
    raised = inclusion + 1.0 / len(inclusion)
    raised[members] += _EXPLORATION / len(members)
    return np.minimum(raised, 0.5)
