"""The *side moves* that follow a step of any sampler whose scores are exact."""

import math

from numpy.random import Generator

from raybvs.moves.swaps import Swaps, swap_partners
from raybvs.native.jit import helper
from raybvs.scoring.factor import G, Model, copy_model
from raybvs.scoring.prior import HIGHEST_LOG_G, LOWEST_LOG_G
from raybvs.scoring.scorer import Scorer, log_posterior, refactor

_G_UPDATE_SHARE = 0.25
_G_STEP = 3.4  # Over √(k + 1): about 2.4 standard deviations of log g, given k effects.


@helper
def side_moves(swaps: Swaps, scorer: Scorer, model: Model, rng: Generator) -> None:
    """Correlated swaps, and an update of g if it has a hyperprior."""
    for _ in range(swaps.count):
        if scorer.halt[0]:
            return
        swap_partners(swaps, scorer, model, rng)
    if scorer.prior.g_varies and rng.random() < _G_UPDATE_SHARE:
        update_g(scorer, model, swaps.before, rng)


@helper
def update_g(scorer: Scorer, model: Model, before: Model, rng: Generator) -> None:
    """A random walk on log g."""
    g = model.hyper[G] * math.exp(rng.standard_normal() * _G_STEP / math.sqrt(model.size + 1.0))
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
