"""One draw from the posterior, as the trace will hold it."""

import math

import numpy as np
from numpy.random import Generator

from raybvs.models.prior import Prior
from raybvs.models.scoring import costs
from raybvs.models.scoring.background import rotated
from raybvs.models.scoring.evidence import draw_variance
from raybvs.models.scoring.factor import Model, Subset, unproject
from raybvs.models.scoring.gram import Regression
from raybvs.models.scoring.scorer import Scorer, log_posterior
from raybvs.system.native import simd
from raybvs.system.native.arrays import pad
from raybvs.system.native.jit import helper, inline
from raybvs.system.native.simd import load
from raybvs.system.native.structs import Floats


class Draw(Subset):
    """A model with values for all its parameters, in the sampler's units.

    ``effect`` is indexed by slot. ``fixed`` holds the coefficients of the rows of
    ``IndividualLikelihood.fixed``.
    """

    effect: Floats
    hyper: Floats
    weight: float = 1.0  # The importance weight.
    fixed: Floats
    variance: float = 1.0  # The noise variance σ².
    explained: float = 0.0  # The model's share of the variance that the covariates leave.
    log_posterior: float = 0.0


def new_draw(prior: Prior, fixed: int) -> Draw:
    active, effect = np.zeros(prior.cap + 1, np.int64), np.zeros(prior.cap + 1)
    return Draw(active=active, effect=effect, hyper=pad(prior.hyper), fixed=np.zeros(fixed))


@inline
def set_variables(draw: Draw, model: Subset) -> None:
    draw.size = model.size
    for slot in range(model.size):
        draw.active[slot] = model.active[slot]


@inline
def _subtract_loadings(regression: Regression, draw: Draw) -> None:
    """Take from the covariates' effects what the active variables explain along them."""
    for slot in range(draw.size):
        for c in range(1, len(draw.fixed)):
            draw.fixed[c] -= regression.loadings[draw.active[slot], c - 1] * draw.effect[slot]


@helper
def _complete_with_background(scorer: Scorer, model: Model, draw: Draw, rng: Generator) -> None:
    """Draw the fixed effects by generalised least squares, and set the variance explained."""
    regression, rotator, level = scorer.gram.regression, scorer.gram.rotator, model.level
    background, signal, weighted = regression.background, rotator.signal, rotator.weighted
    n, fixed = len(background.trait), len(draw.fixed)
    before = rotator.rotations
    simd.fill(signal, 0.0, n)
    for slot in range(draw.size):
        j = draw.active[slot]
        simd.add_scaled(signal, draw.effect[slot] * regression.scale[j], rotated(rotator, j), n)
    for at in range(0, n, simd.LANES):
        residual = load(background.trait, at) - load(signal, at)
        simd.store(weighted, at, residual * load(background.weights[level], at))
    share = background.shares[level]
    for c in range(fixed):
        explained = share / (1.0 - share) * simd.dot(background.coupling[c], weighted, n)
        draw.fixed[c] = regression.basis_cross[c] - explained
    for c in range(fixed):
        noise = math.sqrt(draw.variance) * rng.standard_normal()
        for other in range(fixed):
            draw.fixed[other] += background.fixed_spread[level, other * fixed + c] * noise
    _subtract_loadings(regression, draw)
    variance = simd.dot(signal, signal, n) / scorer.evidence.freedom
    draw.explained = variance / (variance + draw.variance / (1.0 - share))
    scorer.work += (draw.size + fixed + 2) * costs.rotated_entry(n, 0)
    scorer.work += costs.rotated_entry(n, rotator.rotations - before)


@helper
def draw_conjugate(scorer: Scorer, model: Model, draw: Draw, rng: Generator) -> None:
    """Draw σ², β and the fixed effects from their exact distribution in the linear model."""
    size = model.size
    set_variables(draw, model)
    simd.copy(draw.hyper, model.hyper, simd.LANES)
    draw.weight = model.weight
    draw.variance = draw_variance(scorer.evidence, model, rng)
    sigma, whitened = math.sqrt(draw.variance), model.scratch
    simd.fill(whitened, 0.0, size)
    for slot in range(size):
        noise = sigma * math.sqrt(model.shrink) * rng.standard_normal()
        whitened[slot] = model.shrink * model.projection[slot] + noise
    unproject(model, whitened, draw.effect)
    if len(scorer.gram.regression.background.shares):
        _complete_with_background(scorer, model, draw, rng)
    else:
        signal = simd.dot(whitened, whitened, size)
        for slot in range(size):
            signal -= model.ridge * draw.effect[slot] ** 2
        complete_draw(scorer, draw, signal, rng)
    draw.log_posterior = log_posterior(scorer, model)
    scorer.work += costs.conjugate_draw(size)


@helper
def complete_draw(scorer: Scorer, draw: Draw, signal: float, rng: Generator) -> None:
    """Draw the fixed effects and set the variance explained, given β, σ² and ``signal`` = β′Gβ."""
    regression, sigma = scorer.gram.regression, math.sqrt(draw.variance)
    for c in range(len(draw.fixed)):
        draw.fixed[c] = regression.basis_cross[c] + sigma * rng.standard_normal()
    _subtract_loadings(regression, draw)
    signal = max(signal, 0.0) / scorer.evidence.freedom
    draw.explained = signal / (signal + draw.variance)
