"""One draw of everything continuous, given a model."""

import math

import numpy as np
from numpy.random import Generator

from raybvs.native import simd
from raybvs.native.jit import helper
from raybvs.native.structs import Floats, Struct
from raybvs.scoring import costs
from raybvs.scoring.factor import Model, unproject
from raybvs.scoring.scorer import Scorer, log_posterior, residual_ss


class Draw(Struct):
    """``effect`` is by slot. ``fixed`` holds the coefficients of ``IndividualLikelihood.fixed``."""

    effect: Floats
    fixed: Floats
    variance: float = 1.0
    explained: float = 0.0  # The share of the variance that the covariates leave.
    log_posterior: float = 0.0


def new_draw(cap: int, fixed: int) -> Draw:
    return Draw(effect=np.zeros(cap + 1), fixed=np.zeros(fixed))


@helper
def draw_conjugate(scorer: Scorer, model: Model, draw: Draw, rng: Generator) -> None:
    """σ², β and the covariates' effects from their exact distribution in the linear model."""
    prior, size = scorer.prior, model.size
    if not prior.variance_known:
        residual = residual_ss(prior, model, model.fit)
        draw.variance = 0.5 * residual / rng.standard_gamma(prior.exponent)
    sigma, whitened = math.sqrt(draw.variance), model.scratch
    simd.fill(whitened, 0.0, size)
    for slot in range(size):
        noise = sigma * math.sqrt(model.shrink) * rng.standard_normal()
        whitened[slot] = model.shrink * model.projection[slot] + noise
    unproject(model, whitened, draw.effect)
    signal = simd.dot(whitened, whitened, size)
    for slot in range(size):
        signal -= model.ridge * draw.effect[slot] ** 2
    complete_draw(scorer, model, draw, signal, rng)
    draw.log_posterior = log_posterior(scorer, model)
    scorer.work += costs.conjugate_draw(size)


@helper
def complete_draw(scorer: Scorer, model: Model, draw: Draw, signal: float, rng: Generator) -> None:
    """Given β, σ² and ``signal`` = β′Gβ, the covariates' effects and the variance explained."""
    regression, sigma = scorer.gram.regression, math.sqrt(draw.variance)
    for c in range(len(draw.fixed)):
        draw.fixed[c] = regression.basis_cross[c] + sigma * rng.standard_normal()
    for slot in range(model.size):
        for c in range(1, len(draw.fixed)):
            draw.fixed[c] -= regression.loadings[model.active[slot], c - 1] * draw.effect[slot]
    signal = max(signal, 0.0) / scorer.prior.freedom
    draw.explained = signal / (signal + draw.variance)
