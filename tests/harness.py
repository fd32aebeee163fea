"""Ways to reach inside a run, and to drive the command."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import raybvs
from raybvs.analysis.build import Specification, build
from raybvs.cli.commands import app
from raybvs.data.load import load
from raybvs.data.study import Objects
from raybvs.models.families import family_named
from raybvs.models.linear.gaussian import Gaussian
from raybvs.settings import Inputs, Settings, parse

ROOT = Path(__file__).parents[1]
COMMAND = [sys.executable, "-m", "raybvs"]
# A run that is to be disturbed has no end, so that no test races with it.
ENDLESS = ["--iterations", 10**12, "--checkpoint-interval", 0]

# For tests whose runs are too short to converge. Anywhere else a warning fails the test.
short_runs = pytest.mark.filterwarnings(
    "ignore:.*(The run was too short|The Monte Carlo error is|The chains d|This sampler has not"
    "|One chain|Errors are above)"
)
polygenic_traits = pytest.mark.filterwarnings("ignore:The trait shows a polygenic background")
capped_runs = pytest.mark.filterwarnings("ignore:The model presses on the size cap")


def problem_of(X, y, covariates=None, **settings):
    dataset = load(Inputs(), Objects(X, y, covariates), Gaussian)
    return build(Specification(parse(Settings, {"sampler": "parni"} | settings)), dataset).problem


def values_of(dataset):
    """The analysed matrix as it was read, with missing values imputed."""
    matrix = dataset.design.matrix
    return matrix.dense(np.arange(matrix.p)).T + matrix.mean


def read(data, family="gaussian", **inputs):
    return load(parse(Inputs, {"data": data, **inputs}), Objects(), family_named(family))


def command(*arguments, env=None, **options):
    return subprocess.run(
        [*COMMAND, *map(str, arguments)],
        capture_output=True,
        text=True,
        env=os.environ | (env or {}),
        check=False,
        **options,
    )


def invoke(*arguments):
    """The command, in this process."""
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def launch(*arguments, env=None):
    return subprocess.Popen(
        [*COMMAND, *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | (env or {}),
    )


def saved_iterations(folder):
    """As of the last checkpoint, or −1 before there is a run."""
    data = folder.read("run.json")
    return json.loads(data)["iterations"] if data else -1


def wait_for(condition, process=None):
    while not condition():
        assert process is None or process.poll() is None, process.communicate()
        time.sleep(0.02)


def beyond(folder):
    """A number of iterations that a stopped run has not reached."""
    return raybvs.open_run(folder.location).info["iterations"] + 300


def contents(folder):
    """The bytes of every file that a seed must fix."""
    names = ["summary.tsv", "summary.parquet", "credible_sets.tsv", "posterior.json"]
    for array in ("variable", "beta", "stats", "covariate_effect", "adaptation"):
        prefix = f"trace.zarr/{array}"
        names += [f"{prefix}/{name}" for name in folder.names(prefix)]
    found = {name: folder.read(name) for name in names}
    assert None not in found.values() and len(found) > 12
    return found


def differences(first, second):
    ours, theirs = contents(first), contents(second)
    return sorted(name for name in ours | theirs if ours.get(name) != theirs.get(name))


def files_under(path):
    return {file: file.read_bytes() for file in Path(path).rglob("*") if file.is_file()}


def scan_tables(path):
    """What a scan's seed must fix: all but its times."""
    analyses = raybvs.open_scan(path).analyses.drop_columns("seconds").to_pylist()
    return analyses, *((path / name).read_bytes() for name in ("pips.parquet", "credible_sets.tsv"))


def saved_analyses(folder):
    return json.loads(path.read_text())["done"] if (path := folder / "scan.json").exists() else 0


def spoil(monkeypatch, struct, field, factor):
    """From now on, every struct of a class is built with one field scaled."""
    build = struct.__init__

    def spoilt(self, **values):
        if field in values:
            values[field] = values[field] * factor
        build(self, **values)

    monkeypatch.setattr(struct, "__init__", spoilt)
