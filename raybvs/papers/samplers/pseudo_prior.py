"""The exact comparator of the OLAP paper, eq. 29: Gibbs on the model and MALA on θ.

An inactive coefficient has the pseudo-prior N(0, 1 / ρ₀) and no effect on the likelihood. It is
drawn when its coordinate is visited, so none is ever stored.
"""

import math
from collections.abc import Mapping

import numpy as np
from numpy.random import Generator

from raybvs.data.matrices.columns import expand
from raybvs.inference.chains.chain import Chain
from raybvs.inference.chains.sampler import ChainInputs, Scales
from raybvs.inference.moves.pick import shuffle_step
from raybvs.inference.moves.scales import robbins_monro
from raybvs.models.newton import (
    describe,
    evaluate,
    load_model,
    predict,
    set_gradient,
    shifted_likelihood,
)
from raybvs.models.problem import Problem
from raybvs.models.scoring import costs
from raybvs.models.scoring.draw import Draw
from raybvs.models.scoring.factor import slot_of
from raybvs.papers.samplers.coordinate import (
    CoordinateChain,
    Exponent,
    coordinate_fields,
    with_odds_exponent,
)
from raybvs.papers.samplers.lasso_started import LassoStarted
from raybvs.settings import Count, Positive, Probability
from raybvs.system.native import simd
from raybvs.system.native.jit import helper, kernel
from raybvs.system.native.structs import Floats


class PseudoPriorChain(CoordinateChain):
    """Each iteration makes Gibbs updates of some coordinates, and then Langevin steps on θ."""

    rho: float  # The precision ρ₀ of the pseudo-prior.
    step_size: float
    langevin_steps: int
    centre: Floats  # The mean of the Langevin proposal.
    noise: Floats  # The standard normal draws of the Langevin proposal.
    column: Floats  # The values of the variable that is being visited.

    @helper
    def iterate(self, iteration: int, rng: Generator) -> None:
        self.update_model(rng)
        for _ in range(self.langevin_steps):
            value = centre_proposal(self)
            for index in range(self.glm.dimension):
                self.noise[index] = rng.standard_normal()
            finish_langevin_step(self, value, rng.random())
            self.scorer.work += costs.langevin_step(len(self.glm.y), self.glm.dimension)

    @helper
    def update_model(self, rng: Generator) -> None:
        """Redraw the inclusion of ``visits`` random variables, each given all the coefficients."""
        scorer, model, glm = self.scorer, self.model, self.glm
        load_model(glm, model.active, model.size)
        predict(glm, self.theta)
        current = shifted_likelihood(glm, self.column, 0.0)
        for done in range(self.visits):
            j = shuffle_step(self.coordinates, done, len(self.coordinates), rng)
            # Both numbers are drawn whatever the state, so that coupled chains stay in step.
            uniform = rng.random()
            theta = rng.standard_normal() / math.sqrt(self.rho)
            slot = slot_of(model, j)
            was_in = slot >= 0
            theta, sign = (self.theta[glm.fixed + slot], -1.0) if was_in else (theta, 1.0)
            expand(glm.columns, j, glm.scale[j], self.column)
            other = shifted_likelihood(glm, self.column, sign * theta)
            odds = self.prior_odds(model.size - was_in, j) + sign * (other - current)
            log_precision_ratio = math.log(glm.precision / self.rho)
            odds += 0.5 * (log_precision_ratio + (self.rho - glm.precision) * theta**2)
            if (uniform * (1.0 + math.exp(-odds)) < 1.0) != was_in:
                simd.add_scaled(glm.eta, sign * theta, self.column, len(glm.y))
                current = other
                if was_in:
                    self.erase(slot)
                else:
                    self.insert(j, theta)
        scorer.work += costs.PSEUDO_PRIOR_VISIT * self.visits * len(glm.y)

    @helper
    def realise(self, draw: Draw, rng: Generator) -> None:
        load_model(self.glm, self.model.active, self.model.size)
        draw.log_posterior = evaluate(self.glm, self.theta) + self.log_prior()
        describe(self.glm, self.model, self.theta, draw)


@kernel
def centre_proposal(chain: PseudoPriorChain) -> float:
    """Set the mean of the Langevin proposal, and return the log density at the current θ."""
    glm, model = chain.glm, chain.model
    load_model(glm, model.active, model.size)
    value = evaluate(glm, chain.theta)
    set_gradient(glm, chain.theta)
    for index in range(glm.dimension):
        chain.centre[index] = chain.theta[index] + 0.5 * chain.step_size**2 * glm.gradient[index]
    return value


@kernel
def finish_langevin_step(chain: PseudoPriorChain, value: float, uniform: float) -> None:
    """Propose ``centre`` + ``step_size`` × ``noise``, and accept or reject it by ``uniform``.

    ``value`` is the log density at the current θ.
    """
    glm, size = chain.glm, chain.step_size
    for index in range(glm.dimension):
        glm.trial[index] = chain.centre[index] + size * chain.noise[index]
    log_ratio = evaluate(glm, glm.trial) - value
    set_gradient(glm, glm.trial)
    for index in range(glm.dimension):
        back = (chain.theta[index] - glm.trial[index]) / size - 0.5 * size * glm.gradient[index]
        log_ratio += 0.5 * (chain.noise[index] ** 2 - back**2)
    if uniform < chain.count(log_ratio, 0):
        for index in range(glm.dimension):
            chain.theta[index] = glm.trial[index]


class PseudoPrior(LassoStarted, frozen=True):
    """The options of this sampler. Warm-up tunes MALA to the acceptance rate ``target``."""

    rho0: Positive | None = None  # The precision of the pseudo-prior.
    u: Exponent | None = None  # If given, each variable's prior odds are p ** −u.
    J: Count = 100  # The number of coordinates that an iteration visits.
    langevin_steps: Count = 5
    target: Probability = 0.574

    def retarget(self, problem: Problem) -> Problem:
        return with_odds_exponent(problem, self.u)

    def scales(self) -> Scales:
        return {"step": 0.1}

    def tune(self, scales: Scales, totals: Mapping[str, float], stage: int) -> Scales:
        excess = totals["accepted"] / totals["proposed"] - self.target
        return {"step": robbins_monro(scales["step"], excess / 2, stage)}

    def chain(self, context: ChainInputs) -> Chain:
        fields = coordinate_fields(context, self.J)
        information = context.problem.likelihood.information()
        step = context.tuning.scales["step"]
        centre, noise = np.zeros((2, len(fields["theta"])))
        return PseudoPriorChain(
            **fields,
            rho=self.rho0 or information / 8,
            step_size=8 * step / (1 - step) / math.sqrt(information),
            langevin_steps=self.langevin_steps,
            centre=centre,
            noise=noise,
            column=np.zeros(len(fields["glm"].y)),
        )

    def least_iterations(self, problem: Problem) -> int:
        return 200 * problem.p // self.J
