"""Keep a crew busy, and find out which analysis is to blame when a worker dies."""

from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import replace

from raybvs.errors import InputError
from raybvs.scans.bundles import Done
from raybvs.scans.crews import Crew
from raybvs.scans.dealing import Ready
from raybvs.scans.sampling import Finding

_POLL_SECONDS = 0.2


def _alone(ready: Ready, crew: Crew) -> Iterator[list[Done]]:
    """Each analysis of a bundle with nothing beside it, so that only the culprit fails."""
    for task in ready.bundle.tasks:
        future = crew.submit(*ready._replace(bundle=replace(ready.bundle, tasks=[task])))
        while not wait([future], _POLL_SECONDS).done:
            yield []
        if error := future.exception():
            yield [Done(task.title, Finding(f"failed: {type(error).__name__}"), 0.0)]
        else:
            yield future.result()


def dispatch(dealt: Iterator[Ready | Done], crew: Crew) -> Iterator[list[Done]]:
    """Analyses as they finish, and an empty list every so often while none does."""
    running: dict[Future[list[Done]], Ready] = {}
    lost: list[Ready] = []
    while True:
        while lost and not running:
            yield from _alone(lost.pop(), crew)
        while not lost and len(running) < crew.room() and (item := next(dealt, None)):
            if isinstance(item, Done):
                yield [item]
            else:
                running[crew.submit(*item)] = item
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
