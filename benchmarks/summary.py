"""Summary statistics with a panel's LD: whether credible sets are true, and what a region costs.

The genotypes are the 503 Europeans of Debian's shapeit4-example. --susie names an R library that
holds susieR 0.16 or later, without which its rows are left out.
"""

import functools
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

import raybvs
from benchmarks.calibration import members_of, set_row
from benchmarks.common import WORK, Case, arguments, brief, fresh, measure, simulated, sized, table
from raybvs.data.study import Objects, Study
from raybvs.settings import Inputs
from tests.problems import write_plink

EUROPEANS = Path("/usr/share/doc/shapeit4/examples/test")
N, WIDTH = 100_000, 250  # Of the study, and of a region.
SCENARIOS = {
    "200": {"size": 200},
    "500": {"size": 500},
    "2000": {"size": 2000},
    "others": {"others": True},
    "uneven": {"uneven": True},
    "flips": {"flips": 0.02},
    "strong": {"strengths": (100, 100)},
    "weak": {"strengths": (6, 6)},
    "patterns": {"uneven": True, "patterns": 2},
    "untyped": {"untyped": 0.15},
}


class Region(NamedTuple):
    panel: np.ndarray
    z: np.ndarray
    n: np.ndarray
    causal: np.ndarray  # A mask.


@functools.cache
def genotypes() -> np.ndarray:
    """Individuals by the variants whose minor allele frequency is above 0.05."""
    if not EUROPEANS.exists():
        sys.exit("This benchmark needs Debian's shapeit4-example package.")
    parts = []
    for name in ("reference", "unphased"):
        opened = Study.open(Inputs(data=(str(EUROPEANS / f"{name}.vcf.gz"),)), Objects()).opened
        parts.append(np.vstack(list(opened.read(np.ones(len(opened.variables), bool)))).T)
    X = np.vstack(parts)
    return X[:, np.abs(X.mean(axis=0) - 1) < 0.9].astype(float)


def _causal(R: np.ndarray, count: int, rng: np.random.Generator) -> list[int]:
    chosen: list[int] = []
    for j in rng.permutation(len(R)):
        if len(chosen) < count and (np.abs(R[j, chosen]) < 0.7).all():
            chosen.append(j)
    return chosen


def region(
    X: np.ndarray,
    rng: np.random.Generator,
    size: int = 500,
    strengths: tuple[float, float] = (5, 35),
    others: bool = False,
    uneven: bool = False,
    flips: float = 0.0,
    patterns: int = 0,
    untyped: float = 0.0,
) -> Region:
    """z ~ N(Rb, R). With ``others``, R is of 300 people and the panel is the other 203."""
    study, panel = (X[:300], X[300:]) if others else (X, X[rng.integers(len(X), size=size)])
    scaled = (study - study.mean(axis=0)) / (study.std(axis=0) * len(study) ** 0.5)
    R, b = scaled.T @ scaled, np.zeros(X.shape[1])
    chosen = _causal(R, rng.integers(1, 5), rng)
    b[chosen] = np.exp(rng.uniform(*np.log(strengths), len(chosen)))
    b[chosen[1:]] = np.exp(rng.uniform(np.log(5), np.log(min(strengths[1], 35)), len(chosen) - 1))
    b *= rng.choice([-1, 1], len(b))
    # A meta-analysis of ten equal studies. If uneven, a third of the variants lack up to six.
    counts = np.where(uneven & (rng.random(len(b)) < 1 / 3), rng.integers(4, 10, len(b)), 10)
    present = rng.permuted(np.arange(10) < counts[:, None], axis=1)
    if patterns:  # The variants that lack some studies lack the same ones, as arrays make them.
        partial = np.flatnonzero(counts < 10)
        present[partial] = present[rng.choice(partial[:patterns], len(partial))]
        counts = present.sum(axis=1)
    studies = (R @ b)[:, None] / 10**0.5 + scaled.T @ rng.normal(size=(len(study), 10))
    z = (studies * present).sum(axis=1) / counts**0.5
    z = np.where(rng.random(len(z)) < flips, -z, z)
    if untyped:
        z[rng.random(len(z)) < untyped] = np.nan
    return Region(panel, z, counts * N // 10, b != 0)


def regions(scenario: str, count: int, seed: int, tuning: bool = False) -> list[Region]:
    """Constants were settled on the first third of the chromosome, and these are of the rest."""
    X, rng = genotypes(), np.random.default_rng([seed, list(SCENARIOS).index(scenario)])
    low, high = (0, X.shape[1] // 3) if tuning else (X.shape[1] // 3, X.shape[1])
    starts = rng.integers(low, high - WIDTH, count)
    return [region(X[:, start : start + WIDTH], rng, **SCENARIOS[scenario]) for start in starts]


def fit(one: Region, **options: Any) -> raybvs.Result:
    run = brief({"precision": 0.02, "workers": 1, "max_time": 10} | options)
    if (untyped := np.isnan(one.z)).any():
        names = np.array([f"v{j}" for j in range(len(one.z))])
        typed = {"id": names[~untyped], "z": one.z[~untyped], "n": one.n[~untyped]}
        return raybvs.fit_summary(
            pa.table(list(one.panel.T), list(names)), typed, impute=True, **run
        )
    return raybvs.fit_summary(one.panel, {"z": one.z, "n": one.n}, **run)


def run_susie(
    cases: list[Region], library: str, *modes: str
) -> tuple[dict[str, Any], float, float]:
    """Each mode's sets by region, the seconds of the first fit, and those of the whole process."""
    folder = fresh(f"susie-rss-{os.getpid()}")
    folder.mkdir()
    for index, one in enumerate(cases):
        R = np.nan_to_num(np.corrcoef(one.panel.T))
        np.fill_diagonal(R, 1)
        np.concatenate([one.z, R.ravel()]).tofile(folder / f"{index}.bin")
    sizes = len(cases), len(cases[0].z), len(cases[0].panel), N
    script = Path(__file__).with_name("susie_rss.R")
    seconds = measure(["Rscript", script, library, folder, *sizes, *modes])[0]
    found = {mode: [[] for _ in cases] for mode in modes}  # type: ignore[var-annotated]
    for mode, index, *members in map(str.split, (folder / "sets.txt").read_text().splitlines()):
        found[mode][int(index)].append(list(map(int, members)))
    return found, float((folder / "seconds.txt").read_text().split()[0]), seconds


def _panel_members(result: raybvs.Result) -> list[list[int]]:
    """The sets as columns of the panel, which are not the summary's rows if some were imputed."""
    names = result.summary["variable"].to_pylist()
    return [[int(names[row][1:]) for row in members] for members in members_of(result)]


def sets(options: Any) -> Iterator[tuple[Any, ...]]:
    for scenario in options.scenarios:
        cases = regions(scenario, options.regions, options.seed, bool(options.tuning))
        truths = np.array([one.causal for one in cases])
        if "raybvs" in options.programs:
            results = [fit(one) for one in cases]
            doubted = sum(r.info["account"]["summary"]["fits_badly"] for r in results)
            yield (
                scenario,
                *set_row("raybvs", list(map(_panel_members, results)), truths)[:5],
                doubted,
            )
        if options.susie and "susie" in options.programs:
            found = run_susie(cases, options.susie, "finite", "eb")[0]
            for mode, name in (("finite", "susieR, R_finite"), ("eb", "susieR, and R_mismatch")):
                yield scenario, *set_row(name, found[mode], truths)[:5], ""


def _write_files(one: Region, name: str) -> tuple[str, Path]:
    stats = WORK / f"{name}.txt"
    stats.write_text("SNP A1 A2 Z\n" + "".join(f"rs{j} A G {z}\n" for j, z in enumerate(one.z)))
    return write_plink(WORK / name, one.panel), stats


def speed(options: Any) -> Iterator[tuple[Any, ...]]:
    """The whole command, beside susieR's process and its fit alone, given a binary LD matrix."""
    rng, width = np.random.default_rng(options.seed), sized(5000, 300)
    for index in range(sized(3, 1)):
        one = region(genotypes()[:, -width:], rng)
        panel, stats = _write_files(one, "region")
        result, seconds, memory = Case("", panel, {"sumstats": stats, "n": N}).run()
        _, alone, whole = (
            run_susie([one], options.susie, "finite") if options.susie else [np.nan] * 3
        )
        yield index + 1, result.converged, seconds, memory, whole, alone, seconds / whole


def scale(options: Any) -> Iterator[tuple[Any, ...]]:
    """A genome-wide file of noise, with a simulated panel for one region of it."""
    prefix, path = simulated(n=500, p=50_000), WORK / "genome.txt"
    sites = [line.split() for line in Path(prefix + ".bim").read_text().splitlines()]
    rng, rows = np.random.default_rng(options.seed), sized(10_000_000, 5000)
    with path.open("w") as file:
        file.write("CHR\tSNP\tPOS\tA1\tA2\tN\tAF1\tBETA\tSE\tP\n")
        for chrom, name, _, pos, first, second in sites:
            z = rng.normal()
            tested = f"{z / 300:.6f}", 0.003333, f"{math.erfc(abs(z) / 2**0.5):.6g}"
            print(chrom, name, pos, first, second, N, "NA", *tested, sep="\t", file=file)
        rest = f"A\tG\t{N}\t0.312345\t0.00123456\t0.00333333\t0.711110\n"
        for j in range(rows - len(sites)):
            file.write(f"{30 + j * 20 // rows}\tx{j}\t{j}\t{rest}")
    for name, flags in {"One chromosome": ["--chr", "1"], "All 50,000 variants": []}.items():
        command = [sys.executable, "-m", "raybvs", "run", prefix, "--sumstats", path, *flags]
        yield (
            name,
            f"{rows:,}",
            *measure([*command, "--dry-run"]),
            *measure([*command, "--out", fresh("genome")]),
        )
    path.unlink()


PARTS = {
    "sets": (
        sets,
        ["Scenario", "Program", "Sets", "Hold a causal variant", "Power", "Median size", "Bad fit"],
    ),
    "speed": (
        speed,
        ["Region", "Converged", "Seconds", "MB", "susieR, s", "Its fit alone, s", "Ratio"],
    ),
    "scale": (scale, ["Panel", "Rows", "Reading, s", "MB", "Whole run, s", "MB"]),
}

if __name__ == "__main__":
    asked = arguments(
        __doc__,
        parts=list(PARTS),
        scenarios=sized(list(SCENARIOS), ["uneven"]),
        programs=["raybvs", "susie"],
        regions=sized(100, 2),
        susie="",
        seed=100,
        tuning=0,
    )
    for part in asked.parts:
        table(part.capitalize(), PARTS[part][1], PARTS[part][0](asked))
