"""A scan of GEUVADIS chromosome 22 beside susieR, and whether its sets and errors are true.

--geuvadis names a folder with the files of examples/eqtl.sh. --tiny simulates its own.
"""

import functools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import raybvs
from benchmarks.calibration import set_row
from benchmarks.common import RAYBVS, TINY, WORK, arguments, fresh, measure, sized, table
from raybvs.data.study import Objects, Study
from raybvs.settings import Inputs
from tests.problems import write_genes

FILES = "genotypes.chr22.vcf.gz", "genes.50percent.chr22.bed.gz", "genes.covariates.pc50.txt.gz"
MAF, WINDOW = 0.05, sized(1_000_000, 40)


class Genes(NamedTuple):
    files: list[Path]
    X: np.ndarray  # Variants by individuals, with missing calls at the mean.
    variants: pd.DataFrame
    bed: pd.DataFrame
    covariates: np.ndarray
    people: list[str]

    def windows(self, bed: pd.DataFrame) -> np.ndarray:
        """Each gene's first variant, and the one after its last."""
        start, end = bed.iloc[:, 1] + 1 - WINDOW, bed.iloc[:, 2] + 1 + WINDOW
        return self.variants["pos"].to_numpy().searchsorted(np.column_stack([start, end]))


@functools.cache
def genes(folder: str) -> Genes:
    files = write_genes(WORK)[3][::2] if TINY else [Path(folder, name) for name in FILES]
    opened = Study.open(Inputs(data=(str(files[0]),)), Objects()).opened
    X = np.vstack(list(opened.read(np.ones(len(opened.variables), bool)))).astype(float)
    mean, people = np.nanmean(X, axis=1, keepdims=True), opened.individuals.iid or []
    common = np.abs(mean[:, 0] - 1) <= 1 - 2 * MAF
    bed = pd.read_csv(files[1], sep="\t").dropna()
    return Genes(
        files,
        np.where(np.isnan(X), mean, X)[common],
        opened.variables.filter(common).to_pandas(),
        bed.rename(columns={bed.columns[3]: "pid"}),
        pd.read_csv(files[2], sep=r"\s+")[people].to_numpy(float),
        people,
    )


def run_scan(
    data: Genes, bed: Path, workers: int, covariates: bool = True
) -> tuple[raybvs.Scan, float, float]:
    out, flags = fresh(f"scan-{os.getpid()}"), ["--covar", data.files[2]] * covariates
    flags += ["--pheno", bed, "--maf", MAF, "--window", WINDOW, "--workers", workers]
    cost = measure([*RAYBVS, "scan", data.files[0], "--out", out, *flags])
    return raybvs.open_scan(out), *cost


def run_susie(data: Genes, bed: pd.DataFrame, fixed: np.ndarray) -> tuple[Any, np.ndarray, float]:
    """Sets by gene, each fit's seconds, and those of the process, given adjusted binary data."""
    folder, n = fresh(f"susie-{os.getpid()}"), len(data.people)
    folder.mkdir()
    basis = np.linalg.qr(np.vstack([np.ones(n), fixed]).T)[0]
    for name, values in (("X", data.X), ("y", bed[data.people].to_numpy(float))):
        (values - values @ basis @ basis.T).tofile(folder / f"{name}.bin")
    np.savetxt(folder / "windows.txt", data.windows(bed) + np.array([1, 0]), "%d")
    script = Path(__file__).with_name("susie_windows.R")
    command = ["env", "OPENBLAS_NUM_THREADS=1", "Rscript", script, folder, n, len(data.X), len(bed)]
    seconds, found = measure(command)[0], [list[list[int]]() for _ in range(len(bed))]
    for gene, *members in map(str.split, (folder / "sets.txt").read_text().splitlines()):
        found[int(gene)].append(list(map(int, members)))
    return found, np.loadtxt(folder / "seconds.txt"), seconds


def speed(options: Any) -> Iterator[tuple[Any, ...]]:
    data = genes(options.geuvadis)
    bed, path = data.bed[:: options.every], WORK / f"genes-{os.getpid()}.bed"
    bed.to_csv(path, sep="\t", index=False)
    for workers in map(int, options.workers) if "raybvs" in options.programs else ():
        scan, seconds, _ = run_scan(data, path if options.every > 1 else data.files[1], workers)
        rows = scan.analyses.to_pandas()
        figures = rows["seconds"].median(), rows["converged"].mean(), rows["sets"].sum()
        yield f"raybvs --workers {workers}", seconds, *figures
    if "susie" in options.programs:
        found, fits, seconds = run_susie(data, bed, data.covariates)
        yield "susieR", seconds, float(np.median(fits)), "", sum(map(len, found))


def simulated_genes(data: Genes, count: int, seed: int, most: int) -> tuple[Path, Any, np.ndarray]:
    """In real windows, up to ``most`` causal variants, each with 2% to 15% of the variance."""
    rng = np.random.default_rng(seed)
    bed = data.bed.iloc[np.sort(rng.integers(len(data.bed), size=count))].copy()
    truths, traits = np.zeros((count, len(data.X)), bool), []
    for truth, (start, stop) in zip(truths, data.windows(bed), strict=True):
        causal = rng.choice(np.arange(start, stop), rng.integers(most + 1), replace=False)
        shares, truth[causal] = rng.uniform(0.02, 0.15, len(causal)), True
        beta = rng.choice([-1, 1], len(causal)) * np.sqrt(shares) / data.X[causal].std(axis=1)
        noise = rng.normal(0, np.sqrt(1 - shares.sum()), len(data.people))
        traits.append(beta @ data.X[causal] + noise)
    bed[data.people], bed["pid"] = np.round(traits, 5), [f"t{k}" for k in range(count)]
    bed.to_csv(path := WORK / f"simulated-{os.getpid()}.bed", sep="\t", index=False)
    return path, bed, truths


def sets(options: Any) -> Iterator[tuple[Any, ...]]:
    data = genes(options.geuvadis)
    path, bed, truths = simulated_genes(data, options.traits, options.seed, 3)
    rows = run_scan(data, path, 1, covariates=False)[0].credible_sets.to_pandas()
    rows["column"] = pd.Index(data.variants["variable"]).get_indexer(rows["variable"])
    found = [list[list[int]]() for _ in truths]
    for (name, _), members in rows.groupby(["analysis", "set"])["column"]:
        found[int(name[1:])].append(list(members))
    yield set_row("raybvs", found, truths)[:5]
    yield set_row("susieR", run_susie(data, bed, data.covariates[:0])[0], truths)[:5]


def errors(options: Any) -> Iterator[tuple[Any, ...]]:
    """The PIPs above 0.01 of every 20th gene, against a run of its own at a fifth of the error."""
    data, gaps = genes(options.geuvadis), []
    (bed := data.bed[::20]).to_csv(path := WORK / "some-genes.bed", sep="\t", index=False)
    pips = run_scan(data, path, 1)[0].pips.to_pandas()
    for (_, gene), (start, stop) in zip(bed.iterrows(), data.windows(bed), strict=True):
        y, rows = gene[data.people].to_numpy(float), pips[pips["analysis"] == gene["pid"]]
        goal = {"precision": 0.004, "max_time": 10, "seed": options.seed, "workers": 1}
        long = raybvs.fit(data.X[start:stop].T, y, covariates=data.covariates.T, **goal)
        ours = rows.set_index("variable").reindex(data.variants["variable"][start:stop])
        error = np.hypot(ours["pip_mcse"].fillna(0), long.pip_mcse)
        gaps += list(((ours["pip"].fillna(0) - long.pip) / error)[long.pip > 0.01].abs())
    yield len(bed), len(gaps), *(float(np.mean(np.array(gaps) < k)) for k in (2, 3))


def memory(options: Any) -> Iterator[tuple[Any, ...]]:
    data = genes(options.geuvadis)
    for count in sized((600, 6000), (4,)):
        path = simulated_genes(data, count, options.seed, 0)[0]
        yield count, *run_scan(data, path, 1, covariates=False)[1:]


PARTS = {
    "speed": (speed, ["Program", "Seconds", "Median gene, s", "Converged", "Sets"]),
    "sets": (sets, ["Program", "Sets", "Hold a causal variant", "Power", "Median size"]),
    "errors": (errors, ["Genes", "PIPs", "Within two errors", "Within three"]),
    "memory": (memory, ["Analyses", "Seconds", "MB"]),
}

if __name__ == "__main__":
    asked = arguments(
        __doc__,
        parts=list(PARTS),
        geuvadis="runs/eqtl",
        workers=sized([1, 2], [1]),
        programs=["raybvs", "susie"],
        every=1,
        traits=sized(200, 6),
        seed=100,
    )
    for part in asked.parts:
        table(part.capitalize(), PARTS[part][1], PARTS[part][0](asked))
