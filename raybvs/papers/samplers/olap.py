"""OLAP: Gibbs sampling from a one-step Laplace approximation. Its PIPs are approximate.

Eq. 10 and Algorithm 1 of Hou, Wang and Atchadé (2024), "Laplace approximation for Bayesian
variable selection via Le Cam's one-step procedure".

A model's score is its penalised log likelihood one Newton step from an initial estimate, with
no determinant. With ``laplace`` the score is the full Laplace approximation, eq. 5.
"""

import math
from typing import Literal

from numpy.random import Generator

from raybvs.inference.chains.chain import Arrays, Chain
from raybvs.inference.chains.sampler import ChainInputs
from raybvs.inference.lasso import penalised_fit
from raybvs.inference.moves.pick import shuffle_step
from raybvs.models.newton import (
    describe,
    draw_deviation,
    evaluate,
    load_model,
    log_root_determinant,
    maximise,
    newton_step,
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
from raybvs.settings import Count
from raybvs.system.native.jit import helper
from raybvs.system.native.structs import Floats

# The share of the penalty that is L1, for each initial estimate other than the lasso.
_L1_SHARES = {"elastic-net": 0.5, "ridge": 0.0}


class OlapChain(CoordinateChain):
    """Gibbs sampling of the model alone. θ is drawn only when a draw is recorded."""

    initial: Floats  # The initial estimate of the fixed effects and of all p others.
    laplace: bool
    score: float = math.nan  # The current model's score, or NaN before the first iteration.

    @helper
    def approximate(self) -> float:
        """Score the current model, and leave the estimate of its coefficients in ``glm.theta``."""
        model, glm, theta = self.model, self.glm, self.glm.theta
        load_model(glm, model.active, model.size)
        for index in range(glm.dimension):
            own = index if index < glm.fixed else glm.fixed + model.active[index - glm.fixed]
            theta[index] = self.initial[own]
        value, steps = self.log_prior(), 1
        if self.laplace:
            steps = maximise(glm, 1e-8)
            value += 0.5 * model.size * math.log(glm.precision) - log_root_determinant(glm)
        else:
            evaluate(glm, theta)
            newton_step(glm, theta)
            for index in range(glm.dimension):
                theta[index] += glm.step[index]
        self.scorer.work += steps * costs.newton_step(len(glm.y), glm.dimension)
        value += evaluate(glm, theta)
        # A Poisson step can overshoot so far that the likelihood underflows.
        return value if value > -1e290 else -1e290

    @helper
    def toggle(self, j: int) -> None:
        slot = slot_of(self.model, j)
        if slot < 0:
            self.insert(j, 0.0)
        else:
            self.erase(slot)

    @helper
    def iterate(self, iteration: int, rng: Generator) -> None:
        scorer, model = self.scorer, self.model
        if math.isnan(self.score):
            self.score = self.approximate()
        for done in range(self.visits):
            j = shuffle_step(self.coordinates, done, len(self.coordinates), rng)
            # Comparing with the inclusion probability lets coupled chains share this number.
            uniform = rng.random()
            was_in = slot_of(model, j) >= 0
            if was_in or model.size < scorer.prior.cap:
                self.toggle(j)
                other = self.approximate()
                against = other - self.score if was_in else self.score - other
                flipped = (uniform * (1.0 + math.exp(against)) < 1.0) != was_in
                self.count(0.0 if flipped else -math.inf, 1)
                if flipped:
                    self.score = other
                else:
                    self.toggle(j)

    @helper
    def realise(self, draw: Draw, rng: Generator) -> None:
        glm = self.glm
        draw.log_posterior = self.approximate()
        newton_step(glm, glm.theta)
        draw_deviation(glm, 1.0, self.theta, rng)
        for index in range(glm.dimension):
            self.theta[index] += glm.theta[index]
        describe(glm, self.model, self.theta, draw)


class Olap(LassoStarted, frozen=True):
    """The options of OLAP. ``initial`` names the estimate from which each Newton step starts."""

    initial: Literal["lasso", "ridge", "elastic-net"] = "lasso"
    laplace: bool = False
    u: Exponent | None = None  # If given, each variable's prior odds are p ** −u.
    J: Count = 100  # The number of coordinates that an iteration visits.

    def retarget(self, problem: Problem) -> Problem:
        return with_odds_exponent(problem, self.u)

    def is_approximate(self, problem: Problem) -> bool:
        return True

    def prepare(self, problem: Problem, threads: int) -> Arrays:
        shared = super().prepare(problem, threads)
        if self.initial == "lasso":
            return shared
        return shared | {"initial": penalised_fit(problem, _L1_SHARES[self.initial], threads)}

    def chain(self, context: ChainInputs) -> Chain:
        shared = context.tuning.shared
        initial = shared.get("initial", shared["lasso"])
        fields = coordinate_fields(context, self.J)
        return OlapChain(**fields, initial=initial, laplace=self.laplace)

    def least_iterations(self, problem: Problem) -> int:
        return 100 * problem.p // self.J
