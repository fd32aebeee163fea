"""Chains that visit coordinates uniformly. Their state is a list of variables, with θ."""

import math
from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from raybvs.chains.chain import Arrays, Chain, pack_models, unpack_models
from raybvs.chains.sampler import Context
from raybvs.likelihoods.newton import Glm
from raybvs.native.jit import helper
from raybvs.native.structs import Floats, Ints
from raybvs.scoring.factor import Subset
from raybvs.scoring.scorer import ModelState

Exponent = Annotated[float, Meta(ge=0, le=100)]


class CoordinateChain(Chain):
    """Keeps ``model.active`` sorted, with ``theta`` in step with it."""

    model: Subset
    glm: Glm
    theta: Floats
    coordinates: Ints
    visits: int  # Coordinates updated in an iteration.
    log_size: Floats

    def state(self) -> Arrays:
        size = self.model.size
        model = ModelState(self.model.active[:size], self.scorer.prior.hyper)
        return pack_models([model]) | {"theta": self.theta[: self.glm.fixed + size].copy()}

    @helper
    def prior_odds(self, size: int, j: int) -> float:
        """Of adding ``j`` to a model of some size."""
        if size >= self.scorer.prior.cap:
            return -math.inf
        return self.log_size[size + 1] - self.log_size[size] + self.scorer.prior.log_weight[j]

    @helper
    def log_prior(self) -> float:
        model = self.model
        value = self.log_size[model.size]
        for slot in range(model.size):
            value += self.scorer.prior.log_weight[model.active[slot]]
        return value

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


def coordinate_fields(context: Context, visits: int, u: float | None = None) -> dict[str, Any]:
    """With ``u``, the prior odds of each variable are p ** −u, in place of the run's size prior."""
    problem, glm = (
        context.problem,
        context.problem.likelihood.workspace(context.problem.prior.cap, context.problem.prior.g),
    )
    log_size, active = problem.prior.log_size, unpack_models(context.state)[0].active
    model = Subset(
        size=len(active), active=np.pad(active, (0, problem.prior.cap + 1 - len(active)))
    )
    if u is not None:
        log_size = np.arange(len(log_size), dtype=np.float64) * (-u * math.log(problem.p))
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
        "log_size": log_size,
    }
