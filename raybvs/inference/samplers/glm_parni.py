"""PARNI for binary and count traits, exact through a joint move on model and coefficients.

A reversible sequence of swaps and PARNI steps on the Gaussian surrogate proposes a model γ′. Its
coefficients θ′ are drawn from a Student t fitted by Newton's method, q(θ′ | γ′). With E = π(γ, θ) /
(surrogate(γ) q(θ | γ)), the pair is accepted with probability min(1, E′ / E). So the surrogate
affects the speed, never the answer. A score costs O(k²) on the surrogate, against O(nk²) on the
true likelihood.

Near separation the surrogate can be far off, so some proposals temper it towards the inclusion
estimates. And a θ in the tail of q would be hard to leave, so some iterations first flip variables
along their lines, and slice-sample θ and the dispersion φ.

Warm-up corrects the surrogate variable by variable, by how far its odds and effects have been from
the exact ones. On a ladder, only the lowest rung is exact. The others temper the surrogate, and a
model that comes down from them is one more proposal.
"""

import math

import numpy as np
from numpy.random import Generator

from raybvs.inference.chains.chain import Arrays, Chain, Feedback
from raybvs.inference.chains.collapsed import refresh
from raybvs.inference.chains.sampler import ChainInputs, Guide, Share
from raybvs.inference.lines import averages
from raybvs.inference.lines.odds import new_line
from raybvs.inference.lines.surveys import surveyed_odds
from raybvs.inference.moves.coefficients import (
    StudentProposal,
    draw_coefficients,
    fit_proposal,
    log_proposal,
    new_student_proposal,
    squared_distance,
)
from raybvs.inference.moves.line_flips import flip_along_lines
from raybvs.inference.moves.pick import below
from raybvs.inference.moves.side import G_UPDATE_SHARE, side_moves, swap_or_move_pair, update_g
from raybvs.inference.moves.tempering import exchange, on_rung, trade_rungs
from raybvs.inference.samplers.parni import Parni, ParniChain, walk
from raybvs.models.glm.dispersion import DISPERSION, adopt, dispersion_terms, draw_dispersion
from raybvs.models.glm.forward import select_forward
from raybvs.models.newton import DISPERSED_LOG, describe, draw_deviation, evaluate, predict
from raybvs.models.prior import log_hyperprior
from raybvs.models.problem import Problem
from raybvs.models.scoring import costs
from raybvs.models.scoring.draw import Draw, new_draw, set_variables
from raybvs.models.scoring.factor import G, Model, copy_model, new_model
from raybvs.models.scoring.scorer import log_model_prior, log_posterior, log_tempered
from raybvs.models.scoring.sums import Sums, add_draw
from raybvs.system.native import simd
from raybvs.system.native.arrays import pad
from raybvs.system.native.jit import helper, inline
from raybvs.system.native.structs import Floats, Ints

# The share of proposals that use the surrogate untempered. It is usually good, so most do. The
# others let a chain reach models that the surrogate wrongly rules out.
_GUIDED_SHARE = 0.92
# The share of proposals that ignore the surrogate and follow the inclusion estimates alone. It is
# small because they are seldom accepted where the surrogate is good.
_BLIND_SHARE = 0.02
# Such a proposal scales ω and the number of swaps by this, since a long unguided move would fail.
_BLIND_REACH = 0.1
# The share of iterations that refit with flips along lines and slice sampling. These free a chain
# from the tail of q, but take many passes over the individuals.
_SLICE_SHARE = 0.12
# The slice sampler gives up once its bracket is this narrow, in radians, so that it always ends.
_SMALLEST_ARC = 1e-9
# Once a proposal is far from the state, going further costs little acceptance. So a proposal may
# make one walk for each this much work in a Newton step: the dearer the test, the longer the move.
_WORK_PER_WALK = 1000.0
# The limit on a proposal's walks is at least this, the least even number: see `use_ladder`.
_FEWEST_WALKS = 2
# The limit is at most this, which bounds the work that one rejection throws away.
_MOST_WALKS = 32


class GlmParniChain(ParniChain):
    """A chain on the model and its coefficients, which uses PARNI to propose models."""

    coefficients: StudentProposal
    theta: Floats  # The current coefficients: the fixed ones, then the effects by slot.
    has_theta: bool  # False until the chain's first iteration has found coefficients.
    current: Draw  # The current state, with log π(γ, θ).
    log_excess: float = math.nan  # The current log(π(γ, θ) / q(θ | γ)), or NaN as a round begins.
    log_dispersion_terms: float = 0.0  # The terms of log π that depend on the dispersion φ alone.
    averager: averages.Averager
    warming_up: bool
    most_walks: int  # The most PARNI walks in one proposal. It is even.

    previous: Model  # The model to return to when the joint proposal is rejected.
    candidate: Floats  # A proposed θ.
    direction: Floats  # The random axis of the slice sampler's ellipse.

    @helper
    def iterate(self, iteration: int, rng: Generator) -> None:
        scorer, model = self.scorer, on_rung(self.ladder, 0)
        if math.isnan(self.log_excess):
            self.refit(model)
        if rng.random() < _SLICE_SHARE:
            line = self.averager.line
            flip_along_lines(line, self.proposal, scorer, model, self.theta, self.neighbours, rng)
            self.slice_dispersion(model, rng)
            self.refit(model)
            self.slice_coefficients(model, rng)

        self.counting = True
        omega = self.choose_omega(rng)
        copy_model(self.previous, model)
        log_ratio, flips = self.propose_model(model, omega, rng)
        if not self.try_model(model, log_ratio, flips, rng):
            copy_model(model, self.previous)
        refresh(scorer, model)
        if len(self.ladder.order) > 1:
            self.use_ladder(iteration, rng)

    @helper
    def try_model(self, model: Model, log_ratio: float, flips: int, rng: Generator) -> bool:
        """Draw coefficients for a proposed model, and accept or reject the two together.

        ``log_ratio`` is the log of the model proposal's backward over its forward probability.
        """
        fit_proposal(self.coefficients, self.scorer, model)
        draw_coefficients(self.coefficients, self.candidate, rng)
        log_joint = self.log_joint(model, self.candidate)
        log_excess = log_joint - log_proposal(self.coefficients, self.candidate)
        log_ratio += log_excess - self.log_excess
        if self.counting:
            chance = math.exp(min(log_ratio, 0.0)) if log_ratio > -math.inf else 0.0
            self.note_proposal(model, chance)
        accepted = self.accept_walk(log_ratio, flips, rng)
        if accepted:
            self.move_to(model, self.candidate, log_joint)
        return accepted

    @inline
    def note_proposal(self, model: Model, chance: float) -> None:
        """Record visits to the proposed and the current state, weighted by their chances."""
        averager, working, current = self.averager, self.scorer.working, self.current
        proposed_effects = self.candidate[self.coefficients.glm.fixed :]
        averages.add_visit(averager, working, model, proposed_effects, chance)
        averages.add_visit(averager, working, current, current.effect, 1.0 - chance)
        averager.iterations += 1

    @helper
    def use_ladder(self, iteration: int, rng: Generator) -> None:
        """Advance the tempered rungs, and test any model that then comes down to the lowest."""
        scorer, ladder = self.scorer, self.ladder
        self.counting = False
        # The number of sweeps is even, so that exchanges keep alternating between odd and even.
        for sweep in range(1, self.most_walks + 1):
            for rung in range(1, len(ladder.order)):
                self.step(scorer, on_rung(ladder, rung), rng)
                side_moves(self.swaps, scorer, on_rung(ladder, rung), rng)
                refresh(scorer, on_rung(ladder, rung))
            exchange(ladder, scorer, iteration + sweep + 1, False, rng)
        lowest, old = ladder.order[0], on_rung(ladder, 0)
        exchange(ladder, scorer, iteration, True, rng)
        if ladder.order[0] != lowest:
            new = on_rung(ladder, 0)
            new.hyper[DISPERSION] = old.hyper[DISPERSION]
            log_ratio = log_posterior(scorer, old) - log_posterior(scorer, new)
            if not self.try_model(new, log_ratio, 0, rng):
                trade_rungs(ladder, 0)

    @helper
    def propose_model(self, model: Model, omega: float, rng: Generator) -> tuple[float, int]:
        """Change the model in place by moves on the surrogate, which is sometimes tempered.

        Returns the log of the backward over the forward probability, and the walks' flips.
        """
        kind = rng.random()
        walks = 1 + below(self.most_walks, rng)
        swaps = int(rng.random() * (1.0 + self.swaps.count))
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
        """Alternate swaps and PARNI walks on the surrogate, and return the number of flips.

        The sequence of moves reads the same backwards as forwards, which keeps the whole
        reversible.
        """
        flips = 0
        updates_g = self.scorer.prior.g_varies and rng.random() < G_UPDATE_SHARE
        if updates_g:
            update_g(self.scorer, model, self.before, rng)
        self.make_swaps(model, swaps, rng)
        for _ in range(walks):
            log_ratio, walked = walk(self, self.scorer, model, omega, rng)
            if -rng.standard_exponential() > log_ratio:
                copy_model(model, self.before)
            else:
                flips += walked
            self.make_swaps(model, swaps, rng)
        if updates_g:
            update_g(self.scorer, model, self.before, rng)
        return flips

    @inline
    def make_swaps(self, model: Model, count: int, rng: Generator) -> None:
        for _ in range(count):
            swap_or_move_pair(self.swaps, self.scorer, model, rng)

    @inline
    def slice_dispersion(self, model: Model, rng: Generator) -> None:
        """Redraw the negative binomial's dispersion φ. Other families have none."""
        glm = self.coefficients.glm
        if glm.link == DISPERSED_LOG:
            adopt(glm, model)
            predict(glm, self.theta)
            draw_dispersion(glm, rng)
            model.hyper[DISPERSION] = glm.dispersion

    @helper
    def slice_coefficients(self, model: Model, rng: Generator) -> None:
        """Elliptical slice sampling of θ about the Gaussian that q is built on."""
        q, glm, candidate = self.coefficients, self.coefficients.glm, self.candidate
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
        """The log posterior density log π(γ, θ). The model must be loaded in the workspace."""
        glm, prior = self.coefficients.glm, self.averager.line.prior
        slab = 0.5 * model.size * math.log(glm.precision / (2.0 * math.pi))
        hyper = log_hyperprior(prior, model.hyper[G]) + self.log_dispersion_terms
        return evaluate(glm, theta) + slab + log_model_prior(prior, model) + hyper

    @helper
    def refit(self, model: Model) -> None:
        """Fit q to the current model, and recompute the densities at the current state.

        A chain that has no coefficients yet starts at the centre of q.
        """
        fit_proposal(self.coefficients, self.scorer, model)
        theta = self.theta if self.has_theta else self.coefficients.glm.theta
        self.has_theta = True
        self.log_dispersion_terms = dispersion_terms(self.coefficients.glm)
        self.move_to(model, theta, self.log_joint(model, theta))

    @helper
    def move_to(self, model: Model, theta: Floats, log_joint: float) -> None:
        """Make this model and θ the current state. q must already be fitted to the model."""
        for index in range(self.coefficients.glm.dimension):
            self.theta[index] = theta[index]
        describe(self.coefficients.glm, model, theta, self.current)
        self.current.log_posterior = log_joint
        self.log_excess = log_joint - log_proposal(self.coefficients, theta)

    @helper
    def realise(self, draw: Draw, rng: Generator) -> None:
        set_variables(draw, on_rung(self.ladder, 0))
        simd.copy(draw.hyper, on_rung(self.ladder, 0).hyper, simd.LANES)
        for slot in range(draw.size):
            draw.effect[slot] = self.current.effect[slot]
        for c in range(len(draw.fixed)):
            draw.fixed[c] = self.current.fixed[c]
        draw.explained, draw.log_posterior = self.current.explained, self.current.log_posterior

    @inline
    def observe(self, sums: Sums, batch: int, draw: Draw, rng: Generator) -> None:
        if self.conditional:
            averager, model = self.averager, on_rung(self.ladder, 0)
            averages.add_conditionals(averager, self.scorer, model, self.theta, sums, batch, rng)
        else:
            self.realise(draw, rng)
            add_draw(sums, self.scorer.working, draw, batch)

    @inline
    def is_counted(self, slot: int) -> bool:
        if not self.conditional:
            return True
        line, model = self.averager.line, on_rung(self.ladder, 0)
        return surveyed_odds(line, self.scorer, model, self.theta, slot) >= self.small_odds

    def state(self) -> Arrays:
        dimension = self.coefficients.glm.fixed + self.current.size
        return super().state() | {"theta": self.theta[:dimension].copy()}

    def feedback(self) -> Feedback:
        feedback = super().feedback()._replace(theta=self.state()["theta"])
        if not self.warming_up:
            return feedback
        averager, n = self.averager, self.coefficients.glm.columns.n
        expansion = averager.expansion[:, :n] / averager.observations
        return feedback._replace(expansion=expansion, gaps=averager.gaps)


class GlmParni(Parni, frozen=True):
    """PARNI for binary and count traits.

    Its chains share ``corrections``, which has a column for each variable. The two rows are the
    exact log odds and the exact effect, each less the surrogate's.
    """

    rao_blackwell: Share = 0.12

    def first_expansion(self, problem: Problem, threads: int, halt: Ints) -> Floats:
        """Build the first surrogate at the fit that forward selection finds."""
        likelihood, prior = problem.likelihood, problem.prior
        glm = likelihood.workspace(prior.cap, prior.g)
        return select_forward(likelihood, prior, glm, None, threads, halt).eta

    def prepare(self, problem: Problem, threads: int) -> Arrays:
        return {"corrections": np.zeros((2, problem.p))}

    def learn(self, shared: Arrays, members: Ints, feedback: list[Feedback]) -> Arrays:
        if "corrections" not in shared:
            return shared
        gaps = np.sum([f.gaps for f in feedback], axis=0)
        corrections = shared["corrections"].copy()
        corrections[:, members] = averages.corrected(corrections[:, members], gaps)
        return {"corrections": corrections}

    def inclusion_estimate(self, averaged: Floats, visited: Floats) -> Floats:
        return np.maximum(averaged, visited)

    def guide(self, inclusion: Floats, members: Ints, floor: float) -> Guide:
        """Give a reference even with no ladder, since some proposals temper the surrogate."""
        return Guide(inclusion, reference=np.clip(inclusion, floor, 1 - floor))

    def chain(self, context: ChainInputs) -> Chain:
        likelihood, prior = context.problem.likelihood, context.problem.prior
        glm = likelihood.workspace(prior.cap, prior.g)
        known = context.state.get("theta", np.zeros(0))
        theta, candidate, direction = np.zeros((3, len(glm.theta)))
        theta[: len(known)] = known
        tuning = context.tuning
        odds, shifts = tuning.shared.get("corrections", np.zeros((2, prior.p)))
        context.scorer.prior = prior.changed(log_weight=prior.log_weight + pad(odds))
        step_work = costs.newton_step.py_func(len(glm.y), glm.fixed + tuning.estimates.sum())  # type: ignore[attr-defined]
        warming_up = tuning.stage > 0
        return GlmParniChain(
            **self.fields(context),
            coefficients=new_student_proposal(glm, likelihood.null_coefficients(), shifts),
            theta=theta,
            has_theta=len(known) > 0,
            current=new_draw(prior, glm.fixed),
            averager=averages.new_averager(new_line(glm, prior), tuning.estimates, warming_up),
            warming_up=warming_up,
            most_walks=2 * int(np.clip(step_work / _WORK_PER_WALK, _FEWEST_WALKS, _MOST_WALKS) / 2),
            previous=new_model(prior.cap),
            candidate=candidate,
            direction=direction,
        )
