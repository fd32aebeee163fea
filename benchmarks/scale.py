"""Time and memory as the data grow, on simulated genotypes with LD."""

import os
from collections.abc import Iterator
from typing import Any

from benchmarks.common import RAYBVS, WORK, Case, arguments, measure, simulated, table

SIZES = {
    "growth": [
        (1000, 100_000, 5),
        (10_000, 100_000, 5),
        (1000, 1_000_000, 5),
        (10_000, 100_000, 50),
    ],
    "large": [(5418, 328_129, 10), (10_000, 1_000_000, 10)],
}


def runs(part: str) -> Iterator[tuple[Any, ...]]:
    for n, p, causal in SIZES[part]:
        prefix = simulated(n=n, p=p, **({} if causal == 10 else {"causal": causal}))
        result, seconds, memory = Case("", prefix).run()
        info, bed = result.info, os.path.getsize(prefix + ".bed") / 1e6
        # Rounds with no averaging and no surveys time the iterations alone.
        moves = {"sampler": "parni", "options": {"rao_blackwell": 0}, "workers": 1, "chains": 2}
        plain = Case("", prefix).fit(iterations=20_000, **moves) if part == "growth" else None
        each = plain.info["timings"]["sampling"] / 40_000 * 1e6 if plain else ""
        report = (WORK / f"run-{os.getpid()}/report.html").stat().st_size / 1e6
        timings = info["timings"]
        yield (
            *(f"{n:,}", f"{p:,}", result.pip.sum(), result.converged, seconds, timings["reading"]),
            *(timings["results"], report, memory, 1.5 * bed + 1000, each),
        )


def reading() -> Iterator[tuple[Any, ...]]:
    for p in (358_499, 3_584_990):
        prefix = simulated(n=427, p=p, missing=0.035)
        yield (
            f"{p:,}",
            os.path.getsize(prefix + ".bed") / 1e6,
            *measure([*RAYBVS, "run", prefix, "--dry-run"]),
        )


if __name__ == "__main__":
    headings = ["n", "p", "Model size", "Converged", "Seconds", "Of which reading", "Results"]
    headings += ["Report MB", "Peak MB", "1.5 × .bed + 1 GB", "µs an iteration"]
    for chosen in arguments(__doc__, parts=["reading", *SIZES]).parts:
        if chosen == "reading":
            table("Reading 427 individuals", ["p", ".bed MB", "Seconds", "Peak MB"], reading())
        else:
            table(chosen.capitalize(), headings, runs(chosen))
