"""SIGINT and SIGTERM, for as long as a command works on runs."""

import signal
import threading
from collections.abc import Callable
from typing import Any, Self

from raybvs.errors import Interrupted


class Signals:
    """While it is entered, a first signal is noted and calls ``interrupt`` to halt the work.

    A second signal does what it usually does. Outside the main thread, nothing is caught.
    """

    def __init__(self, interrupt: Callable[[], None]) -> None:
        self.received = 0  # The number of the signal, or 0 if there has been none.
        self._interrupt = interrupt
        self._earlier_handlers: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            numbers = signal.SIGINT, signal.SIGTERM
            self._earlier_handlers = {
                number: signal.signal(number, self._note) for number in numbers
            }
        return self

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._earlier_handlers.items():
            signal.signal(number, handler or signal.SIG_DFL)

    def _note(self, number: int, frame: object) -> None:
        self.received = number
        self._interrupt()
        self.__exit__()

    def interruption(self) -> Interrupted:
        """The exception that reports the signal."""
        return Interrupted(self.received, f"Stopped by {signal.Signals(self.received).name}.")
