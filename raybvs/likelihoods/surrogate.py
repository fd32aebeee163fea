"""A Gaussian stand-in for a binomial or Poisson model: its quadratic expansion at a good fit.

The stand-in is a weighted regression with known variance, so every linear-model tool can score it.
"""

import math
import zlib

import numpy as np

from raybvs.likelihoods.newton import (
    FIXED_VARIANCE,
    Glm,
    evaluate,
    load_model,
    log_root_determinant,
    maximise,
    new_glm,
)
from raybvs.likelihoods.problem import Problem
from raybvs.machine.cpus import in_parallel
from raybvs.native.arrays import pad
from raybvs.native.structs import Floats, Ints
from raybvs.scoring.gram import Regression, fill_diagonal, new_gram
from raybvs.scoring.scan import Block, split_columns

_CANDIDATES = 16
_MOST_STEPS = 100


def mean_and_variance(problem: Problem, eta: Floats) -> tuple[Floats, Floats]:
    if problem.settings.family == "poisson":
        mean = np.exp(np.minimum(eta, 300.0))
        return mean, mean
    mean = 0.5 + 0.5 * np.tanh(eta / 2)
    return mean, mean * (1 - mean)


def _curvature(problem: Problem, eta: Floats) -> tuple[Floats, Floats]:
    """y − μ, and weights under which no individual can gain more than their true likelihood can.

    With the variance alone, fitting one outlier would look worth an almost unlimited gain.
    """
    y, (mean, variance) = problem.design.trait.values, mean_and_variance(problem, eta)
    if problem.settings.family == "poisson":
        most = y * (np.log(np.maximum(y, 1.0)) - eta) - (y - mean)
    else:
        most = np.logaddexp(0.0, eta) - y * eta
    return y - mean, np.maximum(variance, (y - mean) ** 2 / (2 * np.maximum(most, 0.5)))


def linearise(problem: Problem, eta: Floats, threads: int) -> Regression:
    """Expand the likelihood about the linear predictor ``eta``, and integrate out ``fixed``."""
    fixed, scale = problem.fixed, problem.regression.scale
    residual, weights = _curvature(problem, eta)
    response = weights * (eta - problem.design.trait.offset) + residual
    precision = (fixed * weights) @ fixed.T + np.eye(len(fixed)) / FIXED_VARIANCE
    whiten = np.linalg.inv(np.linalg.cholesky(precision))
    products = problem.matrix.multiply(np.vstack([whiten @ fixed * weights, response]), threads)
    products *= scale[:, None]
    loadings, basis_cross = np.ascontiguousarray(products[:, :-1]), whiten @ (fixed @ response)
    regression = Regression(
        version=1 + zlib.crc32(eta.tobytes()) + (zlib.adler32(eta.tobytes()) << 30),
        scale=scale,
        loadings=loadings,
        norm=pad(np.zeros(problem.p)),
        cross=pad(products[:, -1] - loadings @ basis_cross),
        basis_cross=basis_cross,
        basis_to_fixed=np.ascontiguousarray(whiten.T),
        weights=pad(weights),
    )

    def fill(block: Block) -> None:
        norm = regression.norm[block.start : block.stop]
        fill_diagonal(new_gram(problem.matrix, regression), block.start, norm)
        np.maximum(norm, 1e-12, out=norm)

    in_parallel(fill, split_columns(problem.p, threads), threads)
    return regression


def null_coefficients(problem: Problem) -> Floats:
    """A start for the fixed coefficients from which Newton's method cannot overflow."""
    theta, design = np.zeros(len(problem.fixed)), problem.design
    if problem.settings.family == "poisson":
        theta[0] = math.log(design.trait.values.sum()) - np.logaddexp.reduce(design.trait.offset)
    else:
        theta[0] = -math.log(1 / design.trait.values.mean() - 1) - design.trait.offset.mean()
    return theta


def _laplace(problem: Problem, glm: Glm, active: Ints, start: Floats) -> tuple[float, Floats]:
    """A model's approximate log posterior, and its mode."""
    prior = problem.prior
    load_model(glm, active, len(active))
    glm.theta[: len(start)] = start
    maximise(glm, 1e-3)
    value = evaluate(glm, glm.theta) - log_root_determinant(glm) + prior.log_size[len(active)]
    value += prior.log_weight[active].sum() - 0.5 * len(active) * math.log(prior.g)
    return value, glm.theta[: len(start)].copy()


def forward_fit(problem: Problem, threads: int, steps: int = _MOST_STEPS) -> Floats:
    """The linear predictor after forward selection by Laplace's approximation."""
    glm, matrix, active = new_glm(problem), problem.matrix, np.zeros(0, np.int64)
    value, theta = _laplace(problem, glm, active, null_coefficients(problem))
    eta = glm.eta[: problem.n].copy()
    for _ in range(min(steps, problem.prior.cap)):
        residual = problem.design.trait.values - mean_and_variance(problem, eta)[0]
        score = matrix.multiply(residual[None], threads)[:, 0] ** 2 / matrix.sum_of_squares
        score[active] = -1.0
        best = np.argpartition(-score, min(_CANDIDATES, problem.p - 1))[:_CANDIDATES]
        trials = [
            (*_laplace(problem, glm, np.append(active, j), np.append(theta, 0.0)), j)
            for j in np.setdiff1d(best, active)
        ]
        reached, mode, j = max(trials, key=lambda trial: trial[0])
        if reached <= value:
            break
        active = np.append(active, j)
        value, theta = _laplace(problem, glm, active, mode)
        eta = glm.eta[: problem.n].copy()
    return eta
