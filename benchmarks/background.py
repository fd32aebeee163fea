"""The polygenic background: whether its credible sets are true, and what it costs.

--wheat names a .npy copy of wheat.X from the R package BGLR. Without it the second population is
left out. BSLMM is Debian's gemma, and is skipped if absent.
"""

import shutil
from collections.abc import Iterator
from typing import Any

import numpy as np

import raybvs
from benchmarks.calibration import members_of, set_row
from benchmarks.common import WORK, Case, arguments, brief, gemma, measure, simulated, sized, table
from benchmarks.peers import has_susie, run_susie, standardised
from raybvs.analysis.findings.polygenic import ALARM

PLANTED, BACKGROUND = 4, 0.45  # The second is a share of the variance, as is --each.
RUN = {"precision": 0.03}


def _populations(options: Any) -> Iterator[tuple[str, np.ndarray]]:
    """Genotype calls, with a row for each variant."""
    mice = gemma("mouse_hs1940")
    np.savetxt(WORK / "everyone.pheno", np.arange(1940))
    if "mice" in options.populations:
        matrix = Case("", mice, {"pheno": WORK / "everyone.pheno"}).dataset().design.matrix
        yield "mice", np.rint(matrix.dense(np.arange(matrix.p)) + matrix.mean[:, None])
    if "wheat" in options.populations and options.wheat:
        yield "wheat", np.load(options.wheat).T


def _scaled(X: np.ndarray) -> np.ndarray:
    return (X - X.mean(axis=1, keepdims=True)) / X.std(axis=1, ddof=1, keepdims=True)


def _noise(each: float) -> float:
    return 1 - BACKGROUND - PLANTED * each


def _traits(
    X: np.ndarray, count: int, planted: int, each: float, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Traits, and which variants were planted in each."""
    (p, n), rng, traits, truths = X.shape, np.random.default_rng(seed), [], []
    X = _scaled(X)
    for _ in range(count):
        chosen, background = rng.choice(p, planted, replace=False), rng.normal(size=p) @ X
        trait = rng.choice([-1, 1], planted) @ X[chosen] * each**0.5
        trait += background / background.std() * BACKGROUND**0.5
        trait += rng.normal(0, _noise(each) ** 0.5, n)
        traits.append(trait)
        truths.append(np.isin(np.arange(p), chosen))
    return np.array(traits), np.array(truths)


def _fit(X: np.ndarray, y: np.ndarray, **options: Any) -> raybvs.Result:
    return raybvs.fit(X.T, y, **brief(RUN | options))


def _whitened(X: np.ndarray, traits: np.ndarray, each: float) -> list[raybvs.Result]:
    """At the true h. Columns keep the scale that they had, and the intercept is whitened too."""
    values, vectors = np.linalg.eigh(X.T @ X / len(X))
    whiten = vectors / np.sqrt(1 + BACKGROUND / _noise(each) * values) @ vectors.T
    X = (X @ whiten).astype(np.float32)
    return [_fit(X, y @ whiten, standardize=False) for y in traits]


def _program(
    key: str, X: np.ndarray, traits: np.ndarray, options: Any
) -> tuple[str, list[raybvs.Result]]:
    if key == "whitened":
        return "raybvs, whitened at the true h", _whitened(_scaled(X), traits, options.each)
    if key == "background":
        return "raybvs --background", [_fit(X, y, background=True) for y in traits]
    # Its models are large and slow to mix, so the time goes to two chains.
    return "raybvs", [_fit(X, y, chains=2, max_time=options.plain_time) for y in traits]


def sets(options: Any) -> Iterator[tuple[Any, ...]]:
    for name, X in _populations(options):
        traits, truths = _traits(X, options.traits, PLANTED, options.each, options.seed)
        for key in options.programs:
            if key == "susie":
                if has_susie():
                    yield (
                        name,
                        *set_row("susieR", run_susie(_scaled(X), traits)[0], truths)[:5],
                        "",
                        "",
                    )
                continue
            program, results = _program(key, X, traits, options)
            alarms = sum((r.info["diagnostics"].get("background_z") or 0) > ALARM for r in results)
            row = set_row(program, list(map(members_of, results)), truths)[:5]
            yield name, *row, sum(r.converged for r in results), alarms


def null(options: Any) -> Iterator[tuple[Any, ...]]:
    for name, X in _populations(options):
        traits = _traits(X, options.null_traits, 0, options.each, options.seed + 1)[0]
        results = [_fit(X, y, background=True) for y in traits]
        shares = [result.background_share["mean"] for result in results]
        yield (
            name,
            len(traits),
            sum(len(r.credible_sets) > 0 for r in results),
            float(np.mean(shares)),
        )


def errors(options: Any) -> Iterator[tuple[Any, ...]]:
    """Each seed's PIPs above 0.01 against the mean of the other seeds, with both errors."""
    problem, count = Case("", gemma("mouse_hs1940"), {}, {"background": True}), sized(8, 2)
    results = [problem.fit(seed=options.seed + seed, **RUN) for seed in range(count)]
    pip, stated = (np.array([getattr(r, name) for r in results]) for name in ("pip", "pip_mcse"))
    others = (pip.sum(axis=0) - pip) / (count - 1)
    variance = stated**2 + (np.square(stated).sum(axis=0) - stated**2) / (count - 1) ** 2
    z = ((pip - others) / np.sqrt(variance + 1e-300))[:, pip.mean(axis=0) > 0.01]
    yield count, z.shape[1], float(np.mean(np.abs(z) <= 2)), float(z.std())


def _bslmm(trait: int, seed: int, variables: list[str]) -> tuple[np.ndarray, float]:
    name, prefix, sweeps = f"bslmm-{trait}-{seed}", gemma("mouse_hs1940"), sized(200_000, 100)
    flags = ["-bslmm", 1, "-n", trait, "-w", sweeps // 10, "-s", sweeps, "-seed", seed, "-maf", 0]
    seconds = measure(["gemma", "-bfile", prefix, *flags, "-outdir", WORK, "-o", name])[0]
    rows = [line.split() for line in (WORK / f"{name}.param.txt").read_text().splitlines()[1:]]
    pip = {row[1]: float(row[-1]) for row in rows}
    return np.array([pip.get(variable, 0.0) for variable in variables]), seconds


def _error_between(first: np.ndarray, second: np.ndarray) -> float:
    """The mean squared error of one run's PIPs above 0.01."""
    return float(np.square(first - second)[first + second > 0.02].mean() / 2)


def speed(options: Any) -> Iterator[tuple[Any, ...]]:
    for trait in range(sized(6, 1), 0, -1):
        problem = Case("", gemma("mouse_hs1940"), {"trait": trait}, {"background": True})
        (first, *cost), (second, *other) = (problem.run(seed=options.seed + k) for k in (1, 2))
        times, error = (cost[0], other[0]), _error_between(first.pip, second.pip)
        share, converged = first.background_share["mean"], first.converged + second.converged
        yield trait, "raybvs", share, f"{converged}/2", max(times), error, 1.0
        if trait == 1 and shutil.which("gemma"):
            names = first.summary["variable"].to_pylist()
            (a, a_time), (b, b_time) = (_bslmm(trait, seed, names) for seed in (1, 2))
            ratio = _error_between(a, b) * (a_time + b_time) / (error * sum(times))
            yield trait, "BSLMM", "", "", max(a_time, b_time), _error_between(a, b), ratio


def scale(options: Any) -> Iterator[tuple[Any, ...]]:
    sizes = [(1000, 20_000), (1000, 200_000), (3000, 20_000), (5418, 328_129)]
    for n, p in sized(sizes, sizes[:1]):
        result, seconds, memory = Case("", simulated(n=n, p=p), {}, {"background": True}).run()
        yield (
            f"{n:,}",
            f"{p:,}",
            result.converged,
            seconds,
            result.info["timings"]["kinship"],
            memory,
        )


def quiet(options: Any) -> Iterator[tuple[Any, ...]]:
    """Sparse traits of unrelated people, with no background asked for."""
    X = standardised(Case("", simulated(n=1000, p=20_000)))[0].astype(np.float32)
    rng, scores, shares = np.random.default_rng(options.seed), [], []
    for _ in range(options.traits):
        y = rng.choice([-1, 1], PLANTED) @ X[rng.choice(len(X), PLANTED)] * options.each**0.5
        info = _fit(X, y + rng.normal(0, (1 - PLANTED * options.each) ** 0.5, len(y))).info
        scores.append(info["diagnostics"]["background_z"])
        shares.append(
            info["diagnostics"]["background_check_seconds"] / sum(info["timings"].values())
        )
    yield len(scores), sum(z > ALARM for z in scores), max(scores), float(np.median(shares))


PARTS = {
    "sets": (
        sets,
        [
            "Population",
            "Program",
            "Sets",
            "Hold a planted variant",
            "Power",
            "Median size",
            "Converged",
            "Warned",
        ],
    ),
    "null": (null, ["Population", "Traits", "With a set", "Mean h"]),
    "errors": (errors, ["Seeds", "PIPs", "Within two errors", "SD of gap / error"]),
    "speed": (
        speed,
        ["Trait", "Program", "h", "Converged", "Longer run, s", "Error", "Error × time, ratio"],
    ),
    "scale": (scale, ["n", "p", "Converged", "Seconds", "Of which kinship", "Peak MB"]),
    "quiet": (quiet, ["Traits", "Warned", "Largest z", "Share of the run"]),
}

if __name__ == "__main__":
    asked = arguments(
        __doc__,
        parts=list(PARTS),
        populations=["mice", "wheat"],
        programs=["background", "whitened", "plain", "susie"],
        wheat="",
        traits=sized(30, 1),
        null_traits=sized(20, 1),
        each=0.03,
        seed=100,
        plain_time=20.0,
    )
    for part in asked.parts:
        table(part.capitalize(), PARTS[part][1], PARTS[part][0](asked))
