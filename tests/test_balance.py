"""Transition probabilities of the Metropolis-Hastings kernels, at fixed tuning."""

import contextlib
import functools

import numpy as np
import pytest

from raybvs.inference.analysis import Analysis
from raybvs.inference.rounds.pool import Job
from raybvs.inference.rounds.round import RoundPlan
from raybvs.inference.samplers import build_sampler
from raybvs.jobs.execution.threads import ThreadTeam
from tests import oracle, problems
from tests.harness import problem_of

MODEL = {"size_prior": "bernoulli", "max_size": 2, "slab": "zellner"}
STEPS = 150_000


@functools.cache
def tiny():
    X, y, _ = problems.awkward(signal=0.8)
    return X[:, [1, 2, 3, 8]], y  # The first and last columns are the same.


@functools.cache
def transition_counts(name, **options):
    """How often each model followed each other, with models numbered by their bits."""
    problem = problem_of(*tiny(), chains=1, warmup=0, start="null", **MODEL)
    job = Job(Analysis(problem, build_sampler(name, {"swaps": 0} | options, "gaussian")), None)
    plan = RoundPlan(1, 0, STEPS, STEPS, 1, STEPS, conditional=False, chunk=None)
    with contextlib.closing(ThreadTeam(1)) as team:
        driver = team.host(job)
        (report,) = driver.pool.advance(driver.tuning, plan, driver.state.chains)
    variable = report.draws.variable
    states = np.where(variable >= 0, 2.0**variable, 0).sum(axis=1).astype(int)
    return np.bincount(16 * states[:-1] + states[1:], minlength=256).reshape(16, 16)


def exact_masses():
    masses = np.zeros(16)
    for model, mass in oracle.linear(*tiny(), **MODEL).models.items():
        masses[sum(1 << j for j in model)] = mass
    return masses


def largest_z(first, first_trials, second, second_trials, first_scale=1.0, second_scale=1.0):
    """The largest standardised difference between two scaled tables of binomial proportions."""
    a, b = first_scale / np.maximum(first_trials, 1), second_scale / np.maximum(second_trials, 1)
    spread = np.sqrt(a * a * (first + 1) + b * b * (second + 1)) + 1e-300
    return np.abs((a * first - b * second) / spread).max()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *(("parni", {"weighting": w}) for w in ("hastings", "barker", "sqrt", "thresholded")),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ("asi", {}),
                ("arn", {}),
                ("arni", {"max_neighbours": 2}),
                ("ads", {}),
                ("ads", {"symmetric": True}),
                ("hamming-ball", {}),
                *(("lit", {"variant": v}) for v in ("lit-1", "lit-2", "lb-1", "lb-2")),
                ("lit", {"screen": 2}),
            ]
        ),
    ],
)
def test_detailed_balance(name, options):
    counts, masses = transition_counts(name, **options), exact_masses()[:, None]
    trials = counts.sum(axis=1, keepdims=True)
    assert ((trials > 0) == (masses > 0)).all()
    assert largest_z(counts, trials, counts.T, trials.T, masses, masses.T) < 4.5
    # The same test rejects a posterior in which one variable's odds are off by a third.
    wrong = masses * np.where(np.arange(16) & 4, 1.33, 1)[:, None]
    assert largest_z(counts, trials, counts.T, trials.T, wrong, wrong.T) > 4.5


def test_arn_has_the_transitions_of_asi_when_xi_omega_is_zeta():
    def distance(zeta):
        asi, arn = transition_counts("asi", zeta=zeta), transition_counts("arn", xi=0.8, omega=0.5)
        return largest_z(asi, asi.sum(1, keepdims=True), arn, arn.sum(1, keepdims=True))

    assert distance(0.4) < 4.5 < distance(0.5)
