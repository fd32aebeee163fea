"""Ray against threads, the driver's share as chains multiply, and a soak with random kills."""

import contextlib
import json
import os
import shutil
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np
import psutil

import raybvs
from benchmarks.common import (
    RAYBVS,
    WORK,
    Case,
    arguments,
    case,
    fresh,
    gemma,
    measure,
    simulated,
    sized,
    table,
)
from raybvs.analysis.build import Specification, build
from raybvs.inference.rounds.pool import Job
from raybvs.jobs.execution.team import open_team
from raybvs.settings import Goal, Resources, Settings
from raybvs.system.store.folder import open_folder
from raybvs.system.store.lease import Lease
from tests.cluster import LoopbackCluster
from tests.harness import differences, launch, saved_iterations, wait_for
from tests.problems import write_genes
from tests.stores import Store


def throughput(options: Any) -> Iterator[tuple[Any, ...]]:
    """Of an extension to a run whose rounds have reached their full length."""
    problem, speeds, start = case("mouse", options.answers), [], sized(30_000, 200)
    before = problem.fit(out=(begun := fresh("begun")), iterations=start).info["timings"][
        "sampling"
    ]
    for where in ([], ["--ray", "local"]):
        out = shutil.copytree(begun, fresh("throughput"))
        measure([*RAYBVS, "resume", out, "--iterations", 3 * start, *where])
        speeds.append(8 * 2 * start / (raybvs.open_run(out).info["timings"]["sampling"] - before))
    yield *speeds, speeds[1] / speeds[0]


def _clocks() -> np.ndarray:
    """The CPU time of the driver's process, on a Ray that this one started, and the time."""
    family = psutil.Process().children(recursive=True)
    (process,) = (p for p in family if "DriverActor" in "".join(p.cmdline()[:1]))
    return np.array([sum(process.cpu_times()[:2]), time.perf_counter()])


def driver(options: Any) -> Iterator[tuple[Any, ...]]:
    """The CPU time of the driver's process in a round, and that less what it takes when idle.

    Ray's threads tick for as long as a round lasts, which is long when chains share few cores.
    """
    dataset = Case("", simulated(n=300, p=1_000_000)).dataset()
    resources = Resources(ray="local")
    with open_team(dataset.design.matrix.storage, resources, lambda text: None) as team:
        for chains in sized((256, 2048), (40,)):
            settings = Settings(
                g=0.25, size_prior="bernoulli", chains=chains, warmup=10, start="null"
            )
            analysis = build(Specification(settings, sampler=("parni", {"thin": 1})), dataset)
            with tempfile.TemporaryDirectory() as out, Lease(folder := open_folder(out)):
                # So coarse a precision makes every round run the convergence check.
                host, goal, own = team.host(Job(analysis, folder), None), Goal(precision=0.99), []
                while len(own) < sized(4, 2):
                    before = _clocks()
                    if host._call("step", goal).iterations:  # type: ignore[attr-defined]
                        own.append(_clocks() - before)
            before = _clocks()
            time.sleep(sized(10, 0.1))
            (idle, slept), (used, wall) = _clocks() - before, np.mean(own[1:], axis=0)
            working = 1000 * (used - idle * wall / slept)
            yield chains, wall, 1000 * used, working, working / chains


_INJURIES = {
    "worker": 0.35,
    "driver": 0.15,
    "node": 0.1,
    "new node": 0.1,
    "store": 0.2,
    "entry process": 0.1,
}


class _Soak:
    """A command on a cluster and a store, which are injured whenever it has got further."""

    def __init__(self, arguments: list[Any], progress: Callable[[], int]) -> None:
        self.arguments, self.progress, self.cluster = arguments, progress, LoopbackCluster()
        self.injuries, self.nodes = Counter[str](), 2
        self.cluster.ask("resize", self.nodes)

    def launch(self, *more: Any) -> Any:
        where = ["--ray", self.cluster.address, "--checkpoint-interval", 0]
        return launch(*self.arguments, *where, *more, env=self.cluster.env)

    def injure(self, store: Store, count: int, *goal: Any) -> None:
        rng, process = np.random.default_rng(0), self.launch(*goal)
        while self.injuries.total() < count:
            before = max(self.progress(), 0)
            wait_for(lambda b=before, p=process: self.progress() > b or p.poll() is not None)
            if process.poll() is not None:
                assert process.returncode == 0, process.communicate()[1]
                break
            victim = str(rng.choice(list(_INJURIES), p=list(_INJURIES.values())))
            if victim == "node":
                self.cluster.ask("resize", self.nodes - 1)
                self.cluster.ask("resize", self.nodes)
            elif victim == "new node":
                self.nodes = 3
                self.cluster.ask("resize", 2)
                self.cluster.ask("resize", 3)
            elif victim == "store":
                store.fail_for(3 * rng.random())
            elif victim == "entry process":
                process.kill()
                process.communicate()
                process = self.launch(*goal)
            elif not self.cluster.ask("kill", victim):
                continue
            self.injuries[victim] += 1
        process.terminate()
        process.communicate()

    def finish(self, *goal: Any) -> list[int]:
        self.launch(*goal).communicate()
        return [self.injuries[name] for name in _INJURIES]


def _soak_a_run(store: Store, count: int) -> tuple[Any, ...]:
    run = ["run", gemma("mouse_hs1940"), "--chr", "1-3", "--chains", 3, "--option", "thin=15"]
    folder = open_folder("s3://runs/run")
    soaking = _Soak([*run, "--out", folder.location], lambda: saved_iterations(folder))
    with contextlib.closing(soaking.cluster):
        soaking.injure(store, count, "--iterations", 10**9)
        total = saved_iterations(folder) + sized(4000, 300)
        counts = soaking.finish("--iterations", total)
    launch(*run, "--out", (calm := fresh("calm")), "--iterations", total).communicate()
    return "A run", *counts, len(differences(folder, open_folder(calm)))


def _soak_a_scan(store: Store, count: int) -> tuple[Any, ...]:
    scan = ["scan", *write_genes(WORK, 60 * count)[3], "--window", 40]
    folder = open_folder("s3://runs/scan")
    soaking = _Soak(
        [*scan, "--out", folder.location],
        lambda: json.loads(folder.read("scan.json") or "{}").get("done", 0),
    )
    with contextlib.closing(soaking.cluster):
        soaking.injure(store, count)
        counts = soaking.finish()
    launch(*scan, "--out", (calm := fresh("calm"))).communicate()
    same = [
        folder.read(name) == (calm / name).read_bytes()
        for name in ("pips.parquet", "credible_sets.tsv")
    ]
    ours, theirs = (
        raybvs.open_scan(at).analyses.drop_columns("seconds") for at in (folder.location, calm)
    )
    return "A scan", *counts, [*same, ours == theirs].count(False)


def soak(options: Any) -> Iterator[tuple[Any, ...]]:
    """Each is injured until it has had its share, and is then repeated in peace, on disk."""
    with contextlib.closing(Store()) as store, mock.patch.dict(os.environ, store.environment):
        for name in options.soaked:
            yield {"run": _soak_a_run, "scan": _soak_a_scan}[name](store, options.kills)


PARTS = {
    "throughput": (throughput, ["Threads, iterations/s", "Ray", "Ratio"]),
    "driver": (driver, ["Chains", "Round, s", "Driver, ms", "Less idling", "Per chain"]),
    "soak": (soak, ["Job", *map(str.capitalize, _INJURIES), "Files that differ"]),
}

if __name__ == "__main__":
    chosen = arguments(
        __doc__, parts=list(PARTS), kills=sized(50, 2), soaked=sized(["run", "scan"], ["run"])
    )
    for part in chosen.parts:
        table(part.capitalize(), PARTS[part][1], PARTS[part][0](chosen))
