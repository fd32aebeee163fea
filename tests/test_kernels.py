"""The compiled arithmetic against NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numba import njit

from raybvs.data.matrices.builder import MatrixBuilder
from raybvs.data.matrices.columns import DOUBLE, FIXED, PACKED, SINGLE
from raybvs.inference.moves.polya_gamma import polya_gamma
from raybvs.models.scoring.additions import CHUNK, Weighing
from raybvs.models.scoring.blocks import BlockSweeper, RowCache, split_columns
from raybvs.models.scoring.factor import new_model
from raybvs.models.scoring.gram import new_gram
from raybvs.models.scoring.scorer import ModelState, flip, log_posterior, new_scorer, set_state
from raybvs.models.scoring.sweep import new_sweep_output
from raybvs.models.scoring.working import no_working_set
from raybvs.system.native import simd
from tests import problems
from tests.harness import problem_of


def build(X, rows, dense_kind=DOUBLE, passing=None):
    builder = MatrixBuilder(rows, X.shape[1], dense_kind)
    for column in X.T:
        builder.add(column[None])
    return builder.finish(passing)


@given(
    n=st.sampled_from([5, 7, 63, 65, 130, 511, 513, 1027]),
    missing=st.sampled_from([0.0, 0.2]),
    kind=st.sampled_from([PACKED, FIXED, SINGLE, DOUBLE]),
    seed=st.integers(0, 1000),
)
def test_packed_and_dense_inner_products_match_numpy(n, missing, kind, seed):
    X = problems.genotypes(n, 6, seed, missing)
    X[:2] = [[0], [2]]
    if kind != PACKED:
        X[0, 3] = 0.25  # The columns before this one are packed first, and then unpacked.
    if kind in (SINGLE, DOUBLE):
        X[0, 4] = 1 / 7  # And these are moved twice.
    matrix = build(X, np.arange(n), DOUBLE if kind == FIXED else kind)
    centred = np.nan_to_num(X - np.nanmean(X, axis=0))
    tolerance, everything = 1e-6 if kind == SINGLE else 1e-12, np.arange(6)
    assert matrix.kind == kind
    correlations = np.array([matrix.correlations(j, everything) for j in everything])
    np.testing.assert_allclose(correlations, np.corrcoef(centred.T), atol=tolerance)
    assert (correlations == correlations.T).all()
    np.testing.assert_allclose(matrix.dense(everything).T, centred, atol=tolerance)
    vectors = np.random.default_rng(seed).normal(size=(2, n))
    np.testing.assert_allclose(matrix.multiply(vectors), centred.T @ vectors.T, atol=tolerance * n)


def test_columns_can_be_dropped_across_blocks(monkeypatch):
    monkeypatch.setattr("raybvs.data.matrices.matrix.BLOCK_BYTES", 1024)
    X = problems.genotypes(40, 70)
    wanted = np.random.default_rng(0).random(70) < 0.6
    whole = build(X, np.arange(40))
    compact, view = build(X, np.arange(40), passing=lambda matrix: wanted), whole.select(wanted)
    assert 3 < len(compact.storage.blocks) < len(whole.storage.blocks)
    assert view.storage is whole.storage and view.digest() == compact.digest()
    for matrix, expected in ((compact, X[:, wanted]), (view, X[:, wanted]), (whole, X)):
        found = matrix.dense(np.arange(matrix.p)).T + matrix.mean
        np.testing.assert_allclose(found, expected, atol=1e-12)


@njit
def _flip_all(scorer, model, variables):
    for j in variables:
        flip(scorer, model, j)


@pytest.mark.parametrize("slab", ["independent", "zellner"])
def test_the_factor_does_not_drift_in_100_000_updates(slab):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 1)) + 0.02 * rng.normal(size=(200, 40))  # Correlations of 0.9996.
    problem = problem_of(X, X[:, 0] + rng.normal(size=200), slab=slab, g=100)
    scorer = new_scorer(
        new_gram(problem.likelihood.matrix, problem.likelihood.least_squares),
        problem.prior,
        no_working_set(),
    )
    model = set_state(scorer, new_model(40), ModelState(np.zeros(0, np.int64), problem.prior.hyper))
    _flip_all(scorer, model, rng.integers(40, size=100_000))
    k = model.size
    fresh = set_state(scorer, new_model(40), ModelState(model.active[:k], problem.prior.hyper))
    assert model.updates > 49_000 and fresh.updates == 0
    assert log_posterior(scorer, model) == pytest.approx(log_posterior(scorer, fresh), abs=1e-6)
    inverse, expected = (m.root[:k, :k] @ m.root[:k, :k].T for m in (model, fresh))
    np.testing.assert_allclose(inverse, expected, atol=1e-8 * np.abs(expected).max())


def test_rank_one_updates_match_fresh_sweeps_however_the_columns_are_split():
    problem = problem_of(*problems.wide(p=1100), np.random.default_rng(0).normal(size=150))
    matrix, cache = problem.likelihood.matrix, RowCache(problem.likelihood.matrix)

    def sweep(parts):
        output = new_sweep_output(1100, Weighing(0.5, -4.0, 1.0))
        return output, [
            BlockSweeper(
                matrix,
                problem.likelihood.least_squares,
                problem.prior,
                cache,
                block,
                None,
                output.part(*block),
            )
            for block in split_columns(1100, parts)
        ]

    (fresh, (afresh,)), (whole, one), (pieced, three) = sweep(1), sweep(1), sweep(3)
    assert len(three) == 3
    active = set()
    for j in [-1, 110, 550, 111, 1093, 550, 110, 1099]:
        active ^= {j} - {-1}
        state = ModelState(np.array(sorted(active), np.int64), problem.prior.hyper)
        afresh.score(state)
        for sweeper in one + three:
            sweeper.score(state, j)
        odds = pieced.vectors[2, :1100]
        assert (odds == whole.vectors[2, :1100]).all()
        assert (pieced.log_totals == whole.log_totals).all()
        np.testing.assert_allclose(odds, fresh.vectors[2, :1100], atol=1e-9)
        weights = np.exp(np.clip(odds / 2, -4, 1))
        weights[state.active] = 0.0
        totals = np.add.reduceat(weights, np.arange(0, 1100, CHUNK))
        np.testing.assert_allclose(np.exp(pieced.log_totals), totals)


@njit
def _exp_and_log(x, exps, logs):
    for at in range(0, len(x), 8):
        simd.store(exps, at, simd.exp(simd.load(x, at)))
        simd.store(logs, at, simd.log(simd.load(exps, at)))


def test_vector_exp_and_log():
    x = np.r_[np.linspace(-699, 699, 4000), np.linspace(-1, 1, 3998), -800, -np.inf]
    exps, logs = np.empty((2, 8000))
    _exp_and_log(x, exps, logs)
    np.testing.assert_allclose(exps, np.exp(x), rtol=2e-15)
    np.testing.assert_allclose(logs[:-2], np.log(exps[:-2]), rtol=2e-15, atol=1e-16)


@njit
def _polya_gammas(tilt, rng):
    return np.array([polya_gamma(tilt, rng) for _ in range(200_000)])


@pytest.mark.parametrize("tilt", [0.01, -2.0, 4.0, 60.0])
def test_polya_gamma_moments(tilt):
    draws = _polya_gammas(tilt, np.random.default_rng(0))
    assert draws.mean() == pytest.approx(np.tanh(tilt / 2) / (2 * tilt), rel=0.006)
    variance = (np.sinh(tilt) - tilt) / (4 * tilt**3 * np.cosh(tilt / 2) ** 2)
    assert draws.var() == pytest.approx(variance, rel=0.03)
