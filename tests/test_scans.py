"""Scans: each analysis is what a run of its own would be, whoever runs it and whatever fails."""

import os
import signal

import numpy as np
import pandas as pd
import psutil
import pytest

import raybvs
from raybvs.data.variants.regions import Region, merged, read_regions
from raybvs.jobs.scan import genotypes, pools, tasks
from raybvs.settings import Inputs
from tests import oracle, problems
from tests.harness import command, launch, saved_analyses, scan_tables, short_runs, wait_for

N, GENES = 120, 6


@pytest.fixture(scope="module")
def genes(tmp_path_factory):
    return problems.write_genes(tmp_path_factory.mktemp("genes"))


def scan_genes(genes, **options):
    data, _, pheno, _, covar = genes[3]
    return raybvs.scan(data, pheno=pheno, covar=covar, **{"workers": 1, "window": 40} | options)


def frame(table, analysis):
    rows = table.to_pandas()
    return rows[rows["analysis"] == analysis]


@pytest.mark.parametrize("options", [{}, {"sampler": "parni"}])
def test_each_gene_matches_enumeration_in_its_own_window_and_individuals(genes, options):
    (X, Y, age, _), model = genes, {"g": 0.5, "size_prior": "bernoulli", "expected_size": 1}
    found = scan_genes(genes, window=4, precision=0.005, **model, **options)
    assert found.analyses["n"].to_pylist() == [N, N, N - 15, N, N, N]
    for k, y in enumerate(Y):
        used, columns = ~np.isnan(y), np.arange(46, 55) + 100 * k
        exact = oracle.linear(X[used][:, columns], y[used], age[used, None], **model).pip
        rows = frame(found.pips, f"gene{k}")
        assert list(rows["variable"]) == [f"rs{j}" for j in columns[exact >= 1e-4]]
        assert (abs(rows["pip"] - exact[exact >= 1e-4]) < 4 * rows["pip_mcse"] + 1e-4).all()


def test_results_depend_on_neither_the_workers_nor_the_company(genes, tmp_path, monkeypatch):
    whole = scan_genes(genes, out=tmp_path / "one")
    scan_genes(genes, out=tmp_path / "two", workers=2)
    monkeypatch.setattr(genotypes, "_STRETCH_VALUES", 1)
    scan_genes(genes, out=tmp_path / "cut")
    assert scan_tables(tmp_path / "one") == scan_tables(tmp_path / "two")
    assert scan_tables(tmp_path / "one") == scan_tables(tmp_path / "cut")
    alone = scan_genes(genes, region="1:400-500")
    assert alone.analyses["analysis"].to_pylist() == ["gene4"]
    assert list(frame(alone.pips, "gene4")["pip"]) == list(frame(whole.pips, "gene4")["pip"])
    sets = whole.credible_sets.to_pandas()
    assert dict(zip(sets["analysis"], sets["variable"], strict=True)) == {
        f"gene{k}": f"rs{50 + 100 * k}" for k in (0, 2, 4)
    }


def test_a_stopped_scan_repeats_nothing_and_takes_no_other_settings(genes, tmp_path, monkeypatch):
    ran, run = [], pools.run_batch

    def counting(batch, *shared):
        ran.extend(task.spec.name for task in batch.tasks)
        return run(batch, *shared)

    monkeypatch.setattr(pools, "run_batch", counting)
    stopped = scan_genes(genes, out=tmp_path / "a", max_time=1e-9)
    assert 0 < len(stopped.analyses) < GENES
    with pytest.raises(raybvs.InputError, match="has not finished"):
        _ = stopped.pips
    with pytest.raises(raybvs.InputError, match="holds another scan: --seed was 0"):
        scan_genes(genes, out=tmp_path / "a", seed=1)
    with pytest.raises(raybvs.InputError, match=r"differ in the .*analyses"):
        scan_genes(genes, out=tmp_path / "a", window=41)
    with pytest.raises(raybvs.InputError, match="holds a scan"):
        raybvs.open_run(tmp_path / "a")
    scan_genes(genes, out=tmp_path / "a")
    assert sorted(ran) == [f"gene{k}" for k in range(GENES)]
    scan_genes(genes, out=tmp_path / "b")
    assert scan_tables(tmp_path / "a") == scan_tables(tmp_path / "b")


def test_an_analysis_that_goes_wrong_stops_no_other(save, monkeypatch):
    X, y = problems.wide(p=300)
    traits = pd.DataFrame({"<b>good": y, "flat": 1.0, "cursed": y[::-1], "absent": np.nan})
    build = tasks.build

    def cursed(spec, *rest):
        return 1 / 0 if spec.trait == "cursed" else build(spec, *rest)

    monkeypatch.setattr(tasks, "build", cursed)
    folder = save("").parent
    data, regions = problems.write_plink(folder / "d", X), save("1:1-999999999 all\n9:1-2 none\n")
    with pytest.warns(UserWarning, match="Not run"):
        found = raybvs.scan(data, traits, regions=regions, workers=1, out=folder / "out")
    status = dict(
        zip(*found.analyses.select(["analysis", "status"]).to_pydict().values(), strict=True)
    )
    assert status["<b>good@all"] == "ok" and "no variables" in status["<b>good@none"]
    assert "ZeroDivisionError" in status["cursed@all"] and len(status) == 8
    assert "flat" in status["flat@all"] and "absent" in status["absent@all"]
    for where in ({}, {"regions": regions}):
        with pytest.raises(raybvs.InputError, match="--window goes with"):
            raybvs.scan(data, traits, window=5, **where)
    page = (folder / "out/report.html").read_text()
    assert "&lt;b&gt;good" in page and "<b>good" not in page and "<svg" in page


def test_an_analysis_that_uses_up_its_budget_says_so(genes, monkeypatch):
    monkeypatch.setattr("raybvs.jobs.scan.sampling._LEAST_BUDGET", 1.0)
    monkeypatch.setattr("raybvs.jobs.scan.sampling._BUDGET_PER_VALUE", 0.0)
    with pytest.warns(UserWarning, match="raybvs rerun DIR gene0"):
        rows = scan_genes(genes, traits="gene0").analyses.to_pylist()
    assert [(row["converged"], "budget" in row["status"]) for row in rows] == [(False, True)]


def test_traits_share_a_background():
    X, y = problems.families(effects=(1.2, -1.0))[:2]
    traits = pd.DataFrame({"whole": y, "part": np.where(np.arange(len(y)) < 12, np.nan, y)})
    found = raybvs.scan(X, traits, background=True, workers=1)
    for name in traits:
        rows, single = frame(found.pips, name), raybvs.fit(X, traits[name].values, background=True)
        places = pd.Index(single.summary["variable"].to_pylist()).get_indexer(rows["variable"])
        error = np.hypot(rows["pip_mcse"], single.pip_mcse[places])
        assert (abs(rows["pip"] - single.pip[places]) < 5 * error + 0.003).all()


def test_a_gwas_is_cut_into_regions_round_its_associations(tmp_path):
    X, z = problems.region(p=240, effects={40: 12, 200: -10})[:2]
    stats = {"SNP": [f"rs{j}" for j in range(240)], "A1": ["A"] * 240, "A2": ["G"] * 240, "Z": z}
    (tmp_path / "panel.vcf").write_text(problems.vcf_of(X, [f"id{i}" for i in range(len(X))]))
    options = {"sumstats": pd.DataFrame(stats), "regions": "auto", "n": 50_000, "workers": 1}
    found = raybvs.scan(tmp_path / "panel.vcf", window=30, **options)
    assert found.analyses["sets"].to_pylist() == [1, 1]
    assert {"rs40", "rs200"} <= set(found.credible_sets["variable"].to_pylist())
    assert raybvs.scan(tmp_path / "panel.vcf", window=90, **options).analyses["p"].to_pylist() == [
        240
    ]


def test_regions(save):
    listed = read_regions(str(save("chrom from to\n1 10 20 a\nchr2:1,000-2,000\n")), Inputs())
    assert listed == [Region("1", 10, 20, "a"), Region("chr2", 1000, 2000)]
    assert read_regions(str(save("1\t10\t20\n", "r.bed")), Inputs()) == [Region("1", 11, 20)]
    assert read_regions(str(save("1\t10.0\t2,000\n")), Inputs()) == [Region("1", 10, 2000)]
    overlapping = [Region("2", 5, 9), Region("1", 1, 6), Region("2", 1, 5), Region("2", 10, 12)]
    assert list(map(str, merged(overlapping))) == ["2:1-9", "2:10-12", "1:1-6"]
    for text in ("1 10 20\n1 ten 20\n", "1 ten 20\n1 10 20\n", "1:1-2x\n1:5-9\n", "1:9-5\n"):
        with pytest.raises(raybvs.InputError, match="is not a region"):
            read_regions(str(save(text)), Inputs())


@pytest.mark.slow
def test_the_commands(genes, tmp_path):
    out = tmp_path / "scan"
    begun = command(
        "scan", *genes[3], "--out", out, "--window", 40, "--max-time", 1e-9, "--workers", 1
    )
    assert "Not finished" in begun.stdout, begun.stderr
    assert "State: interrupted" in command("status", out).stdout
    assert "6 converged" in command("resume", out).stdout
    assert "rs250" in command("summary", out).stdout
    (out / "report.html").unlink()
    assert command("report", out).returncode == 0 and (out / "report.html").exists()
    assert command("rerun", out, "gene2", "--out", tmp_path / "run").returncode == 0
    run = raybvs.open_run(tmp_path / "run")
    assert (run.info["n"], run.info["p"]) == (N - 15, 81)
    assert run.credible_sets["variable"].to_pylist() == ["rs250"]
    assert "gene2" in command("rerun", out, "gene22", "--out", tmp_path / "x").stderr


@pytest.mark.slow
def test_a_worker_is_killed_and_then_the_command(tmp_path):
    flags = [
        "scan",
        *problems.write_genes(tmp_path, 100)[3],
        "--window",
        40,
        "--checkpoint-interval",
        0,
    ]
    process = launch(*flags, "--out", tmp_path / "hurt", "--workers", 2)
    wait_for(lambda: saved_analyses(tmp_path / "hurt"), process)
    workers = [p for p in psutil.Process(process.pid).children() if "popen" in str(p.cmdline())]
    os.kill(workers[0].pid, signal.SIGKILL)
    before = saved_analyses(tmp_path / "hurt")
    wait_for(lambda: saved_analyses(tmp_path / "hurt") > before + 8, process)
    workers = psutil.Process(process.pid).children()
    process.kill()
    wait_for(lambda: not any(p.is_running() and p.status() != "zombie" for p in workers))
    process.communicate()
    assert "Continuing after" in command("resume", tmp_path / "hurt").stderr
    assert command(*flags, "--out", tmp_path / "calm").returncode == 0
    assert scan_tables(tmp_path / "hurt") == scan_tables(tmp_path / "calm")


@short_runs
@pytest.mark.parametrize("iterations", [1152, 1155, 1170])
def test_a_last_round_with_no_draw_loses_no_set(iterations):
    X = problems.genotypes(120, 30)
    y = X[:, 7] + np.random.default_rng(0).normal(size=120)
    found = raybvs.scan(X, y, iterations=iterations, options={"thin": 9})
    assert found.credible_sets["variable"].to_pylist() == ["x7"]
