"""Binary and count traits, and the spike-and-slab samplers."""

import functools
import re

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import raybvs
from raybvs.inference.lasso import penalised_fit
from raybvs.inference.lines import odds as lines
from raybvs.inference.rounds.state import DriverState
from raybvs.system.store import checkpoints
from raybvs.system.store.folder import open_folder
from tests import oracle, problems
from tests.harness import capped_runs, polygenic_traits, problem_of, short_runs

TOLERANCE = 0.02
RUN = {"chains": 4, "precision": TOLERANCE / 4, "workers": 1}


@functools.cache
def problem(family):
    rng = np.random.default_rng(2)
    X, covariates = problems.genotypes(70, 5, seed=8, missing=0.03), rng.normal(5, 3, (70, 1))
    eta = np.nan_to_num(X, nan=0.8) @ [0.9, 0, -0.8, 0, 0] + 0.15 * covariates[:, 0] - 1
    if family == "binomial":
        y, model = 1.0 * (rng.random(70) < special.expit(eta)), {}
    else:
        offset = rng.normal(0, 0.5, 70)
        mean = np.exp(eta / 2 + offset)
        mean *= 1 if family == "poisson" else np.exp(eta / 3) * rng.gamma(2, size=70)
        y, model = 1.0 * rng.poisson(mean), {"offset": offset}
    return X, y, {"family": family, "covariates": covariates, **model}


@functools.cache
def exact_glm(family, **prior):
    X, y, model = problem(family)
    return oracle.glm(X, y, **model, **prior)


def assert_matches(result, exact):
    assert result.converged
    np.testing.assert_allclose(result.pip, exact.pip, atol=TOLERANCE)
    scale = exact.beta_sd.max()
    np.testing.assert_allclose(result.beta, exact.beta, atol=0.06 * scale)
    np.testing.assert_allclose(result.summary["beta_sd"], exact.beta_sd, atol=0.06 * scale)


@pytest.mark.parametrize("prior", [{}, {"size_prior": "bernoulli", "max_size": 1, "g": 0.4}])
@pytest.mark.parametrize(
    ("family", "sampler", "options"),
    [
        ("binomial", "auto", {}),
        ("poisson", "auto", {}),
        ("negative-binomial", "auto", {}),
        ("negative-binomial", "auto", {"tempering": "on", "rungs": 3}),
        pytest.param("negative-binomial", "auto", {"working_set": 4}, marks=pytest.mark.slow),
        ("poisson", "auto", {"rao_blackwell": 0}),
        ("binomial", "parni", {"working_set": 3, "weighting": "barker", "thin": 5}),
        ("binomial", "pseudo-prior", {}),
        ("poisson", "pseudo-prior", {"J": 2}),
        ("binomial", "spike-slab-gibbs", {}),
        ("binomial", "spike-slab-gibbs", {"block": 3, "lazy": True}),
    ],
)
@capped_runs
def test_exact_samplers_match_quadrature(family, sampler, options, prior):
    X, y, model = problem(family)
    result = raybvs.fit(X, y, sampler=sampler, options=options, **model, **prior, **RUN)
    assert_matches(result, exact_glm(family, **prior))


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("binomial", {}),
        ("poisson", {"initial": "ridge", "J": 1}),
        ("binomial", {"initial": "elastic-net"}),
        ("poisson", {"laplace": True}),
    ],
)
def test_olap_matches_the_enumeration_of_its_own_target(family, options, tmp_path):
    X, y, model = problem(family)
    with pytest.warns(UserWarning, match="approximate"):
        result = raybvs.fit(
            X, y, sampler="olap", options=options | {"u": 0.8}, out=tmp_path, **model, **RUN
        )
    shared = checkpoints.load(open_folder(tmp_path), DriverState, print).adaptive.shared
    initial, laplace = shared.get("initial", shared["lasso"]), "laplace" in options
    expected = oracle.olap_pips(X, y, initial=initial, u=0.8, laplace=laplace, **model)
    np.testing.assert_allclose(result.pip, expected, atol=TOLERANCE)
    assert result.info["sampler"]["approximate"]
    assert "approximate" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("sampler", "options", "orthogonal"),
    [
        ("spike-slab-gibbs", {}, False),
        ("spike-slab-gibbs", {"block": 5, "tau0": 0.2}, False),
        ("localization", {}, False),
        ("localization", {"models": 1}, True),
    ],
)
@pytest.mark.filterwarnings("ignore:The results are approximate")
def test_known_sigma_samplers_match_the_enumerated_mixture(sampler, options, orthogonal):
    X, y, covariates = problems.awkward()
    X, model = X[:, [1, 2, 3, 6, 8]], {"size_prior": "bernoulli", "g": 0.5}
    if orthogonal:
        X = np.linalg.qr(oracle.standardised(X[:, :4])[0])[0]
    else:
        model["covariates"] = covariates
    result = raybvs.fit(X, y, sampler=sampler, options=options | {"sigma": 1.1}, **model, **RUN)
    assert_matches(result, oracle.linear(X, y, sigma=1.1, **model))


@short_runs
@pytest.mark.filterwarnings("ignore:The results are approximate")
def test_sigma_is_estimated_when_not_given():
    X, y = problems.wide(n=300, p=200)
    result = raybvs.fit(X, 10 * y, sampler="spike-slab-gibbs", warmup=50, iterations=200, chains=2)
    assert float(result.to_arviz().posterior["sigma2"].mean()) == pytest.approx(100, rel=0.25)
    assert result.median_model.tolist() == [20, 100, 193]


@pytest.mark.parametrize("case", ["separation", "rare cases", "millions", "dispersed millions"])
def test_extreme_traits_give_finite_results(case):
    X, rng = problems.genotypes(500, 30, seed=4), np.random.default_rng(0)
    family, y = {
        "separation": ("binomial", 1.0 * (X[:, 7] > 0)),
        "rare cases": ("binomial", 1.0 * (np.arange(500) < 5)),
        "millions": ("poisson", rng.poisson(3e6 * np.exp(0.5 * X[:, 7]))),
        "dispersed millions": (
            "negative-binomial",
            rng.poisson(3e6 * np.exp(0.5 * X[:, 7]) * rng.gamma(5, size=500)),
        ),
    }[case]
    result = raybvs.fit(X, y, family=family, precision=0.03)
    assert result.converged and np.isfinite([result.pip, result.pip_mcse, result.beta]).all()
    assert (result.pip[7] > 0.99) == (case != "rare cases")
    assert result.predict(X).mean() == pytest.approx(y.mean(), rel=0.15)
    if case == "millions":
        assert result.beta[7] == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize(
    ("family", "values", "message"),
    [
        ("binomial", [0, 1, 2], "has 3: 0, 1, 2"),
        ("binomial", ["a", "b", "c"], "has 3: 'a', 'b', 'c'"),
        ("poisson", [0, 1, -2], "negative value -2"),
        ("poisson", [0, 1, 2.5], "fractional value 2.5"),
    ],
)
def test_a_trait_that_does_not_fit_its_family_is_refused(family, values, message):
    with pytest.raises(raybvs.InputError, match=message):
        raybvs.fit(problems.genotypes(30, 3), np.resize(values, 30), family=family)


def test_a_two_valued_gaussian_trait_gets_a_hint():
    X, y, _ = problem("binomial")
    assert "consider --family binomial" in " ".join(raybvs.fit(X, y).info["account"]["notes"])


@pytest.mark.parametrize("sampler", ["olap", "pseudo-prior"])
def test_mixing_time_is_longer_for_a_slower_chain(sampler):
    X, y, _ = problem("binomial")
    slow, quick = (
        raybvs.mixing_time(X, y, sampler=sampler, lag=50, pairs=40, options={"J": visits})
        for visits in (1, 5)
    )
    assert quick.iterations < slow.iterations < np.inf
    assert (np.diff(slow.bound) <= 0).all() and slow.bound[-1] == 0
    assert slow.bound[int(slow.iterations)] <= 0.25 < slow.bound[int(slow.iterations) - 1]


def test_random_design_sampler_matches_quadrature():
    y, q, tau0, tau1 = np.random.default_rng(0).normal(0, 1.6, 12), 0.3, 0.3, 1.5
    axis = np.linspace(-9, 9, 721)
    slab, spike = q * stats.norm.pdf(axis, 0, tau1), (1 - q) * stats.norm.pdf(axis, 0, tau0)
    variance = 1 + axis[:, None] ** 2 + axis**2
    density = variance ** (-len(y) / 2) * np.exp(-y @ y / variance / 2)
    margin = density @ (slab + spike) * (slab + spike)
    margin /= margin.sum()
    draws = raybvs.random_design_gibbs(y, 2, q=q, tau0=tau0, tau1=tau1, draws=12_000, steps=50)
    assert draws.inclusion.mean() == pytest.approx(margin @ (slab / (slab + spike)), abs=0.02)
    assert np.mean(draws.beta**2) == pytest.approx(margin @ axis**2, rel=0.06)
    assert np.mean(np.abs(draws.beta) < 0.5) == pytest.approx(
        margin[abs(axis) < 0.5].sum(), abs=0.025
    )


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@capped_runs
def test_a_learned_g_matches_quadrature(family):
    X, y, model = problem(family)
    options = {"tempering": "on", "rungs": 3} if family == "poisson" else {}
    result = raybvs.fit(X, y, g="auto", options=options, **model, **RUN)
    assert_matches(result, exact := exact_glm(family, g="auto"))
    assert mean_log(result, "g") == pytest.approx(exact.log_hyper[0], abs=0.15)


def mean_log(result, name):
    return np.average(np.log(result._draws.stat(name)), weights=result._draws.mass())


def test_the_dispersion_matches_quadrature_and_is_reported(tmp_path):
    X, y, model = problem("negative-binomial")
    result = raybvs.fit(X, y, out=tmp_path, **model, **RUN)
    expected = exact_glm("negative-binomial").log_hyper[1]
    assert mean_log(result, "dispersion") == pytest.approx(expected, abs=0.02)
    assert result.dispersion["lower"] < np.exp(expected) < result.dispersion["upper"]
    assert raybvs.open_run(tmp_path).dispersion == result.dispersion
    assert "dispersion φ" in (tmp_path / "report.html").read_text()
    assert "dispersion" in result.to_arviz().posterior


@functools.cache
def rare_variants():
    """One case in twenty. One variant has a single carrier, who is a case, and two have three."""
    rng, X = np.random.default_rng(5), problems.genotypes(200, 5, seed=2)
    y = 1.0 * (np.arange(200) < 10)
    X[:, 1], X[:, 3] = np.arange(200) == 0, np.isin(np.arange(200), [1, 2, 50])
    X[:, 4] = rng.permutation(X[:, 3])
    model = {"family": "binomial", "size_prior": "bernoulli", "expected_size": 0.002}
    return X, y, model, oracle.glm(X, y, **model)


@pytest.mark.parametrize("working_set", [5, 1])
@short_runs
def test_small_pips_and_rare_variants_match_quadrature_in_proportion(working_set):
    X, y, model, exact = rare_variants()
    run = {"iterations": 10_000, "chains": 4, "workers": 1}
    result = raybvs.fit(X, y, options={"working_set": working_set}, **model, **run)
    counted = raybvs.fit(X, y, options={"rao_blackwell": 0}, **model, **run)
    small, gaps = exact.pip < 2e-4, np.abs(result.pip - exact.pip)
    assert small.sum() == 2 and (gaps < 3 * result.pip_mcse).all()
    assert (gaps / exact.pip)[small].max() < 0.05 < np.abs(counted.pip / exact.pip - 1)[small].max()


@short_runs
def test_wrong_odds_along_lines_would_be_seen(monkeypatch):
    build = lines.Line.__init__

    def spoilt(self, prior, **fields):
        build(self, prior=prior.changed(log_weight=prior.log_weight + 0.2), **fields)

    monkeypatch.setattr(lines.Line, "__init__", spoilt)
    X, y, model = problem("binomial")
    gaps = raybvs.fit(X, y, **model, **RUN).pip - exact_glm("binomial").pip
    assert np.abs(gaps).max() > TOLERANCE


@pytest.mark.slow
@pytest.mark.parametrize("family", ["binomial", "negative-binomial"])
@short_runs
def test_a_ladder_crosses_between_separated_modes(family):
    X, signal = problems.mirrored(4, n=250, noise=10)
    y = np.tile(1.0 * (signal > 0) if family == "binomial" else np.floor(np.exp(1 + signal / 2)), 2)
    X = np.vstack([X, X[:, np.r_[4:8, :4, 8:18]]])  # Each has a twin, with the groups exchanged.
    result = raybvs.fit(
        X, y, family=family, size_prior="bernoulli", expected_size=0.1, iterations=8000
    )
    assert len(result.info["diagnostics"]["heats"]) > 1 and result.pip_mcse.max() < 0.06
    np.testing.assert_allclose(result.pip[:8], 0.5, atol=0.12)


def counts(n, p, dispersion, seed=0):
    rng, X = np.random.default_rng(seed), problems.genotypes(n, p, seed=seed)
    mean = (
        12 * np.exp(0.4 * X[:, 7]) * (rng.gamma(dispersion, 1 / dispersion, n) if dispersion else 1)
    )
    return X, rng.poisson(mean)


@pytest.mark.parametrize(("n", "p", "dispersion"), [(300, 100, 1.5), (60, 400, 4), (300, 100, 0)])
@short_runs
@polygenic_traits
@pytest.mark.filterwarnings("ignore:The counts are overdispersed", "ignore:The model nearly")
def test_a_poisson_run_warns_of_overdispersion(n, p, dispersion):
    X, y = counts(n, p, dispersion)
    run = {"warmup": 200, "iterations": 200, "chains": 2, "options": {"tempering": "off"}}
    result = raybvs.fit(X, y, family="poisson", **run)
    assert ("--family negative-binomial" in " ".join(result.info["warnings"])) == bool(dispersion)
    if p > n:  # The false variables leave nothing for a test of the residuals to find.
        mean = result.predict(X)
        assert result.pip.sum() > 5 and np.mean((y - mean) ** 2 / mean) < 1.2


def test_the_negative_binomial_finds_no_false_variable_in_overdispersed_counts():
    result = raybvs.fit(*counts(600, 400, 1.5), family="negative-binomial", precision=0.02)
    assert result.median_model.tolist() == [7] and result.pip.min() > 0
    assert result.dispersion["lower"] < 1.5 < result.dispersion["upper"]


def test_the_prior_that_a_run_states_is_the_one_that_it_samples():
    X, y, model = problem("binomial")
    result = raybvs.fit(X, y, sampler="pseudo-prior", options={"u": 1.5}, **model, **RUN)
    stated = result.info["prior"]
    size = {name: stated[name] for name in ("size_prior", "expected_size")}
    assert size["expected_size"] == pytest.approx(5 / (1 + 5**1.5))
    assert_matches(result, exact_glm("binomial", **size))


@pytest.mark.parametrize("family", ["binomial", "poisson", "negative-binomial"])
def test_predictions_match_quadrature(family):
    X, y, model = problem(family)
    given = {name: model[name] for name in model.keys() - {"family"}}
    predicted = raybvs.fit(X, y, iterations=40_000, **model).predict(X, **given)
    np.testing.assert_allclose(predicted, exact_glm(family).fitted, rtol=0.04)


def test_a_lasso_start_is_not_decided_by_the_largest_counts():
    rng = np.random.default_rng(3)
    X = rng.normal(size=(300, 60))
    y = rng.poisson(np.exp(X[:, :8] @ np.resize([2.5, -2.5], 8)))
    start = penalised_fit(problem_of(X, y, family="poisson"), 1.0, 1)
    assert y.max() > 1e6 and np.flatnonzero(np.abs(start[1:]) > 1).tolist() == list(range(8))


@pytest.mark.parametrize("family", ["binomial", "poisson", "negative-binomial"])
def test_a_scan_matches_quadrature(family):
    X, y, model = problem(family)
    traits = pd.DataFrame({"fits": y, "fractions": y + np.linspace(0, 1, len(y))})
    with pytest.warns(UserWarning, match="In fractions"):
        found = raybvs.scan(X, traits, family=family, covariates=model["covariates"], **RUN)
    statuses, rows = found.analyses["status"].to_pylist(), found.pips.to_pandas()
    assert statuses[0] == "ok" and re.search("two classes|fractional value", statuses[1])
    exact = oracle.glm(X, y, family, model["covariates"])
    np.testing.assert_allclose(rows["pip"], exact.pip, atol=TOLERANCE)


def test_a_poisson_scan_names_its_overdispersed_traits():
    (X, plain), (_, dispersed) = counts(200, 12, 0), counts(200, 12, 3)
    traits = pd.DataFrame({"plain": plain, "dispersed": dispersed})
    with pytest.warns(UserWarning, match="In dispersed: The counts are overdispersed"):
        found = raybvs.scan(X, traits, family="poisson", precision=0.03, workers=1)
    named = ["negative-binomial" in (text or "") for text in found.analyses["warnings"].to_pylist()]
    assert named == [False, True]
