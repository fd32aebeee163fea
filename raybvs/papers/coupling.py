"""The L-lag coupling estimate of mixing time, of Biswas, Jacob and Vanetti (2019).

One chain runs ``lag`` iterations ahead; then both move with shared randomness until they meet at
time τ. The total variation distance from the target after t iterations is at most
E[max(0, ⌈(τ − lag − t) / lag⌉)].
"""

import math
import tempfile
import time
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.random import Generator

from raybvs.chains.sampler import Context
from raybvs.engine.driver import Driver
from raybvs.engine.pool import Job
from raybvs.errors import InputError
from raybvs.execution.threads import ThreadPool
from raybvs.likelihoods.problem import build_problem
from raybvs.moves.swaps import new_swaps
from raybvs.native.jit import random_kernel
from raybvs.native.structs import Floats, Ints
from raybvs.readers.load import load
from raybvs.readers.study import Objects
from raybvs.samplers import build_sampler
from raybvs.samplers.pseudo_prior import PseudoPriorMove, aim, leap
from raybvs.scoring.factor import Model, new_model
from raybvs.scoring.gram import new_gram
from raybvs.scoring.scorer import ModelState, Scorer, new_scorer, set_state
from raybvs.settings import Count, Goal, Inputs, Options, Probability, Settings, split
from raybvs.store.folder import open_folder


class MixingTime(NamedTuple):
    iterations: float  # The first t at which the bound is below the tolerance; inf if unknown.
    seconds: float  # The time that one chain takes for them.
    meeting_times: Floats  # τ for each pair; inf if it did not meet.
    bound: Floats  # On the total variation distance, for t = 0, 1, …


class _Coupling(Options, frozen=True):
    sampler: Literal["olap", "pseudo-prior"]
    lag: Count
    pairs: Count
    tolerance: Probability
    max_iterations: Count


@random_kernel
def _step(move: Any, scorer: Scorer, model: Model, rng: Generator) -> None:
    move.step(scorer, model, rng)


@random_kernel
def _update_model(move: Any, scorer: Scorer, model: Model, rng: Generator) -> None:
    move.update_model(scorer, model, rng)


class _Chain:
    def __init__(self, driver: Driver, start: Ints) -> None:
        problem, tuning = driver.job.problem, driver.tuning
        gram = new_gram(problem.source, tuning.regression)
        self.scorer = new_scorer(gram, problem.prior, tuning.working)
        self.model = new_model(problem.prior.cap)
        set_state(self.scorer, self.model, ModelState(start, problem.prior.hyper))
        swaps = new_swaps(tuning.partners, problem.prior.cap, 0, 0.0, "metropolis")
        context = Context(problem, tuning, self.scorer, swaps, start, {}, lambda _: None)  # type: ignore[arg-type, return-value]
        self.move: Any = driver.job.sampler.move(context)

    @property
    def coordinates(self) -> Ints:
        """Which of the fixed and the p other coefficients θ holds."""
        fixed = self.move.glm.fixed
        return np.r_[:fixed, fixed + self.model.active[: self.model.size]]

    def update(self, kernel: Any, seed: int) -> None:
        """With one seed, chains visit the same coordinates and couple each Bernoulli maximally."""
        self.move.coordinates.sort()
        kernel(self.move, self.scorer, self.model, np.random.default_rng(seed))


def _coupled_langevin(first: _Chain, second: _Chain, rng: Generator) -> None:
    """Shared noise, or within one model the reflection-maximal coupling of the two proposals."""
    chains = (first, second)
    values = [aim(chain.move, chain.model) for chain in chains]
    noise, uniform = (
        rng.standard_normal(first.move.glm.fixed + first.scorer.prior.p),
        rng.random(),
    )
    own, other = (noise[chain.coordinates] for chain in chains)
    if np.array_equal(first.coordinates, second.coordinates):
        gap = (first.move.centre - second.move.centre)[: len(own)] / first.move.step_size
        meets = -rng.standard_exponential() <= -gap @ own - gap @ gap / 2
        other = own + gap if meets else own - 2 * gap * (gap @ own) / (gap @ gap)
    for chain, value, step in zip(chains, values, (own, other), strict=True):
        chain.move.noise[: len(step)] = step
        leap(chain.move, chain.model, value, uniform)


def _meeting_time(
    driver: Driver, start: Ints, plan: _Coupling, rng: Generator
) -> tuple[float, float]:
    """τ, and the seconds that an iteration of one chain took."""
    first, second = _Chain(driver, start), _Chain(driver, start)
    began = time.perf_counter()
    for _ in range(plan.lag):
        _step(first.move, first.scorer, first.model, rng)
    seconds, continuous = (
        (time.perf_counter() - began) / plan.lag,
        isinstance(first.move, PseudoPriorMove),
    )
    for iteration in range(plan.lag + 1, plan.lag + plan.max_iterations + 1):
        seed = int(rng.integers(2**63))
        for chain in (first, second):
            chain.update(_update_model if continuous else _step, seed)
        for _ in range(first.move.langevin_steps if continuous else 0):
            _coupled_langevin(first, second, rng)
        if np.array_equal(first.coordinates, second.coordinates):
            gap = (first.move.theta - second.move.theta)[: len(first.coordinates)]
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
    problem = build_problem(
        load(Inputs(), Objects(X, y, covariates), settings.family).design, settings
    )
    chosen = build_sampler(sampler, settings.options, family)
    chosen.check(problem)
    job = Job(problem, chosen, open_folder(tempfile.gettempdir()), None)  # Warm-up writes nothing.
    pool = ThreadPool(job, 2)
    try:
        driver = Driver(job, pool)
        start = driver.state.chains[0].replicas[0].active
        while chosen.scales() and not driver.state.adaptive.frozen:
            driver.step(Goal())
    finally:
        pool.close()
    rng = np.random.default_rng(settings.seed)
    times, seconds = np.array([_meeting_time(driver, start, plan, rng) for _ in range(pairs)]).T
    steps = np.arange(int(min(times.max(), lag + max_iterations)) - lag + 1)
    bound = np.maximum(np.ceil((times[:, None] - lag - steps) / lag), 0).mean(axis=0)
    iterations = float(np.argmax(bound <= tolerance)) if np.isfinite(times).all() else math.inf
    return MixingTime(iterations, iterations * float(np.median(seconds)), times, bound)
