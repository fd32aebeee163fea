"""The base of the samplers that start from a lasso fit."""

from typing import ClassVar

import numpy as np

from raybvs.inference.chains.chain import Arrays
from raybvs.inference.chains.sampler import Sampler
from raybvs.inference.lasso import noise_variance, penalised_fit, scikit_learn
from raybvs.models.problem import Problem
from raybvs.settings import Positive
from raybvs.system.native.structs import Floats


class LassoStarted(Sampler, frozen=True):
    """A sampler that fits the lasso once, and shares its coefficients with all the chains."""

    default_start: ClassVar[str] = "lasso"

    def check_options(self, name: str, family: str) -> None:
        super().check_options(name, family)
        scikit_learn()  # This fails early if the optional package is missing.

    def prepare(self, problem: Problem, threads: int) -> Arrays:
        return {"lasso": penalised_fit(problem, 1.0, threads)}

    def lasso(self, problem: Problem, shared: Arrays, threads: int) -> Floats:
        return shared["lasso"]


def known_variance(problem: Problem, sigma: Positive | None, lasso: Floats) -> Floats:
    """σ² in the sampler's units, as given or as estimated from the lasso."""
    variance = (sigma / problem.likelihood.unit) ** 2 if sigma else noise_variance(problem, lasso)
    return np.array([variance])
