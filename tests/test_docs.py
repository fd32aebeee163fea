"""The commands in the README and the tutorial are run, and the references are complete."""

import os
import re
import subprocess
import sys
from pathlib import Path

import msgspec
import pandas as pd
import pytest
import typer

from raybvs.cli.commands import app
from raybvs.inference.samplers import SAMPLERS, build_sampler
from tests.harness import ROOT
from tests.test_formats import needs_gemma, needs_tools


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.S)


def run_page(page, folder):
    """Blocks marked sh and python are run. Those marked console install software, and are not."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    shown = ""
    for language, program in (("sh", ["bash", "-euc"]), ("python", [sys.executable, "-c"])):
        script = "\n".join(blocks(page, language))
        assert script
        done = subprocess.run(
            [*program, script],
            cwd=folder,
            env=os.environ | {"PATH": path},
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        shown += done.stdout
    return shown


def test_the_readme(tmp_path):
    assert "Converged." in run_page("README.md", tmp_path)
    targets = re.findall(r"^make (\w+)", "".join(blocks("README.md", "console")), re.M)
    assert targets == ["demo", "test"]
    subprocess.run(["make", "--dry-run", *targets], cwd=ROOT, check=True, capture_output=True)


@pytest.mark.slow
@needs_gemma
def test_the_tutorial(tmp_path):
    assert "mCV22965443" in run_page("docs/tutorial.md", tmp_path)
    assert (tmp_path / "cd8/report.html").exists()


@pytest.mark.slow
@needs_tools
def test_the_tutorial_of_summary_statistics(tmp_path):
    assert "generalised posterior" in run_page("docs/summary-statistics.md", tmp_path)
    found, planted = (
        pd.read_csv(tmp_path / n, sep="\t")
        for n in ("locus/credible_sets.tsv", "cohort.causal.tsv")
    )
    assert set(planted["variable"]) <= set(found["variable"]) and found["set"].max() == 3


def test_every_flag_is_documented():
    page = (ROOT / "docs/command-line.md").read_text()
    commands = typer.main.get_command(app).commands.values()
    spellings = [[*p.opts, *p.secondary_opts] for command in commands for p in command.params]
    assert [
        s for s in spellings if s[0][0] == "-" and not any(f"`{flag}" in page for flag in s)
    ] == []


@pytest.mark.parametrize("name", SAMPLERS)
def test_every_sampler_option_is_documented(name):
    page = (ROOT / "docs/samplers.md").read_text()
    sampler = build_sampler(
        name, {}, "binomial" if name in ("olap", "pseudo-prior") else "gaussian"
    )
    assert [f.name for f in msgspec.structs.fields(sampler) if f"`{f.name}`" not in page] == []


@pytest.mark.slow
def test_the_page_on_biobanks(tmp_path):
    assert "Slab's weight_0.1" in run_page("docs/biobanks.md", tmp_path)


def test_the_source_files_that_the_docs_name_exist():
    pages = "".join(page.read_text() for page in ROOT.glob("docs/*.md"))
    named = set(re.findall(r"`(\w+/[\w/]+\.py)`", pages))
    absent = {
        path for path in named if not any(ROOT.glob(f"raybvs/{path}")) and not any(ROOT.glob(path))
    }
    assert len(named) > 20 and not absent
