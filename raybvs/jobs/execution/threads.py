"""Workers as threads of the calling process."""

import functools
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import numpy as np

from raybvs.inference.chains.chain import Arrays
from raybvs.inference.chains.sampler import Tuning
from raybvs.inference.driver.driver import Driver
from raybvs.inference.rounds.pool import Job, Surveys, Worker
from raybvs.inference.rounds.report import Report, merged
from raybvs.inference.rounds.round import Rescorer, RoundPlan
from raybvs.models.scoring.blocks import Block, WeightedStates, split_columns
from raybvs.models.scoring.gram import Regression
from raybvs.models.scoring.scorer import ModelState
from raybvs.models.scoring.sweep import SweepOutput
from raybvs.system.native import jit
from raybvs.system.native.structs import Floats2D, Singles2D

T = TypeVar("T")

# Below this many columns, handing a block to another thread costs more than it saves.
LEAST_BLOCK = 16_384

# A block has at most this many columns, so that its scores stay in the CPU's cache and take little
# memory.
_LARGEST_BLOCK = 65_536


def _blocks(p: int, threads: int) -> list[Block]:
    """Split p columns into small enough blocks, with the same number for each thread."""
    return split_columns(p, threads * (p // (threads * _LARGEST_BLOCK) + 1))


def _results(futures: list[Future[T]]) -> list[T]:
    """The results in order. An error is raised only once every task has ended."""
    wait(futures)
    return [future.result() for future in futures]


class ThreadTeam:
    """A team of threads.

    Chains and sweeps have separate executors, because a chain waits for its sweeps and could
    otherwise hold the thread that they need.
    """

    def __init__(self, threads: int, shards: int | None = None) -> None:
        self.threads, self.shards = threads, shards
        self.halted = np.zeros(1, np.int64)
        self.chains, self.sweeps = ThreadPoolExecutor(threads), ThreadPoolExecutor(threads)

    def host(self, job: Job, snapshot: bytes | None = None) -> Driver:
        return Driver(job, ThreadPool(job, self), snapshot)

    def halt(self, halted: bool) -> None:
        self.halted[0] = halted

    def interrupt(self) -> None:
        self.halt(True)

    def rest(self) -> None:
        """Do nothing, since idle threads hold no resources."""

    def overhead(self) -> float:
        return jit.compile_seconds()

    def close(self) -> None:
        self.halt(True)
        self.chains.shutdown(cancel_futures=True)
        self.sweeps.shutdown(cancel_futures=True)


class ThreadPool:
    """A team's threads, as one job's driver commands them."""

    def __init__(self, job: Job, team: ThreadTeam) -> None:
        self.worker = Worker(job, team.halted)
        self.threads = team.threads
        self.halt = team.halted
        self._chains, self._sweeps = team.chains, team.sweeps
        p, chains = job.analysis.problem.p, job.analysis.settings.chains
        spare = min(max(team.threads // chains, 1), p // LEAST_BLOCK + 1)
        self._sweeping_threads = spare if team.shards is None else team.shards + 1
        self._chain_blocks = _blocks(p, self._sweeping_threads)
        self._survey_blocks = _blocks(p, team.threads)

    def _make_rescorer(self, tuning: Tuning, output: SweepOutput) -> Rescorer:
        """A rescorer that shares each sweep between the chain's own thread and spare ones."""
        sweepers = [
            self.worker.sweeper(tuning.regression, block, tuning.reference, output.part(*block))
            for block in self._chain_blocks
        ]

        def rescore(state: ModelState, flipped: int) -> None:
            waiting = iter(sweepers)  # Whichever thread is free takes the next block.

            def work() -> None:
                for sweeper in waiting:
                    sweeper.score(state, flipped)

            helpers = [self._sweeps.submit(work) for _ in range(self._sweeping_threads - 1)]
            work()
            for future in helpers:
                future.result()

        return rescore

    def advance(self, tuning: Tuning, plan: RoundPlan, states: list[Arrays]) -> list[Report]:
        make = functools.partial(self._make_rescorer, tuning)

        def run(index: int) -> Report:
            return self.worker.run_round(tuning, plan, index, states[index], make)

        futures = [self._chains.submit(run, index) for index in range(len(states))]
        return merged(_results(futures), plan.group, len(states))

    def survey(
        self, regression: Regression, states: WeightedStates, small_odds: float | None
    ) -> Surveys:
        futures = [
            self._sweeps.submit(self.worker.survey, regression, block, states, small_odds)
            for block in self._survey_blocks
        ]
        return _results(futures)

    def map(self, function: Callable[..., T], shared: Any, items: list[tuple[Any, ...]]) -> list[T]:
        return _results([self._chains.submit(function, self.worker, shared, *i) for i in items])

    def multiply(self, vectors: Floats2D) -> Singles2D:
        calls = [self._sweeps.submit(self.worker.multiply, vectors, b) for b in self._survey_blocks]
        return np.vstack(_results(calls))
