"""Every signal of a GWAS is accounted for: its blocks, its partly measured variants, its panel."""

import numpy as np
import pandas as pd
import pytest

import raybvs
from raybvs.data.sumstats import blocks
from tests import problems
from tests.harness import invoke
from tests.test_summary_checks import GWAS, N, X, Z
from tests.test_summary_files import load

R = np.corrcoef(X.T)
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def bed(tmp_path):
    """The ten blocks of LD lie 400 kb apart on one chromosome."""
    prefix = problems.write_plink(tmp_path / "set", X)
    sites = (f"1\trs{j}\t0\t{j // 6 * 400_000 + j + 1}\tA\tG\n" for j in range(len(Z)))
    (tmp_path / "set.bim").write_text("".join(sites))
    return prefix


def gwas(z=Z, **columns):
    return pd.DataFrame({"rsid": GWAS.rsid, "ea": "A", "oa": "G", "z": z, "n": N} | columns)


def statuses(result):
    return dict(zip(*result.signals.select(["lead", "status"]).to_pydict().values(), strict=True))


def test_a_run_writes_its_signals(bed, tmp_path):
    result = raybvs.fit_summary(bed, gwas(), out=tmp_path / "run", workers=1)
    written = pd.read_csv(tmp_path / "run" / "signals.tsv", sep="\t").set_index("lead")
    assert statuses(result) == written.status.to_dict() == {"rs20": "resolved", "rs44": "resolved"}
    assert written.log10_p["rs20"] == pytest.approx(-np.log10(GWAS.p[20]), abs=0.01)
    assert written.loc["rs20", ["chrom", "start", "end"]].tolist() == [1, 1_200_021, 1_200_021]
    assert raybvs.open_run(tmp_path / "run").signals == result.signals
    assert "Signals: 2 (2 resolved)." in invoke("summary", tmp_path / "run").stdout
    assert "<h2>Signals</h2>" in (tmp_path / "run" / "report.html").read_text()


def test_a_sure_signal_with_no_pure_set_is_unresolved(bed):
    z = 7 * (R[18] + R[20]) / (1 + R[18, 20])
    result = raybvs.fit_summary(bed, gwas(z), min_purity=0.99, workers=1)
    [signal] = result.signals.to_pylist()
    assert not len(result.credible_sets) and signal["status"] == "unresolved"
    assert signal["probability"] > 0.95 and 1_200_019 <= signal["start"] < signal["end"] < 1_300_000


def test_signals_that_were_left_out_or_hidden(bed):
    frame = gwas(90 * R[20] - 7 * R[44], chr=1, pos=np.arange(60) // 6 * 400_000 + np.arange(1, 61))
    frame.loc[20, "oa"] = "C"
    frame.loc[60] = "far", "A", "G", 9.0, N, 1, 9_000_000
    signals = raybvs.fit_summary(bed, frame, workers=1).signals.to_pandas()
    assert signals.status[0] == "doubtful" and signals.note[0].startswith("rs20 (|z| = 90")
    notes = signals.query("status == 'unexplained'").set_index("lead").note
    assert "not in the panel" in notes["far"]
    assert (signals.start // 400_000 == 7).sum() == 1  # The weak signal has a row of some kind.


def test_unlinked_signals_are_scanned_apart_and_a_run_says_so(bed, tmp_path):
    frame = gwas(90 * R[20] + 9 * R[44] + 12 * R[2])
    assert "Use raybvs scan" in " ".join(raybvs.fit_summary(bed, frame).info["warnings"])
    frame = gwas(np.where(np.abs(R[[2, 20, 44]]) > 0.5, R[[2, 20, 44]], 0).T @ [9, 90, 9])
    scan = raybvs.scan(bed, sumstats=frame, regions="auto", out=tmp_path / "scan", workers=1)
    assert len(scan.analyses) == 3 and scan.pips["variable"].to_pandas().is_unique
    assert statuses(scan) == dict.fromkeys(["rs2", "rs20", "rs44"], "resolved")
    assert pd.read_csv(tmp_path / "scan" / "signals.tsv", sep="\t").analysis.nunique() == 3


def test_a_region_that_cannot_be_analysed_still_has_its_signal(bed):
    frame = gwas(chr=1, pos=np.arange(60) // 6 * 400_000 + np.arange(1, 61))
    frame.loc[60] = "far", "A", "G", 9.0, N, 1, 90_000_000
    assert (
        statuses(raybvs.scan(bed, sumstats=frame, regions="auto", workers=1))["far"]
        == "unexplained"
    )


def test_no_cut_divides_a_signal_however_long_its_ld():
    pos, squares = np.arange(5) * 400_000, np.array([100.0, 7, 60, 7, 100])
    r = np.eye(5)
    r[0, 2] = r[2, 0] = 0.8
    assert blocks.cuts(pos, squares, lambda i, others: r[i, others], 500) == [1_000_000, 1_400_000]


def test_a_cause_that_half_of_the_study_measured_keeps_its_set(bed, tmp_path):
    shares = np.where(np.isin(np.arange(60), [3, 20, 21]), 0.5, 1)
    frame = gwas((16 * R[20] - 12 * R[44]) * np.sqrt(shares), n=N * shares)
    result = raybvs.fit_summary(bed, frame, out=tmp_path / "run", workers=1)
    assert statuses(result) == {"rs20": "resolved", "rs44": "resolved"}
    assert result.info["account"]["summary"]["completed"] == 3
    assert raybvs.resume(tmp_path / "run", precision=0.005).pip[20] == pytest.approx(
        result.pip[20], abs=0.05
    )


def test_completion_matches_its_formula(bed, save):
    shares = np.where(np.arange(60) == 20, 0.4, 1)
    design = load(bed, save(gwas(n=N * shares).to_csv(index=False))).design
    noise, weights = np.diag(1 / shares - 1), np.eye(60)
    near = np.argsort(-np.abs(R[20]))[:40]
    weights[20] = 0
    weights[20, near] = np.linalg.solve(
        (R + noise + 0.01 * np.eye(60))[np.ix_(near, near)], R[20, near]
    )
    np.testing.assert_allclose(design.completed_z, weights @ (Z / np.sqrt(shares)), atol=1e-3)
    covariance = design.source.values * np.sqrt(np.outer(design.information, design.information))
    np.testing.assert_allclose(covariance, weights @ (R + noise) @ weights.T, atol=1e-4)


def test_an_untyped_cause_is_imputed(bed, save, tmp_path):
    path = save(gwas(16 * R[20] - 12 * R[44]).drop(index=[5, 20]).to_csv(index=False))
    result = raybvs.fit_summary(bed, path, impute=True, out=tmp_path / "run", workers=1)
    added = result.summary.slice(58).to_pydict()
    assert added["variable"] == ["rs5", "rs20"] and added["status"] == ["imputed"] * 2
    assert "rs20" in result.credible_sets["variable"].to_pylist() and added["beta"][1] > 0
    assert (
        raybvs.resume(tmp_path / "run", precision=0.005).summary["status"]
        == result.summary["status"]
    )
    scan = raybvs.scan(bed, sumstats=path, regions="auto", impute=True, workers=1)
    assert "rs20" in scan.credible_sets["variable"].to_pylist()
    with pytest.raises(raybvs.InputError, match="--impute"):
        raybvs.fit_summary(bed, path, impute=True, in_sample=True, n=400)


@pytest.mark.parametrize(("drift", "is_warned"), [(0.0, False), (0.03, True)])
def test_a_panel_of_another_ancestry_is_noticed(drift, is_warned, bed, save):
    f = GWAS.eaf.to_numpy()
    spread = np.sqrt(f * (1 - f) * (2 * drift + 1 / 800))
    frame = gwas(eaf=np.clip(f + spread * np.random.default_rng(0).normal(size=60), 0.01, 0.99))
    warnings = load(bed, save(frame.to_csv(index=False))).account.warnings
    assert any("another ancestry" in warning for warning in warnings) == is_warned


def test_a_panel_that_misfits_in_many_blocks_is_blamed(tmp_path):
    """No frequencies are given, so only the z-scores of four regions together can tell."""
    panel, z = problems.region(p=240, effects=dict.fromkeys(range(20, 240, 60), 9))
    bed = problems.write_plink(tmp_path / "set", panel)
    sites = (f"{j // 60 + 1}\trs{j}\t0\t{j + 1}\tA\tG\n" for j in range(240))
    (tmp_path / "set.bim").write_text("".join(sites))
    for noise in (0, 1):
        noisy = z + noise * np.random.default_rng(0).normal(size=240)
        frame = {"rsid": [f"rs{j}" for j in range(240)], "z": noisy}
        out = tmp_path / f"scan{noise}"
        raybvs.scan(bed, sumstats=frame, n=N, regions="auto", out=out, workers=1)
        assert ("fits worse than its size" in invoke("summary", out).stdout) == bool(noise)
