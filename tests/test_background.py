"""A polygenic background, against dense generalised least squares with quadrature over h."""

import functools
import json
import re
import shutil
import subprocess

import numpy as np
import pytest
from scipy import special, stats

import raybvs
from raybvs.data.kinship import spectrum as kinship
from raybvs.data.study import Study
from raybvs.models.linear import rotation
from raybvs.models.scoring.background import share_grid
from raybvs.models.scoring.evidence import Evidence
from raybvs.system.store.folder import open_folder
from tests import oracle, problems
from tests.harness import capped_runs, differences, read, short_runs, spoil, values_of
from tests.test_samplers import COLLAPSED, TOLERANCE

GENOME, TRAIT = problems.families(effects=(0.9, 0, -0.7))
GENOME[1], GENOME[:, 5] = GENOME[0], GENOME[:, 2]  # Twins, and a repeated variant.
X, K = GENOME[:, :6].copy(), oracle.genomic_kinship(GENOME)
X[[3, 40], [1, 4]] = np.nan
COVARIATES = np.random.default_rng(0).normal(5, 2, (90, 2)) + GENOME[:, [7, 300]]
Y = TRAIT + COVARIATES @ [0.3, -0.2]
WEIGHTS = np.array([1, 4, 0.3, 1, 2, 0.5])
SCENARIOS = {
    "plain": {},
    "zellner, weighted": {"slab": "zellner", "size_prior": "bernoulli", "prior_weights": WEIGHTS},
    "hyperpriors": {"g": "auto", "sigma_prior": (4, 2), "max_size": 3},
    "fixed share": {"background_share": 0.7},
}
SHORT = {"chains": 2, "warmup": 100, "iterations": 400, "options": {"thin": 1, "working_set": 32}}


@functools.cache
def expected(name):
    return oracle.mixed(X, Y, K, COVARIATES, **SCENARIOS[name])


def fit(name, **run):
    return raybvs.fit(X, Y, covariates=COVARIATES, kinship=K, **SCENARIOS[name], **run)


def sample(spec, name):
    sampler, *pairs = spec.split()
    options = {"swaps": 0} | dict(pair.split("=") for pair in pairs)
    return fit(
        name,
        sampler=sampler,
        options=options,
        chains=4,
        warmup=1000,
        precision=TOLERANCE / 4,
        workers=1,
    )


def assert_matches(result, mixed):
    exact, scale = mixed.exact, mixed.exact.beta_sd.max()
    np.testing.assert_allclose(result.pip, exact.pip, atol=TOLERANCE)
    np.testing.assert_allclose(result.beta, exact.beta, atol=0.04 * scale)
    np.testing.assert_allclose(result.summary["beta_sd"], exact.beta_sd, atol=0.06 * scale)
    share = result.background_share
    assert (share["mean"], share["sd"]) == pytest.approx((mixed.share, mixed.share_sd), abs=0.02)


@capped_runs
@pytest.mark.parametrize("name", SCENARIOS)
def test_enumeration_matches_quadrature(name):
    result, mixed = fit(name, sampler="exact", iterations=2000), expected(name)
    np.testing.assert_allclose(result.pip, mixed.exact.pip, atol=2e-4)
    assert_matches(result, mixed)
    covariates = result.covariate_effects.to_pandas()
    np.testing.assert_allclose(
        covariates["mean"] / mixed.fixed_sd, mixed.fixed / mixed.fixed_sd, atol=0.02
    )
    np.testing.assert_allclose(covariates["sd"], mixed.fixed_sd, rtol=0.03)


ONE_OF_EACH = list({spec.split()[0]: spec for spec in reversed(COLLAPSED)}.values())


@capped_runs
@pytest.mark.parametrize(
    ("spec", "name"),
    [
        *(pytest.param(spec, "zellner, weighted", marks=pytest.mark.slow) for spec in ONE_OF_EACH),
        *(("parni swaps=2", name) for name in SCENARIOS),
        ("parni swaps=1 tempering=on rungs=3", "hyperpriors"),
        ("parni working_set=3 thin=5", "plain"),
    ],
)
def test_samplers_match_quadrature(spec, name):
    assert_matches(sample(spec, name), expected(name))


def test_leaving_out_the_determinant_would_be_caught(monkeypatch):
    spoil(monkeypatch, Evidence, "level_weights", 0.9)
    with pytest.raises(AssertionError):
        assert_matches(sample("parni", "plain"), expected("plain"))


@short_runs
@pytest.mark.parametrize("sampler", ["parni", pytest.param("wtgs", marks=pytest.mark.slow)])
def test_columns_that_are_rotated_only_when_needed(sampler, monkeypatch):
    monkeypatch.setattr(kinship, "STORED_BYTES", 800)  # Two columns.
    run = {"chains": 2, "warmup": 200, "iterations": 40_000 if sampler == "parni" else 6000}
    result = fit("plain", sampler=sampler, options={"working_set": 3, "thin": 3}, workers=1, **run)
    np.testing.assert_allclose(
        result.pip, expected("plain").exact.pip, atol=0.02 if sampler == "parni" else 0.05
    )


def test_a_region_is_mapped_against_the_whole_genome_and_predicts_with_it(tmp_path):
    genome = GENOME.copy()
    genome[:, :6], genome[:, 50] = X, 1.0
    sound = np.delete(genome, 50, axis=1)
    study = problems.write_plink(tmp_path / "study", genome[:72], Y[:72])
    run = {
        "background": True,
        "region": "1:1-600",
        "covariates": COVARIATES[:72],
        "iterations": 3000,
    }
    raybvs.fit(study, out=tmp_path / "run", **run)
    result = raybvs.resume(tmp_path / "run", iterations=3100)
    mixed = oracle.mixed(X[:72], Y[:72], oracle.genomic_kinship(sound[:72]), COVARIATES[:72])
    np.testing.assert_allclose(result.pip[:6], mixed.exact.pip, atol=2e-4)

    means, scaled = np.nanmean(sound[:72], axis=0), oracle.standardised(sound[:72])
    new = np.where(np.isnan(sound), means, sound)[72:]
    background = (new - means) / scaled[1] @ scaled[0].T @ mixed.alpha / sound.shape[1]
    wanted = (
        mixed.fixed[0]
        + COVARIATES[72:] @ mixed.fixed[1:]
        + new[:, :6] @ mixed.exact.beta
        + background
    )
    others = problems.write_plink(tmp_path / "new", genome[72:])
    for predictor in (result, raybvs.open_run(tmp_path / "run")):
        np.testing.assert_allclose(
            predictor.predict(others, covariates=COVARIATES[72:]), wanted, atol=0.02
        )
    assert background.std() > 0.1


def test_a_given_kinship_says_what_predictions_leave_out():
    with pytest.warns(UserWarning, match="leave out the polygenic background"):
        fit("plain").predict(X, covariates=COVARIATES)


@short_runs
@pytest.mark.parametrize("stored_bytes", [10**9, 20_000])
def test_bits_are_fixed_and_nothing_is_computed_twice(stored_bytes, tmp_path, monkeypatch):
    monkeypatch.setattr(kinship, "STORED_BYTES", stored_bytes)
    run = {"background": True, **SHORT}
    raybvs.fit(GENOME, Y, out=tmp_path / "whole", workers=1, **run)
    for name in ("kept", "damaged"):
        raybvs.fit(GENOME, Y, out=tmp_path / name, workers=2, **run | {"iterations": 150})
    np.testing.assert_allclose(np.load(tmp_path / "kept/background/kinship.npy"), K, atol=1e-5)
    (tmp_path / "damaged/background/rotation").write_bytes(b"?")
    raybvs.resume(tmp_path / "damaged", iterations=400)
    monkeypatch.delattr(kinship, "genomic_kinship")
    monkeypatch.delattr(kinship, "decompose")
    raybvs.resume(tmp_path / "kept", iterations=400)
    for name in ("kept", "damaged"):
        assert not differences(open_folder(tmp_path / "whole"), open_folder(tmp_path / name))


def test_another_kinship_is_another_run(tmp_path):
    fit("plain", out=tmp_path)
    assert raybvs.resume(tmp_path).converged
    with pytest.raises(raybvs.InputError, match="differ in the kinship"):
        raybvs.fit(X, Y, covariates=COVARIATES, kinship=K + np.eye(90), out=tmp_path)


def test_clones_make_a_singular_kinship():
    clones = np.kron(np.eye(30), np.ones((3, 3)))
    result = raybvs.fit(X, Y, kinship=clones)
    np.testing.assert_allclose(result.pip, oracle.mixed(X, Y, clones).exact.pip, atol=2e-4)


def test_the_estimator_takes_a_background():
    selector = raybvs.BayesianSelector(kinship=K, background_share=0.7).fit(X, Y)
    np.testing.assert_allclose(selector.pip_, oracle.mixed(X, Y, K, None, 0.7).exact.pip, atol=2e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "binomial"}, "analyse the 0/1 trait as Gaussian"),
        ({"sampler": "localization"}, "cannot have a background"),
        ({"background_share": 1}, "--background-share must be a number"),
    ],
)
def test_what_cannot_have_a_background_is_refused(options, message):
    with pytest.raises(raybvs.InputError, match=message):
        raybvs.fit(X, 1.0 * (Y > 1), background=True, **options)


def test_too_many_individuals_are_refused_before_the_genotypes_are_read(monkeypatch):
    monkeypatch.delattr(Study, "read")
    with pytest.raises(raybvs.InputError, match=r"up to 25,000 individuals.*--keep"):
        raybvs.fit(np.zeros((25_001, 1)), np.arange(25_001.0), background=True)


@pytest.mark.parametrize("family", ["gaussian", pytest.param("binomial", marks=pytest.mark.slow)])
def test_a_run_with_no_background_warns_of_one(family, tmp_path):
    X, y = problems.families(n=600, p=2000, share=0.8)
    y = y if family == "gaussian" else 1.0 * (y > np.median(y))
    run = {
        "size_prior": "bernoulli",
        "expected_size": 2,
        "chains": 2,
        "warmup": 200,
        "iterations": 200,
    }
    with pytest.warns(UserWarning) as caught:
        raybvs.fit(X, y, family=family, sampler="parni", out=tmp_path, **run)
    assert any(
        "sets may be false. Start a new run with --background" in str(w.message) for w in caught
    )
    assert "--background" in (tmp_path / "report.html").read_text()


@short_runs
@pytest.mark.slow
def test_sparse_traits_raise_no_alarm():
    run = {"sampler": "parni", "chains": 2, "warmup": 200, "iterations": 200}
    scores = [
        raybvs.fit(*problems.wide(p=600, seed=seed), **run).info["diagnostics"]["background_z"]
        for seed in range(20)
    ]
    assert abs(np.mean(scores)) < 0.7 and 0.5 < np.std(scores) < 1.5


@pytest.mark.parametrize("model", [{}, {"background": True, "background_share": 0.4}])
def test_locus_plots_have_marginal_p_values_and_ld(model, tmp_path):
    X, y = problems.wide(p=60)
    raybvs.fit(X, y, out=tmp_path, **model)
    stored = json.loads((tmp_path / "posterior.json").read_text())
    locus, lead = stored["loci"][0], stored["credible_sets"][0]["members"][0]
    scaled, ratio = oracle.standardised(X)[0], 0.4 / 0.6 * bool(model)
    whiten = np.linalg.inv(np.linalg.cholesky(np.eye(150) + ratio * oracle.genomic_kinship(X)))
    for row, log_p, r2 in zip(*locus.values(), strict=True):
        D = whiten @ np.column_stack([np.ones(150), scaled[:, row]])
        estimate, (residual,), *_ = np.linalg.lstsq(D, whiten @ y, rcond=None)
        t = estimate[1] / np.sqrt(residual / 148 * np.linalg.inv(D.T @ D)[1, 1])
        assert log_p == pytest.approx(-np.log10(2 * stats.t.sf(abs(t), 148)), abs=0.03, rel=0.01)
        assert r2 == pytest.approx(
            np.corrcoef(scaled[:, row], scaled[:, lead])[0, 1] ** 2, abs=0.006
        )
    assert 'class="dots ld4"' in (tmp_path / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("gemma"), reason="needs GEMMA")
def test_the_share_is_gemmas_reml_estimate_when_nothing_is_selected(mice, tmp_path):
    for arguments in ("-gk 1 -o k", "-k output/k.cXX.txt -lmm 1 -snps one.txt -o null"):
        (tmp_path / "one.txt").write_text("rs3683945\n")
        subprocess.run(
            ["gemma", "-bfile", mice, *arguments.split()],
            cwd=tmp_path,
            check=True,
            capture_output=True,
        )
    log = (tmp_path / "output/null.log.txt").read_text()
    estimate, error = (
        float(re.search(rf"{name} in the null model = (\S+)", log)[1])
        for name in ("pve estimate", r"se\(pve\)")
    )
    nothing = {"extract": tmp_path / "one.txt", "size_prior": "bernoulli", "expected_size": 1e-12}
    share = raybvs.fit(mice, kinship=tmp_path / "output/k.cXX.txt", **nothing).background_share
    assert share["mean"] == pytest.approx(estimate, abs=0.005)
    assert share["sd"] == pytest.approx(error, rel=0.1)


@pytest.mark.parametrize("largest", [100.0, 25_000.0])
@pytest.mark.parametrize("likeliest", [0, 190, 255])
def test_eight_terms_give_positive_weights_at_every_level(largest, likeliest):
    shares = share_grid(256)[0]
    eigenvalues = np.r_[np.zeros(20), np.geomspace(1e-3, largest, 300)]
    weights = 1 / (1 + np.outer(shares / (1 - shares), eigenvalues))
    emphasis = np.maximum(np.exp(-(((np.arange(256) - likeliest) / 20) ** 2)), 0.1)
    mixing, basis = rotation._fit_terms(weights, emphasis)
    error = np.abs(mixing @ basis[:320].T / weights - 1)
    assert error.max() < 0.5 and error[likeliest].mean() < 0.01


@pytest.mark.slow
def test_the_grid_and_the_terms_move_no_pip_of_the_mice(mice):
    """The reference has exact weights, on a grid that is four times as fine."""
    dataset = read((mice,))
    S, y = oracle.standardised(values_of(dataset))[0], dataset.design.trait.values
    values, vectors = np.linalg.eigh(S @ S.T / S.shape[1] - 1 / len(S))  # The mean comes first.
    likely = np.argsort(-np.abs(y @ S))[:400:50]
    X, trait = vectors.T[1:] @ S[:, likely], vectors.T[1:] @ y
    models, masses = list(oracle.all_models(8, None)), []
    for h in (np.arange(1024) + 0.5) / 1024:
        w = 1 / (1 + h / (1 - h) * np.maximum(values[1:], 0))
        gram, cross, total = X.T * w @ X + np.eye(8), X.T * w @ trait, w @ trait**2
        for model in map(list, models):
            block = gram[np.ix_(model, model)]
            left = total - cross[model] @ np.linalg.solve(block, cross[model])
            masses.append(np.log(w).sum() - np.linalg.slogdet(block)[1] - len(w) * np.log(left))
    mass = special.softmax(np.reshape(masses, (1024, -1)) / 2).sum(axis=0)
    pip = [sum(m for model, m in zip(models, mass, strict=True) if j in model) for j in range(8)]
    prior = {"g": 1, "size_prior": "bernoulli", "expected_size": 4}
    result = raybvs.fit(S[:, likely], y, kinship=S @ S.T, **prior)
    assert np.ptp(pip) > 0.5 and np.abs(result.pip - pip).max() < 0.002
