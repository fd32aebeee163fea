"""Keep a pool busy, and find out which analysis is to blame when a worker dies."""

from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import replace

from raybvs.errors import InputError
from raybvs.jobs.scan.pools import WorkerPool
from raybvs.jobs.scan.rows import Row, failed_row
from raybvs.jobs.scan.scheduler import Ready

_POLL_SECONDS = 0.2  # The scan notices a signal, or its time limit, within this long.


def _alone(ready: Ready, pool: WorkerPool) -> Iterator[list[Row]]:
    """Run each analysis of a lost batch with nothing beside it, so that only the culprit fails."""
    for task in ready.batch.tasks:
        future = pool.submit(*ready._replace(batch=replace(ready.batch, tasks=[task])))
        while not wait([future], _POLL_SECONDS).done:
            yield []
        if error := future.exception():
            yield [failed_row(task.spec, error)]
        else:
            yield future.result()


def dispatch(scheduled: Iterator[Ready | Row], pool: WorkerPool) -> Iterator[list[Row]]:
    """Yields analyses as they finish, and an empty list every so often while none does."""
    running: dict[Future[list[Row]], Ready] = {}
    lost: list[Ready] = []
    while True:
        while lost and not running:
            yield from _alone(lost.pop(), pool)
        while not lost and len(running) < pool.room() and (item := next(scheduled, None)):
            if isinstance(item, dict):
                yield [item]
            else:
                running[pool.submit(*item)] = item
        if not running:
            return
        finished = []
        for future in wait(running, _POLL_SECONDS, FIRST_COMPLETED).done:
            ready, error = running.pop(future), future.exception()
            if isinstance(error, InputError):
                raise error
            if error:
                lost.append(ready)
            else:
                finished += future.result()
        yield finished
