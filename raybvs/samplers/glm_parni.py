"""PARNI for binomial and Poisson traits, exact through a joint move on model and coefficients.

A reversible stretch of swaps and a PARNI step on the Gaussian surrogate proposes a model γ′. Its
coefficients θ′ are drawn from a Student t fitted by Newton's method, q(θ′ | γ′). With
E = π(γ, θ) / (surrogate(γ) q(θ | γ)), the pair is accepted with probability E′ / E. So the
surrogate affects the speed, never the answer, and costs O(k²) a score where the model costs O(nk²).

Near separation the surrogate can be far off, so some proposals temper it towards the inclusion
estimates. And a θ in the tail of q would be hard to leave, so some iterations slice-sample it.
"""

import math
from typing import ClassVar

import numpy as np
from numpy.random import Generator

from raybvs.chains.sampler import Arrays, Context
from raybvs.likelihoods.forward import forward_fit
from raybvs.likelihoods.glm import GeneralisedLinear
from raybvs.likelihoods.likelihood import Likelihood
from raybvs.likelihoods.newton import (
    LOG,
    Glm,
    describe,
    evaluate,
    load_model,
    log_root_determinant,
    maximise,
    solve_upper,
)
from raybvs.likelihoods.problem import Problem
from raybvs.moves.move import Move
from raybvs.moves.pick import below
from raybvs.moves.swaps import swap_partners
from raybvs.native.jit import helper, inline
from raybvs.native.structs import Floats, Ints
from raybvs.samplers.parni import Parni, ParniMove, walk
from raybvs.scoring import costs
from raybvs.scoring.draw import Draw, new_draw
from raybvs.scoring.factor import Model, copy_model, new_model, unproject
from raybvs.scoring.scorer import Scorer, log_model_prior, log_tempered

_GUIDED_SHARE, _BLIND_SHARE = 0.65, 0.05  # Of proposals, by how far they trust the surrogate.
_SLICE_SHARE = 0.12
_MOST_REPEATS = 4
_NEWTON_TOLERANCE = 0.5


class GlmParniMove(ParniMove):
    glm: Glm
    null: Floats
    before_proposal: Model
    theta: Floats
    has_theta: bool
    current: Draw
    flips: int = 0  # Made by the last proposal's walks. Swaps do not count towards tuning ω.
    log_excess: float = math.nan  # log(π(γ, θ) / q(θ | γ)) at the current state.

    @helper
    def step(self, scorer: Scorer, model: Model, rng: Generator) -> None:
        if math.isnan(self.log_excess):
            self.begin(scorer, model)
        if rng.random() < _SLICE_SHARE:
            self.slice(scorer, model, rng)
        high, jumped = rng.random() < 0.5, self.jumped
        copy_model(self.before_proposal, model)
        log_ratio = self.propose(scorer, model, self.high_omega if high else self.low_omega, rng)
        self.fit(scorer, model)
        glm, freedom = self.glm, _freedom(self.glm)
        spread = math.sqrt(0.5 * freedom / rng.standard_gamma(0.5 * freedom))
        for index in range(glm.dimension):
            glm.trial[index] = spread * rng.standard_normal()
        solve_upper(glm, glm.trial)
        for index in range(glm.dimension):
            glm.trial[index] += glm.theta[index]
        log_joint = self.log_joint(scorer, model, glm.trial)
        log_excess = log_joint - _log_proposal(glm, glm.trial)
        if self.accept(model, log_ratio + log_excess - self.log_excess, self.flips, rng):
            self.settle(glm.trial, log_joint, log_excess)
        else:
            copy_model(model, self.before_proposal)
        if high:
            self.high_jumped += self.jumped - jumped

    @helper
    def propose(self, scorer: Scorer, model: Model, omega: float, rng: Generator) -> float:
        """Change the model, and return log(backward / forward probability)."""
        trust, repeats = rng.random(), 1 + below(_MOST_REPEATS, rng)
        swaps, self.flips = int(rng.random() * (1.0 + 0.5 * self.swaps.count)), 0
        if trust > _GUIDED_SHARE:
            model.inverse_temperature = 0.0 if trust > 1.0 - _BLIND_SHARE else rng.random() ** 2
            reach = 0.1 + 0.9 * model.inverse_temperature
            omega, swaps, repeats = omega * reach, int(swaps * reach), 1
        before = log_tempered(scorer, model)
        # The same number of swaps on either side of each walk keeps the stretch reversible.
        for walks in range(repeats + 1):
            for _ in range(swaps):
                swap_partners(self.swaps, scorer, model, rng)
            if walks < repeats:
                log_ratio, flips = walk(self, scorer, model, omega, rng)
                if -rng.standard_exponential() > log_ratio:
                    copy_model(model, self.before)
                else:
                    self.flips += flips
        log_ratio = before - log_tempered(scorer, model)
        model.inverse_temperature = 1.0
        return log_ratio

    @helper
    def slice(self, scorer: Scorer, model: Model, rng: Generator) -> None:
        """Elliptical slice sampling of θ about the Gaussian that q is built on."""
        self.fit(scorer, model)
        glm, across = self.glm, self.glm.step
        for index in range(glm.dimension):
            across[index] = rng.standard_normal()
        solve_upper(glm, across)
        level = self.current.log_posterior + 0.5 * _distance(glm, self.theta)
        level -= rng.standard_exponential()
        angle = 2.0 * math.pi * rng.random()
        low, high = angle - 2.0 * math.pi, angle
        while high - low > 1e-9:
            for index in range(glm.dimension):
                along = (self.theta[index] - glm.theta[index]) * math.cos(angle)
                glm.trial[index] = glm.theta[index] + along + across[index] * math.sin(angle)
            log_joint = self.log_joint(scorer, model, glm.trial)
            if log_joint + 0.5 * _distance(glm, glm.trial) > level:
                self.settle(glm.trial, log_joint, log_joint - _log_proposal(glm, glm.trial))
                return
            low, high = (angle, high) if angle < 0.0 else (low, angle)
            angle = low + (high - low) * rng.random()

    @helper
    def fit(self, scorer: Scorer, model: Model) -> None:
        """Centre and scale q. They depend on the model alone, never on the path to it."""
        glm, regression = self.glm, scorer.gram.regression
        load_model(glm, model.active, model.size)
        unproject(model, model.projection, glm.theta[glm.fixed :])
        for c in range(glm.fixed):
            glm.step[c] = regression.basis_cross[c]
            for slot in range(model.size):
                glm.step[c] -= (
                    regression.loadings[model.active[slot], c] * glm.theta[glm.fixed + slot]
                )
        for c in range(glm.fixed):
            glm.theta[c] = 0.0
            for other in range(glm.fixed):
                glm.theta[c] += regression.basis_to_fixed[c, other] * glm.step[other]
        if glm.link == LOG:
            # From far above, Newton's method lowers a Poisson predictor by only 1 a step.
            guided = evaluate(glm, glm.theta)
            for index in range(glm.dimension):
                glm.trial[index] = self.null[index] if index < glm.fixed else 0.0
            if not guided > evaluate(glm, glm.trial):
                for index in range(glm.dimension):
                    glm.theta[index] = glm.trial[index]
        scorer.work += (0.5 + maximise(glm, _NEWTON_TOLERANCE)) * costs.newton_step(
            len(glm.y), glm.dimension
        )

    @helper
    def log_joint(self, scorer: Scorer, model: Model, theta: Floats) -> float:
        slab = 0.5 * model.size * math.log(self.glm.precision / (2.0 * math.pi))
        return evaluate(self.glm, theta) + slab + log_model_prior(scorer.prior, model)

    @helper
    def begin(self, scorer: Scorer, model: Model) -> None:
        self.fit(scorer, model)
        theta = self.theta if self.has_theta else self.glm.theta
        log_joint = self.log_joint(scorer, model, theta)
        self.settle(theta, log_joint, log_joint - _log_proposal(self.glm, theta))

    @helper
    def settle(self, theta: Floats, log_joint: float, log_excess: float) -> None:
        for index in range(self.glm.dimension):
            self.theta[index] = theta[index]
        describe(self.glm, theta, self.current)
        self.current.log_posterior, self.log_excess = log_joint, log_excess

    @helper
    def realise(self, scorer: Scorer, model: Model, draw: Draw, rng: Generator) -> None:
        for slot in range(model.size):
            draw.effect[slot] = self.current.effect[slot]
        for c in range(len(draw.fixed)):
            draw.fixed[c] = self.current.fixed[c]
        draw.explained, draw.log_posterior = self.current.explained, self.current.log_posterior


@inline
def _freedom(glm: Glm) -> float:
    return 8.0 + 4.0 * glm.dimension


@helper
def _distance(glm: Glm, theta: Floats) -> float:
    """The squared Mahalanobis distance from the centre of q."""
    distance = 0.0
    for b in range(glm.dimension):
        whitened = 0.0
        for a in range(b, glm.dimension):
            whitened += glm.factor[a, b] * (theta[a] - glm.theta[a])
        distance += whitened * whitened
    return distance


@helper
def _log_proposal(glm: Glm, theta: Floats) -> float:
    dimension, freedom, distance = glm.dimension, _freedom(glm), _distance(glm, theta)
    half = 0.5 * (freedom + dimension)
    constant = math.lgamma(half) - math.lgamma(0.5 * freedom) + log_root_determinant(glm)
    return (
        constant
        - 0.5 * dimension * math.log(freedom * math.pi)
        - half * math.log1p(distance / freedom)
    )


class GlmParni(Parni, frozen=True):
    collapsed: ClassVar[bool] = False
    temperable: ClassVar[bool] = False

    @classmethod
    def accepts(cls, family: type[Likelihood]) -> bool:
        return issubclass(family, GeneralisedLinear)

    def first_expansion(self, problem: Problem, threads: int) -> Floats:
        return forward_fit(problem.likelihood, problem.prior, threads)

    def move(self, context: Context) -> Move:
        problem, glm = (
            context.problem,
            context.problem.likelihood.workspace(
                context.problem.prior.cap, context.problem.prior.g
            ),
        )
        theta, known = np.zeros(len(glm.theta)), context.carried.get("theta", np.zeros(0))
        theta[: len(known)] = known
        return GlmParniMove(
            **self.fields(context),
            makes_side_moves=True,
            glm=glm,
            null=problem.likelihood.null_coefficients(),
            before_proposal=new_model(problem.prior.cap),
            theta=theta,
            has_theta=len(known) > 0,
            current=new_draw(problem.prior.cap, glm.fixed),
        )

    def carry(self, move: GlmParniMove, context: Context, active: Ints) -> Arrays:
        glm = move.glm
        carried = {"theta": move.theta[: glm.fixed + len(active)].copy()}
        if context.tuning.stage:
            load_model(glm, active, len(active))
            evaluate(glm, move.theta)
            carried["eta"] = glm.eta[: context.problem.n].copy()
        return carried
