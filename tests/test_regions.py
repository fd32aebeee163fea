"""The regional sampler, the mixture slab, and genotypes that are not in memory.

The shared test against enumeration is in test_samplers.py.
"""

import functools

import numpy as np
import pytest

import raybvs
from raybvs.data.matrices import builder, matrix
from raybvs.inference.regional import round as regional_round
from raybvs.inference.regional import sampler as regions
from raybvs.inference.regional import tuning
from raybvs.inference.regional.chain import Effort
from raybvs.system.machine import memory
from raybvs.system.store.folder import open_folder
from tests import oracle, problems
from tests.harness import (
    command,
    differences,
    polygenic_traits,
    problem_of,
    read,
    short_runs,
    spoil,
)
from tests.test_samplers import TOLERANCE


@pytest.mark.parametrize("g", [None, 0.5])
def test_the_mixture_matches_quadrature(g):
    X, y, _ = problems.awkward(signal=1.3)
    X, model = X[:, :5], {"g": g, "expected_size": 2}
    exact, (log_g, *weights) = oracle.mixture(X, y, **model)
    result = raybvs.fit(
        X,
        y,
        slab="mixture",
        options={"least_pip": 0.001} | ({"tempering": "on"} if g else {"region_size": 4}),
        precision=0.003,
        chains=4,
        workers=1,
        **model,
    )
    np.testing.assert_allclose(result.pip, exact.pip, atol=TOLERANCE)
    np.testing.assert_allclose(result.beta, exact.beta, atol=0.04 * exact.beta_sd.max())
    np.testing.assert_allclose([e["mean"] for e in result.slab.values()][1:], weights, atol=0.015)
    drawn = np.average(np.log(result._draws.stat("g")), weights=result._draws.mass())
    assert drawn == pytest.approx(log_g, abs=0.1)


@pytest.mark.parametrize(
    ("slab", "doubles"), [("independent", 50), ("mixture", 200), ("independent", 0)]
)
@short_runs
def test_double_steps_cross_between_a_pair_and_its_tag(slab, doubles, monkeypatch):
    spoil(monkeypatch, Effort, "double_steps", doubles)
    rng = np.random.default_rng(3)
    X = rng.normal(size=(300, 5)) + rng.normal(size=(300, 1))
    X[:, 2] = X[:, 0] + 2 * X[:, 1] + 0.145 * rng.normal(size=300)
    y, model = X[:, 0] + 2 * X[:, 1] + 0.4 * rng.normal(size=300), {"g": 30, "expected_size": 0.001}
    exact = oracle.mixture(X, y, **model)[0] if slab == "mixture" else oracle.linear(X, y, **model)
    options = {"tempering": "off", "least_pip": 1e-9}
    result = raybvs.fit(
        X, y, sampler="regions", slab=slab, options=options, iterations=500, **model
    )
    assert 0.1 < exact.pip[2] < 0.9
    assert (np.abs(result.pip - exact.pip).max() < 0.02) == (doubles > 0)


def test_unlikely_members_that_are_seldom_visited_match_enumeration():
    X, y, covariates = problems.awkward(signal=2.0)
    run = {"covariates": covariates, "expected_size": 1}
    result = raybvs.fit(X, y, sampler="regions", options={"least_pip": 0.3}, precision=0.005, **run)
    assert result.info["diagnostics"]["adaptation"][-1]["regions"] > 1
    np.testing.assert_allclose(result.pip, oracle.linear(X, y, **run).pip, atol=0.02)


@pytest.mark.parametrize("rate", [1.0, 0.7])
def test_variables_outside_the_regions_match_unless_the_ratio_is_wrong(rate, monkeypatch):
    """At 0.7, candidates are drawn less often than the acceptance ratio assumes."""
    draw = regional_round._candidates
    monkeypatch.setattr(regional_round, "_candidates", lambda sums, *a: draw(rate * sums, *a))
    X, y, _ = problems.awkward(signal=1.3)
    X, run = X[:, :5], {"options": {"least_pip": 0.9, "thin": 9}, "chains": 4, "workers": 1}
    result = raybvs.fit(X, y, slab="mixture", expected_size=2, precision=0.007, **run)
    assert result.info["diagnostics"]["adaptation"][-1]["working_set"] < 4
    gap = np.abs(result.pip - oracle.mixture(X, y, expected_size=2)[0].pip).max()
    assert (gap < 0.02) == (rate == 1)


def test_the_covariates_and_the_variance_explained_are_those_of_enumeration():
    X, y, covariates = problems.awkward()
    run = {"covariates": covariates, "iterations": 5000}
    ours, exact = (raybvs.fit(X, y, sampler=s, **run) for s in ("regions", "exact"))
    assert ours.variance_explained == pytest.approx(exact.variance_explained, abs=0.02)
    for a, b in zip(*(r.covariate_effects.to_pylist() for r in (ours, exact)), strict=True):
        assert a == pytest.approx(b, abs=0.25 * b["sd"])


@functools.cache
def many_signals():
    """One causal variant has a twin far away."""
    rng = np.random.default_rng(0)
    X, causal = problems.genotypes(5000, 2000, missing=0.01), np.arange(4, 1900, 26)
    X[:, 1990] = X[:, 30]
    return (
        X,
        np.nan_to_num(X[:, causal]) @ rng.choice([-0.6, 0.6], 73) + rng.normal(size=5000),
        causal,
    )


def test_many_signals_choose_it_and_need_no_cap():
    X, y, causal = many_signals()
    result = raybvs.fit(X, y, precision=0.02)
    assert (result.info["sampler"]["name"], result.info["prior"]["max_size"]) == ("regions", 2000)
    assert result.converged and (result.pip > 0)[result.summary["pip_mcse"].to_numpy() > 0].all()
    np.testing.assert_allclose(result.pip[[30, 1990]], 0.5, atol=0.02)
    assert sorted(result.credible_sets["index"].to_pylist()) == [*causal, 1990]
    assert not regions.has_many_signals(problem_of(X[:, :200], y))


def test_only_a_region_that_needs_it_is_tempered():
    X, y = problems.mirrored(3, noise=20)
    options = {"sampler": "regions", "size_prior": "bernoulli", "options": {"least_pip": 1e-9}}
    result = raybvs.fit(X, y, precision=0.02, **options)
    last = result.info["diagnostics"]["adaptation"][-1]
    assert last["tempered_regions"] == 1 < last["regions"]
    np.testing.assert_allclose(result.pip[:6], 0.5, atol=0.06)


@short_runs
def test_a_region_that_stays_slow_is_named(monkeypatch):
    monkeypatch.setattr(tuning, "MOST_LEVEL", 0)
    X, y = problems.mirrored(3, noise=20)
    options = {"sampler": "regions", "size_prior": "bernoulli", "options": {"least_pip": 1e-9}}
    with pytest.warns(UserWarning, match="above the precision in 2 regions: x[03] to x[25]; x"):
        raybvs.fit(X, y, iterations=500, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"slab": "mixture", "sampler": "parni"},
            "mixture needs --sampler regions, not --sampler parni",
        ),
        ({"slab": "mixture", "background": True}, "cannot go with a background"),
        ({"sampler": "regions", "slab": "zellner"}, "cannot go with --slab zellner"),
        ({"sampler": "regions", "options": {"swaps": 2}}, "no use for the option 'swaps'"),
        ({"memory": "lots"}, "--memory must be a size"),
        ({"memory": "10MB"}, "but 10 MB is allowed"),
    ],
)
def test_what_it_cannot_do_is_refused(options, message):
    with pytest.raises(raybvs.InputError, match=message):
        raybvs.fit(*problems.wide(p=40), **options)


@pytest.fixture
def small_blocks(monkeypatch):
    """The matrix then has many, and whatever the limit it does not fit."""
    monkeypatch.setattr(matrix, "BLOCK_BYTES", 1 << 13)
    return lambda: monkeypatch.setattr(builder.memory, "needed", lambda *_: 10**18)


@pytest.mark.parametrize("values", ["calls", "dosages", "numbers"])
@short_runs
@polygenic_traits
def test_the_bits_do_not_depend_on_where_the_columns_are(values, tmp_path, small_blocks):
    X, y = problems.wide(p=700)
    X[:, 5] = 1.0
    X[:, 400:] *= {"calls": 1, "dosages": 0.5, "numbers": np.pi}[values]
    run = {"slab": "mixture", "chains": 2, "covariates": np.cos(np.arange(len(y)))}
    whole = raybvs.fit(X, y, out=tmp_path / "memory", iterations=1000, **run)
    small_blocks()
    raybvs.fit(X, y, out=tmp_path / "disk", iterations=300, workers=1, **run)
    on_disk = raybvs.fit(X, y, out=tmp_path / "disk", iterations=1000, **run)
    assert on_disk.info["account"]["disk_bytes"] and not whole.info["account"]["disk_bytes"]
    assert not differences(*(open_folder(tmp_path / name) for name in ("memory", "disk")))
    assert on_disk.info["fingerprint"] == whole.info["fingerprint"]


def test_rough_products_are_nearly_exact(study):
    columns, vectors = read(study).design.matrix, np.random.default_rng(0).normal(size=(5, 150))
    np.testing.assert_allclose(
        columns.multiply_roughly(vectors), columns.multiply(vectors), atol=1e-4
    )


@pytest.mark.slow
def test_a_dry_run_tells_of_the_disk_and_other_samplers_are_refused(study):
    limit = ["--memory", memory.needed_beside(1500) + 100_000]
    assert "Disk needed" in command("run", study, "--dry-run", *limit).stdout
    assert "Disk needed" not in command("run", study, "--dry-run").stdout
    refused = command("run", study, "--dry-run", "--sampler", "asi", *limit)
    assert "on disk needs --sampler regions" in refused.stderr and refused.returncode == 2
