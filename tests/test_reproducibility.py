"""A seed fixes every bit, however a run is spread out, stopped or extended."""

import signal

import numpy as np
import pytest

import raybvs
from raybvs.system.store.folder import open_folder
from tests import problems
from tests.harness import (
    ENDLESS,
    beyond,
    command,
    differences,
    launch,
    saved_iterations,
    short_runs,
    wait_for,
)

pytestmark = short_runs

SHORT = {"chains": 3, "warmup": 300}
FEW = {"working_set": 64, "tempering": "on", "rungs": 2}


def run(data, out, **options):
    raybvs.fit(*data, out=out, **SHORT | options)
    return open_folder(out)


@pytest.mark.parametrize(
    "options",
    [
        {"iterations": 9000},
        {"iterations": 3000, "g": "auto", "options": {"tempering": "on", "rungs": 3}},
        {"iterations": 600, "sampler": "wtgs", "options": {"working_set": 64}},
        {"iterations": 900, "sampler": "subset-wtgs", "options": {"thin": 3}},
        {"iterations": 1500, "family": "binomial"},
        {"iterations": 300, "family": "negative-binomial", "g": "auto", "options": FEW},
        {"iterations": 500, "family": "binomial", "sampler": "pseudo-prior"},
    ],
    ids=lambda options: "-".join(str(options.get(key, "")) for key in ("sampler", "family", "g")),
)
def test_workers_shards_and_extension_change_nothing(options, tmp_path):
    X, y = problems.wide()
    data = X, (y > np.median(y)) * 1.0 if "family" in options else y
    whole = run(data, tmp_path / "whole", workers=1, **options)
    assert not differences(whole, run(data, tmp_path / "two", workers=2, shards=2, **options))
    total = options["iterations"]
    extended = run(data, tmp_path / "extended", **options | {"iterations": 7})
    for iterations in (total // 2, total):
        result = raybvs.resume(tmp_path / "extended", iterations=iterations)
        assert result.info["iterations"] == iterations
    assert not differences(whole, extended)


def test_more_blocks_than_threads_change_nothing(tmp_path, monkeypatch):
    options = {"iterations": 600, "sampler": "wtgs", "options": {"working_set": 64}}
    whole = run(problems.wide(), tmp_path / "whole", workers=1, **options)
    monkeypatch.setattr("raybvs.jobs.execution.threads._LARGEST_BLOCK", 256)
    split = run(problems.wide(), tmp_path / "split", workers=2, shards=1, **options)
    assert not differences(whole, split)


def test_another_seed_gives_other_bits(study):
    first, second = (raybvs.fit(study, seed=seed, iterations=200, **SHORT) for seed in (1, 2))
    assert not np.array_equal(first.pip, second.pip)


@pytest.mark.parametrize(
    ("number", "status"),
    [
        (signal.SIGKILL, -9),
        pytest.param(signal.SIGINT, 130, marks=pytest.mark.slow),
        pytest.param(signal.SIGTERM, 143, marks=pytest.mark.slow),
    ],
)
def test_a_stopped_run_continues_to_the_same_bits(number, status, study, tmp_path):
    calm, tmp_path = tmp_path / "calm", tmp_path / "run"
    folder = open_folder(tmp_path)
    arguments = ["run", study, "--out", tmp_path, "--chains", 3, "--warmup", 300]
    process = launch(*arguments, *ENDLESS)
    wait_for(lambda: saved_iterations(folder) > 0, process)
    process.send_signal(signal.SIGSTOP)
    with pytest.raises(raybvs.InputError, match="in use by process"):
        raybvs.resume(tmp_path)
    live = raybvs.open_run(tmp_path)
    assert live.info["state"] == "running" and live.pip.max() > 0.5 and not live.converged
    process.send_signal(number)
    process.send_signal(signal.SIGCONT)
    _, errors = process.communicate()
    assert process.returncode == status and "Traceback" not in errors
    shown = command("status", tmp_path).stdout
    assert ("State: dead" if status < 0 else "State: interrupted") in shown
    assert "Throughput" in shown and " ago, at " in shown
    total = beyond(folder)
    again = command(*(arguments if status < 0 else ["resume", tmp_path]), "--iterations", total)
    assert again.returncode == 0 and "Continuing from" in again.stderr
    assert not differences(run([study], calm, iterations=total), folder)


@pytest.mark.slow
def test_a_checkpoint_does_not_grow_with_the_run(study, tmp_path):
    def size():
        return max((tmp_path / "checkpoints").iterdir()).stat().st_size

    raybvs.fit(study, out=tmp_path, iterations=15_000, options={"thin": 1}, **SHORT)
    early = size()
    raybvs.resume(tmp_path, iterations=45_000)
    assert size() < 1.25 * early
    assert len(list((tmp_path / "checkpoints").iterdir())) == 2
