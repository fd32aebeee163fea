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

from raybvs.data.matrices.columns import expand
from raybvs.errors import InputError
from raybvs.inference.chains.chain import Arrays, Chain
from raybvs.inference.chains.sampler import ChainInputs
from raybvs.inference.moves.pick import by_log_weight, shuffle_step
from raybvs.inference.moves.polya_gamma import polya_gamma
from raybvs.models.newton import (
    describe,
    draw_deviation,
    evaluate,
    load_model,
    log_kernel,
    newton_step,
    predict,
)
from raybvs.models.problem import Problem
from raybvs.models.scoring import costs
from raybvs.models.scoring.draw import Draw
from raybvs.models.scoring.factor import slot_of
from raybvs.papers.samplers.coordinate import CoordinateChain, coordinate_fields
from raybvs.papers.samplers.lasso_started import LassoStarted, known_variance
from raybvs.settings import Positive
from raybvs.system.native import simd
from raybvs.system.native.arrays import pad
from raybvs.system.native.jit import helper, inline
from raybvs.system.native.logspace import log_sum
from raybvs.system.native.simd import LANES, load
from raybvs.system.native.structs import Floats, Floats2D, Ints


class SpikeSlabChain(CoordinateChain):
    """Each iteration draws the weights w, the active coefficients, and then z block by block.

    ``glm.weights`` holds w, and ``glm.residual`` holds κ − w η. A *setting* of a block says which
    of its variables are active, and is numbered by its bit mask. Subclasses define
    ``draw_weights``.
    """

    lazy: bool  # Whether half of the iterations, at random, do nothing.
    spike_precision: float
    kappa: Floats
    weight_cost: float  # The work of drawing one individual's weight.
    deviation: Floats  # A draw of θ less its conditional mean.

    # These describe the block of coordinates that is being updated.
    beta: Floats
    columns: Floats2D
    weighted: Floats2D  # The columns times w.
    products: Floats2D  # The weighted inner products of the columns, each times its β.
    log_weights: Floats  # The log weight of each setting.

    def draw_weights(self, rng: Generator) -> None: ...

    @helper
    def iterate(self, iteration: int, rng: Generator) -> None:
        if self.lazy and rng.random() < 0.5:
            return
        glm, block = self.glm, len(self.beta)
        load_model(glm, self.model.active, self.model.size)
        self.draw_weights(rng)
        self.draw_coefficients(rng)
        for first in range(0, self.visits, block):
            variables = self.coordinates[first : min(first + block, self.visits)]
            for a in range(len(variables)):
                j = shuffle_step(self.coordinates, first + a, len(self.coordinates), rng)
                self.take_out(a, j, rng)
            self.weigh_settings(variables)
            self.put_back(variables, rng)
        n, visits = len(glm.y), self.visits
        self.scorer.work += costs.spike_slab_step(n, glm.dimension, visits, block, self.weight_cost)

    @helper
    def draw_coefficients(self, rng: Generator) -> None:
        """Draw θ given z and w. One Newton step from any θ reaches the conditional mean."""
        glm = self.glm
        self.set_residual()
        newton_step(glm, self.theta)
        draw_deviation(glm, 1.0, self.deviation, rng)
        for index in range(glm.dimension):
            self.theta[index] += glm.step[index] + self.deviation[index]
        self.set_residual()

    @helper
    def set_residual(self) -> None:
        glm = self.glm
        predict(glm, self.theta)
        for at in range(0, len(glm.y), LANES):
            fitted = load(glm.weights, at) * load(glm.eta, at)
            simd.store(glm.residual, at, load(self.kappa, at) - fitted)

    @helper
    def take_out(self, a: int, j: int, rng: Generator) -> None:
        """Take ``j`` out of the model, and make it the block's coordinate ``a``.

        An active variable keeps its β, and an inactive one draws it from the spike.
        """
        glm, column, weighted = self.glm, self.columns[a], self.weighted[a]
        expand(glm.columns, j, glm.scale[j], column)
        for at in range(0, len(glm.y), LANES):
            simd.store(weighted, at, load(column, at) * load(glm.weights, at))
        slot = slot_of(self.model, j)
        if slot >= 0:
            self.beta[a] = self.theta[glm.fixed + slot]
            simd.add_scaled(glm.residual, self.beta[a], weighted, len(glm.y))
            self.erase(slot)
        else:
            self.beta[a] = rng.standard_normal() / math.sqrt(self.spike_precision)

    @helper
    def weigh_settings(self, variables: Ints) -> None:
        """Fill ``log_weights``, by adding each coordinate to every setting of the earlier ones."""
        glm, n, beta, products = self.glm, len(self.glm.y), self.beta, self.products
        self.log_weights[0] = 0.0
        for a, j in enumerate(variables):
            for b in range(a + 1):
                products[a, b] = beta[a] * beta[b] * simd.dot(self.weighted[a], self.columns[b], n)
            # The gain in likelihood, and in density from the spike to the slab.
            alone = beta[a] * simd.dot(self.columns[a], glm.residual, n) - 0.5 * products[a, a]
            alone += 0.5 * math.log(glm.precision / self.spike_precision)
            alone += 0.5 * (self.spike_precision - glm.precision) * beta[a] ** 2
            for setting in range(1 << a):
                value, size = self.log_weights[setting] + alone, self.model.size
                for b in range(a):
                    if setting >> b & 1:
                        value, size = value - products[a, b], size + 1
                self.log_weights[setting | 1 << a] = value + self.prior_odds(size, j)

    @helper
    def put_back(self, variables: Ints, rng: Generator) -> None:
        """Draw a setting, and add the variables that it includes."""
        glm, settings = self.glm, 1 << len(variables)
        chosen = by_log_weight(self.log_weights, settings, log_sum(self.log_weights, settings), rng)
        self.count(0.0, 0)
        for a, j in enumerate(variables):
            if chosen >> a & 1:
                self.insert(j, self.beta[a])
                simd.add_scaled(glm.residual, -self.beta[a], self.weighted[a], len(glm.y))


class LogisticChain(SpikeSlabChain):
    """The binomial family, whose weights are Pólya-Gamma variables."""

    @helper
    def draw_weights(self, rng: Generator) -> None:
        predict(self.glm, self.theta)
        for i in range(self.glm.columns.n):
            self.glm.weights[i] = polya_gamma(self.glm.eta[i], rng)

    @helper
    def realise(self, draw: Draw, rng: Generator) -> None:
        load_model(self.glm, self.model.active, self.model.size)
        describe(self.glm, self.model, self.theta, draw)
        draw.log_posterior = self.log_prior() + evaluate(self.glm, self.theta)


class LinearChain(SpikeSlabChain):
    """The Gaussian family, with a known ``variance`` σ²."""

    variance: float

    @inline
    def draw_weights(self, rng: Generator) -> None:
        """There is nothing to draw, since every weight is 1 / σ²."""

    @helper
    def realise(self, draw: Draw, rng: Generator) -> None:
        glm, n = self.glm, len(self.glm.y)
        load_model(glm, self.model.active, self.model.size)
        describe(glm, self.model, self.theta, draw)
        signal = simd.dot(glm.signal, glm.signal, n)
        for c in range(glm.fixed):  # The part of Xβ that the covariates explain is not signal.
            signal -= simd.dot(glm.signal, glm.rows[c], n) ** 2
            draw.fixed[c] += self.scorer.gram.regression.basis_cross[c]
        draw.variance = self.variance
        draw.explained = signal / (signal + self.variance * self.scorer.evidence.freedom)
        self.set_residual()
        draw.log_posterior = self.log_prior() + log_kernel(glm, self.theta)
        draw.log_posterior -= 0.5 * self.variance * simd.dot(glm.residual, glm.residual, n)


class SpikeSlabGibbs(LassoStarted, frozen=True):
    """The options of the spike-and-slab Gibbs sampler, whose slab has the variance τ₁² = g σ².

    ``sigma`` is in the trait's units, and the spike's width ``tau0`` is in units of σ. ``block``
    coordinates are drawn jointly.
    """

    sigma: Positive | None = None
    tau0: Positive | None = None
    block: Annotated[int, Meta(ge=1, le=16)] = 1
    lazy: bool = False

    def check_options(self, name: str, family: str) -> None:
        super().check_options(name, family)
        if self.sigma and family != "gaussian":
            raise InputError("The option sigma is for the gaussian family.")

    def is_approximate(self, problem: Problem) -> bool:
        return problem.likelihood.linear and self.sigma is None

    def prepare(self, problem: Problem, threads: int) -> Arrays:
        shared = super().prepare(problem, threads)
        if problem.likelihood.linear:
            shared["variance"] = known_variance(problem, self.sigma, shared["lasso"])
        return shared

    def chain(self, context: ChainInputs) -> Chain:
        likelihood = context.problem.likelihood
        fields = coordinate_fields(context, context.problem.p)
        glm = fields["glm"]
        columns, weighted = np.zeros((2, self.block, len(glm.y)))
        fields |= {
            "lazy": self.lazy,
            "deviation": np.zeros(len(glm.theta)),
            "beta": np.zeros(self.block),
            "columns": columns,
            "weighted": weighted,
            "products": np.zeros((self.block, self.block)),
            "log_weights": np.zeros(1 << self.block),
        }
        if not likelihood.linear:
            return LogisticChain(
                **fields,
                spike_precision=self._spike_precision(information=likelihood.n / 4),
                kappa=pad(likelihood.trait.values - 0.5),
                weight_cost=costs.POLYA_GAMMA,
            )
        variance = float(context.tuning.shared["variance"][0])
        glm.fixed_precision, glm.precision = 0.0, glm.precision / variance
        glm.weights[:] = glm.present / variance
        return LinearChain(
            **fields,
            spike_precision=self._spike_precision(information=likelihood.n) / variance,
            kappa=pad(likelihood.trait.residual / likelihood.unit / variance),
            weight_cost=0.0,
            variance=variance,
        )

    def _spike_precision(self, information: float) -> float:
        """By default the spike is about three standard errors of an effect wide."""
        return self.tau0**-2 if self.tau0 else information / 8
