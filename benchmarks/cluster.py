"""Ray against threads, the driver's share as chains multiply, and a soak with random kills."""

import pickle
import shutil
import tempfile
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

import raybvs
from benchmarks.common import RAYBVS, arguments, case, fresh, gemma, measure, sized, table
from raybvs.analysis import Analysis
from raybvs.engine.driver import Driver
from raybvs.engine.pool import Job
from raybvs.execution.threads import ThreadPool, ThreadTeam
from raybvs.likelihoods.problem import build_problem
from raybvs.samplers import build_sampler
from raybvs.settings import Goal, Settings
from raybvs.store.folder import open_folder
from tests.cluster import LoopbackCluster
from tests.harness import differences, launch, saved_iterations, wait_for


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


def driver(options: Any) -> Iterator[tuple[Any, ...]]:
    """What the driver does alone in a round: unpickle the reports, fold them in and judge."""
    design = case("mouse", options.answers).dataset().design
    for chains in sized((8, 32, 128, 256), (8,)):
        settings = Settings(g=0.25, size_prior="bernoulli", chains=chains, warmup=100)
        with tempfile.TemporaryDirectory() as out:
            sampler = build_sampler("parni", {"thin": 1}, "gaussian")
            job = Job(Analysis(build_problem(design, settings), sampler), open_folder(out))
            team, waited = ThreadTeam(2), [0.0]
            pool = ThreadPool(job, team)

            def elsewhere(method: Any, waited: list[float] = waited) -> Any:
                def call(*args: Any, **named: Any) -> Any:
                    start = time.perf_counter()
                    sent = pickle.dumps(list(method(*args, **named)))
                    waited[0] += time.perf_counter() - start
                    return pickle.loads(sent)

                return call

            pool.advance, pool.survey = elsewhere(pool.advance), elsewhere(pool.survey)  # type: ignore[method-assign]
            running, goal, own = Driver(job, pool), Goal(precision=0.99), []
            # So coarse a precision makes every round run the convergence check, from the fourth.
            while running.state.chunks < 7:
                waited[0], start = 0.0, time.perf_counter()
                running.step(goal)
                own.append(time.perf_counter() - start - waited[0])
            team.close()
        yield chains, 1000 * float(np.median(own[-3:])), 1000 * float(np.median(own[-3:])) / chains


def soak(options: Any) -> Iterator[tuple[Any, ...]]:
    """One run is injured at random until it has had its kills, and is then repeated in peace."""
    rng, cluster, out = np.random.default_rng(0), LoopbackCluster(), fresh("soak")
    run = ["run", gemma("mouse_hs1940"), "--chr", "1-3", "--chains", 2, "--option", "thin=15"]
    disturbed = [*run, "--out", out, "--ray", cluster.address, "--checkpoint-interval", 0]
    kills, folder = (
        dict.fromkeys(["worker", "driver", "node", "entry process"], 0),
        open_folder(out),
    )
    try:
        cluster.ask("resize", 2)
        process = launch(*disturbed, "--iterations", 10**9, env=cluster.env)
        while sum(kills.values()) < options.kills:
            before = saved_iterations(folder)
            wait_for(lambda before=before: saved_iterations(folder) > max(before, 0), process)
            time.sleep(rng.random() * 0.2)
            victim = str(rng.choice(list(kills), p=[0.5, 0.3, 0.08, 0.12]))
            if victim == "node":
                cluster.ask("resize", 1)
                cluster.ask("resize", 2)
            elif victim == "entry process":
                process.kill()
                process.communicate()
                process = launch(*disturbed, "--iterations", 10**9, env=cluster.env)
            elif not cluster.ask(
                "kill", victim if victim == "driver" else f"worker-{rng.integers(2)}"
            ):
                continue
            kills[victim] += 1
            time.sleep(0.5)
        process.terminate()
        process.communicate()
        total = saved_iterations(folder) + sized(10_000, 300)
        launch(*disturbed, "--iterations", total, env=cluster.env).communicate()
    finally:
        cluster.close()
    launch(*run, "--out", (calm := fresh("calm")), "--iterations", total).communicate()
    yield *kills.values(), f"{total:,}", len(differences(folder, open_folder(calm)))


PARTS = {
    "throughput": (throughput, ["Threads, iterations/s", "Ray", "Ratio"]),
    "driver": (driver, ["Chains", "Driver ms a round", "Per chain"]),
    "soak": (
        soak,
        [
            "Workers killed",
            "Drivers",
            "Nodes",
            "Entry processes",
            "Iterations",
            "Files that differ",
        ],
    ),
}

if __name__ == "__main__":
    chosen = arguments(__doc__, parts=list(PARTS), kills=sized(50, 2))
    for part in chosen.parts:
        table(part.capitalize(), PARTS[part][1], PARTS[part][0](chosen))
