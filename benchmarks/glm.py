"""Binary and count traits: the OLAP paper's tables, and time to precision on real genotypes."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

import raybvs
from benchmarks.common import (
    SPARSE,
    WORK,
    Case,
    arguments,
    brief,
    case,
    gemma,
    simulated,
    sized,
    table,
)

P = 1000
# The paper's prior odds, p ** −0.8.
MODEL = {"size_prior": "bernoulli", "expected_size": P / (1 + P**0.8)}


def _data(family: str, n: int, rho: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    prefix = simulated(design="glm", family=family, n=n, p=P, rho=rho, seed=seed)
    return np.load(prefix + ".npy"), np.loadtxt(prefix + ".pheno", skiprows=1, usecols=2)


def recovery(options: Any) -> Iterator[tuple[Any, ...]]:
    """The median F1 score of the median-probability model."""
    runs = {
        "olap": {"warmup": 60, "iterations": 40},
        "pseudo-prior": {"warmup": 1500, "iterations": 500},
        "auto": {"warmup": 1000, "iterations": 500},
    }
    for family in ("binomial", "poisson"):
        for rho, n in itertools.product((0, 0.9), map(int, options.sizes)):
            scores: dict[str, list[float]] = {name: [] for name in runs}
            for seed in range(options.replicates):
                for name, run in runs.items():
                    X, y = _data(family, n, rho, seed)
                    limits = {"chains": 2, "max_size": 100}
                    chosen = raybvs.fit(
                        X, y, family=family, sampler=name, **limits, **MODEL, **brief(run)
                    ).median_model
                    scores[name].append(2 * (chosen < 10).sum() / (len(chosen) + 10))
            yield family, rho, n, *(float(np.median(values)) for values in scores.values())


def mixing(options: Any) -> Iterator[tuple[Any, ...]]:
    for rho in (0, 0.9):
        cells: list[float] = []
        for name, lag in (("olap", 100), ("pseudo-prior", 2000)):
            run = {
                "sampler": name,
                "lag": sized(lag, 5),
                "pairs": sized(4, 1),
                "max_iterations": sized(10_000, 20),
                "warmup": sized(2000, 20),
            }
            found = [
                raybvs.mixing_time(*_data("binomial", 1000, rho, s), **MODEL, **run)[:2]
                for s in range(sized(3, 1))
            ]
            cells += np.median(found, axis=0).tolist()
        yield rho, *cells


def real(options: Any) -> Iterator[tuple[Any, ...]]:
    """The same 0/1 trait under both families, through the command, to the default precision."""
    human = case("human", options.answers)
    trait = human.dataset().design.trait.values
    np.savetxt(WORK / "cases.pheno", trait > np.median(trait), "%d")
    problems = [
        Case("mouse, fourth trait", gemma("mouse_hs1940"), {"trait": 4}, SPARSE),
        Case("human, upper half of the trait", human.data, {"pheno": WORK / "cases.pheno"}, SPARSE),
    ]
    problems[0].run(family="binomial", iterations=10, warmup=10)
    for problem in problems:
        runs = [
            problem.run(family=family, max_time=options.max_time)
            for family in ("gaussian", "binomial")
        ]
        (gaussian, plain, _), (binomial, slow, _) = runs
        yield (
            problem.name,
            binomial.pip.sum(),
            gaussian.converged,
            binomial.converged,
            plain,
            slow,
            slow / plain,
        )


PARTS = {
    "recovery": (recovery, ["Family", "ρ", "n", "olap", "pseudo-prior", "auto"]),
    "mixing": (mixing, ["ρ", "olap iterations", "Seconds", "pseudo-prior iterations", "Seconds"]),
    "real": (
        real,
        [
            "Trait",
            "Model size",
            "Gaussian converged",
            "Binomial",
            "Gaussian s",
            "Binomial s",
            "Ratio",
        ],
    ),
}

if __name__ == "__main__":
    asked = arguments(
        __doc__, parts=list(PARTS), replicates=sized(3, 1), sizes=[1000], max_time=300.0
    )
    for part in asked.parts:
        table(part, PARTS[part][1], PARTS[part][0](asked))
