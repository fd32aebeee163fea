"""Keeps a team of actors alive from the entry process, which owns them and the data.

Whatever dies, the answer is the same: stop the actors, start others on the CPUs that are left, and
restart the driver from its last snapshot. Rounds are pure, so the lost ones come out the same.
"""

import contextlib
import math
import time
import uuid
from collections.abc import Callable
from typing import Any, Self

import ray
from ray import exceptions
from ray.autoscaler.sdk import request_resources
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from raybvs.data.matrices.disk import DiskColumns
from raybvs.data.matrices.storage import Storage
from raybvs.errors import HaltedError, InputError, RunError
from raybvs.inference.driver.driver import Outcome, Status
from raybvs.inference.rounds.pool import Job
from raybvs.jobs.execution.cluster import actors
from raybvs.jobs.execution.cluster.actors import DriverActor, Handle, Ref, WorkerActor
from raybvs.jobs.execution.cluster.shards import Keeper, Shards
from raybvs.jobs.execution.threads import LEAST_BLOCK
from raybvs.settings import Goal, Resources

# These errors mean that a process or node was lost, so that trying again may succeed.
_FAULTS = (
    exceptions.RayActorError,
    exceptions.ObjectLostError,
    exceptions.NodeDiedError,
    exceptions.WorkerCrashedError,
    exceptions.OutOfMemoryError,
    exceptions.ActorUnschedulableError,
)

# The run stops after this many faults with no progress saved between them. A few may be bad luck,
# but so many point to a cause that will recur, such as too little memory.
_MOST_FAULTS_IN_A_ROW = 6

# The run waits this long for its first CPU, which gives an autoscaler time to bring a node.
_FIRST_CPU_SECONDS = 300.0
_NO_CPU = f"The Ray cluster had no free CPU for {_FIRST_CPU_SECONDS:.0f} s."

# Once a worker is ready, the run waits this long for the next. The wait can be short, because
# workers that come later still join between rounds.
_STRAGGLER_SECONDS = 5.0

# The supervisor looks for new CPUs at most this often, so that short rounds do not each query Ray.
_GROWTH_SECONDS = 2.0

# After a signal, actors have this long to answer. Kubernetes allows 30 s in all by default, and the
# checkpoint must be written within those too.
_SIGNAL_SECONDS = 8.0

# Snapshots are at least this far apart. A fault loses the rounds since the last one.
_SNAPSHOT_SECONDS = 1.0

# Slow snapshots are spaced to take only this share of the time, but at most 10 s apart.
_SNAPSHOT_SHARE = 0.01

# A wait for an actor wakes this often, which sets how soon a halt is passed on.
_POLL_SECONDS = 0.1

_CONTROL = "control"  # The concurrency group of `halt` and `compile_seconds`.


def _remote(actor: type) -> Any:
    return ray.remote(concurrency_groups={_CONTROL: 1})(actor)


def _control(method: Any, *args: Any) -> Ref:
    """Call an actor's method in the control group, so that it is answered during work."""
    return method.options(concurrency_group=_CONTROL).remote(*args)


def _root_cause(error: BaseException) -> BaseException:
    """The original exception inside Ray's wrappers."""
    while isinstance(error, exceptions.RayTaskError):
        error = error.cause
    return error


def _new_name() -> str:
    return f"raybvs-{uuid.uuid4().hex[:8]}"


def _cluster_cpus() -> int:
    return int(ray.cluster_resources().get("CPU", 0))


class Supervisor:
    """A :class:`Team` of Ray actors, and also the :class:`Host` of its present job."""

    def __init__(self, storage: Storage, resources: Resources, say: Callable[[str], None]) -> None:
        self.storage, self.resources, self.say = storage, resources, say
        self.saved: bytes | bytearray | None = None  # The driver's last snapshot.
        self.next_snapshot = 0.0  # When the next snapshot is due, on the monotonic clock.
        self.saved_status: Status | None = None  # The status at the last snapshot.
        self.faults = 0  # The faults since progress was last saved.
        self.next_growth = 0.0  # When to ask for more workers.
        self.give_up_at = math.inf  # When to stop waiting for actors, after a signal.
        self.driver: Handle | None = None
        self.workers: list[Handle] = []
        self.pending: dict[Ref, Handle] = {}  # Workers that are starting, by their `start` call.
        self.name = _new_name()  # The prefix of the actors' names.
        self.ready = False  # Whether the actors have the present job.
        # Whether a halt is wanted, and whether the actors have been told so.
        self.halted = self.actors_halted = False
        self.past_overhead = 0.0  # Seconds of finished waits, and of compiling by former actors.
        self.compiling = 0.0  # Seconds of compiling by the present actors.
        self.waiting_since: float | None = None  # When the present wait for workers began.
        self.blocks = actors.ship_storage(storage)
        disk, limit = storage.elsewhere, resources.memory_bytes
        self.keeper = Keeper(disk, limit) if isinstance(disk, DiskColumns) else None
        if (asked := resources.workers) and asked > (cpus := _cluster_cpus()):
            say(f"--workers {asked} is more than the cluster's {cpus} CPUs; taking what comes.")

    def close(self) -> None:
        self._stop_actors()
        if self.keeper:
            self.keeper.close()
            request_resources(num_cpus=0)
        self.storage.move(lambda block: block[:0].copy())  # The object store may now go away.

    def rest(self) -> None:
        self._stop_actors()

    def host(self, job: Job, snapshot: bytes | None) -> Self:
        self.job = job
        self.shipment = actors.ship(job, self.blocks)
        self._pass_on_halt()
        self.saved, self.saved_status = snapshot, None
        self.ready = False
        self.next_snapshot = 0.0
        self.snapshot()  # So that a lost driver never has to choose the starts again.
        return self

    def _stop_actors(self) -> None:
        for actor in filter(None, [self.driver, *self.workers, *self.pending.values()]):
            ray.kill(actor)
        self.driver, self.workers, self.pending = None, [], {}
        self.ready = self.actors_halted = False
        self.past_overhead += self.compiling
        self.compiling = 0.0
        self.name = _new_name()

    def _useful_workers(self) -> int:
        """How many workers to ask for.

        That is one for each chain, and shards too if they were requested or there are CPUs to
        spare.
        """
        problem, resources, cpus = self.job.analysis.problem, self.resources, _cluster_cpus()
        chains, shards = problem.settings.chains, resources.shards
        most = chains + (problem.p // LEAST_BLOCK * chains if shards is None else shards)
        least = 1 if resources.ray == "local" else chains + (shards or 0)
        return min(resources.workers or max(cpus, least), most)

    def _ask_for_workers(self) -> None:
        """Request the workers that are still missing.

        Requests stay open until there are CPUs, which is what makes an autoscaler add nodes.
        """
        for index in range(len(self.workers) + len(self.pending), self._useful_workers()):
            options = {"scheduling_strategy": "SPREAD", "name": f"{self.name}-worker-{index}"}
            worker = _remote(WorkerActor).options(num_cpus=1, **options).remote()
            self.pending[worker.start.remote(self.shipment)] = worker
        self.next_growth = time.monotonic() + _GROWTH_SECONDS

    def _start_actors(self) -> None:
        """Give the job to the actors that there are, and start as many more as it can use."""
        if self.keeper:
            self.shipment = self.shipment._replace(shards=self._mend_shards(self.keeper))
        existing = [*self.workers, *self.pending.values()]
        self.workers, self.pending = [], {w.start.remote(self.shipment): w for w in existing}
        self._ask_for_workers()
        # Beside the command, the driver has the matrix at hand and CPUs that no chain is given.
        here = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=True)
        options = {"num_cpus": 0, "scheduling_strategy": here, "name": f"{self.name}-driver"}
        self.driver = self.driver or _remote(DriverActor).options(**options).remote()
        self.waiting_since = time.monotonic()
        try:
            self._await_workers()
        finally:
            self.past_overhead += time.monotonic() - self.waiting_since
            self.waiting_since = None
        self._get(self.driver.start.remote(self.shipment, self.saved, *self._roles()))
        self.ready = True

    def _mend_shards(self, keeper: Keeper) -> Shards:
        """Give every piece of the matrix a live owner.

        Nodes are asked for first, since whichever there are will own all the columns.
        """
        request_resources(num_cpus=self._useful_workers())
        deadline = time.monotonic() + _FIRST_CPU_SECONDS
        while not _cluster_cpus():
            self._give_up_if_overdue()
            if time.monotonic() > deadline:
                raise RunError(_NO_CPU)
            time.sleep(_POLL_SECONDS)
        return keeper.mend(self.say)

    def _give_up_if_overdue(self) -> None:
        """Raise HaltedError if the time allowed after a signal has run out."""
        if time.monotonic() > self.give_up_at:
            self.ready = False
            raise HaltedError

    def _collect(self, timeout: float) -> bool:
        """Take on the workers that are ready, and say whether there were any."""
        ready, _ = ray.wait(list(self.pending), num_returns=len(self.pending), timeout=timeout)
        ray.get(ready)
        self.workers += [self.pending.pop(ref) for ref in ready]
        return bool(ready)

    def _await_workers(self) -> None:
        """Wait for a first worker, and then for as long as others keep arriving."""
        start = time.monotonic()
        told = False
        deadline = start + _FIRST_CPU_SECONDS
        while self.pending and time.monotonic() < deadline:
            self._give_up_if_overdue()
            if self._collect(0.1):
                deadline = time.monotonic() + _STRAGGLER_SECONDS
            if self.workers and len(self.workers) >= _cluster_cpus():
                break
            if not self.workers and not told and time.monotonic() - start > 20:
                self.say(f"Waiting up to {_FIRST_CPU_SECONDS:.0f} s for a free CPU on the cluster.")
                told = True
        if not self.workers:
            raise RunError(_NO_CPU)

    def _roles(self) -> tuple[list[Handle], list[Handle]]:
        """Divide the workers into those that run chains and the shards, and tell the user."""
        count = len(self.workers)
        chains = self.job.analysis.problem.settings.chains
        runners = min(chains, max(count - (self.resources.shards or 0), 1))
        self.say(f"Ray: {runners} chain actors and {count - runners} shard actors.")
        return self.workers[:runners], self.workers[runners:]

    def _pass_on_halt(self) -> None:
        """Tell the actors if a halt has been asked for or lifted since they were last told."""
        if self.driver and (halted := self.halted) != self.actors_halted:
            self.actors_halted = halted
            for call in [_control(actor.halt, halted) for actor in (self.driver, *self.workers)]:
                self._get(call)

    def _get(self, call: Ref) -> Any:
        """Wait for a call's result, and pass on any halt meanwhile."""
        while not ray.wait([call], timeout=_POLL_SECONDS)[0]:
            self._give_up_if_overdue()
            self._pass_on_halt()
        return ray.get(call)

    def _call(self, method: str, *args: Any) -> Any:
        """Call a method of the driver, starting actors as needed and trying again after faults."""
        while True:
            try:
                if not self.ready:
                    if self.give_up_at < math.inf:  # After a signal, no actors are started.
                        raise HaltedError
                    self._start_actors()
                assert self.driver is not None
                if method == "step" and time.monotonic() > self.next_growth:
                    self._ask_for_workers()
                if self.pending and method == "step" and self._collect(0):
                    ray.get(self.driver.assign.remote(*self._roles()))
                self._pass_on_halt()
                return self._get(self.driver.call.remote(method, *args))
            except exceptions.RayError as error:
                self._survive(error)

    def _survive(self, error: BaseException) -> None:
        """Prepare to restart after a fault. Raise any other error, or one fault too many."""
        cause = _root_cause(error)
        if isinstance(cause, InputError | RunError | HaltedError):
            raise cause from None
        if not isinstance(cause, _FAULTS):
            raise RunError(f"An actor failed, and would again: {cause!r}\n{error}") from None
        self.faults += 1
        if self.faults >= _MOST_FAULTS_IN_A_ROW:
            raise RunError(
                f"Actors died {self.faults} times in a row before any progress was saved. They "
                f"may be short of memory. The last cause: {cause}"
            ) from None
        self.say(f"Lost an actor ({type(cause).__name__}); carrying on from the last snapshot.")
        self._stop_actors()
        self.next_snapshot = 0.0

    def status(self, goal: Goal) -> Status:
        try:
            return self._call("status", goal)
        except HaltedError:
            if self.saved_status is None:
                raise
            return self.saved_status

    def step(self, goal: Goal) -> Status:
        status = self._call("step", goal)
        # The last rounds must be safe too, since the run loop will not ask for more of them.
        if status.done or time.monotonic() >= self.next_snapshot:
            faults = self.faults
            self.snapshot()
            if self.faults > faults:  # The driver went back to an earlier snapshot.
                return self.status(goal)
            self.faults = 0
        return status

    def snapshot(self) -> bytearray | None:
        start = time.monotonic()
        try:
            self.saved, self.saved_status = self._call("snapshot_with_status")
        except HaltedError:  # After a signal, the last snapshot stands in for actors that are lost.
            if self.saved_status is None:
                raise
        end = time.monotonic()
        self.next_snapshot = end + min(max(_SNAPSHOT_SECONDS, (end - start) / _SNAPSHOT_SHARE), 10)
        return bytearray(self.saved) if self.saved else None

    def outcome(self, goal: Goal, may_sample: bool = True) -> Outcome:
        return self._call("outcome", goal, may_sample)

    def halt(self, halted: bool) -> None:
        """Note a halt, for whoever is waiting for the driver to pass on.

        This may run in a signal handler, which must not call Ray.
        """
        self.halted = halted

    def interrupt(self) -> None:
        self.halted = True
        self.give_up_at = time.monotonic() + _SIGNAL_SECONDS

    def overhead(self) -> float:
        driver, workers, since = self.driver, list(self.workers), self.waiting_since
        if since is not None:
            return self.past_overhead + self.compiling + time.monotonic() - since
        if driver is not None:
            with contextlib.suppress(exceptions.RayError):  # The next call deals with a death.
                own, *theirs = ray.get([_control(a.compile_seconds) for a in (driver, *workers)])
                self.compiling = own + max(theirs, default=0.0)
        return self.past_overhead + self.compiling
