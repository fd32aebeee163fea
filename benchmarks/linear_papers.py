"""The findings of the LIT-MH, PARNI and VC-wTGS papers."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import stats

import raybvs
from benchmarks.common import (
    SPARSE,
    Case,
    arguments,
    brief,
    case,
    median_with_interval,
    simulated,
    sized,
    squared_error,
    table,
)
from raybvs.inference.samplers import SAMPLERS


def _linear(n: int, p: int, rho: float, snr: float, seed: int, model: dict[str, Any]) -> Case:
    prefix = simulated(design="linear", n=n, p=p, rho=rho, snr=snr, seed=seed)
    return Case(f"linear-{n}-{p}", prefix + ".npy", {"pheno": prefix + ".pheno"}, model)


def lit(options: Any) -> Iterator[tuple[Any, ...]]:
    """Iterations until the best model that any sampler finds, from ten random variables."""
    n, p = 500, 1000
    model = {"slab": "zellner", "g": p**3, "size_prior": "bernoulli", "expected_size": 1 / p}
    samplers: dict[str, Any] = {"RW-MH": ("ads", {}, 100_000, 25)}
    for variant in ("lit-1", "lit-2", "lb-1", "lb-2"):
        samplers[variant] = ("lit", {"variant": variant}, 2000, 1)
    for design, rho, snr in (
        ("independent", 0, 3),
        ("independent", 0, 2),
        ("correlated", 0.368, 3),
    ):
        hits: dict[str, list[float]] = {label: [] for label in samplers}
        for seed in range(options.replicates):
            problem, traces = _linear(n, p, rho, snr, seed, model), {}
            start = ",".join(
                f"x{j}" for j in np.random.default_rng(seed).choice(p, 10, replace=False)
            )
            for label, (name, chosen, iterations, thin) in samplers.items():
                settings = chosen | {"thin": thin, "rao_blackwell": 0}
                run = {
                    "chains": 1,
                    "warmup": 0,
                    "start": start,
                    "iterations": iterations,
                    "seed": seed,
                }
                result = problem.fit(sampler=name, options=settings, **run)
                traces[label] = thin, result._draws.stat("log_posterior")[0]
            best = max(trace.max() for _, trace in traces.values()) - 1e-6
            for label, (thin, trace) in traces.items():
                hits[label].append(
                    thin * (np.argmax(trace > best) + 1) if trace.max() > best else np.inf
                )
        cells = (
            f"{np.isfinite(h).sum()}/{len(h)}, {median_with_interval(h)}" for h in hits.values()
        )
        yield f"{design}, SNR {snr}", *cells


def _at_equal_time(problem: Case, run: dict[str, Any], options: Any) -> np.ndarray:
    """Each seed's PIPs. The paper's samplers warm up for a third of the time."""
    problem.fit(warmup=20, iterations=20, **run)  # Compiles, off the clock.
    run = run | {"iterations": 10**9, "max_time": options.seconds}
    if "sampler" in run:
        pilot = problem.fit(**run | {"warmup": 50, "max_time": options.seconds / 3}).info
        run["warmup"] = pilot["iterations"] + pilot["warmup"]
    return np.array([problem.fit(seed=seed, **run).pip for seed in range(options.seeds)])


def parni(options: Any) -> Iterator[tuple[Any, ...]]:
    """log10 of the error relative to add-delete-swap, which counts visits as in the paper.

    No long run is sharp enough to be the reference, so that is the median of the adaptive runs.
    """
    paper, null = {"swaps": 0, "pi0": 0.001}, {"start": "null"}
    runs = [
        {"sampler": "ads", "options": {"rao_blackwell": 0}, "chains": 2, **null},
        {"sampler": "asi", "options": paper, **null},
        {"sampler": "parni", "options": paper | {"weighting": "thresholded"}, **null},
        {"sampler": "parni", "options": paper | {"adapt": "rm"}, **null},
        {},
    ]
    for p in sized((500, 5000, 50_000), (500,)):
        problem = _linear(500, p, 0.6, 2, 1, SPARSE | {"g": 9, "expected_size": 10})
        pips = np.array([_at_equal_time(problem, run, options) for run in runs])
        reference = np.median(pips[1:], axis=(0, 1))
        logs = np.log10(np.square(pips - reference)[..., reference > 0.01].mean(axis=2))
        gaps, errors = logs.mean(axis=1)[1:] - logs[0].mean(), stats.sem(logs, axis=1)
        pairs = zip(gaps, np.hypot(errors[1:], errors[0]), strict=True)
        yield f"(500, {p:,})", *(f"{gap:.1f} ± {error:.1f}" for gap, error in pairs)


def variance(options: Any) -> Iterator[tuple[Any, ...]]:
    """1,000 times the summed variance of the PIPs over seeds, for n = 100 and p = 200."""
    problem = _linear(100, 200, 0, 1.2, 1, SPARSE | {"g": 1})
    X, y = np.load(problem.data), problem.dataset().design.trait.values
    every = {"explore": 1e-6, "rao_blackwell": 1}  # The paper's η has no floor.

    def spread(name: str, iterations: int, **chosen: Any) -> str:
        run = {"chains": 1, "warmup": iterations // 10, "iterations": iterations, **problem.model}
        pips = [
            raybvs.fit(X, y, sampler=name, options=every | chosen, seed=s, **brief(run)).pip
            for s in range(sized(40, 2))
        ]
        squares = 1000 * np.square(pips - np.mean(pips, axis=0)).sum(axis=1) / (1 - 1 / len(pips))
        return f"{squares.mean():.3g} ± {stats.sem(squares):.2g}"

    for size in (2, 5, 20, 100):
        yield (
            size,
            spread("subset-wtgs", 20_000, subset_size=size, within_subset=True),
            spread("vc-wtgs", 20_000, subset_size=size),
            spread("subset-wtgs", 20_000, subset_size=size),
            spread("wtgs", 20_000 * size // 200),
        )


def choice(options: Any) -> Iterator[tuple[Any, ...]]:
    """Every sampler with its default options."""
    problems = [case(name, options.answers) for name in ("mouse", "human")]
    others = ("exact", "olap", "pseudo-prior", "spike-slab-gibbs", "localization")
    for name in (name for name in SAMPLERS if name not in others):
        problems[0].fit(sampler=name, warmup=20, iterations=20)  # Compiles, off the clock.
        results = [p.fit(sampler=name, max_time=options.seconds, precision=1e-5) for p in problems]
        yield (
            name,
            *(squared_error(r.pip, p.reference()) for r, p in zip(results, problems, strict=True)),
        )


PARTS = {
    "lit": (
        lit,
        ["Found, median iterations", "RW-MH", "LIT-MH-1", "LIT-MH-2", "LB-MH-1", "LB-MH-2"],
    ),
    "parni": (parni, ["(n, p)", "ASI", "PARNIT-KW", "PARNIB-RM", "Our default"]),
    "variance": (
        variance,
        ["S", "Subset wTGS, paper's estimator", "VC-wTGS", "Subset wTGS, ours", "wTGS, equal work"],
    ),
    "choice": (choice, ["Sampler", "Mouse", "Human"]),
}

if __name__ == "__main__":
    asked = arguments(
        __doc__,
        parts=list(PARTS),
        replicates=sized(100, 1),
        seeds=sized(8, 2),
        seconds=sized(3.0, 0.05),
    )
    for part in asked.parts:
        table(part, PARTS[part][1], PARTS[part][0](asked))
