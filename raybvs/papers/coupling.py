"""The L-lag coupling estimate of mixing time, of Biswas, Jacob and Vanetti (2019).

One chain runs ``lag`` iterations ahead; then both move with shared randomness until they meet at
time τ. The total variation distance from the target after t iterations is at most
E[max(0, ⌈(τ − lag − t) / lag⌉)].
"""

import contextlib
import math
import time
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.random import Generator

from raybvs.analysis.build import Specification, build
from raybvs.analysis.choice import check_request
from raybvs.analysis.support import model_features
from raybvs.data.load import load
from raybvs.data.study import Objects
from raybvs.errors import InputError
from raybvs.inference.chains.chain import Arrays
from raybvs.inference.chains.sampler import ChainInputs
from raybvs.inference.driver.driver import Driver
from raybvs.inference.rounds.pool import Job
from raybvs.jobs.execution.threads import ThreadTeam
from raybvs.models.families import family_named
from raybvs.models.scoring.gram import new_gram
from raybvs.models.scoring.scorer import new_scorer
from raybvs.models.scoring.sweep import working_scores
from raybvs.papers.samplers.pseudo_prior import (
    PseudoPriorChain,
    centre_proposal,
    finish_langevin_step,
)
from raybvs.settings import Count, Goal, Inputs, Options, Probability, Settings, split
from raybvs.system.native.jit import random_kernel
from raybvs.system.native.structs import Floats, Ints
from raybvs.system.store.folder import MemoryFolder


class MixingTime(NamedTuple):
    """What :func:`mixing_time` found."""

    iterations: float  # The first t at which the bound is below the tolerance; inf if unknown.
    seconds: float  # The time that one chain takes for them.
    meeting_times: Floats  # τ for each pair, or inf if the pair did not meet.
    bound: Floats  # The bound on the total variation distance, for t = 0, 1, …


class _Coupling(Options, frozen=True):
    """The arguments of :func:`mixing_time` that describe the coupling, for validation."""

    sampler: Literal["olap", "pseudo-prior"]
    lag: Count
    pairs: Count
    tolerance: Probability
    max_iterations: Count


@random_kernel
def _iterate(chain: Any, rng: Generator) -> None:
    chain.iterate(0, rng)


@random_kernel
def _update_model(chain: Any, rng: Generator) -> None:
    chain.update_model(rng)


class _Walker:
    """One chain of a coupled pair."""

    def __init__(self, driver: Driver, start: Arrays) -> None:
        problem, tuning = driver.analysis.problem, driver.tuning
        gram = new_gram(problem.source, tuning.regression)
        scorer = new_scorer(gram, problem.prior, tuning.working)
        self.chain: Any = driver.analysis.sampler.chain(
            ChainInputs(problem, tuning, scorer, start, False, lambda _: working_scores(scorer))
        )

    @property
    def coordinates(self) -> Ints:
        """The places of θ's entries among all the coefficients: the fixed ones and p more."""
        fixed = self.chain.glm.fixed
        return np.r_[:fixed, fixed + self.chain.model.active[: self.chain.model.size]]

    def update(self, kernel: Any, seed: int) -> None:
        """Run a ``kernel`` on the chain, with the random numbers of a ``seed``.

        Two chains with one seed visit the same coordinates, and couple each Bernoulli draw
        maximally.
        """
        self.chain.coordinates.sort()
        kernel(self.chain, np.random.default_rng(seed))


def _coupled_langevin(first: _Walker, second: _Walker, rng: Generator) -> None:
    """Make one Langevin step in both chains.

    If their models agree, the proposals have the reflection-maximal coupling. Otherwise they share
    their noise.
    """
    walkers = (first, second)
    values = [centre_proposal(walker.chain) for walker in walkers]
    noise = rng.standard_normal(first.chain.glm.fixed + first.chain.scorer.prior.p)
    uniform = rng.random()
    own, other = (noise[walker.coordinates] for walker in walkers)
    if np.array_equal(first.coordinates, second.coordinates):
        gap = (first.chain.centre - second.chain.centre)[: len(own)] / first.chain.step_size
        meets = -rng.standard_exponential() <= -gap @ own - gap @ gap / 2
        other = own + gap if meets else own - 2 * gap * (gap @ own) / (gap @ gap)
    for walker, value, step in zip(walkers, values, (own, other), strict=True):
        walker.chain.noise[: len(step)] = step
        finish_langevin_step(walker.chain, value, uniform)


def _meeting_time(
    driver: Driver, start: Arrays, plan: _Coupling, rng: Generator
) -> tuple[float, float]:
    """Run one pair. Returns τ, and the seconds that an iteration of one chain took."""
    first, second = _Walker(driver, start), _Walker(driver, start)
    began = time.perf_counter()
    for _ in range(plan.lag):
        _iterate(first.chain, rng)
    seconds = (time.perf_counter() - began) / plan.lag
    continuous = isinstance(first.chain, PseudoPriorChain)  # Its θ must meet too.
    for iteration in range(plan.lag + 1, plan.lag + plan.max_iterations + 1):
        seed = int(rng.integers(2**63))
        for walker in (first, second):
            walker.update(_update_model if continuous else _iterate, seed)
        for _ in range(first.chain.langevin_steps if continuous else 0):
            _coupled_langevin(first, second, rng)
        if np.array_equal(first.coordinates, second.coordinates):
            gap = (first.chain.theta - second.chain.theta)[: len(first.coordinates)]
            if not continuous or np.abs(gap).max() < 1e-12:
                return iteration, seconds
    return math.inf, seconds


def mixing_time(
    X: Any,
    y: Any,
    *,
    family: str = "binomial",
    sampler: str = "olap",
    covariates: Any = None,
    lag: int = 100,
    pairs: int = 30,
    tolerance: float = 0.25,
    max_iterations: int = 100_000,
    **options: Any,
) -> MixingTime:
    """Bound how long ``olap`` or ``pseudo-prior`` takes to forget its start, by default the lasso.

    ``options`` are the model's and the sampler's, as in :func:`raybvs.fit`. The bound is tight
    only if ``lag`` is about as long as the mixing time.
    """
    asked = {"lag": lag, "pairs": pairs, "tolerance": tolerance, "max_iterations": max_iterations}
    (plan,) = split(asked | {"sampler": sampler}, _Coupling)
    (settings,) = split(options | {"family": family, "sampler": sampler, "chains": 2}, Settings)
    if settings.start not in (None, "lasso", "null", "stepwise"):
        raise InputError("mixing_time can start from lasso, null or stepwise.")
    check_request(model_features(settings), settings)
    dataset = load(Inputs(), Objects(X, y, covariates), family_named(family))
    analysis = build(Specification(settings), dataset)
    with contextlib.closing(ThreadTeam(2)) as team:
        driver = team.host(Job(analysis, MemoryFolder()))
        start = driver.state.chains[0]
        while analysis.sampler.scales() and not driver.state.adaptive.frozen:
            driver.step(Goal())
    rng = np.random.default_rng(settings.seed)
    times, seconds = np.array([_meeting_time(driver, start, plan, rng) for _ in range(pairs)]).T
    steps = np.arange(int(min(times.max(), lag + max_iterations)) - lag + 1)
    bound = np.maximum(np.ceil((times[:, None] - lag - steps) / lag), 0).mean(axis=0)
    iterations = float(np.argmax(bound <= tolerance)) if np.isfinite(times).all() else math.inf
    return MixingTime(iterations, iterations * float(np.median(seconds)), times, bound)
