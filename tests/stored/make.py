"""Store small runs with the installed release, for every later one to open and resume.

    python -m tests.stored.make ARCHIVE.tar.gz

The archive holds ``inputs/``, a folder under ``runs/`` for each run, and ``recorded.json`` with
what this release read from each. An archive of a released format is never remade.
"""

import contextlib
import inspect
import json
import signal
import sys
import tarfile
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np

import raybvs
from raybvs.system.store import checkpoints
from tests import problems

SHORT = {"chains": 2, "warmup": 200, "iterations": 300, "checkpoint_interval": 0}


def write_inputs(folder):
    X, y = problems.wide(n=70, p=120)
    X[:, 3] = 1.0  # Constant, so that columns and rows of the summary differ.
    problems.write_plink(folder / "study", X, y)
    ages = np.random.default_rng(0).integers(20, 70, len(y))
    rows = (f"f{i} i{i} {age} {'ab'[i % 2]}\n" for i, age in enumerate(ages))
    (folder / "covariates.txt").write_text("FID IID age site\n" + "".join(rows))
    np.save(folder / "dosages.npy", np.nan_to_num(X[:, :30] * 0.9, nan=0.7).astype(np.float32))
    np.savetxt(folder / "trait.txt", y)
    return X, y


def runs(inputs):
    """Each run's name, data, options, and the checkpoint at which it is interrupted, if any."""
    X, y = write_inputs(inputs)
    study, cases = [inputs / "study"], (X[:, :20], 1.0 * (y > np.median(y)))
    few = {"working_set": 16, "thin": 1}
    files = {"covar": inputs / "covariates.txt", "rank_normal": True}
    ladder = {"g": "auto", "options": few | {"tempering": "on", "rungs": 3}}
    binary = {"family": "binomial", "options": few}
    paper = {"family": "binomial", "sampler": "pseudo-prior", "options": {"u": 0.8, "thin": 1}}
    subset = {"sampler": "subset-wtgs", "options": few | {"subset_size": 8}}
    yield "files", study, files | {"options": few}, None
    yield "dosages", [inputs / "dosages.npy"], {"pheno": inputs / "trait.txt"}, None
    yield "outside-the-working-set", (X, y), {"options": few}, 22
    yield "warming-up", study, {"options": few}, 4
    yield "ladder", (X * 0.5, y), ladder, 22
    yield "binary", cases, binary, None
    yield "binary-warming-up", cases, binary, 4
    yield "pseudo-prior", cases, paper, None
    yield "subset", study, subset, None
    yield "long", study, {"iterations": 60_000, "warmup": None}, None
    yield "exact", (X[:, :8], y), {}, None
    if "kinship" in inspect.signature(raybvs.fit).parameters:
        yield "background", study, {"background": True, "options": few}, 22
        yield "kinship", (X[:, :8], y), {"kinship": np.kron(np.eye(35), np.ones((2, 2)))}, None
    if hasattr(raybvs, "fit_summary"):
        (panel, z), sizes = problems.region(p=60), {"n": 9000, "panel_size": 400}
        z[42] *= -1
        (inputs / "z.txt").write_text("SNP Z\n" + "".join(f"rs{j} {v}\n" for j, v in enumerate(z)))
        bed, stats = problems.write_plink(inputs / "panel", panel), inputs / "z.txt"
        yield "summary-files", [bed], {"sumstats": stats, "n": 9000, "options": few}, 22
        yield "summary-panel", (panel, z), sizes | {"options": few}, None
        yield "summary-matrix", (np.corrcoef(panel.T), z), sizes, None
        yield "two-byte-dosages", (np.round(X * 0.9, 2), y), {"options": few}, None
    if hasattr(raybvs.Result, "slab"):
        yield "mixture", study, {"slab": "mixture", "options": {"thin": 1}}, 13
        counts = {"family": "negative-binomial", "g": "auto", "options": few}
        yield "counts", (X[:, :20], np.floor(np.exp(y / y.std()))), counts, 22
        yield "many-chains", study, {"chains": 35, "warmup": 2, "options": few}, None


def interrupted_at(count):
    save, calls = checkpoints.save, []

    def saving(*arguments):
        save(*arguments)
        calls.append(arguments)
        if len(calls) == count:
            signal.raise_signal(signal.SIGINT)

    return mock.patch.object(checkpoints, "save", saving)


def main(archive):
    warnings.simplefilter("ignore", UserWarning)
    with tempfile.TemporaryDirectory() as scratch:
        root, recorded = Path(scratch), {}
        (root / "inputs").mkdir()
        for name, data, options, stop in runs(root / "inputs"):
            with interrupted_at(stop), contextlib.suppress(KeyboardInterrupt):
                fit = raybvs.fit_summary if "panel_size" in options else raybvs.fit
                fit(*data, out=root / "runs" / name, **SHORT | options)
            result = raybvs.open_run(root / "runs" / name)
            columns = result.summary.select(["pip", "pip_mcse", "beta", "beta_sd"])
            recorded[name] = columns.to_pydict()
        (root / "recorded.json").write_text(json.dumps({"root": scratch, "runs": recorded}))
        with tarfile.open(archive, "w:gz") as file:
            for path in root.iterdir():
                file.add(path, path.name)


if __name__ == "__main__":
    main(sys.argv[1])
