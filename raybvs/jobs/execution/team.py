"""A team of workers that holds one source, and hosts any number of analyses of it in turn."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Protocol

from raybvs.data.matrices.storage import Storage
from raybvs.inference.driver.driver import Outcome, Status
from raybvs.inference.rounds.pool import Job
from raybvs.jobs.execution.threads import ThreadTeam
from raybvs.settings import Goal, Resources
from raybvs.system.machine.cpus import local_workers


class Host(Protocol):
    """One analysis's :class:`Driver`, wherever it lives."""

    def status(self, goal: Goal) -> Status: ...

    def step(self, goal: Goal) -> Status: ...

    def snapshot(self) -> bytearray | None: ...

    def outcome(self, goal: Goal, may_sample: bool = True) -> Outcome: ...


class Team(Protocol):
    """The threads or Ray actors that do the work of a command."""

    def host(self, job: Job, snapshot: bytes | None) -> Host:
        """Take up a job whose source is in this team's storage.

        Any earlier host must not be used again.
        """

    def halt(self, halted: bool) -> None:
        """Abandon work until told otherwise. Any thread or signal handler may call this."""

    def interrupt(self) -> None:
        """Halt for good, and wait for nothing that is lost. A signal handler may call this."""

    def rest(self) -> None:
        """Let the workers go. The source can be read until the team is closed, and not after."""

    def overhead(self) -> float:
        """The seconds so far that went on compiling, or on waiting for workers to start."""


@contextlib.contextmanager
def open_team(storage: Storage, resources: Resources, say: Callable[[str], None]) -> Iterator[Team]:
    """A team on Ray or on threads, as the resources ask. ``say`` shows the user a message."""
    if resources.ray:
        from raybvs.jobs.execution.cluster.connection import connect

        with connect(resources.ray, resources.workers):
            from raybvs.jobs.execution.cluster.supervisor import Supervisor

            with contextlib.closing(Supervisor(storage, resources, say)) as supervisor:
                yield supervisor
        return
    threads = local_workers(resources.workers)
    if resources.workers and resources.workers > threads:
        say(f"--workers {resources.workers} is more than the {threads} CPUs allowed; using those.")
    with contextlib.closing(ThreadTeam(threads, resources.shards)) as team:
        yield team
