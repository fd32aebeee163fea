"""Traits with hundreds or thousands of signals, on simulated genotypes with LD.

--released names a checkout of 0.1.0, and --gctb the program GCTB.
"""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import raybvs
from benchmarks.common import (
    RAYBVS,
    TINY,
    WORK,
    Case,
    arguments,
    flags,
    fresh,
    measure,
    simulated,
    sized,
    table,
)
from raybvs.data.load import load
from raybvs.data.study import Objects
from raybvs.models.linear.gaussian import Gaussian
from raybvs.settings import Inputs

ROWS = {
    "400": (30_000, 60_000, 400, {"precision": 0.02}),
    "200": (50_000, 100_000, 200, {"precision": 0.01}),
    "2000": (50_000, 100_000, 2000, {"precision": 0.03, "slab": "mixture"}),
    "disk": (100_000, 500_000, 2000, {"iterations": 128, "memory": "4GB"}),
}
HELD_OUT = 0.1


class Trait(NamedTuple):
    case: Case
    causal: np.ndarray
    values: np.ndarray


def trait(n: int, p: int, causal: int, seed: int) -> Trait:
    """Gaussian effects that explain half of the variance."""
    prefix, rng = simulated(n=n, p=p), np.random.default_rng(seed)
    n, p, causal = sized((n, p, causal), (150, 1000, 5))
    chosen, path = np.sort(rng.choice(p, causal, replace=False)), f"{prefix}-{causal}-{seed}.pheno"
    if not os.path.exists(path):
        Path(path + ".list").write_text("".join(f"snp{j}\n" for j in chosen))
        matrix = load(
            Inputs(data=(prefix,), extract=path + ".list"), Objects(), Gaussian
        ).design.matrix
        signal = matrix.combine(
            np.arange(matrix.p), rng.normal(size=matrix.p) / matrix.sum_of_squares**0.5
        )
        values = signal / signal.std() + rng.normal(size=n)
        Path(path).write_text("".join(f"f{i} i{i} {v:.6f}\n" for i, v in enumerate(values)))
    return Trait(Case("", prefix, {"pheno": path}), chosen, np.loadtxt(path, usecols=2))


def _row(
    name: str, known: Trait, result: raybvs.Result, seconds: float, peak: float
) -> tuple[Any, ...]:
    sets = result.credible_sets.to_pandas().groupby("set")["index"]
    true = [np.isin(members, known.causal).any() for _, members in sets]
    figures = result.converged, result.pip_mcse.max(), result.pip.sum(), len(true)
    return name, seconds, peak, *figures, float(np.mean(true or [np.nan]))


def speed(options: Any) -> Iterator[tuple[Any, ...]]:
    for name in options.rows:
        n, p, causal, asked = ROWS[name]
        known, title = trait(n, p, causal, options.seed), f"{n:,} × {p:,}, {causal:,}"
        asked = asked | {"workers": options.cores, "max_time": options.max_time}
        yield _row(title, known, *known.case.run(seed=options.seed, **asked))
        if options.released and causal < 1000:
            given = flags(asked | known.case.inputs)
            out, where = fresh("released"), ["env", f"PYTHONPATH={options.released}"]
            cost = measure([*where, *RAYBVS, "run", known.case.data, "--out", out, *given])
            yield _row("The same, by 0.1.0", known, raybvs.open_run(out), *cost)


def growth(options: Any) -> Iterator[tuple[Any, ...]]:
    """The same 128 passes of each chain, as one of n, p and the signals grows tenfold."""
    base = 10_000, 50_000, 100
    for n, p, causal in [
        base,
        *(np.multiply(base, 1 + 9 * row).tolist() for row in np.eye(3, dtype=int)),
    ]:
        asked = {"sampler": "regions", "workers": options.cores, "g": 1 / causal, "iterations": 128}
        result, seconds, peak = trait(n, p, causal, options.seed).case.run(**asked)
        times, stages = result.info["timings"], result.info["diagnostics"]["adaptation"]
        parts = (times.get(name, 0.0) for name in ("reading", "warmup", "sampling"))
        yield (
            f"{n:,}",
            f"{p:,}",
            causal,
            result.pip.sum(),
            stages[-1]["working_set"] if stages else 0,
            seconds,
            *parts,
            peak,
        )


def agreement(options: Any) -> Iterator[tuple[Any, ...]]:
    known = trait(*ROWS["400"][:3], options.seed)
    ours = known.case.fit(sampler="regions", precision=0.02, seed=1)
    out = WORK / "released"  # As `speed` left it.
    is_there = (out / "summary.tsv").exists() and not TINY
    theirs = raybvs.open_run(out) if is_there else known.case.fit(sampler="parni", precision=0.02)
    doubtful = np.abs((ours.pip + theirs.pip) / 2 - 0.5) < 0.49
    gaps = np.abs(ours.pip - theirs.pip)[doubtful]
    errors = gaps / np.hypot(ours.pip_mcse, theirs.pip_mcse)[doubtful]
    yield len(gaps), gaps.max(initial=0), *(float(np.mean(errors < k)) for k in (2, 3))


def _gctb(options: Any, known: Trait, keep: Path, seed: int) -> tuple[Any, ...]:
    out, passes = WORK / f"gctb-{seed}", options.gctb_sweeps
    command = [options.gctb, "--bfile", known.case.data, "--pheno", known.case.inputs["pheno"]]
    command += ["--keep", keep, "--bayes", "R", "--seed", seed, "--thread", options.cores]
    cost = measure([*command, "--chain-length", passes, "--burn-in", passes // 4, "--out", out])
    rows = pd.read_csv(f"{out}.snpRes", sep=r"\s+")
    return (
        rows["PIP"].to_numpy(),
        (rows["A1Effect"] * np.where(rows["A1"] == "A", 1, -1)).to_numpy(),
        *cost,
    )


def peer(options: Any) -> Iterator[tuple[Any, ...]]:
    """Two seeds of each. The error is half their mean squared difference, over PIPs above 0.1."""
    known, keep = trait(*ROWS["400"][:3], options.seed), WORK / "training.txt"
    count = int(len(known.values) * (1 - HELD_OUT))
    keep.write_text("".join(f"f{i} i{i}\n" for i in range(count)))
    others = load(Inputs(data=(known.case.data,), remove=str(keep)), Objects(), Gaussian).design

    def ours(seed: int) -> tuple[Any, ...]:
        asked = {"slab": "mixture", "precision": 0.03, "workers": options.cores}
        result, *cost = known.case.run(keep=keep, seed=seed, max_time=options.max_time, **asked)
        return result.pip, result.beta, *cost

    programs = {"raybvs": ours, "GCTB": lambda seed: _gctb(options, known, keep, seed)}
    for name in programs if options.gctb else ["raybvs"]:
        pips, betas, seconds, peaks = map(np.array, zip(*map(programs[name], (1, 2)), strict=True))
        error = np.mean(np.square(pips[0] - pips[1])[pips.mean(axis=0) > 0.1]) / 2
        scores = [others.matrix.combine(np.arange(others.matrix.p), b[others.kept]) for b in betas]
        r2 = np.mean([np.corrcoef(score, known.values[count:])[0, 1] ** 2 for score in scores])
        yield name, seconds.mean(), peaks.max(), error, error * seconds.mean(), r2


PARTS = {
    "speed": (speed, "n × p, causal|Seconds|MB|Converged|Largest error|Model size|Sets|True"),
    "agreement": (agreement, "PIPs from 0.01 to 0.99|Largest gap|Within two errors|Within three"),
    "growth": (growth, "n|p|Causal|Model size|In regions|Seconds|Reading|Warm-up|Sampling|MB"),
    "peer": (peer, "Program|Seconds|MB|Error|Error × time|Held-out r²"),
}

if __name__ == "__main__":
    asked = arguments(
        __doc__,
        parts=list(PARTS),
        rows=sized(list(ROWS), ["2000"]),
        released="",
        max_time=600,
        gctb="",
        gctb_sweeps=200,
        cores=2,
        seed=101,
    )
    for part in asked.parts:
        table(part.capitalize(), PARTS[part][1].split("|"), PARTS[part][0](asked))
