"""The workers of a scan: this process, other processes on this machine, or tasks on Ray.

They are processes and not threads because a small analysis spends much of its time in Python.
"""

import contextlib
import functools
import os
import pickle
import signal
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Future
from typing import Any, Protocol

from raybvs._version import __version__
from raybvs.errors import InputError
from raybvs.jobs.scan.rows import Row
from raybvs.jobs.scan.tasks import TaskBatch, run_batch
from raybvs.settings import Resources
from raybvs.system.machine.cpus import local_workers

_RAY_RETRIES = 20  # A batch on spot nodes may lose its node several times through no fault.
_WAITING_BATCHES = 16  # Work that waits is what makes an autoscaler add nodes.


class WorkerPool(Protocol):
    def share(self, value: Any) -> Any:
        """A handle on something large that many batches need. It lasts while it is held."""

    def submit(self, batch: TaskBatch, stretch: Any, spectrum: Any) -> Future[list[Row]]: ...

    def room(self) -> int:
        """How many batches should be under way."""


class ThisProcess:
    """Runs each batch at once, which spares a small scan the start of other processes."""

    def share(self, value: Any) -> Any:
        return value

    def submit(self, batch: TaskBatch, stretch: Any, spectrum: Any) -> Future[list[Row]]:
        future: Future[list[Row]] = Future()
        future.set_result(run_batch(batch, stretch, spectrum))
        return future

    def room(self) -> int:
        return 1


@functools.lru_cache(maxsize=2)
def _fetch(path: str) -> Any:
    """A worker keeps the last stretch and spectrum, which the next batch probably needs too."""
    with open(path, "rb") as file:
        return pickle.load(file)


def _run_from_files(batch: TaskBatch, stretch: str, spectrum: str) -> list[Row]:
    return run_batch(batch, _fetch(stretch), _fetch(spectrum))


def _follow_the_command(command: int) -> None:
    """A worker leaves Ctrl-C to the command, and ends if that is killed."""

    def watch() -> None:
        while os.getppid() == command:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


class Processes:
    """What batches share goes to them through a temporary file. A broken pool is started anew."""

    def __init__(self, count: int) -> None:
        self.count, self.executor = count, self._start(count)

    @staticmethod
    def _start(count: int) -> Any:
        import loky

        return loky.ProcessPoolExecutor(
            count,
            initializer=_follow_the_command,
            initargs=(os.getpid(),),
            env={"OPENBLAS_NUM_THREADS": "1"},
        )

    def share(self, value: Any) -> Any:
        file = tempfile.NamedTemporaryFile(prefix="raybvs-")  # noqa: SIM115
        pickle.dump(value, file)
        file.flush()
        return file

    def submit(self, batch: TaskBatch, stretch: Any, spectrum: Any) -> Future[list[Row]]:
        try:
            return self.executor.submit(_run_from_files, batch, stretch.name, spectrum.name)
        except BrokenExecutor:
            self.executor = self._start(self.count)
            return self.submit(batch, stretch, spectrum)

    def room(self) -> int:
        return 2 * self.count

    def close(self) -> None:
        self.executor.shutdown(kill_workers=True)


def _run_on_ray(version: str, batch: TaskBatch, stretch: Any, spectrum: Any) -> list[Row]:
    if version != __version__:
        raise InputError(f"A node has raybvs {__version__}, not {version}.")
    return run_batch(batch, stretch, spectrum)


class RayTasks:
    """Ray runs a batch again elsewhere if its node is lost. Workers write no files."""

    def __init__(self, most: int | None) -> None:
        import ray

        self.ray, self.most = ray, most
        self.task = ray.remote(num_cpus=1, max_retries=_RAY_RETRIES)(_run_on_ray)

    def share(self, value: Any) -> Any:
        return self.ray.put(value)

    def submit(self, batch: TaskBatch, stretch: Any, spectrum: Any) -> Future[list[Row]]:
        return self.task.remote(__version__, batch, stretch, spectrum).future()

    def room(self) -> int:
        """Each CPU has a batch running and one ready, and a few more wait for new nodes."""
        return self.most or 2 * int(self.ray.cluster_resources().get("CPU", 0)) + _WAITING_BATCHES


@contextlib.contextmanager
def open_pool(resources: Resources, analyses: int) -> Iterator[WorkerPool]:
    if resources.ray:
        from raybvs.jobs.execution.cluster.connection import connect

        with connect(resources.ray, resources.workers):
            yield RayTasks(resources.workers)
    elif (count := min(local_workers(resources.workers), analyses)) > 1:
        with contextlib.closing(Processes(count)) as pool:
            yield pool
    else:
        yield ThisProcess()
