"""Real genotypes with every setting at its default: from files to report, through the command."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.common import Case, arguments, case, gemma, sized, table


def rows(options: Any) -> Iterator[tuple[Any, ...]]:
    human = case("human", options.answers)
    problems = [Case(f"mouse, trait {k}", gemma("mouse_hs1940"), {"trait": k}) for k in range(1, 7)]
    for problem in [Case("human, simulated trait", human.data, human.inputs), *problems]:
        runs = [
            problem.run(seed=seed, max_time=options.max_time)
            for seed in range(1, options.seeds + 1)
        ]
        results, seconds, memory = zip(*runs, strict=True)
        yield (
            problem.name,
            results[0].info["n"],
            float(np.mean([result.pip.sum() for result in results])),
            f"{sum(result.converged for result in results)}/{len(runs)}",
            max(float(result.pip_mcse.max()) for result in results),
            float(np.median(seconds)),
            max(seconds),
            max(memory),
        )


if __name__ == "__main__":
    headings = [
        "Data",
        "n",
        "Model size",
        "Converged",
        "Largest error",
        "Median s",
        "Longest s",
        "MB",
    ]
    table("Default settings", headings, rows(arguments(__doc__, seeds=sized(3, 1), max_time=90.0)))
