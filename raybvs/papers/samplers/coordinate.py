"""Chains that visit coordinates uniformly. Their state is a list of variables, with θ."""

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
    """Keeps ``model.active`` sorted, with ``theta`` in step with it."""

    model: Subset
    glm: Glm
    theta: Floats
    coordinates: Ints
    visits: int  # Coordinates updated in an iteration.

    def state(self) -> Arrays:
        size = self.model.size
        model = ModelState(self.model.active[:size], self.scorer.prior.hyper)
        return pack_models([model]) | {"theta": self.theta[: self.glm.fixed + size].copy()}

    @helper
    def prior_odds(self, size: int, j: int) -> float:
        """Of adding ``j`` to a model of some size."""
        if size >= self.scorer.prior.cap:
            return -math.inf
        return (
            self.scorer.prior.log_size[size + 1]
            - self.scorer.prior.log_size[size]
            + self.scorer.prior.log_weight[j]
        )

    @inline
    def log_prior(self) -> float:
        return log_model_prior(self.scorer.prior, self.model)

    @helper
    def insert(self, j: int, coefficient: float) -> None:
        model = self.model
        theta, slot = self.theta[self.glm.fixed :], model.size
        while slot > 0 and model.active[slot - 1] > j:
            model.active[slot], theta[slot] = model.active[slot - 1], theta[slot - 1]
            slot -= 1
        model.active[slot], theta[slot] = j, coefficient
        model.size += 1

    @helper
    def erase(self, slot: int) -> None:
        model, theta = self.model, self.theta[self.glm.fixed :]
        model.size -= 1
        for later in range(slot, model.size):
            model.active[later], theta[later] = model.active[later + 1], theta[later + 1]


def with_odds_exponent(problem: Problem, u: float | None) -> Problem:
    """With ``u``, the prior odds of each variable are p ** −u, in place of the size prior."""
    return (
        problem if u is None else problem.under(problem.resolved.with_odds_exponent(u, problem.p))
    )


def coordinate_fields(context: ChainInputs, visits: int) -> dict[str, Any]:
    problem, glm = (
        context.problem,
        context.problem.likelihood.workspace(context.problem.prior.cap, context.problem.prior.g),
    )
    active = unpack_models(context.state)[0].active
    model = Subset(
        size=len(active), active=np.pad(active, (0, problem.prior.cap + 1 - len(active)))
    )
    start = context.tuning.shared["lasso"][np.r_[: glm.fixed, glm.fixed + active]]
    theta = np.zeros(len(glm.theta))
    theta[: len(start)] = context.state.get("theta", start)
    return {
        "scorer": context.scorer,
        "model": model,
        "glm": glm,
        "theta": theta,
        "coordinates": np.arange(problem.p),
        "visits": min(visits, problem.p),
    }
