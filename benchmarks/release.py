"""Whole commands beside those of an earlier release, which --released names a checkout of.

The two take turns, and each figure is the least CPU time of --repeats, which a busy machine
disturbs least. --geuvadis names a folder with the files of examples/eqtl.sh.
"""

import os
import resource
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import TINY, WORK, arguments, case, flags, fresh, simulated, sized, table
from benchmarks.scans import FILES
from tests import problems

HERE = str(Path(__file__).parents[1])


def cpu_seconds(checkout: str, words: list[Any], cache: Path | None) -> float:
    """With a ``cache``, the kernels are compiled into that folder and not taken from the usual."""
    environment = os.environ | {"PYTHONPATH": checkout}
    environment |= {"RAYBVS_CACHE": str(cache)} if cache else {}
    command = [sys.executable, "-P", "-m", "raybvs", *words, "--workers", 1]
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(
        [*map(str, command), "--out", fresh(f"release-{os.getpid()}")],
        env=environment,
        capture_output=True,
        check=True,
    )
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def commands(options: Any) -> Iterator[tuple[str, list[Any]]]:
    small = simulated(n=1000, p=20_000, causal=5)
    yield "A small run", ["run", small]
    if TINY:
        return
    yield "The same, compiling", ["run", small]
    for name in ("mouse", "human"):
        problem = case(name, options.answers)
        yield name.title(), ["run", problem.data, *flags(problem.inputs | problem.model)]
    yield "Mouse, `--background`", ["run", case("mouse", None).data, "--background"]
    cases = simulated(n=1000, p=20_000, causal=5, family="binomial")
    yield "`--family binomial`", ["run", cases, "--family", "binomial", "--iterations", 20_000]
    yield "`--slab mixture`", ["run", small, "--slab", "mixture", "--iterations", 5000]
    panel, z = problems.region(p=2000, effects={40: 12, 900: -8})
    np.savetxt(WORK / "z.txt", z, header="Z", comments="")
    summary = ["--sumstats", WORK / "z.txt", "--n", 50_000, "--iterations", 100_000]
    yield "A panel's LD", ["run", problems.write_plink(WORK / "panel", panel), *summary]
    if options.geuvadis:
        calls, genes, covariates = (Path(options.geuvadis, name) for name in FILES)
        inputs = ["--pheno", genes, "--covar", covariates, "--maf", 0.05, "--rank-normal"]
        yield "A scan of genes", ["scan", calls, *inputs, "--region", "22:30000000-33000000"]


def ratios(options: Any) -> Iterator[tuple[Any, ...]]:
    for label, words in commands(options):
        if options.only and not any(word in label for word in options.only):
            continue
        seconds = [
            [
                cpu_seconds(checkout, words, fresh("cache") if "compiling" in label else None)
                for checkout in (options.released or HERE, HERE)
            ]
            for _ in range(options.repeats)
        ]
        then, now = np.min(seconds, axis=0).tolist()
        yield label, then, now, now / then


if __name__ == "__main__":
    given = arguments(__doc__, released="", geuvadis="", repeats=sized(3, 1), only=[])
    table("CPU seconds on one core", ("Command", "Released", "Now", "Ratio"), ratios(given))
