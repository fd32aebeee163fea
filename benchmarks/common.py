"""Problems, measurement and printing that the benchmarks share."""

import argparse
import gzip
import os
import shutil
import subprocess
import sys
import time
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.csv
from scipy import stats

import raybvs
from raybvs.data.dataset import Dataset
from raybvs.data.load import load
from raybvs.data.study import Objects
from raybvs.jobs.simulate import write_simulation
from raybvs.jobs.simulate.plan import Simulation
from raybvs.models.linear.gaussian import Gaussian
from raybvs.settings import Inputs, parse

GEMMA = Path("/usr/share/doc/gemma/example")
TINY = "--tiny" in sys.argv  # Known before the arguments are parsed, since defaults depend on it.
WORK = Path("runs/benchmarks-tiny" if TINY else "runs/benchmarks")
RAYBVS = [sys.executable, "-m", "raybvs"]
SPARSE = {"g": 0.25, "size_prior": "bernoulli", "expected_size": 5}

warnings.simplefilter("ignore", UserWarning)


_TINY_RUN = {"iterations": 200, "warmup": 50, "max_time": 0.5}
_TINY_DATA = {"n": 150, "p": 1000}


def sized(full: Any, tiny: Any) -> Any:
    return tiny if TINY else full


def limited(options: dict[str, Any], limits: dict[str, Any] = _TINY_RUN) -> dict[str, Any]:
    """With --tiny, no value is above its limit."""
    return options | {k: min(options[k], v) for k, v in limits.items() if TINY and k in options}


def brief(options: dict[str, Any]) -> dict[str, Any]:
    """The options of a run, which with --tiny always has a time limit."""
    return limited(sized({}, {"max_time": 1}) | options)


def arguments(description: str | None, **options: Any) -> argparse.Namespace:
    """A flag for each option, with that default. ``parts`` lists the tables to make."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--answers", type=Path, help="a folder of reference answers")
    parser.add_argument("--tiny", action="store_true", help="only check that it runs")
    for name, default in options.items():
        kind = {"nargs": "+"} if isinstance(default, list) else {"type": type(default)}
        parser.add_argument("--" + name.replace("_", "-"), default=default, **kind)  # type: ignore[arg-type]
    WORK.mkdir(parents=True, exist_ok=True)
    return parser.parse_args()


def table(title: str, headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    print(f"\n{title}\n\n| {' | '.join(headings)} |\n|{'---|' * len(headings)}", flush=True)
    for row in rows:
        print("| " + " | ".join(map(_cell, row)) + " |", flush=True)


def _cell(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def median_with_interval(values: Sequence[float] | np.ndarray) -> str:
    """With the order statistics that hold the true median at least nine times in ten."""
    ordered = np.sort(values)
    outside = max(int(stats.binom.ppf(0.05, len(ordered), 0.5)) - 1, 0)
    middle, low, high = np.median(ordered), ordered[outside], ordered[-1 - outside]
    return f"{_cell(float(middle))} ({_cell(float(low))} to {_cell(float(high))})"


def gemma(name: str) -> str:
    """A PLINK set from Debian's gemma-doc, unzipped. With --tiny, 300 of its variants."""
    if not GEMMA.exists():
        sys.exit("This benchmark needs Debian's gemma-doc package.")
    if not (WORK / f"{name}.bed").exists():
        bed, bim, fam = (
            gzip.decompress((GEMMA / f"{name}.{part}.gz").read_bytes())
            for part in ("bed", "bim", "fam")
        )
        lines = bim.splitlines(keepends=True)
        step, calls = sized(1, len(lines) // 300), np.frombuffer(bed, np.uint8, offset=3)
        (WORK / f"{name}.fam").write_bytes(fam)
        (WORK / f"{name}.bim").write_bytes(b"".join(lines[::step]))
        (WORK / f"{name}.bed").write_bytes(
            bed[:3] + calls.reshape(len(lines), -1)[::step].tobytes()
        )
    return str(WORK / name)


def simulated(**options: Any) -> str:
    options = limited(options, _TINY_DATA)
    prefix = str(WORK / "-".join(f"{key}{value}" for key, value in options.items()))
    if not os.path.exists(prefix + ".causal.tsv"):
        write_simulation(prefix, parse(Simulation, options))
    return prefix


def flags(options: dict[str, Any]) -> list[str]:
    pairs = (
        ("--" + k.replace("_", "-"), str(v))[: 1 if v is True else 2] for k, v in options.items()
    )
    return [word for pair in pairs for word in pair]


def fresh(name: str) -> Path:
    shutil.rmtree(WORK / name, ignore_errors=True)
    return WORK / name


def measure(command: Sequence[Any]) -> tuple[float, float]:
    """A whole process's wall time in seconds and peak memory in MB."""
    start = time.perf_counter()
    # GNU time reads the peak of the command alone; a fork of this process would inherit ours.
    timed = ["/usr/bin/time", "-f", "%M", *map(str, command)]
    done = subprocess.run(timed, capture_output=True, text=True, check=False)
    if done.returncode:
        sys.exit(done.stdout + done.stderr)
    return time.perf_counter() - start, int(done.stderr.split()[-1]) / 1000


@dataclass
class Case:
    """A problem, with its reference answer if there is a file of one."""

    name: str
    data: str
    inputs: dict[str, Any] = field(default_factory=dict)
    model: dict[str, Any] = field(default_factory=dict)
    answer: Path | None = None
    reference_seconds: float = 40.0

    def fit(self, **options: Any) -> raybvs.Result:
        return raybvs.fit(self.data, **brief(self.inputs | self.model | options))

    def run(self, **options: Any) -> tuple[raybvs.Result, float, float]:
        """Through the command: the result, the seconds and the MB."""
        out = fresh(f"run-{os.getpid()}")
        given = flags(brief(self.inputs | self.model | options))
        cost = measure([*RAYBVS, "run", self.data, "--out", out, *given])
        return raybvs.open_run(out), *cost

    def dataset(self) -> Dataset:
        return load(parse(Inputs, {"data": self.data, **self.inputs}), Objects(), Gaussian, 2)

    def reference(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Indices, PIPs and their errors: from the file, or else from a long run of our own."""
        if self.answer:
            options = pyarrow.csv.ParseOptions(delimiter="\t")
            rows = pyarrow.csv.read_csv(self.answer, parse_options=options).to_pydict()
            return np.array(rows["index"]), np.array(rows["pip"]), np.array(rows.get("se", 0.0))
        out = WORK / f"reference-{self.name}"
        if not (out / "summary.tsv").exists():
            self.fit(out=out, seed=999, precision=5e-5, max_time=self.reference_seconds)
        result = raybvs.open_run(out)
        index = np.flatnonzero(result.pip > 0.002)
        return index, result.pip[index], result.pip_mcse[index]


def squared_error(pip: np.ndarray, reference: tuple[np.ndarray, ...]) -> float:
    """The mean squared error of the PIPs that are above 0.01 in the reference."""
    index, expected, _ = reference
    return float(np.mean(np.square(pip[index] - expected)[expected > 0.01]))


def _human_trait() -> Path:
    """Eight causal variants that explain half of the variance."""
    path, rng = WORK / "human.pheno", np.random.default_rng(1)
    matrix = Case("", gemma("HLC")).dataset().design.matrix
    columns = matrix.dense(rng.choice(matrix.p, 8))
    signal = (columns / columns.std(axis=1, keepdims=True)).sum(axis=0)
    np.savetxt(path, signal / signal.std() + rng.normal(size=matrix.n))
    return path


def case(name: str, answers: Path | None) -> Case:
    def answer(file: str) -> Path | None:
        return answers and answers / file

    if name == "mouse":
        return Case(name, gemma("mouse_hs1940"), {}, SPARSE, answer("mouse_cd8.tsv"))
    if name == "human":
        pheno = answer("human.pheno") or _human_trait()
        return Case(name, gemma("HLC"), {"pheno": pheno}, SPARSE, answer("human.tsv"))
    if name == "simulation":
        prefix = simulated(design="linear", n=500, p=50_000, snr=2, seed=1)
        model = SPARSE | {"g": 9, "expected_size": 10}
        return Case(name, prefix + ".npy", {"pheno": prefix + ".pheno"}, model)
    if answers is None:
        sys.exit(f"The {name} problem needs --answers.")
    if name == "uscrime":
        model = {"slab": "zellner", "expected_size": 5}
        return Case(
            name, str(answers / "uscrime.csv"), {"trait": "y"}, model, answer("uscrime.tsv")
        )
    data = str(answers / "concrete.csv.gz")
    return Case(name, data, {"trait": "y"}, SPARSE | {"g": 100}, answer("concrete.tsv"))
