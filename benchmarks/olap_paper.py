"""The findings of the OLAP paper: recovery of the true model, and mixing times."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

import raybvs
from benchmarks.common import arguments, brief, median_with_interval, sized, table
from raybvs.jobs.simulate.plan import draw_trait

N, P, CAUSAL = sized(1000, 150), sized(1000, 100), 10
# The paper's prior odds, p ** −0.8.
MODEL = {"size_prior": "bernoulli", "expected_size": P / (1 + P**0.8)}
# Without a determinant, olap lets many false variables pass through, so it needs more sweeps.
RUNS = {
    "olap": {"sampler": "olap", "warmup": 60, "iterations": 240},
    "…laplace=true": {
        "sampler": "olap",
        "options": {"laplace": True},
        "warmup": 60,
        "iterations": 40,
    },
    "pseudo-prior": {"sampler": "pseudo-prior", "warmup": 6200, "iterations": 500},
    "auto": {"warmup": 200, "iterations": 200, "options": {"tempering": "off"}},
}


def _data(family: str, rho: float, seed: int, scale: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """The paper's design, with its effects multiplied by ``scale``."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(P, N))
    for j in range(1, P):
        X[j] = rho * X[j - 1] + np.sqrt(1 - rho**2) * X[j]
    effects = scale * rng.uniform(2, 3, CAUSAL) * rng.choice([-1, 1], CAUSAL)
    return X.T, draw_trait(effects @ X[:CAUSAL], family, rng)  # type: ignore[arg-type]


def recovery(options: Any) -> Iterator[tuple[Any, ...]]:
    """The F1 score of the median-probability model."""
    designs = [("binomial", 1.0), ("poisson", 1.0), ("poisson", 0.25)]
    for (family, scale), rho in itertools.product(designs, (0, 0.9)):
        scores, largest = np.zeros((len(RUNS), options.replicates)), []
        for seed in range(options.replicates):
            X, y = _data(family, rho, options.first_seed + seed, scale)
            largest.append(y.max())
            for row, run in enumerate(RUNS.values()):
                settings = brief({"family": family, "chains": 1, "max_size": 100, **MODEL, **run})
                chosen = raybvs.fit(X, y, **settings).median_model
                scores[row, seed] = 2 * (chosen < CAUSAL).sum() / (len(chosen) + CAUSAL)
        yield family, scale, rho, f"{np.median(largest):.0e}", *map(median_with_interval, scores)


def mixing(options: Any) -> Iterator[tuple[Any, ...]]:
    """The bound on each data set's mixing time, in iterations."""
    runs: list[tuple[str, int, dict[str, Any]]] = [("olap", 100, {})]
    runs += [("pseudo-prior", 1000, {"rho0": rho0} if rho0 else {}) for rho0 in (None, N)]
    for rho in (0, 0.9):
        cells = []
        for name, lag, chosen in runs:
            run = {"sampler": name, "options": chosen, "lag": sized(lag, 5), "pairs": sized(4, 1)}
            run |= {"max_iterations": sized(10_000, 20), "warmup": sized(2000, 20)}
            seeds = range(options.first_seed, options.first_seed + options.replicates)
            found = [raybvs.mixing_time(*_data("binomial", rho, s), **MODEL, **run) for s in seeds]
            cells.append(median_with_interval([bound.iterations for bound in found]))
        yield rho, *cells


PARTS = {
    "recovery": (recovery, ["Family", "Effects", "ρ", "Largest y", *RUNS]),
    "mixing": (mixing, ["ρ", "olap", "pseudo-prior", "…rho0=n"]),
}

if __name__ == "__main__":
    asked = arguments(__doc__, parts=list(PARTS), replicates=sized(10, 1), first_seed=100)
    for part in asked.parts:
        table(part, PARTS[part][1], PARTS[part][0](asked))
