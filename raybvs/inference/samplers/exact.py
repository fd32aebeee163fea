"""Exact results, by enumeration.

Credible sets and intervals need joint draws, so the trace is filled with independent ones from a
systematic sample of the models.
"""

import math
from typing import ClassVar

from numpy.random import Generator

from raybvs.errors import InputError
from raybvs.inference.chains.chain import Arrays, Chain
from raybvs.inference.chains.independent import IndependentSampler
from raybvs.inference.chains.sampler import Answer, ChainInputs
from raybvs.inference.moves.pick import below
from raybvs.models.problem import Problem
from raybvs.models.scoring.draw import Draw, draw_conjugate
from raybvs.models.scoring.enumeration import enumerate_models, quadrature_nodes
from raybvs.models.scoring.factor import Model, new_model
from raybvs.models.scoring.scorer import refactor
from raybvs.system.native.jit import helper, inline
from raybvs.system.native.structs import Floats2D, Ints

# An enumeration scores at most 2 to this power models, about 67 million, counting each once for
# every quadrature node. Each further variable doubles the time.
MAX_VARIABLES = 26


class EnumeratedDraws(Chain):
    """A chain whose every iteration picks uniformly from the enumeration's sample of models."""

    model: Model
    masks: Ints  # The sampled models. Bit j of each says whether it holds variable j.
    hyper: Floats2D  # The hyperparameters of each sampled model.

    @helper
    def iterate(self, iteration: int, rng: Generator) -> None:
        scorer, model = self.scorer, self.model
        chosen = below(len(self.masks), rng)
        model.size = 0
        for index in range(self.hyper.shape[1]):
            model.hyper[index] = self.hyper[chosen, index]
        for j in range(scorer.prior.p):
            if self.masks[chosen] >> j & 1:
                model.active[model.size] = j
                model.size += 1
        refactor(scorer, model)
        self.count(0.0, 0)

    @inline
    def realise(self, draw: Draw, rng: Generator) -> None:
        draw_conjugate(self.scorer, self.model, draw, rng)


def enumeration_cost(problem: Problem) -> float:
    """The number of models that an enumeration would score, or infinity if none is possible."""
    if problem.p > MAX_VARIABLES or not problem.likelihood.linear:
        return math.inf
    return 2**problem.p * len(quadrature_nodes(problem.likelihood.least_squares, problem.prior))


class Exact(IndependentSampler, frozen=True):
    """The sampler that enumerates every model before the run, and then only draws from them."""

    default_start: ClassVar[str] = "null"

    def check(self, problem: Problem) -> None:
        if enumeration_cost(problem) > 2**MAX_VARIABLES:
            nodes = quadrature_nodes(problem.likelihood.least_squares, problem.prior)
            most = MAX_VARIABLES - math.ceil(math.log2(len(nodes)))
            raise InputError(
                f"--sampler exact can enumerate {most} variables, and there are {problem.p:,}."
            )

    def prepare(self, problem: Problem, threads: int) -> Arrays:
        census = enumerate_models(problem.source, problem.likelihood.least_squares, problem.prior)
        return {"moments": census.moments, "masks": census.masks, "hyper": census.hyper}

    def chain(self, context: ChainInputs) -> Chain:
        masks, hyper = context.tuning.shared["masks"], context.tuning.shared["hyper"]
        model = new_model(context.problem.prior.cap)
        return EnumeratedDraws(scorer=context.scorer, model=model, masks=masks, hyper=hyper)

    def answer(self, shared: Arrays) -> Answer:
        return Answer(*shared["moments"])
