"""SIGINT and SIGTERM, for as long as a command works on runs."""

import signal
import threading
from collections.abc import Callable
from typing import Any, Self

from raybvs.errors import Interrupted


class Signals:
    """A first signal is noted and halts the work. A second does what it usually does."""

    def __init__(self, interrupt: Callable[[], None]) -> None:
        self.received = 0
        self._interrupt = interrupt
        self._earlier: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            numbers = signal.SIGINT, signal.SIGTERM
            self._earlier = {number: signal.signal(number, self._note) for number in numbers}
        return self

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._earlier.items():
            signal.signal(number, handler or signal.SIG_DFL)

    def _note(self, number: int, frame: object) -> None:
        self.received = number
        self._interrupt()
        self.__exit__()

    def interruption(self) -> Interrupted:
        return Interrupted(self.received, f"Stopped by {signal.Signals(self.received).name}.")
