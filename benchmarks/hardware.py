"""Kernels against the machine's limits, two workers against one, and start-up."""

import os
import tempfile
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.common import WORK, Case, arguments, case, simulated, sized, table
from raybvs.analysis.build import Specification, build
from raybvs.models.problem import Problem
from raybvs.models.scoring.gram import fill_row, new_gram
from raybvs.settings import Settings
from raybvs.system.machine.cpus import in_parallel
from raybvs.system.native.cache import cache_root
from raybvs.system.store import trace

_IN_CACHE = 300_000  # Bytes.
_STREAM = sized(50_000_000, 50_000)  # Doubles.
_TURNS = sized(5, 1)


def best_time(action: Callable[[], Any], repeats: int = 9) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return min(times)


def _row_speed(problem: Problem, columns: int | None = None) -> float:
    """GB of the design matrix a second, over its first ``columns``."""
    gram, out = (
        new_gram(problem.likelihood.matrix, problem.likelihood.least_squares),
        np.empty(columns or problem.p),
    )
    size = problem.likelihood.matrix.columns.stride * len(out)
    return size / best_time(lambda: fill_row(gram, 5, 0, out), 200 if columns else 9) / 1e9


def _blas_speed(first: np.ndarray, second: np.ndarray) -> float:
    return first.nbytes / best_time(lambda: first @ second) / 1e9


def kernels(options: Any) -> Iterator[tuple[Any, ...]]:
    """Kernel and limit take turns, so that both meet the machine at its best."""
    stream = np.ones(_STREAM)
    cases = {
        "Packed, n = 5,418": Case("", simulated(n=5418, p=328_129)),
        "Packed, n = 5,418, 1% missing": Case("", simulated(n=5418, p=100_000, missing=0.01)),
        "Packed, human: n = 427, 3.5% missing": case("human", options.answers),
        "Dense, n = 500": case("simulation", None),
    }
    for label, chosen in cases.items():
        problem, limit, operands = (
            build(Specification(Settings(sampler="parni")), chosen.dataset()).problem,
            "streaming",
            (stream, stream),
        )
        if label.startswith("Dense"):
            X = np.ascontiguousarray(problem.likelihood.matrix.dense(np.arange(problem.p)))
            limit, operands = "BLAS gemv", (X, X[5])
        cached = min(_IN_CACHE // problem.likelihood.matrix.columns.stride, problem.p)
        with threadpool_limits(1):
            speeds = [
                (_row_speed(problem), _row_speed(problem, cached), _blas_speed(*operands))
                for _ in range(8)
            ]
        speed, in_cache, most = np.max(speeds, axis=0)
        yield label, speed, in_cache, limit, most, speed / most


def _sampling_times(problem: Case, run: dict[str, Any]) -> tuple[float, float, float]:
    """With one worker, with two, and with one while a copy of the run has the other core."""

    def seconds(workers: int) -> float:
        return problem.fit(workers=workers, **run).info["timings"]["sampling"]

    return seconds(1), seconds(2), float(np.mean(in_parallel(seconds, [1, 1], 2)))


def _streaming_times(halves: np.ndarray) -> tuple[float, float]:
    def seconds(threads: int) -> float:
        return best_time(
            lambda: in_parallel(lambda half: np.dot(half, half), [*halves] * 50, threads), 1
        )

    with threadpool_limits(1):
        return seconds(1), seconds(2)


def workers(options: Any) -> Iterator[tuple[Any, ...]]:
    """Medians of five turns. Two runs that share nothing show what the two cores can give."""
    sweeping = {"sampler": "wtgs", "chains": 1, "warmup": 0, "start": "stepwise", "iterations": 400}
    runs = {
        "Eight chains, mouse": (case("mouse", options.answers), {"iterations": 10_000}),
        "One wTGS chain, 2,000 × 500,000": (Case("", simulated(n=2000, p=500_000)), sweeping),
    }
    for label, (problem, run) in runs.items():
        problem.fit(**run | {"iterations": 10, "warmup": 0})
        one, two, beside = np.median([_sampling_times(problem, run) for _ in range(_TURNS)], axis=0)
        yield label, one, two, one / two, 2 * one / beside
    halves = np.ones((2, _STREAM))
    one, two = np.median([_streaming_times(halves) for _ in range(_TURNS)], axis=0)
    yield "Streaming 40 GB from memory", one, two, one / two, ""


def storage(options: Any) -> Iterator[tuple[Any, ...]]:
    write, spent = trace.write_chunk, []

    def timed(*args: Any) -> None:
        start = time.perf_counter()
        write(*args)
        spent.append(time.perf_counter() - start)

    trace.write_chunk = timed  # type: ignore[assignment]
    for name in ("mouse", "human"):
        spent.clear()
        with tempfile.TemporaryDirectory(dir=WORK) as out:
            start = time.perf_counter()
            timings = case(name, options.answers).fit(out=out, workers=1).info["timings"]
            total = time.perf_counter() - start
        yield (
            name,
            total,
            sum(spent),
            timings["checkpoints"],
            (sum(spent) + timings["checkpoints"]) / total,
        )
    trace.write_chunk = write


def startup(options: Any) -> Iterator[tuple[Any, ...]]:
    rng = np.random.default_rng(0)
    for p in (15, 100):
        X = rng.normal(size=(200, p))
        header = ",".join(["y", *(f"x{j}" for j in range(p))])
        values = np.column_stack([X[:, 0] + rng.normal(size=200), X])
        np.savetxt(WORK / f"small-{p}.csv", values, "%.5f", ",", header=header, comments="")
    tables = {p: Case("", str(WORK / f"small-{p}.csv"), {"trait": "y"}) for p in (15, 100)}
    with tempfile.TemporaryDirectory() as empty:
        os.environ["RAYBVS_CACHE"] = cache = sized(empty, str(cache_root()))
        yield "First run, 200 × 100 table, empty kernel cache", tables[100].run()[1], "all"

        def compiled() -> int:
            return sum(name.endswith(".nbc") for *_, names in os.walk(cache) for name in names)

        tables[15].run()
        for label, p, run in (
            ("", 15, {}),
            ("", 100, {}),
            (", --ray local", 100, {"ray": "local"}),
        ):
            before = compiled()
            seconds = np.median([tables[p].run(**run)[1] for _ in range(sized(3, 1))])
            yield f"Later runs, 200 × {p} table{label}", seconds, compiled() - before
        del os.environ["RAYBVS_CACHE"]


PARTS = {
    "kernels": (
        kernels,
        ["Gram row, one core", "GB/s", "From cache", "Limit", "Its GB/s", "Ratio"],
    ),
    "workers": (workers, ["Sampling", "One worker, s", "Two, s", "Ratio", "Two separate runs"]),
    "storage": (storage, ["Run, one worker", "Seconds", "Trace", "Checkpoints", "Share"]),
    "startup": (startup, ["Command to result", "Seconds", "Kernels compiled"]),
}

if __name__ == "__main__":
    chosen = arguments(__doc__, parts=list(PARTS))
    for part in chosen.parts:
        table(part.capitalize(), PARTS[part][1], PARTS[part][0](chosen))
