"""Reproduce independent answers on real data, and the known answer of two mirrored modes."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.common import WORK, Case, arguments, case, sized, table
from tests.problems import mirrored

RUNS: dict[str, tuple[str, dict[str, Any], float]] = {
    "uscrime": ("uscrime", {"sampler": "parni", "precision": 0.003}, 0.015),
    "uscrime-exact": ("uscrime", {"sampler": "exact"}, 1e-6),
    "mouse": ("mouse", {}, 0.04),
    "human": ("human", {}, 0.04),
    "concrete": ("concrete", {"max_time": 120}, 0.04),
    "mirrored-4": ("mirrored", {"max_time": 120}, 0.05),
    "mirrored-6": ("mirrored", {"max_time": 120}, 0.05),
}


def _mirrored_case(m: int, seed: int) -> Case:
    X, y = mirrored(m, seed)
    np.save(WORK / "mirrored.npy", X)
    np.savetxt(WORK / "mirrored.pheno", y)
    inputs, model = {"pheno": WORK / "mirrored.pheno"}, {"size_prior": "bernoulli"}
    return Case("mirrored", str(WORK / "mirrored.npy"), inputs, model)


def rows(options: Any) -> Iterator[tuple[Any, ...]]:
    for label in options.parts:
        name, flags, tolerance = RUNS[label]
        if name in ("uscrime", "concrete") and not options.answers:
            continue
        runs = []
        for seed in range(1, options.seeds + 1):
            if name == "mirrored":
                m = int(label[-1])
                problem, index, expected = (
                    _mirrored_case(m, seed),
                    np.arange(2 * m),
                    np.full(2 * m, 0.5),
                )
            else:
                problem = case(name, options.answers)
                index, expected, _ = problem.reference()
            result, seconds, memory = problem.run(seed=seed, **flags)
            tempered = len(result.info["diagnostics"]["heats"]) > 1
            runs.append(
                (
                    np.abs(result.pip[index] - expected).max(),
                    result.converged,
                    tempered,
                    seconds,
                    memory,
                )
            )
        error, converged, tempered, times, peaks = np.array(runs).T
        counts = (
            f"{int(count.sum())}/{len(runs)}" for count in (error <= tolerance, converged, tempered)
        )
        yield label, tolerance, error.max(), *counts, np.median(times), times.max(), peaks.max()


if __name__ == "__main__":
    headings = ["Problem", "Tolerance", "Largest error", "Within", "Converged", "Tempered"]
    headings += ["Median s", "Longest s", "MB"]
    table(
        "Reference answers", headings, rows(arguments(__doc__, parts=list(RUNS), seeds=sized(5, 1)))
    )
