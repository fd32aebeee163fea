"""Detailed balance of each side move, and of exchanges between rungs, on its own."""

import functools
import itertools

import numpy as np
import pytest
from numba import njit
from scipy import special

import raybvs
from raybvs.inference.moves.pairs import move_pair
from raybvs.inference.moves.partners import find_partners
from raybvs.inference.moves.side import update_g
from raybvs.inference.moves.swaps import new_swaps, swap_partners
from raybvs.inference.moves.tempering import exchange, new_ladder
from raybvs.models.scoring.factor import G, copy_model, new_model
from raybvs.models.scoring.gram import new_gram
from raybvs.models.scoring.scorer import ModelState, new_scorer, refactor, set_state
from raybvs.models.scoring.working import build_working_set
from raybvs.system.native.arrays import pad
from tests import oracle
from tests.harness import problem_of, short_runs
from tests.test_balance import largest_z

P, TRIALS = 5, 60_000
MODEL = {"size_prior": "bernoulli", "g": 0.3, "max_size": 4}
MASKS = np.arange(1 << P)
BITS = (MASKS[:, None] >> np.arange(P)) & 1
PAIRS = np.array([[0, 1], [1, 1], [2, 3], [2, 4], [3, 1], [4, 4]])
REFERENCE = np.array([0.9, -1.2, 0.3, -0.4, -2.0])  # Log odds.


@functools.cache
def data():
    """Variables of which some pairs are partners and some are not."""
    rng = np.random.default_rng(1)
    X = rng.normal(size=(40, 1)) * [1.5, 1.0, 0.8, 0.6, 0.4] + rng.normal(size=(40, P))
    return X, X @ [0.2, 0.3, 0, 0.3, 0] + rng.normal(size=40)


def scorer_of(**model):
    problem = problem_of(*data(), **model)
    source, regression = problem.source, problem.likelihood.least_squares
    working = build_working_set(source, regression, np.array([2, 0, 1, 4, 3]), np.array([0, 3, 5]))
    return new_scorer(new_gram(source, regression), problem.prior, working, pad(REFERENCE))


def model_at(scorer, mask, inverse_temperature=1.0):
    state = ModelState(np.flatnonzero(BITS[mask]), scorer.prior.hyper, inverse_temperature)
    return set_state(scorer, new_model(P), state)


def masses(inverse_temperature):
    posterior = np.zeros(1 << P)
    for model, mass in oracle.linear(*data(), **MODEL).models.items():
        posterior[sum(1 << j for j in model)] = mass
    return posterior**inverse_temperature * np.exp((1 - inverse_temperature) * BITS @ REFERENCE)


def imbalance(counts, trials, mass):
    return largest_z(counts, trials, counts.T, trials, mass, mass.T)


@njit
def _swap_from(swaps, scorer, start, model, counts, rng):
    for _ in range(TRIALS):
        copy_model(model, start)
        swap_partners(swaps, scorer, model, rng)
        counts[(1 << model.active[: model.size]).sum()] += 1


@pytest.mark.parametrize("inverse_temperature", [1.0, 0.4])
@pytest.mark.parametrize(
    ("rule", "split_share", "may_chain"),
    [
        ("metropolis", 0.0, False),
        ("gibbs", 0.0, False),
        ("metropolis", 1.0, False),
        ("metropolis", 1.0, True),
    ],
    ids=["swap", "redraw", "split and merge", "chained"],
)
def test_swaps(rule, split_share, may_chain, inverse_temperature):
    scorer, rng = scorer_of(**MODEL), np.random.default_rng(0)
    partners = find_partners(scorer.working, np.array([0.9, 0.05, 0.4, 0.2, 0.6]), wanted=True)
    assert 0 < len(partners.partner) < P * (P - 1)
    swaps, mass = (
        new_swaps(partners, P, 1, split_share, rule, may_chain),
        masses(inverse_temperature),
    )
    counts = np.zeros((1 << P, 1 << P))
    for mask in np.flatnonzero(mass):
        start = model_at(scorer, mask, inverse_temperature)
        _swap_from(swaps, scorer, start, new_model(P), counts[mask], rng)
    assert not counts[:, mass == 0].any() and imbalance(counts, TRIALS, mass[:, None]) < 4.5
    # Odds that are a tenth off, for one variable or for each one more, are caught.
    wrong = mass * 1.1 ** (BITS.sum(axis=1) if split_share else BITS[:, 1])
    assert imbalance(counts, TRIALS, wrong[:, None]) > 4.5


@njit
def _move_pairs_from(pairs, scorer, start, model, before, counts, rng):
    for _ in range(TRIALS):
        copy_model(model, start)
        move_pair(pairs, scorer, model, before, rng)
        counts[(1 << model.active[: model.size]).sum()] += 1


@pytest.mark.parametrize("inverse_temperature", [1.0, 0.4])
def test_moves_of_pairs(inverse_temperature):
    scorer, rng, pairs = scorer_of(**MODEL), np.random.default_rng(0), PAIRS
    counts, mass = np.zeros((1 << P, 1 << P)), masses(inverse_temperature)
    for mask in np.flatnonzero(mass):
        start = model_at(scorer, mask, inverse_temperature)
        _move_pairs_from(pairs, scorer, start, new_model(P), new_model(P), counts[mask], rng)
    assert not counts[:, mass == 0].any() and imbalance(counts, TRIALS, mass[:, None]) < 4.5
    assert imbalance(counts, TRIALS, (mass * 1.1 ** BITS[:, 1])[:, None]) > 4.5


@short_runs
def test_a_pair_that_matters_only_together_is_found_at_once():
    """Its members differ in four individuals, and neither is among the likeliest alone."""
    rng = np.random.default_rng(3)
    X, y = rng.binomial(2, 0.3, (400, 4000)), rng.normal(size=400)
    X[:4, 700], X[:, 720] = 2, X[:, 700]
    X[:4, 720] = 0
    y += 3.5 * (X[:, 700] - X[:, 720])
    y -= X[:, 700] * np.polyfit(X[:, 700] + X[:, 720], y, 1)[0] * 2
    found = raybvs.fit(X, y, start="null", warmup=1000, iterations=2000, chains=4)
    assert found.pip[[700, 720]].min() > 0.95


@njit
def _count_exchanges(ladder, scorer, trials, rng):
    count = 0
    for _ in range(trials):
        exchange(ladder, scorer, 0, True, rng)
        if ladder.order[0] == 1:
            count += 1
            cold, hot = ladder.replicas[0], ladder.replicas[1]
            cold.inverse_temperature, hot.inverse_temperature = (
                hot.inverse_temperature,
                cold.inverse_temperature,
            )
            ladder.order[0], ladder.order[1] = 0, 1
    return count


def test_exchanges_between_rungs():
    scorer, rng, trials = scorer_of(**MODEL), np.random.default_rng(0), 10_000
    counts = np.zeros((1 << P, 1 << P))
    for cold, hot in itertools.product(np.flatnonzero(masses(1.0)), repeat=2):
        ladder = new_ladder([model_at(scorer, cold, 0.8), model_at(scorer, hot, 0.3)])
        counts[cold, hot] = _count_exchanges(ladder, scorer, trials, rng)
    assert imbalance(counts, trials, np.outer(masses(0.8), masses(0.3))) < 4.5
    assert imbalance(counts, trials, np.outer(masses(0.8), masses(0.35))) > 4.5


@njit
def _update_each(scorer, model, before, values, rng):
    for index in range(len(values)):
        model.hyper[G] = values[index]
        refactor(scorer, model)
        update_g(scorer, model, before, rng)
        values[index] = model.hyper[G]


@pytest.mark.parametrize("inverse_temperature", [1.0, 0.5])
@pytest.mark.parametrize("slab", ["independent", "zellner"])
def test_the_update_of_g(slab, inverse_temperature):
    """From exact draws of log g, one update must carry as many each way between any two bins."""
    scorer, rng, width = scorer_of(slab=slab, g="auto"), np.random.default_rng(0), 0.04
    grid = np.arange(-14 + width / 2, 20, width)
    log_density = grid - 1.5 * np.log1p(np.exp(grid))
    for index, g in enumerate(scorer.prior.g * np.exp(grid)):
        log_density[index] += oracle.linear(*data(), slab=slab, g=g, models=[[1, 3]]).terms[0][1]

    def imbalance_from(log_chances):
        start = rng.choice(grid, 400_000, p=special.softmax(log_chances))
        start += width * (rng.random(len(start)) - 0.5)
        values = scorer.prior.g * np.exp(start)
        _update_each(
            scorer, model_at(scorer, 0b1010, inverse_temperature), new_model(P), values, rng
        )
        counts = np.histogram2d(start, np.log(values / scorer.prior.g), 17, [[-14, 20]] * 2)[0]
        return imbalance(counts, 1, np.ones((1, 1)))

    assert imbalance_from(inverse_temperature * log_density) < 4.5
    assert imbalance_from(inverse_temperature * log_density + 0.05 * grid) > 4.5


@pytest.mark.parametrize("seed", range(3))
def test_a_variable_that_tags_two_others_shares_with_them(seed):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(300, 1200))
    X[:, 700] = X[:, 5] - X[:, 300] + 0.35 * rng.normal(size=300)
    y = X[:, 5] - X[:, 300] + rng.normal(size=300)
    near = [np.array([5, 300, 700])[model].tolist() for model in oracle.all_models(3)]
    exact = oracle.linear(X, y, models=near).pip[[5, 300, 700]]
    pips = raybvs.scan(X, y, workers=1, seed=seed).pips.to_pandas().set_index("variable")["pip"]
    assert 0.03 < exact[0] < 0.97
    np.testing.assert_allclose(pips[["x5", "x300", "x700"]], exact, atol=0.06)
