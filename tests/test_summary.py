"""The posterior from summary statistics: exact in sample, and the panel score otherwise."""

import numpy as np
import pytest

import raybvs
from raybvs import InputError
from raybvs.data.study import Objects
from raybvs.data.sumstats import mismatch
from raybvs.data.sumstats.load import load_summary
from raybvs.models.linear import summary
from raybvs.settings import Inputs
from raybvs.system.store.folder import open_folder
from tests import oracle, problems
from tests.harness import command, differences, short_runs
from tests.problems import region, table
from tests.test_formats import needs_tools, shell
from tests.test_samplers import COLLAPSED, TOLERANCE, WEIGHTS

N, B, W = 5000, 120, 30.0
PANEL = problems.genotypes(B, 9, seed=4)
PANEL[:, 8] = PANEL[:, 1]
R = np.corrcoef(PANEL.T)
Z = R @ [0, 3.0, 0, -4.2, 0, 0, 3.1, 0, 0] + [0.3, 0, 0.9, 0, -0.5, 0.4, 0, 0.6, 0]
MODEL = {"n": N, "g": W / N, "prior_weights": WEIGHTS}
EXACT = oracle.panel(Z, R, B, W, prior_weights=WEIGHTS)


def members(result):
    rows = result.credible_sets.to_pylist()
    return [{r["index"] for r in rows if r["set"] == k} for k in sorted({r["set"] for r in rows})]


@pytest.mark.parametrize("data", [PANEL, R])
def test_the_panel_score_is_enumerated_exactly(data):
    result = raybvs.fit_summary(data, {"beta": 0.01 * Z, "se": [0.01] * 9}, panel_size=B, **MODEL)
    np.testing.assert_allclose(result.pip, EXACT.pip, atol=1e-9)
    np.testing.assert_allclose(result.beta, 0.01 * EXACT.beta, atol=1e-9)
    assert "generalised posterior" in repr(result)
    # A score with no discount would be told from this one.
    plain = oracle.panel(
        Z, (R - np.eye(9)) * (1 - 20 / B) + np.eye(9), 1e9, W, prior_weights=WEIGHTS
    )
    assert np.abs(plain.pip - EXACT.pip).max() > 3 * TOLERANCE


@pytest.mark.parametrize(
    "spec", [COLLAPSED[0], *(pytest.param(spec, marks=pytest.mark.slow) for spec in COLLAPSED[1:])]
)
def test_every_collapsed_sampler_matches_it(spec):
    sampler, *pairs = spec.split()
    options = {"swaps": 0} | dict(pair.split("=") for pair in pairs)
    run = {"chains": 4, "warmup": 1000, "precision": TOLERANCE / 4, "workers": 1}
    result = raybvs.fit_summary(PANEL, Z, sampler=sampler, options=options, **MODEL, **run)
    np.testing.assert_allclose(result.pip, EXACT.pip, atol=TOLERANCE)


@pytest.mark.parametrize(
    "model", [{}, {"slab": "zellner", "prior_weights": WEIGHTS}, {"g": "auto", "slab": "zellner"}]
)
def test_in_sample_is_the_individual_level_posterior(model):
    X, y, covariates = problems.awkward()
    exact, stats = oracle.linear(X, y, covariates, **model), oracle.marginal_tests(X, y, covariates)
    stats = dict(zip(("beta", "se"), stats, strict=True))
    result = raybvs.fit_summary(X, stats, in_sample=True, covariates=covariates, **model)
    tolerance = 1e-4 if "g" in model else 1e-8
    np.testing.assert_allclose(result.pip, exact.pip, atol=tolerance)
    np.testing.assert_allclose(result.beta, exact.beta, atol=tolerance)
    np.testing.assert_allclose(result.summary["beta_sd"], exact.beta_sd, atol=tolerance)


def test_in_sample_from_a_matrix_and_by_sampling():
    X, y, _ = problems.awkward()
    beta, se = oracle.marginal_tests(X, y)
    ld = np.corrcoef(oracle.standardised(X)[0].T)
    result = raybvs.fit_summary(
        ld, beta / se, n=61, in_sample=True, sampler="parni", precision=0.003
    )
    np.testing.assert_allclose(result.pip, oracle.linear(X, y).pip, atol=TOLERANCE)


@pytest.mark.parametrize(("n", "effect"), [(60, 5.0), (400, 1.0), (3000, 2.0)])
def test_true_in_sample_statistics_are_never_flagged(n, effect):
    rng = np.random.default_rng(n)
    X = problems.genotypes(n, 150, seed=n)
    X[:, 1::2] = np.where(rng.random((n, 75)) < 0.97, X[:, ::2], X[:, 1::2])
    y = X[:, [20, 21, 22, 90]] @ [1, -0.9, 1, 0.5] * effect + rng.normal(size=n)
    beta, se = oracle.marginal_tests(X, y)
    dataset = load_summary(Inputs(in_sample=True), Objects(X, sumstats=beta / se), 1)
    assert not dataset.account.variables.dropped and not dataset.account.warnings


@needs_tools
def test_plink2s_own_output_gives_the_individual_level_results(tmp_path, save):
    X, rng = problems.genotypes(300, 12, seed=1), np.random.default_rng(1)
    X[:, ::3] = 2 - X[:, ::3]
    age = rng.normal(size=300) + X[:, 2]
    y = X[:, [2, 7]] @ [0.3, -0.25] + age + rng.normal(size=300)
    y[:40] = np.nan
    bed = problems.write_plink(tmp_path / "set", X, y)
    covar = save(
        table([["FID", "IID", "age"], *([f"f{i}", f"i{i}", a] for i, a in enumerate(age))], " ")
    )
    shell(f"plink2 --bfile set --covar {covar} --glm --out gwas --memory 1000", tmp_path)
    stats = tmp_path / "gwas.PHENO1.glm.linear"
    result, whole = (
        raybvs.fit_summary(bed, stats, in_sample=True, covar=covar),
        raybvs.fit(bed, covar=covar),
    )
    signs = np.where(np.equal(result.summary["effect_allele"].to_pylist(), "A"), 1, -1)
    np.testing.assert_allclose(result.pip, whole.pip, atol=2e-5)
    np.testing.assert_allclose(result.beta * signs, whole.beta, atol=2e-5)
    assert set(signs) == {1, -1}
    np.testing.assert_allclose(np.std(result.predict(bed) - X @ whole.beta), 0, atol=1e-4)


def test_an_impossible_model_gets_no_reward():
    """Each of these two would explain 60% of the variance, and they are uncorrelated."""
    with pytest.warns(UserWarning, match="no credible set for 2"):
        result = raybvs.fit_summary(np.eye(3), [12.2, 12.2, 0], n=101, in_sample=True)
    assert result.pip[0] + result.pip[1] == pytest.approx(1)


def test_a_strong_signal_is_not_split_and_a_weak_one_is_found():
    for effect in (6, 100):
        result = raybvs.fit_summary(*region(1, effects={40: effect}), n=10**6, precision=0.03)
        assert [40 in found for found in members(result)] == [True]
        assert result.pip[30:50].sum() < 1.3


def test_a_flipped_allele_is_left_out_and_plotted(tmp_path):
    X, z = region()
    z[42] *= -1
    with pytest.warns(UserWarning, match="flagged, and kept"):
        kept = raybvs.fit_summary(X, z, n=N, keep_flagged=True, precision=0.05)
    assert kept.summary["status"][42].as_py() == "ok"
    result = raybvs.fit_summary(X, z, n=N, out=tmp_path, precision=0.03)
    statuses = result.summary["status"].to_pylist()
    assert [j for j, status in enumerate(statuses) if status != "ok"] == [42]
    assert result.summary["expected_z"][42].as_py() == pytest.approx(-z[42], abs=1.5)
    assert "x42: z contradicts its neighbours" in (tmp_path / "report.html").read_text()
    assert [40 in found for found in members(result)] == [True]


def test_a_panel_that_does_not_fit_is_discounted_and_said_to():
    X, z = region()
    noisy = z + np.random.default_rng(0).normal(0, 1.5, len(z))
    with pytest.warns(UserWarning, match="only the strongest signal can be trusted"):
        result = raybvs.fit_summary(X, noisy, n=N, precision=0.05)
    assert result.info["account"]["summary"]["effective_size"] <= 50 and len(members(result)) <= 1


def test_n_and_frequency_out_of_line_and_a_lost_signal():
    X, z = region()
    n, frequency = np.full(len(z), N), X.mean(axis=0) / 2
    n[[3, 40]], frequency[5] = N * 2, frequency[5] + 0.4
    with pytest.warns(UserWarning, match=r"left out.*n is out of line"):
        result = raybvs.fit_summary(X, {"z": z, "n": n, "eaf": frequency}, precision=0.05)
    dropped = {"n is out of line": 2, "frequency differs from the panel's": 1}
    assert result.info["account"]["variables"]["dropped"] == dropped


@short_runs
@pytest.mark.parametrize("kind", ["files", "genotypes", "matrix"])
def test_a_run_resumes_under_its_own_diagnosis_and_prior(kind, tmp_path, save, monkeypatch):
    X, z = region()
    z[42] *= -1
    data = {"genotypes": (X, z), "matrix": (np.corrcoef(X.T), z)}.get(kind) or (
        problems.write_plink(tmp_path / "set", X),
        save(table([["SNP", "Z"], *([f"rs{j}", z[j]] for j in range(119, -1, -1))])),
    )
    run = {"n": N, "panel_size": 400, "chains": 2}
    raybvs.fit_summary(*data, out=tmp_path / "whole", iterations=6000, **run)
    raybvs.fit_summary(*data, out=tmp_path / "parts", iterations=2000, **run)
    with monkeypatch.context() as later:
        later.setattr(summary, "_LEAD_SHARE", 5.0)
        later.setattr(mismatch, "_MOST_NOISE", 0.01)
        later.setattr(mismatch, "_OUTLYING", 0.5)
        raybvs.resume(tmp_path / "parts", iterations=6000)
    changed = differences(open_folder(tmp_path / "whole"), open_folder(tmp_path / "parts"))
    assert set(changed) <= {"summary.parquet", "summary.tsv"}
    whole, parts = (raybvs.open_run(tmp_path / name).summary for name in ("whole", "parts"))
    assert whole.drop_columns("expected_z") == parts.drop_columns("expected_z")
    with pytest.raises(InputError, match="holds another run"):
        raybvs.fit_summary(*data, out=tmp_path / "parts", **run | {"panel_size": 300})


@pytest.mark.slow
def test_the_commands(tmp_path, save):
    X, z = region()
    bed, out = problems.write_plink(tmp_path / "set", X), tmp_path / "run"
    stats = save(
        table([["SNP", "A1", "A2", "Z"], *([f"rs{j}", "G", "A", -z[j]] for j in range(120))])
    )
    assert "--n" in command("run", bed, "--sumstats", stats, "--out", out).stderr
    done = command("run", bed, "--sumstats", stats, "--n", N, "--out", out)
    assert "LDSC" in done.stderr and "120 variants are turned round" in done.stderr
    assert "rs40" in command("summary", out).stdout
    scores = [
        float(line.split()[2]) for line in command("predict", out, bed).stdout.splitlines()[1:]
    ]
    np.testing.assert_allclose(scores, (2 - X) @ raybvs.open_run(out).beta, atol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "binomial"}, "--family binomial needs individuals"),
        ({"background": True}, "A background needs individuals"),
        ({"sampler": "localization"}, "localization needs individuals"),
        ({"slab": "zellner"}, "needs --in-sample"),
        ({"in_sample": True, "panel_size": 50}, "not both"),
        ({"in_sample": True}, "the study has 5,000 individuals and X has 120"),
    ],
)
def test_what_cannot_go_with_summary_statistics(options, message):
    with pytest.raises(InputError, match=message):
        raybvs.fit_summary(PANEL, Z, n=N, **options)
    with pytest.raises(InputError, match="--n goes with --sumstats"):
        raybvs.fit(PANEL, PANEL[:, 0], n=N)
