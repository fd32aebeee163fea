"""Where the driver lives, as the run loop sees it."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Protocol

from raybvs.engine.driver import Driver, Outcome, Status
from raybvs.engine.pool import Job
from raybvs.execution.threads import ThreadPool
from raybvs.machine.cpus import usable_cpus
from raybvs.settings import Goal, Resources


class Host(Protocol):
    def status(self, goal: Goal) -> Status: ...

    def step(self, goal: Goal) -> Status: ...

    def snapshot(self) -> bytearray: ...

    def outcome(self, goal: Goal) -> Outcome: ...

    def halt(self, halted: bool) -> None:
        """Abandon rounds, if that is possible, until told otherwise. Any thread may call this."""


class LocalHost(Driver):
    pool: ThreadPool

    def halt(self, halted: bool) -> None:
        self.pool.worker.halt[0] = halted


@contextlib.contextmanager
def open_host(
    job: Job, resources: Resources, snapshot: bytes | None, say: Callable[[str], None]
) -> Iterator[Host]:
    if resources.ray:
        from raybvs.execution.cluster.connection import connect

        with connect(resources.ray, resources.workers):
            from raybvs.execution.cluster.supervisor import Supervisor

            with contextlib.closing(Supervisor(job, resources, snapshot, say)) as supervisor:
                yield supervisor
        return
    pool = ThreadPool(job, resources.workers or usable_cpus(), resources.shards)
    with contextlib.closing(pool):
        yield LocalHost(job, pool, snapshot)
