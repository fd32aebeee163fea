"""The clock of ``--max-time``.

It runs from the choice of starts on, and leaves out compiling and waiting for actors.
"""

import threading
import time
from typing import Self

from raybvs.jobs.execution.team import Team

# The watchdog sleeps for at least this many seconds. While compiling holds the clock, it would
# otherwise spin, but a longer sleep would overshoot the limit by more.
_LEAST_WAIT = 0.05


class TimeLimit:
    """While it is entered, a thread halts the team as soon as the time is up."""

    def __init__(self, seconds: float, team: Team) -> None:
        self._team = team
        self._overhead = team.overhead()
        self._end = time.monotonic() + seconds - self._overhead
        self._cancelled = threading.Event()
        self._watchdog = threading.Thread(target=self._watch, daemon=True)

    def __enter__(self) -> Self:
        self._watchdog.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._cancelled.set()
        self._watchdog.join()

    def left(self) -> float:
        """A lower bound on the seconds left, which is exact when they have run out."""
        # On Ray the overhead takes remote calls, so it is updated only when time seems to be up.
        if time.monotonic() >= self._end + self._overhead:
            self._overhead = self._team.overhead()
        return self._end + self._overhead - time.monotonic()

    def _watch(self) -> None:
        while (left := self.left()) > 0:
            if self._cancelled.wait(min(max(left, _LEAST_WAIT), threading.TIMEOUT_MAX)):
                return
        self._team.halt(True)
