"""What the samplers share that start from a lasso and visit coordinates uniformly."""

import math
from typing import Annotated, Any, ClassVar

import numpy as np
from msgspec import Meta

from raybvs.chains.sampler import Arrays, Context, Sampler
from raybvs.errors import InputError
from raybvs.likelihoods.lasso import noise_variance, penalised_fit, scikit_learn
from raybvs.likelihoods.newton import Glm
from raybvs.likelihoods.problem import Problem
from raybvs.moves.move import Move
from raybvs.native.jit import helper
from raybvs.native.structs import Floats, Ints
from raybvs.scoring.factor import Model
from raybvs.scoring.scorer import Scorer
from raybvs.settings import Positive

Exponent = Annotated[float, Meta(ge=0, le=100)]


class CoordinateMove(Move):
    """Keeps ``model.active`` sorted, with ``theta`` beside it. The model's factor is not used."""

    glm: Glm
    theta: Floats
    coordinates: Ints
    visits: int  # Coordinates updated in an iteration.
    log_size: Floats

    @helper
    def prior_odds(self, scorer: Scorer, size: int, j: int) -> float:
        """Of adding ``j`` to a model of some size."""
        if size >= scorer.prior.cap:
            return -math.inf
        return self.log_size[size + 1] - self.log_size[size] + scorer.prior.log_weight[j]

    @helper
    def log_prior(self, scorer: Scorer, model: Model) -> float:
        value = self.log_size[model.size]
        for slot in range(model.size):
            value += scorer.prior.log_weight[model.active[slot]]
        return value

    @helper
    def insert(self, model: Model, j: int, coefficient: float) -> None:
        theta, slot = self.theta[self.glm.fixed :], model.size
        while slot > 0 and model.active[slot - 1] > j:
            model.active[slot], theta[slot] = model.active[slot - 1], theta[slot - 1]
            slot -= 1
        model.active[slot], theta[slot] = j, coefficient
        model.size += 1

    @helper
    def erase(self, model: Model, slot: int) -> None:
        theta = self.theta[self.glm.fixed :]
        model.size -= 1
        for later in range(slot, model.size):
            model.active[later], theta[later] = model.active[later + 1], theta[later + 1]


class LassoStarted(Sampler, frozen=True):
    default_start: ClassVar[str] = "lasso"
    collapsed: ClassVar[bool] = False
    temperable: ClassVar[bool] = False
    explores: ClassVar[bool] = False

    def check(self, problem: Problem) -> None:
        scikit_learn()
        if problem.prior.zellner or problem.prior.g_varies or problem.settings.sigma_prior:
            raise InputError(
                f"--sampler {problem.settings.sampler} needs the independent slab with a fixed "
                "--g, and takes no --sigma-prior."
            )

    def prepare(self, problem: Problem, threads: int) -> Arrays:
        return {"lasso": penalised_fit(problem, 1.0, threads)}


class CoordinateSampler(LassoStarted, frozen=True):
    def carry(self, move: CoordinateMove, context: Context, active: Ints) -> Arrays:
        return {"theta": move.theta[: move.glm.fixed + len(active)].copy()}


def known_variance(problem: Problem, sigma: Positive | None, lasso: Floats) -> Floats:
    """σ² in the sampler's units, as given or as estimated from the lasso."""
    return np.array(
        [(sigma / problem.likelihood.unit) ** 2 if sigma else noise_variance(problem, lasso)]
    )


def coordinate_fields(context: Context, visits: int, u: float | None = None) -> dict[str, Any]:
    """With ``u``, the prior odds of each variable are p ** −u, in place of the run's size prior."""
    problem, glm = (
        context.problem,
        context.problem.likelihood.workspace(context.problem.prior.cap, context.problem.prior.g),
    )
    log_size, active = problem.prior.log_size, context.active
    if u is not None:
        log_size = np.arange(len(log_size), dtype=np.float64) * (-u * math.log(problem.p))
    start = context.tuning.shared["lasso"][np.r_[: glm.fixed, glm.fixed + active]]
    theta = np.zeros(len(glm.theta))
    theta[: len(start)] = context.carried.get("theta", start)
    return {
        "swaps": context.swaps,
        "glm": glm,
        "theta": theta,
        "coordinates": np.arange(problem.p),
        "visits": min(visits, problem.p),
        "log_size": log_size,
    }
