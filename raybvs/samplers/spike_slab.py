"""Gibbs sampling for the spike-and-slab prior under the sparsified likelihood.

Proposition 2.1, Algorithm 2.2 and section 2.3 of Jiang, "From estimation to sampling for Bayesian
linear regression with spike-and-slab prior". Only active coefficients enter the likelihood, so
the marginal of z is that of a point-mass spike. Both families have a quadratic log likelihood,
Σ κᵢηᵢ − ½ wᵢηᵢ²: the Gaussian with known σ, and the binomial given Pólya-Gamma variables w.
"""

import math
from typing import Annotated

import numpy as np
from msgspec import Meta
from numpy.random import Generator

from raybvs.chains.coordinate import (
    CoordinateMove,
    CoordinateSampler,
    coordinate_fields,
    known_variance,
)
from raybvs.chains.sampler import Arrays, Context
from raybvs.errors import InputError
from raybvs.likelihoods.binomial import Binomial
from raybvs.likelihoods.gaussian import Gaussian
from raybvs.likelihoods.likelihood import Likelihood
from raybvs.likelihoods.newton import (
    describe,
    evaluate,
    load_model,
    log_kernel,
    newton_step,
    predict,
    solve_upper,
)
from raybvs.likelihoods.problem import Problem
from raybvs.moves.move import Move
from raybvs.moves.pick import by_log_weight, log_sum, shuffle_step
from raybvs.moves.polya_gamma import polya_gamma
from raybvs.native import simd
from raybvs.native.arrays import pad
from raybvs.native.jit import helper
from raybvs.native.simd import LANES, load
from raybvs.native.structs import Floats, Floats2D
from raybvs.scoring import costs
from raybvs.scoring.draw import Draw
from raybvs.scoring.factor import Model, slot_of
from raybvs.scoring.scorer import Scorer
from raybvs.settings import Positive
from raybvs.sources.columns import expand


class SpikeSlabMove(CoordinateMove):
    """``glm.residual`` holds κ − w η."""

    gaussian: bool
    lazy: bool
    spike_precision: float
    kappa: Floats
    # For a block of coordinates: β, the columns plain and weighted, and their products.
    beta: Floats
    columns: Floats2D
    weighted: Floats2D
    products: Floats2D
    log_weights: Floats

    @helper
    def step(self, scorer: Scorer, model: Model, rng: Generator) -> None:
        if self.lazy and rng.random() < 0.5:
            return
        glm = self.glm
        load_model(glm, model.active, model.size)
        if not self.gaussian:
            predict(glm, self.theta)
            for i in range(glm.columns.n):
                glm.weights[i] = polya_gamma(glm.eta[i], rng)
        self.set_residual()
        # From any θ, one Newton step reaches the conditional mean.
        newton_step(glm, self.theta)
        for index in range(glm.dimension):
            glm.trial[index] = rng.standard_normal()
        solve_upper(glm, glm.trial)
        for index in range(glm.dimension):
            self.theta[index] += glm.step[index] + glm.trial[index]
        self.set_residual()
        for done in range(0, self.visits, len(self.beta)):
            self.update_block(scorer, model, done, min(len(self.beta), self.visits - done), rng)
        latent = costs.POLYA_GAMMA * (not self.gaussian)
        scorer.work += costs.spike_slab_step(
            len(glm.y), glm.dimension, self.visits, len(self.beta), latent
        )

    @helper
    def set_residual(self) -> None:
        glm = self.glm
        predict(glm, self.theta)
        for at in range(0, len(glm.y), LANES):
            fitted = load(glm.weights, at) * load(glm.eta, at)
            simd.store(glm.residual, at, load(self.kappa, at) - fitted)

    @helper
    def update_block(
        self, scorer: Scorer, model: Model, done: int, count: int, rng: Generator
    ) -> None:
        """Take some coordinates out, and draw them jointly from their 2^count settings."""
        glm, n, beta, logs = self.glm, len(self.glm.y), self.beta, self.log_weights
        for a in range(count):
            j = shuffle_step(self.coordinates, done + a, len(self.coordinates), rng)
            column, weighted = self.columns[a], self.weighted[a]
            expand(glm.columns, j, glm.scale[j], column)
            for at in range(0, n, LANES):
                simd.store(weighted, at, load(column, at) * load(glm.weights, at))
            slot = slot_of(model, j)
            if slot >= 0:
                beta[a] = self.theta[glm.fixed + slot]
                simd.add_scaled(glm.residual, beta[a], weighted, n)
                self.erase(model, slot)
            else:
                beta[a] = rng.standard_normal() / math.sqrt(self.spike_precision)
        logs[0] = 0.0
        for a in range(count):
            for b in range(a + 1):
                self.products[a, b] = (
                    beta[a] * beta[b] * simd.dot(self.weighted[a], self.columns[b], n)
                )
            alone = beta[a] * simd.dot(self.columns[a], glm.residual, n) - 0.5 * self.products[a, a]
            alone += 0.5 * math.log(glm.precision / self.spike_precision)
            alone += 0.5 * (self.spike_precision - glm.precision) * beta[a] ** 2
            for mask in range(1 << a):
                value, size = logs[mask] + alone, model.size
                for b in range(a):
                    if mask >> b & 1:
                        value, size = value - self.products[a, b], size + 1
                logs[mask | 1 << a] = value + self.prior_odds(
                    scorer, size, self.coordinates[done + a]
                )
        chosen = by_log_weight(logs, 1 << count, log_sum(logs, 1 << count), rng)
        self.count(model, 0.0, 0)
        for a in range(count):
            if chosen >> a & 1:
                self.insert(model, self.coordinates[done + a], beta[a])
                simd.add_scaled(glm.residual, -beta[a], self.weighted[a], n)

    @helper
    def realise(self, scorer: Scorer, model: Model, draw: Draw, rng: Generator) -> None:
        glm = self.glm
        load_model(glm, model.active, model.size)
        describe(glm, self.theta, draw)
        draw.log_posterior = self.log_prior(scorer, model)
        if not self.gaussian:
            draw.log_posterior += evaluate(glm, self.theta)
            return
        # `describe` has left Xβ in the scratch row. What the covariates explain of it is theirs.
        signal = simd.dot(glm.scratch, glm.scratch, len(glm.y))
        for c in range(glm.fixed):
            signal -= simd.dot(glm.scratch, glm.rows[c], len(glm.y)) ** 2
        draw.explained = signal / (signal + glm.noise * (glm.columns.n - glm.fixed))
        self.set_residual()
        draw.variance = glm.noise
        draw.log_posterior += log_kernel(glm, self.theta)
        draw.log_posterior -= 0.5 * glm.noise * simd.dot(glm.residual, glm.residual, len(glm.y))
        for c in range(glm.fixed):
            draw.fixed[c] += scorer.gram.regression.basis_cross[c]


class SpikeSlabGibbs(CoordinateSampler, frozen=True):
    """The slab's variance τ₁² is g σ². ``sigma`` is in the trait's units, ``tau0`` in σ's."""

    sigma: Positive | None = None
    tau0: Positive | None = None
    block: Annotated[int, Meta(ge=1, le=16)] = 1
    lazy: bool = False

    @classmethod
    def accepts(cls, family: type[Likelihood]) -> bool:
        return issubclass(family, Gaussian | Binomial)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if self.sigma and not problem.likelihood.linear:
            raise InputError("The option sigma is for the gaussian family.")

    def is_approximate(self, problem: Problem) -> bool:
        return problem.likelihood.linear and self.sigma is None

    def prepare(self, problem: Problem, threads: int) -> Arrays:
        shared = super().prepare(problem, threads)
        if problem.likelihood.linear:
            shared["variance"] = known_variance(problem, self.sigma, shared["lasso"])
        return shared

    def move(self, context: Context) -> Move:
        problem, fields = context.problem, coordinate_fields(context, context.problem.p)
        glm, variance = fields["glm"], float(context.tuning.shared.get("variance", [1.0])[0])
        kappa, information = pad(problem.likelihood.trait.values - 0.5), problem.n / 4
        if problem.likelihood.linear:
            glm.noise, glm.fixed_precision, glm.precision = variance, 0.0, glm.precision / variance
            glm.weights[:] = glm.present / variance
            kappa, information = (
                pad(problem.likelihood.trait.residual / problem.likelihood.unit / variance),
                problem.n,
            )
        columns, weighted = np.zeros((2, self.block, len(kappa)))
        return SpikeSlabMove(
            **fields,
            gaussian=problem.likelihood.linear,
            lazy=self.lazy,
            spike_precision=(self.tau0**-2 if self.tau0 else information / 8) / variance,
            kappa=kappa,
            beta=np.zeros(self.block),
            columns=columns,
            weighted=weighted,
            products=np.zeros((self.block, self.block)),
            log_weights=np.zeros(1 << self.block),
        )
