"""The driver and its workers as Ray actors. They hold nothing that cannot be made again.

A worker is either a *runner*, which runs chains, or a *shard*, which sweeps blocks of columns for
them. Both kinds take part in surveys.
"""

import functools
import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import ray
from threadpoolctl import threadpool_limits

from raybvs._version import __version__
from raybvs.data.matrices.matrix import Matrix
from raybvs.data.matrices.storage import Storage
from raybvs.errors import InputError
from raybvs.inference.chains.chain import Arrays
from raybvs.inference.chains.sampler import Tuning
from raybvs.inference.driver.driver import Driver
from raybvs.inference.rounds.pool import Job, Surveys, Worker
from raybvs.inference.rounds.report import Report, merged
from raybvs.inference.rounds.round import Rescorer, RoundPlan
from raybvs.jobs.execution.cluster.shards import Shards
from raybvs.models.scoring.additions import Weighing
from raybvs.models.scoring.blocks import Block, WeightedStates, split_columns
from raybvs.models.scoring.gram import Regression
from raybvs.models.scoring.scorer import ModelState
from raybvs.models.scoring.sweep import SweepOutput, new_sweep_output
from raybvs.system.machine.cpus import usable_cpus
from raybvs.system.native import jit
from raybvs.system.native.structs import Floats2D, Ints, Singles2D
from raybvs.system.store import lease
from raybvs.system.store.folder import open_folder

T = TypeVar("T")
Handle = Any  # A handle to a Ray actor.
Ref = Any  # A reference to a value in the object store, or to the result of a remote call.


class Shipment(NamedTuple):
    """A job in the object store. Each node fetches each block once, and maps it into its actors."""

    analysis: Ref
    blocks: list[Ref]
    location: str  # The address of the run folder.
    version: str  # The version of raybvs, which every node must have.
    shards: Shards | None = None  # Where the columns are, if the matrix does not fit in memory.


def ship_storage(storage: Storage) -> list[Ref]:
    """Move the storage's blocks into the object store, and leave it with views of them."""
    refs = []

    def put(block: np.ndarray) -> np.ndarray:
        refs.append(ray.put(block))
        return ray.get(refs[-1])

    storage.move(put)
    return refs


def ship(job: Job, blocks: list[Ref]) -> Shipment:
    """Put a job in the object store, apart from its ``blocks``, which are there already."""
    with job.analysis.problem.source.storage.detached():
        return Shipment(ray.put(job.analysis), blocks, job.folder.location, __version__)


def _unpack(shipment: Shipment) -> Job:
    """Rebuild a job in an actor, and check that its node has the version and the run folder."""
    threadpool_limits(1)
    node = ray.util.get_node_ip_address()
    if shipment.version != __version__:
        raise InputError(f"The node {node} has raybvs {__version__}, not {shipment.version}.")
    folder = open_folder(shipment.location, is_known=True)
    if not folder.names(lease.PREFIX):
        raise InputError(
            f"A worker on the node {node} cannot see the run folder {shipment.location}. Put the "
            "folder (--out) on a file system that all nodes share, or in a bucket."
        )
    analysis = ray.get(shipment.analysis)
    analysis.problem.source.storage.blocks = ray.get(shipment.blocks)
    analysis.problem.source.storage.elsewhere = shipment.shards
    return Job(analysis, folder)


class Published(NamedTuple):
    """A tuning in the object store. Its regression seldom changes, so it is stored separately."""

    tuning: Ref
    regression: Ref


class _Actor:
    """What the supervisor can ask of any actor, even during work.

    These methods are called in a concurrency group of their own, so they do not wait their turn.
    """

    def __init__(self) -> None:
        self.halted = np.zeros(1, np.int64)

    def halt(self, halted: bool) -> None:
        self.halted[0] = halted

    def compile_seconds(self) -> float:
        return jit.compile_seconds()


def _results(calls: list[Ref]) -> list[Any]:
    """The results in order. An error is raised only once every call has ended."""
    ray.wait(calls, num_returns=len(calls))
    return ray.get(calls)


class WorkerActor(_Actor):
    """Runs chains, or sweeps its share of the columns for a chain or for the driver."""

    def start(self, shipment: Shipment) -> None:
        self.worker = Worker(_unpack(shipment), self.halted)
        self.published: Published | None = None

    def _or_least_squares(self, regression: Regression | None) -> Regression:
        """The regression that was sent, where None stands for the likelihood's own."""
        return regression or self.worker.job.analysis.problem.likelihood.least_squares

    def _tuning(self, published: Published) -> Tuning:
        """The published tuning, which is fetched only when it has changed."""
        if published != self.published:
            tuning, regression = ray.get(list(published))
            self.tuning = replace(tuning, regression=self._or_least_squares(regression))
            self.published = published
        return self.tuning

    def advance(
        self, published: Published, plan: RoundPlan, states: dict[int, Arrays], shards: list[Handle]
    ) -> list[Report]:
        """Run a round of some chains in turn. ``states`` has their states by index."""
        tuning = self._tuning(published)
        make = functools.partial(self._make_rescorer, published, shards)
        reports = [self.worker.run_round(tuning, plan, *chain, make) for chain in states.items()]
        return merged(reports, plan.group)

    def _make_rescorer(
        self, published: Published, shards: list[Handle], output: SweepOutput
    ) -> Rescorer:
        """A rescorer that sweeps the first block of columns here, and the others on shards."""
        tuning = self.tuning
        mine, *theirs = split_columns(self.worker.job.analysis.problem.p, len(shards) + 1)
        own = self.worker.sweeper(tuning.regression, mine, tuning.reference, output.part(*mine))
        parts = [output.part(*block) for block in theirs]

        def rescore(state: ModelState, flipped: int) -> None:
            calls = []
            for shard, block, part in zip(shards, theirs, parts, strict=False):
                left = part.vectors[:2] if flipped >= 0 else 0.0
                arguments = published, block, part.weighing, state, flipped, left
                calls.append(shard.score.remote(*arguments))
            own.score(state, flipped)
            for part, scored in zip(parts, ray.get(calls), strict=True):
                part.vectors[:], part.log_totals[:] = scored.vectors, scored.log_totals

        return rescore

    def score(
        self,
        published: Published,
        block: Block,
        weighing: Weighing,
        state: ModelState,
        flipped: int,
        left: Floats2D | float,
    ) -> SweepOutput:
        """Sweep one block of columns for a chain on another actor.

        The chain sends in ``left`` what a rank-one update starts from, so any shard can take any
        call.
        """
        tuning = self._tuning(published)
        output = new_sweep_output(block.stop - block.start, weighing)
        output.vectors[:2] = left
        sweeper = self.worker.sweeper(tuning.regression, block, tuning.reference, output)
        sweeper.score(state, flipped)
        return output

    def survey(
        self,
        regression: Regression | None,
        block: Block,
        states: WeightedStates,
        small_odds: float | None,
    ) -> Floats2D:
        return self.worker.survey(self._or_least_squares(regression), block, states, small_odds)

    def map(self, function: Callable[..., T], shared: Any, items: list[tuple[Any, ...]]) -> list[T]:
        return [function(self.worker, shared, *item) for item in items]

    def multiply(self, vectors: Floats2D, block: Block) -> Singles2D:
        return self.worker.multiply(vectors, block)


class ActorPool:
    """A team's actors, as one job's driver commands them."""

    def __init__(self, job: Job, halt: Ints) -> None:
        self.threads = usable_cpus()
        self._source = job.analysis.problem.source
        self.p = job.analysis.problem.p
        self.halt = halt
        self._least_squares = job.analysis.problem.likelihood.least_squares
        self.runners: list[Handle] = []
        self.shards: list[Handle] = []
        self._stored: dict[str, tuple[Any, Ref]] = {}

    def _ref(self, name: str, owner: Any, value: Any) -> Ref:
        """A reference to ``value``, which is stored again only when ``owner`` is a new object."""
        if name not in self._stored or self._stored[name][0] is not owner:
            self._stored[name] = owner, ray.put(value)
        return self._stored[name][1]

    def _regression(self, regression: Regression) -> Ref:
        """A reference to the regression, or to None if it is the likelihood's own.

        That one may be large, and the workers have it already.
        """
        sent = None if regression is self._least_squares else regression
        return self._ref("regression", regression, sent)

    def advance(self, tuning: Tuning, plan: RoundPlan, states: list[Arrays]) -> list[Report]:
        published = Published(
            self._ref("tuning", tuning, replace(tuning, regression=None)),  # type: ignore[arg-type]
            self._regression(tuning.regression),
        )
        shares = self._divide(list(enumerate(states)))
        calls = [
            runner.advance.remote(published, plan, dict(share), self.shards[i :: len(shares)])
            for i, (runner, share) in enumerate(shares)
        ]
        reports = [report for share in _results(calls) for report in share]
        return merged(reports, plan.group, len(states))

    def _divide(self, items: list[T]) -> list[tuple[Handle, list[T]]]:
        """Each runner with its share of the items.

        Neighbours go together, so that their reports can be merged where they are made.
        """
        count = len(self.runners)
        ends = itertools.pairwise(len(items) * i // count for i in range(count + 1))
        return [(runner, items[a:b]) for runner, (a, b) in zip(self.runners, ends, strict=True)]

    def map(self, function: Callable[..., T], shared: Any, items: list[tuple[Any, ...]]) -> list[T]:
        ref = self._ref("shared", shared, shared)
        calls = [runner.map.remote(function, ref, share) for runner, share in self._divide(items)]
        return [result for share in _results(calls) for result in share]

    def multiply(self, vectors: Floats2D) -> Singles2D:
        matrix, workers = self._source, self.runners + self.shards
        assert isinstance(matrix, Matrix)
        if isinstance(owners := matrix.storage.elsewhere, Shards):
            return owners.multiply(matrix, vectors)
        ref = ray.put(vectors)
        pairs = zip(workers, split_columns(self.p, len(workers)), strict=False)
        return np.vstack(_results([worker.multiply.remote(ref, block) for worker, block in pairs]))

    def survey(
        self, regression: Regression, states: WeightedStates, small_odds: float | None
    ) -> Surveys:
        workers = self.runners + self.shards
        ref = self._regression(regression)
        pairs = zip(workers, split_columns(self.p, len(workers)), strict=False)
        calls = [worker.survey.remote(ref, block, states, small_odds) for worker, block in pairs]
        return _results(calls)


class DriverActor(_Actor):
    """Holds the driver, and passes calls on to it."""

    def start(self, shipment: Shipment, snapshot: bytes | None, *workers: list[Handle]) -> None:
        job = _unpack(shipment)
        self.pool = ActorPool(job, self.halted)
        self.assign(*workers)
        self.driver = Driver(job, self.pool, snapshot)

    def assign(self, runners: list[Handle], shards: list[Handle]) -> None:
        """Set the workers that later rounds will use."""
        self.pool.runners, self.pool.shards = runners, shards

    def call(self, method: str, *args: Any) -> Any:
        return getattr(self.driver, method)(*args)
