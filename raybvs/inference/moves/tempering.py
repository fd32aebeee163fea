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

from raybvs.models.scoring.factor import Model
from raybvs.models.scoring.scorer import Scorer, log_posterior, log_reference
from raybvs.system.native.jit import helper, inline
from raybvs.system.native.structs import Floats, Ints, Struct


class Ladder(Struct):
    """A chain's tempered copies. ``replicas[order[r]]`` is on rung r, and rung 0 is untempered."""

    replicas: list[Model]
    order: Ints
    rejection: Floats  # Each adjacent pair's rejection probability, summed over iterations.


def new_ladder(replicas: list[Model]) -> Ladder:
    rungs = len(replicas)
    return Ladder(replicas=replicas, order=np.arange(rungs), rejection=np.zeros(rungs - 1))


@inline
def on_rung(ladder: Ladder, rung: int) -> Model:
    return ladder.replicas[ladder.order[rung]]


@helper
def _log_excess(scorer: Scorer, model: Model) -> float:
    """The log ratio of the posterior to the reference, which is what the temperature scales."""
    return log_posterior(scorer, model) - log_reference(scorer, model)


@inline
def trade_rungs(ladder: Ladder, rung: int) -> None:
    """Exchange the model on a rung with the one above."""
    cold, hot, order = on_rung(ladder, rung), on_rung(ladder, rung + 1), ladder.order
    colder = cold.inverse_temperature
    cold.inverse_temperature, hot.inverse_temperature = hot.inverse_temperature, colder
    order[rung], order[rung + 1] = order[rung + 1], order[rung]


@helper
def exchange(
    ladder: Ladder, scorer: Scorer, iteration: int, all_rungs: bool, rng: Generator
) -> None:
    """Propose exchanges between the even or the odd pairs of rungs, by the iteration's parity.

    Unless ``all_rungs`` is set, the lowest rung is left alone and no rejections are recorded.
    """
    first_even = 0 if all_rungs else 2
    for rung in range(1 if iteration & 1 else first_even, len(ladder.order) - 1, 2):
        cold, hot = on_rung(ladder, rung), on_rung(ladder, rung + 1)
        gap = cold.inverse_temperature - hot.inverse_temperature
        log_ratio = gap * (_log_excess(scorer, hot) - _log_excess(scorer, cold))
        chance = math.exp(min(log_ratio, 0.0))
        # A pair is tried every other iteration, so each try counts twice.
        ladder.rejection[rung] += 2.0 * (1.0 - chance) * all_rungs
        if rng.random() < chance:
            trade_rungs(ladder, rung)
