"""The *side moves* that follow a step of any sampler whose scores are exact."""

import math

from numpy.random import Generator

from raybvs.inference.moves.pairs import move_pair
from raybvs.inference.moves.pick import below
from raybvs.inference.moves.swaps import Swaps, swap_partners
from raybvs.models.prior import HIGHEST_LOG_G, LOWEST_LOG_G
from raybvs.models.scoring.background import SHARE
from raybvs.models.scoring.factor import G, Model, copy_model
from raybvs.models.scoring.scorer import Scorer, log_posterior, refactor
from raybvs.system.native.jit import helper

# The probability that an iteration tries one of all the listed pairs. Most such moves are rejected,
# so a higher value mostly adds work, while a lower one finds a pair later.
_PAIR_SHARE = 0.5
# The probability that an iteration updates g. Each update refactors the model, which is costly
# beside a flip, but g mixes slowly if updates are rare.
G_UPDATE_SHARE = 0.25
# The probability that an iteration updates the background's share h, which also refactors.
_BACKGROUND_UPDATE_SHARE = 0.25
# A step on h goes up to 2, 4, … or 2 to this power levels. Short steps suit a sharp posterior and
# long ones a flat posterior.
_STEP_SIZES = 7
# A step on log g has this standard deviation, divided by √(k + 1). That is about 2.4 posterior
# standard deviations given k effects, the usual scale for a random walk in one dimension.
_G_STEP = 3.4


@helper
def side_moves(swaps: Swaps, scorer: Scorer, model: Model, rng: Generator) -> None:
    """Make correlated swaps and moves of pairs, and update any hyperparameter that is not fixed."""
    for _ in range(swaps.count):
        if scorer.halt[0]:
            return
        swap_partners(swaps, scorer, model, rng)
    listed, likely = swaps.pairs.listed, swaps.pairs.likely
    if len(listed) and rng.random() < _PAIR_SHARE:
        move_pair(listed, scorer, model, swaps.before, rng)
    for _ in range(min(len(likely), swaps.count // 2)):
        move_pair(likely, scorer, model, swaps.before, rng)
    if scorer.prior.g_varies and rng.random() < G_UPDATE_SHARE:
        update_g(scorer, model, swaps.before, rng)
    share_varies = len(scorer.gram.regression.background.shares) > 1
    if share_varies and rng.random() < _BACKGROUND_UPDATE_SHARE:
        update_share(scorer, model, swaps.before, rng)


@helper
def swap_or_move_pair(swaps: Swaps, scorer: Scorer, model: Model, rng: Generator) -> None:
    """Make either a correlated swap or a move of a likely pair.

    The choice ignores the state, so any number of these in a row are reversible.
    """
    likely = swaps.pairs.likely
    if rng.random() * (swaps.count + 1) < min(len(likely), swaps.count // 3):
        move_pair(likely, scorer, model, swaps.before, rng)
    else:
        swap_partners(swaps, scorer, model, rng)


@helper
def update_g(scorer: Scorer, model: Model, before: Model, rng: Generator) -> None:
    """Make a random-walk Metropolis step on log g, where g is the slab's scale."""
    g = model.hyper[G] * math.exp(rng.standard_normal() * _G_STEP / math.sqrt(model.size + 1.0))
    if LOWEST_LOG_G < math.log(g / scorer.prior.g) < HIGHEST_LOG_G:
        _try_hyperparameter(scorer, model, before, G, g, rng)


@helper
def update_share(scorer: Scorer, model: Model, before: Model, rng: Generator) -> None:
    """Make a random-walk Metropolis step on the grid of the background's share h.

    The steps vary in size, because the posterior of h may be sharp or flat.
    """
    shares = scorer.gram.regression.background.shares
    step = 1 + below(1 << (1 + below(_STEP_SIZES, rng)), rng)
    level = model.level + (step if rng.random() < 0.5 else -step)
    if 0 <= level < len(shares):
        _try_hyperparameter(scorer, model, before, SHARE, shares[level], rng)


@helper
def _try_hyperparameter(
    scorer: Scorer, model: Model, before: Model, which: int, value: float, rng: Generator
) -> None:
    """Accept or reject a symmetric proposal of ``value`` for the hyperparameter ``which``."""
    old = log_posterior(scorer, model)
    copy_model(before, model)
    model.hyper[which] = value
    refactor(scorer, model)
    log_ratio = model.inverse_temperature * (log_posterior(scorer, model) - old)
    if not -rng.standard_exponential() < log_ratio:
        copy_model(model, before)
