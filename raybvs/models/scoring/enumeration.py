"""Enumeration of every model, with quadrature over the hyperparameters that are not fixed."""

import itertools
import math

import numpy as np

from raybvs.data.matrices.source import Source
from raybvs.models.prior import HIGHEST_LOG_G, LOWEST_LOG_G, Prior
from raybvs.models.scoring.background import SHARE
from raybvs.models.scoring.evidence import effect_moments
from raybvs.models.scoring.factor import G, Model, new_model, undo_append, without
from raybvs.models.scoring.gram import Regression, new_gram
from raybvs.models.scoring.scorer import (
    ModelState,
    Scorer,
    add,
    addition_odds,
    log_posterior,
    new_scorer,
    set_state,
)
from raybvs.models.scoring.working import build_working_set
from raybvs.system.native.jit import helper, kernel
from raybvs.system.native.logspace import log_add
from raybvs.system.native.structs import Floats, Floats2D, Ints, Struct

# The size of the systematic sample of models, which stands in for a chain's draws. It gives any
# event's probability in steps of 1 / 65,536, and a larger one takes more memory.
_SAMPLE_SIZE = 1 << 16
# The nodes of the midpoint rule over log g, which puts three in each unit. Every node costs a whole
# enumeration.
_G_NODES = 102
# A model whose log probability is below this is skipped. It is lost in the rounding of a double.
_NEGLIGIBLE = -37.0


class Census(Struct):
    """The sums over all models, which are made in two passes.

    The first pass finds the normalising constant ``log_total``. The second has ``known`` set, and
    finds the rest. ``moments`` has rows for P(included), E[β] and E[β²]. ``masks`` and ``hyper``
    are a systematic sample of the models.
    """

    known: bool = False
    log_total: float = -math.inf
    moments: Floats2D
    path: Floats2D  # The log posterior, fit and log determinant at each depth.
    mass: float = 0.0  # The probability of the models visited so far, times the sample's size.
    sampled: int = 0
    masks: Ints  # The sampled models, with a bit for each variable.
    hyper: Floats2D


@helper
def _visit(census: Census, scorer: Scorer, model: Model, log_mass: float) -> None:
    """Add one model, whose unnormalised log posterior is ``log_mass``, to the current pass."""
    if log_mass - census.log_total < _NEGLIGIBLE:
        return
    if not census.known:
        census.log_total = log_add(census.log_total, log_mass)
        return
    chance, mask = math.exp(log_mass - census.log_total), 0
    for slot in range(model.size):
        left_norm, left_cross = without(model, slot)
        fit = model.fit - left_cross * left_cross / left_norm
        mean, square = effect_moments(scorer.evidence, model, fit, left_norm, left_cross)
        j = model.active[slot]
        mask |= 1 << j
        for row, term in enumerate((1.0, mean, square)):
            census.moments[row, j] += chance * term
    census.mass += chance * len(census.masks)
    while census.sampled < len(census.masks) and census.sampled + 0.5 < census.mass:
        census.masks[census.sampled] = mask
        for index in range(census.hyper.shape[1]):
            census.hyper[census.sampled, index] = model.hyper[index]
        census.sampled += 1


@kernel
def _enumerate(census: Census, scorer: Scorer, model: Model) -> None:
    """Visit every model, depth first from the empty one. Undoing an addition loses no accuracy."""
    path, j = census.path, 0
    path[0, 0] = log_posterior(scorer, model)
    _visit(census, scorer, model, path[0, 0])
    while j < scorer.prior.p or model.size:
        depth = model.size
        if j == scorer.prior.p:
            j = model.active[depth - 1]
            undo_append(model, path[depth - 1, 1], path[depth - 1, 2])
        else:
            path[depth + 1, 0] = path[depth, 0] + addition_odds(scorer, model, j)
            if path[depth + 1, 0] > -math.inf:
                path[depth, 1], path[depth, 2] = model.fit, model.log_det
                add(scorer, model, j)
                _visit(census, scorer, model, path[depth + 1, 0])
        j += 1


def quadrature_nodes(regression: Regression, prior: Prior) -> list[Floats]:
    """The values of the hyperparameters to sum over. The log posterior has their weights."""
    axes = [[value] for value in prior.hyper]
    if prior.g_varies:
        edges = np.linspace(LOWEST_LOG_G, HIGHEST_LOG_G, _G_NODES + 1)
        axes[G] = list(prior.g * np.exp((edges[1:] + edges[:-1]) / 2))
    if regression.has_background:
        axes[SHARE] = list(regression.background.shares)
    return list(map(np.array, itertools.product(*axes)))


def enumerate_models(source: Source, regression: Regression, prior: Prior) -> Census:
    """Compute the exact posterior by summing over every model at every quadrature node."""
    p = prior.p
    working = build_working_set(source, regression, np.arange(p))
    scorer = new_scorer(new_gram(source, regression), prior, working)
    census = Census(
        moments=np.zeros((3, p)),
        path=np.zeros((p + 1, 3)),
        masks=np.zeros(_SAMPLE_SIZE, np.int64),
        hyper=np.tile(prior.hyper, (_SAMPLE_SIZE, 1)),
    )
    model = new_model(prior.cap)
    for census.known in (False, True):
        for hyper in quadrature_nodes(regression, prior):
            set_state(scorer, model, ModelState(np.zeros(0, np.int64), hyper))
            _enumerate(census, scorer, model)
    return census
