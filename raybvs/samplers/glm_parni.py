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

from raybvs.chains.chain import Arrays, Chain, Feedback
from raybvs.chains.collapsed import refresh
from raybvs.chains.sampler import Context, Guide, Recording
from raybvs.likelihoods.forward import forward_fit
from raybvs.likelihoods.glm import GeneralisedLinear
from raybvs.likelihoods.likelihood import Likelihood
from raybvs.likelihoods.newton import (
    describe,
    draw_deviation,
    evaluate,
    load_model,
)
from raybvs.likelihoods.problem import Problem
from raybvs.moves.coefficients import (
    StudentProposal,
    draw_coefficients,
    fit_proposal,
    log_proposal,
    new_student_proposal,
    squared_distance,
)
from raybvs.moves.pick import below
from raybvs.moves.swaps import swap_partners
from raybvs.moves.tempering import on_rung
from raybvs.native.jit import helper, inline
from raybvs.native.structs import Floats, Ints
from raybvs.samplers.parni import Parni, ParniChain, walk
from raybvs.scoring.draw import Draw, new_draw, set_variables
from raybvs.scoring.factor import Model, copy_model, new_model
from raybvs.scoring.scorer import log_model_prior, log_tempered

_GUIDED_SHARE, _BLIND_SHARE = 0.65, 0.05  # Of proposals: full trust in the surrogate, and none.
_BLIND_REACH = 0.1  # How bold a proposal that ignores the surrogate is, beside one that trusts it.
_SLICE_SHARE = 0.12
_SMALLEST_ARC = 1e-9
_MOST_WALKS = 4
# Beside a costly likelihood scores are cheap, so each neighbourhood takes this many more members of
# the working set, though none with more than this probability.
_EXTRA_NEIGHBOURS, _LARGEST_EXTRA_CHANCE = 40.0, 0.05


class GlmParniChain(ParniChain):
    coefficients: StudentProposal
    theta: Floats
    has_theta: bool  # False until a chain's first iteration has found some.
    current: Draw  # The state, with log π(γ, θ).
    log_excess: float = math.nan  # log(π(γ, θ) / q(θ | γ)) there.
    warming_up: bool

    previous: Model  # To return to when the joint proposal is rejected.
    candidate: Floats  # A proposed θ.
    direction: Floats  # Of the slice sampler's ellipse.

    @helper
    def iterate(self, iteration: int, rng: Generator) -> None:
        scorer, model = self.scorer, on_rung(self.ladder, 0)
        if math.isnan(self.log_excess):
            self.begin(model)
        if rng.random() < _SLICE_SHARE:
            self.slice_coefficients(model, rng)

        omega = self.choose_omega(rng)
        copy_model(self.previous, model)
        log_ratio, flips = self.propose_model(model, omega, rng)
        fit_proposal(self.coefficients, scorer, model)
        draw_coefficients(self.coefficients, self.candidate, rng)
        log_joint = self.log_joint(model, self.candidate)
        log_excess = log_joint - log_proposal(self.coefficients, self.candidate)
        if self.accept_walk(log_ratio + log_excess - self.log_excess, flips, rng):
            self.move_to(model, self.candidate, log_joint)
        else:
            copy_model(model, self.previous)
        refresh(scorer, model)

    @helper
    def propose_model(self, model: Model, omega: float, rng: Generator) -> tuple[float, int]:
        """Change the model. Returns log(backward / forward probability), and the walks' flips."""
        kind, walks = rng.random(), 1 + below(_MOST_WALKS, rng)
        swaps = int(rng.random() * (1.0 + 0.5 * self.swaps.count))
        if kind > _GUIDED_SHARE:
            trust = 0.0 if kind > 1.0 - _BLIND_SHARE else rng.random() ** 2
            reach = _BLIND_REACH + (1.0 - _BLIND_REACH) * trust
            model.inverse_temperature = trust
            omega, swaps, walks = omega * reach, int(swaps * reach), 1
        before = log_tempered(self.scorer, model)
        flips = self.run_on_surrogate(model, omega, walks, swaps, rng)
        log_ratio = before - log_tempered(self.scorer, model)
        model.inverse_temperature = 1.0
        return log_ratio, flips

    @inline
    def run_on_surrogate(
        self, model: Model, omega: float, walks: int, swaps: int, rng: Generator
    ) -> int:
        """The same number of swaps on either side of each walk keeps the whole reversible."""
        flips = 0
        self.make_swaps(model, swaps, rng)
        for _ in range(walks):
            log_ratio, walked = walk(self, self.scorer, model, omega, rng)
            if -rng.standard_exponential() > log_ratio:
                copy_model(model, self.before)
            else:
                flips += walked
            self.make_swaps(model, swaps, rng)
        return flips

    @inline
    def make_swaps(self, model: Model, count: int, rng: Generator) -> None:
        for _ in range(count):
            swap_partners(self.swaps, self.scorer, model, rng)

    @helper
    def slice_coefficients(self, model: Model, rng: Generator) -> None:
        """Elliptical slice sampling of θ about the Gaussian that q is built on."""
        q, glm, candidate = self.coefficients, self.coefficients.glm, self.candidate
        fit_proposal(q, self.scorer, model)
        draw_deviation(glm, 1.0, self.direction, rng)
        level = self.current.log_posterior + 0.5 * squared_distance(q, self.theta)
        level -= rng.standard_exponential()
        angle = 2.0 * math.pi * rng.random()
        low, high = angle - 2.0 * math.pi, angle
        while high - low > _SMALLEST_ARC:
            for index in range(glm.dimension):
                centre = glm.theta[index]
                along = (self.theta[index] - centre) * math.cos(angle)
                candidate[index] = centre + along + self.direction[index] * math.sin(angle)
            log_joint = self.log_joint(model, candidate)
            if log_joint + 0.5 * squared_distance(q, candidate) > level:
                self.move_to(model, candidate, log_joint)
                return
            low, high = (angle, high) if angle < 0.0 else (low, angle)
            angle = low + (high - low) * rng.random()

    @helper
    def log_joint(self, model: Model, theta: Floats) -> float:
        glm = self.coefficients.glm
        slab = 0.5 * model.size * math.log(glm.precision / (2.0 * math.pi))
        return evaluate(glm, theta) + slab + log_model_prior(self.scorer.prior, model)

    @helper
    def begin(self, model: Model) -> None:
        fit_proposal(self.coefficients, self.scorer, model)
        theta = self.theta if self.has_theta else self.coefficients.glm.theta
        self.move_to(model, theta, self.log_joint(model, theta))

    @helper
    def move_to(self, model: Model, theta: Floats, log_joint: float) -> None:
        """Make this the state. q must be fitted to the model."""
        for index in range(self.coefficients.glm.dimension):
            self.theta[index] = theta[index]
        describe(self.coefficients.glm, model, theta, self.current)
        self.current.log_posterior = log_joint
        self.log_excess = log_joint - log_proposal(self.coefficients, theta)

    @helper
    def realise(self, draw: Draw, rng: Generator) -> None:
        set_variables(draw, on_rung(self.ladder, 0))
        for slot in range(draw.size):
            draw.effect[slot] = self.current.effect[slot]
        for c in range(len(draw.fixed)):
            draw.fixed[c] = self.current.fixed[c]
        draw.explained, draw.log_posterior = self.current.explained, self.current.log_posterior

    def state(self) -> Arrays:
        dimension = self.coefficients.glm.fixed + self.current.size
        return super().state() | {"theta": self.theta[:dimension].copy()}

    def feedback(self) -> Feedback:
        if not self.warming_up:
            return super().feedback()
        glm = self.coefficients.glm
        load_model(glm, self.current.active, self.current.size)
        evaluate(glm, self.theta)
        return super().feedback()._replace(predictor=glm.eta[: glm.columns.n].copy())


class GlmParni(Parni, frozen=True):
    """Its scores are the surrogate's, so they serve warm-up and proposals but not the results."""

    can_temper: ClassVar[bool] = False

    @classmethod
    def accepts(cls, family: type[Likelihood]) -> bool:
        return issubclass(family, GeneralisedLinear)

    def first_expansion(self, problem: Problem, threads: int, halt: Ints) -> Floats:
        return forward_fit(problem.likelihood, problem.prior, threads, halt)

    def inclusion_estimate(self, averaged: Floats, visited: Floats) -> Floats:
        return np.maximum(averaged, visited)

    def guide(self, inclusion: Floats, members: Ints, floor: float) -> Guide:
        raised = inclusion.copy()
        raised[members] += min(_EXTRA_NEIGHBOURS / len(members), _LARGEST_EXTRA_CHANCE)
        return Guide(raised, reference=np.clip(inclusion, floor, 1 - floor))

    def recording(self, warming_up: bool) -> Recording:
        return super().recording(warming_up) if warming_up else Recording(thin=self.thin)

    def chain(self, context: Context) -> Chain:
        likelihood, prior = context.problem.likelihood, context.problem.prior
        glm, known = (
            likelihood.workspace(prior.cap, prior.g),
            context.state.get("theta", np.zeros(0)),
        )
        theta, candidate, direction = np.zeros((3, len(glm.theta)))
        theta[: len(known)] = known
        return GlmParniChain(
            **self.fields(context),
            coefficients=new_student_proposal(glm, likelihood.null_coefficients()),
            theta=theta,
            has_theta=len(known) > 0,
            current=new_draw(prior, glm.fixed),
            warming_up=context.tuning.stage > 0,
            previous=new_model(prior.cap),
            candidate=candidate,
            direction=direction,
        )
