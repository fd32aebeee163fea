"""The command, as a user meets it."""

import json
import os
import pty
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from tests.harness import COMMAND, invoke, read, values_of


@pytest.mark.parametrize("flag", ["--version", "--help"])
def test_help_imports_nothing_heavy(flag):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "raybvs", flag],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "raybvs" in done.stdout and "numpy" not in done.stderr


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--pheno nowhere.txt", "nowhere.txt does not exist"),
        ("--trait weight", "has no column 'weight'"),
        ("--chains 0", "--chains must be a whole number at least 1"),
        ("--g -1", "--g must be a number"),
        ("--g nan", "--g must be a number"),
        ("--precision 2", "--precision must be a number above 0 and below 1"),
        ("--iterations 5 --precision 0.1", "not both"),
        ("--slab flat", "--slab must be 'independent' or 'mixture' or 'zellner'"),
        ("--sampler parny", "Did you mean 'parni'"),
        ("--sampler exact", "can enumerate 26 variables"),
        ("--sampler olap", "is for --family binomial or poisson"),
        ("--option omega=2", "'omega' of parni must be a number above 0 and below 1"),
        ("--option omgea=0.5", "Did you mean 'omega'"),
        ("--option omega", "KEY=VALUE"),
        ("--sampler wtgs --option tempering=on", "cannot be tempered"),
        ("--start rs1,nobody", "'nobody' is none of them"),
        ("--region 1", "--region must look like"),
        ("--family poisson", "needs counts"),
        ("--sigma-prior 1", "--sigma-prior must be 2 values"),
        ("--ray somewhere", "--ray must be local, auto or HOST:PORT"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_nothing(flags, message, study, tmp_path):
    result = invoke("run", study, "--out", tmp_path / "run", *flags.split())
    assert result.exit_code == 2 and message in result.stderr
    assert result.stderr.count("Error") == 1 and not (tmp_path / "run").exists()


@pytest.mark.parametrize("name", ["resume", "status", "summary", "report"])
def test_a_folder_that_is_no_run_is_refused(name, tmp_path):
    result = invoke(name, tmp_path)
    assert result.exit_code == 2 and "not a raybvs run" in result.stderr


def test_dry_run_prints_the_account_and_writes_nothing(study, tmp_path):
    result = invoke("run", study, "--out", tmp_path / "run", "--dry-run", "--chr", 1)
    assert (
        "750 used; dropped 750 outside --chr" in result.stdout and "Memory needed" in result.stdout
    )
    assert not (tmp_path / "run").exists()


def test_from_simulation_to_prediction(tmp_path):
    prefix, out = tmp_path / "sim", tmp_path / "run"
    flags = ["--n", 601, "--p", 2500, "--causal", 3, "--missing", 0.01]
    assert invoke("simulate", "--out", prefix, *flags).exit_code == 0
    assert invoke("simulate", "--out", prefix).exit_code == 2
    result = invoke("run", prefix, "--out", out)
    assert result.exit_code == 0 and "Converged." in result.stdout and "Sampling" in result.stderr
    truth = pd.read_csv(f"{prefix}.causal.tsv", sep="\t")
    summary, sets = (pd.read_csv(out / f"{n}.tsv", sep="\t") for n in ("summary", "credible_sets"))
    assert list(summary) == [
        *("variable", "chrom", "pos", "effect_allele", "other_allele"),
        *("pip", "pip_mcse", "beta", "beta_sd", "status", "frequency", "missing_rate"),
    ]
    assert list(sets) == ["set", "variable", "index", "pip", "coverage", "purity"]
    assert set(truth["index"]) <= set(sets["index"]) and summary["pip_mcse"].max() <= 0.01
    assert (np.sign(summary["beta"][truth["index"]]) == np.sign(truth["beta"].to_numpy())).all()
    record = json.loads((out / "run.json").read_text())
    assert (record["n"], record["state"], record["converged"]) == (601, "finished", True)

    assert "Credible sets" in invoke("summary", out).stdout
    assert "State: finished" in invoke("status", out).stdout
    (out / "report.html").unlink()
    assert invoke("report", out).exit_code == 0 and (out / "report.html").exists()
    assert invoke("predict", out, prefix, "--out", tmp_path / "p.tsv").exit_code == 0
    predicted = pd.read_csv(tmp_path / "p.tsv", sep="\t")["prediction"]
    trait = pd.read_csv(f"{prefix}.pheno", sep="\t")["trait"]
    assert np.corrcoef(predicted, trait)[0, 1] ** 2 == pytest.approx(0.4, abs=0.08)


def test_simulated_designs_have_the_correlation_that_they_claim(tmp_path):
    def correlation(data, lag, **inputs):
        return np.corrcoef(values_of(read(data, **inputs)).T).diagonal(lag)

    invoke("simulate", "--out", tmp_path / "g", "--p", 900)
    near, far = (np.mean(correlation(tmp_path / "g", lag) ** 2) for lag in (2, 300))
    assert near > 0.1 and far < 0.003
    invoke("simulate", "--out", tmp_path / "y", "--design", "linear", "--p", 200, "--rho", 0.5)
    found = correlation(tmp_path / "y.npy", 2, pheno=tmp_path / "y.pheno")
    assert found.mean() == pytest.approx(0.25, abs=0.01)


def test_a_terminal_gets_a_progress_bar(study, tmp_path):
    ours, theirs = pty.openpty()
    arguments = [*COMMAND, "run", study, "--out", tmp_path, "--iterations", "20000"]
    process = subprocess.Popen(
        arguments, stderr=theirs, stdout=subprocess.DEVNULL, env=os.environ | {"TERM": "xterm"}
    )
    os.close(theirs)
    shown = b""
    with pytest.raises(OSError):
        while True:
            shown += os.read(ours, 4096) or os.read(-1, 1)
    os.close(ours)
    assert process.wait() == 0 and "━" in shown.decode()
