"""Diagnostics, credible sets, posterior summaries and prediction."""

import pickle
import re

import arviz
import numpy as np
import pandas as pd
import pytest
import xarray
from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline

import raybvs
from raybvs.inference.estimates import tally
from raybvs.inference.estimates.diagnostics import effective_size, resample, rhat
from raybvs.inference.estimates.pips import estimate
from raybvs.system.store.trace import Draws
from tests import oracle, problems
from tests.harness import capped_runs, short_runs

# Long enough for the stored draws to be thinned more and more.
DRAWING = {
    "exact": {"iterations": 2000},
    "parni": {"sampler": "parni", "iterations": 200_000},
    "wtgs": {"sampler": "wtgs", "iterations": 400_000},
}


@pytest.mark.parametrize("kind", ["plain", "sticky", "shifted", "binary", "antithetic", "odd"])
def test_rhat_and_ess_agree_with_arviz(kind):
    draws = np.random.default_rng(1).normal(size=(4, 501 if kind == "odd" else 500))
    for t in range(1, draws.shape[1]):
        draws[:, t] += {"plain": 0, "antithetic": -0.4, "sticky": 0.97}.get(kind, 0.7) * draws[
            :, t - 1
        ]
    draws[0] += 2 * (kind == "shifted")
    draws = 1.0 * (draws > 1) if kind == "binary" else draws
    assert rhat(draws) == pytest.approx(float(arviz.rhat(draws)), rel=1e-9)
    assert effective_size(draws) == pytest.approx(float(arviz.ess(draws)), rel=1e-9)


@short_runs
def test_a_runs_diagnostics_are_arvizs_on_its_own_draws(study):
    result = raybvs.fit(study, sampler="wtgs", chains=4, iterations=600, options={"thin": 1})
    size = result.to_arviz().posterior["size"].to_numpy()
    check = result.info["diagnostics"]["checks"][1]
    assert check["quantity"] == "size"
    assert (check["rhat"], check["ess"]) == pytest.approx((arviz.rhat(size), arviz.ess(size)))


def test_unequal_weights_lower_the_effective_size():
    rng = np.random.default_rng(0)
    draws, weights = rng.normal(size=(4, 2000)), rng.lognormal(0, 1.2, (4, 2000))
    assert (resample(np.ones((4, 2000))) == np.arange(2000)).all()
    kish = weights.sum() ** 2 / (weights**2).sum()
    resampled = np.take_along_axis(draws, resample(weights), axis=1)
    assert effective_size(resampled) == pytest.approx(kish, rel=0.3)


@pytest.mark.parametrize("sampler", ["parni", "wtgs"])
@short_runs
@pytest.mark.slow
def test_stated_errors_match_the_real_ones(sampler):
    X, y, covariates = problems.awkward()
    exact = oracle.linear(X, y, covariates).pip
    run = {"covariates": covariates, "sampler": sampler, "warmup": 1000, "iterations": 4000}
    results = [raybvs.fit(X, y, seed=seed, **run) for seed in range(20)]
    z = np.array([(result.pip - exact) / result.pip_mcse for result in results])
    assert 0.6 < z.std() < 1.25 and np.mean(np.abs(z) < 2) > 0.9


def test_errors_allow_for_pips_that_rest_on_rare_excursions():
    """Each variable is included for whole batches, of which a run meets three to nine."""
    sums, members = tally.new_tally(chains=8, members=4000), np.arange(4000)
    pip = np.linspace(3, 9, 4000) / 128
    sums.mass[:] = 1.0
    sums.inclusion[:] = np.random.default_rng(0).random(sums.inclusion.shape) < pip
    estimates = estimate(sums, members, 4000)
    gaps, plain = np.abs(estimates.pip - pip), sums.inclusion.std(axis=(0, 1), ddof=1) / 128**0.5
    assert np.mean(gaps <= 2 * plain) < 0.92 and np.mean(gaps <= 2 * estimates.pip_mcse) > 0.94


@pytest.mark.parametrize("sampler", ["exact", "parni", "wtgs"])
def test_coverage_is_joint_and_twins_share_a_set(sampler):
    X, y, covariates = problems.awkward(signal=1.6)
    result = raybvs.fit(X, y, covariates=covariates, min_purity=0.4, **DRAWING[sampler])
    models, sets = oracle.linear(X, y, covariates).models, result.credible_sets.to_pandas()
    correlation = np.abs(np.corrcoef(oracle.standardised(X)[0].T))
    for _, rows in sets.groupby("set"):
        members = rows["index"].tolist()
        coverage = sum(mass for model, mass in models.items() if {*model} & {*members})
        assert rows["coverage"].iloc[0] == pytest.approx(coverage, abs=0.01) and coverage > 0.94
        assert rows["purity"].iloc[0] == pytest.approx(correlation[np.ix_(members, members)].min())
    twins = sets[sets["index"].isin([1, 8])]
    assert len(twins) == 2 and twins["set"].nunique() == 1 and twins["pip"].sum() > 1.05


@pytest.mark.parametrize("sampler", DRAWING)
def test_intervals_and_predictions_match_enumeration(sampler):
    X, y, covariates = problems.awkward(signal=1.6)
    result = raybvs.fit(X, y, covariates=covariates, **DRAWING[sampler])
    exact, (scaled, sd) = oracle.linear(X, y, covariates), oracle.standardised(X)
    likely = [row for row in result.effects.to_pylist() if row["pip"] > 0.4]
    assert len(likely) >= 3
    for row in likely:
        j, ends = row["index"], (row["lower_if_included"], row["upper_if_included"])
        reached = [oracle.effect_cdf(exact, j, end * sd[j], freedom=58) for end in ends]
        assert reached == pytest.approx([0.025, 0.975], abs=0.01)
    Z, signal = np.column_stack([np.ones(61), covariates]), scaled @ (exact.beta * sd)
    expected = signal + Z @ np.linalg.lstsq(Z, y - signal, rcond=None)[0]
    np.testing.assert_allclose(result.predict(X, covariates=covariates), expected, atol=0.01)


def test_sets_recover_planted_variants_and_noise_has_none(study):
    assert {150, 750, 1493} <= set(raybvs.fit(study).credible_sets["index"].to_pylist())
    noise = raybvs.fit(problems.wide()[0], np.random.default_rng(3).normal(size=150))
    assert len(noise.credible_sets) == 0 and noise.pip.max() < 0.3


def test_a_likely_variable_with_no_set_is_explained(tmp_path):
    X, y, covariates = problems.awkward(signal=1.6)
    result = raybvs.fit(X, y, covariates=covariates, coverage=0.999, out=tmp_path)
    assert result.pip.max() > 0.5
    assert "is in no set: with the variables correlated" in (tmp_path / "report.html").read_text()
    assert len(raybvs.resume(tmp_path, coverage=0.5).credible_sets) > len(result.credible_sets)


@capped_runs
def test_effects_and_covariates_match_least_squares_when_the_model_is_certain():
    rng = np.random.default_rng(0)
    X, Z = problems.genotypes(2000, 6), rng.normal(50, 10, (2000, 2))
    y = 7 + 3 * X[:, 2] + Z @ [0.2, -0.1] + 2 * rng.normal(size=2000)
    result = raybvs.fit(X, y, covariates=Z, g=100, max_size=1)
    D = np.column_stack([np.ones(2000), Z, X[:, 2]])
    estimate, (residual,), *_ = np.linalg.lstsq(D, y, rcond=None)
    error = np.sqrt(residual / 1996 * np.linalg.inv(D.T @ D).diagonal())
    covariates, (effect,) = result.covariate_effects.to_pandas(), result.effects.to_pylist()
    np.testing.assert_allclose(covariates["mean"], estimate[:3], rtol=1e-4)
    np.testing.assert_allclose(covariates["sd"], error[:3], rtol=0.05)
    interval = estimate[3] + 1.96 * error[3] * np.array([-1, 1])
    np.testing.assert_allclose([effect["lower"], effect["upper"]], interval, atol=0.15 * error[3])
    signal = 9 * X[:, 2].var()
    assert result.variance_explained["mean"] == pytest.approx(signal / (signal + 4), abs=0.03)
    assert result.median_model.tolist() == [2] and result.model_size.tolist() == pytest.approx(
        [0, 1]
    )
    np.testing.assert_allclose(result.predict(X, covariates=Z), D @ estimate, atol=1e-3)
    assert "presses on the size cap" in result.info["warnings"][0]


@short_runs
def test_saturation_is_warned_about():
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="nearly saturates"):
        raybvs.fit(rng.normal(size=(8, 60)), rng.normal(size=8), expected_size=20, iterations=500)


class TestPrediction:
    X, y = problems.wide(n=120, p=12)

    @pytest.fixture
    def result(self, tmp_path):
        return raybvs.fit(problems.write_plink(tmp_path / "train", self.X[:90], self.y[:90]))

    def expected(self, result, X):
        return self.y[:90].mean() + np.nan_to_num(X - np.nanmean(self.X[:90], axis=0)) @ result.beta

    def test_variants_are_matched_by_id_and_allele(self, result, tmp_path):
        new, order = self.X[90:].copy(), np.arange(12)[::-1]
        new[:, 6] = 2 - new[:, 6]
        prefix = problems.write_plink(
            tmp_path / "new", new[:, order], names=[f"rs{j}" for j in order]
        )
        bim = tmp_path / "new.bim"
        bim.write_text(re.sub(r"(rs6\t.*)A\tG", r"\1G\tA", bim.read_text()))
        bim.write_text(re.sub(r"(rs1\t.*)A\tG", r"\1T\tC", bim.read_text()))  # The other strand.
        np.testing.assert_allclose(result.predict(prefix), self.expected(result, self.X[90:]))

    def test_absent_variants_take_their_means_and_are_reported(self, result, tmp_path):
        prefix = problems.write_plink(tmp_path / "new", self.X[90:, :11])
        bim = tmp_path / "new.bim"
        bim.write_text(re.sub(r"(rs1\t.*)A\tG", r"\1A\tC", bim.read_text()))
        lacking = np.where(np.isin(np.arange(12), [1, 11]), np.nan, self.X[90:])
        with pytest.warns(UserWarning, match=r"2 of 12 variables are absent.*rs1 \(PIP"):
            np.testing.assert_allclose(result.predict(prefix), self.expected(result, lacking))

    def test_a_table_brings_its_own_categorical_covariates(self):
        site = np.resize(["north", "south", "east"], 120)
        frame = (
            pd.DataFrame(self.X).add_prefix("v").assign(site=site, y=self.y + 5 * (site == "south"))
        )
        result = raybvs.fit(frame, "y", covariates=["site"])
        predicted = result.predict(frame[frame.columns[::-1]])
        assert predicted[site == "south"].mean() == pytest.approx(
            frame["y"][site == "south"].mean()
        )
        with pytest.raises(raybvs.InputError, match="'west', which the run never saw"):
            result.predict(frame.assign(site=np.resize(["west", "east"], 120)))


def test_the_estimator_works_in_a_pipeline():
    X, y = problems.wide(n=300, p=30)
    X = pd.DataFrame(np.nan_to_num(X, nan=1)).add_prefix("v")
    selector = raybvs.BayesianSelector(size_prior="bernoulli", expected_size=1)
    pipeline = make_pipeline(clone(selector), LinearRegression()).fit(X, y)
    assert pipeline[0].get_feature_names_out().tolist() == ["v3", "v15", "v23"]
    alone = pickle.loads(pickle.dumps(make_pipeline(selector).fit(X, y)))
    assert alone.score(X, y) == pytest.approx(pipeline.score(X, y), abs=0.01)
    assert alone[0].get_support().sum() == 3


def test_the_report_is_self_contained(study, tmp_path):
    result = raybvs.fit(study, out=tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert not re.search(r"<script|src=|href=|url\(", page)
    for part in ("Converged.", "Chromosome", "Set 3", "Log posterior", "ω", "150 found", "--seed"):
        assert part in page
    assert "Converged." in repr(result)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@short_runs
def test_each_draw_counts_for_the_iterations_that_it_stands_for(family, tmp_path):
    X, y, _ = problems.awkward(signal=1.6)
    X, y = np.nan_to_num(X), y if family == "gaussian" else 1.0 * (y > np.median(y))
    run = {
        "sampler": "parni",
        "chains": 2,
        "iterations": 100_000,
        "coverage": 0.5,
        "min_purity": 0.0,
    }
    result = raybvs.fit(X, y, family=family, out=tmp_path, **run)
    trace = xarray.open_zarr(tmp_path / "trace.zarr", consolidated=False)
    stats, variable = trace["stats"], trace["variable"].to_numpy()
    strides = np.diff(stats.sel(statistic="iteration"), prepend=0)
    weights = strides / strides.sum()
    assert strides.max() > 3 * strides.min()

    sizes = stats.sel(statistic="size").to_numpy().astype(int)
    np.testing.assert_allclose(result.model_size, np.bincount(sizes.ravel(), weights.ravel()))
    first = result.credible_sets.to_pandas().query("set == 1")
    covered = np.isin(variable, first["index"]).any(axis=2)
    assert first["coverage"].iloc[0] == pytest.approx(weights[covered].sum())
    # Resampling repeats each draw as often as its weight says, to within one.
    exported = result.to_arviz().posterior["variance_explained"][0].to_numpy()
    drawn = stats.sel(statistic="variance_explained")[0].to_numpy()
    repeats, due = (drawn[:, None] == exported).sum(axis=1), weights[0] * weights.size
    assert np.abs(repeats - due)[sizes[0] > 0].max() <= 1 and due.max() > 1.2


def test_strides_are_known_when_only_some_chunks_are_read():
    iterations = np.r_[1:129, 5001:5385:3, 90_000:90_900:9].astype(float)
    stats = np.ones((1, len(iterations), 8))
    stats[0, :, 0] = iterations
    expected = np.repeat([1, 3, 9], [128, 128, 100])
    assert (Draws(None, None, None, stats).mass() == expected).all()


@short_runs
def test_arviz_summarises_a_run_whose_variables_share_a_name(tmp_path):
    X, y = problems.wide(p=30)
    data = problems.write_plink(tmp_path / "set", X, y, names=["."] * 29 + ["rs1"])
    exported = raybvs.fit(data, iterations=300).to_arviz([0, 3, 29])
    assert {"beta[.#0]", "beta[.#3]", "beta[rs1]"} <= set(arviz.summary(exported).index)


@short_runs
def test_draws_that_are_too_many_to_hold_are_not_cut_to_the_last_one():
    X, y, _ = problems.awkward()
    result = raybvs.fit(X, y, chains=130, warmup=2, iterations=257, options={"thin": 1})
    assert result.to_arviz().posterior.sizes["draw"] == 128


def test_a_weak_second_signal_does_not_head_the_set_of_a_strong_one():
    """Four near copies share a sure signal. A fifth variable in LD has its own, in doubt."""
    rng = np.random.default_rng(0)
    cause, other, noise = rng.normal(size=(3, 2000))
    copies = cause[:, None] + 0.002 * rng.normal(size=(2000, 4))
    X = np.column_stack([copies, 0.8 * cause + 0.6 * other, rng.normal(size=(2000, 5))])
    noise -= X @ np.linalg.lstsq(X, noise)[0]
    result = raybvs.fit(X, cause + 0.075 * other + noise)
    assert result.pip[:4].max() < result.pip[4] < 0.9
    assert sorted(result.credible_sets["index"].to_pylist()) == [0, 1, 2, 3]
