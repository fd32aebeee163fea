"""The base of the chains that hold their coefficients θ and visit coordinates uniformly."""

import math
from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from raybvs.inference.chains.chain import Arrays, Chain, pack_models, unpack_models
from raybvs.inference.chains.sampler import ChainInputs
from raybvs.models.newton import Glm
from raybvs.models.problem import Problem
from raybvs.models.scoring.factor import Subset
from raybvs.models.scoring.scorer import ModelState, log_model_prior
from raybvs.system.native.jit import helper, inline
from raybvs.system.native.structs import Floats, Ints

Exponent = Annotated[float, Meta(ge=0, le=100)]


class CoordinateChain(Chain):
    """A chain whose state is a sorted list of active variables and their coefficients."""

    model: Subset
    glm: Glm
    theta: Floats  # The fixed effects, and then the effects in the order of `model.active`.
    coordinates: Ints  # All p variables, which are shuffled as they are visited.
    visits: int  # The number of coordinates that an iteration updates.

    def state(self) -> Arrays:
        size = self.model.size
        model = ModelState(self.model.active[:size], self.scorer.prior.hyper)
        return pack_models([model]) | {"theta": self.theta[: self.glm.fixed + size].copy()}

    @helper
    def prior_odds(self, size: int, j: int) -> float:
        """The prior log odds of adding ``j`` to a model of some size."""
        prior = self.scorer.prior
        if size >= prior.cap:
            return -math.inf
        return prior.log_size[size + 1] - prior.log_size[size] + prior.log_weight[j]

    @inline
    def log_prior(self) -> float:
        return log_model_prior(self.scorer.prior, self.model)

    @helper
    def insert(self, j: int, coefficient: float) -> None:
        """Add variable ``j`` with its coefficient, keeping the model sorted."""
        model = self.model
        theta, slot = self.theta[self.glm.fixed :], model.size
        while slot > 0 and model.active[slot - 1] > j:
            model.active[slot], theta[slot] = model.active[slot - 1], theta[slot - 1]
            slot -= 1
        model.active[slot], theta[slot] = j, coefficient
        model.size += 1

    @helper
    def erase(self, slot: int) -> None:
        """Remove the variable in a slot with its coefficient, keeping the model sorted."""
        model, theta = self.model, self.theta[self.glm.fixed :]
        model.size -= 1
        for later in range(slot, model.size):
            model.active[later], theta[later] = model.active[later + 1], theta[later + 1]


def with_odds_exponent(problem: Problem, u: float | None) -> Problem:
    """With ``u``, the prior odds of each variable are p ** −u, in place of the size prior."""
    if u is None:
        return problem
    return problem.under(problem.resolved.with_odds_exponent(u, problem.p))


def coordinate_fields(context: ChainInputs, visits: int) -> dict[str, Any]:
    """The fields of a :class:`CoordinateChain`. A state with no θ takes the lasso's."""
    problem, cap = context.problem, context.problem.prior.cap
    glm = problem.likelihood.workspace(cap, problem.prior.g)
    active = unpack_models(context.state)[0].active
    start = context.tuning.shared["lasso"][np.r_[: glm.fixed, glm.fixed + active]]
    theta = np.zeros(len(glm.theta))
    theta[: len(start)] = context.state.get("theta", start)
    return {
        "scorer": context.scorer,
        "model": Subset(size=len(active), active=np.pad(active, (0, cap + 1 - len(active)))),
        "glm": glm,
        "theta": theta,
        "coordinates": np.arange(problem.p),
        "visits": min(visits, problem.p),
    }
