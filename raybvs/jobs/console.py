"""Messages and progress on standard error: a bar on a terminal, plain lines elsewhere."""

import contextlib
import datetime
import math
import sys
import threading
import time
from typing import Any, Self

from raybvs.data.remarks import counted
from raybvs.inference.driver.driver import Status
from raybvs.jobs.output.tsv import printable
from raybvs.system.native import jit

# Off a terminal, lines of progress on one task are at least this far apart, to keep logs short.
_LINE_SECONDS = 5.0
# How often the progress of compilation is refreshed: often enough that its seconds tick evenly.
_TICK_SECONDS = 0.5


def duration(seconds: float) -> str:
    """Format seconds as H:MM:SS. An absurd estimate is capped, so that it cannot overflow."""
    return str(datetime.timedelta(seconds=round(min(seconds, 1e10))))


class Console:
    """Reports to the user, or does nothing if it is not ``enabled``.

    Inside a ``with`` block it also reports on the compilation of kernels.
    """

    def __init__(self, enabled: bool = True) -> None:
        self.enabled = enabled
        self._bar: Any = None
        self._lock = threading.Lock()
        self._stack = contextlib.ExitStack()
        self._closed = threading.Event()
        self._kernels = 0  # The number of kernels whose compilation has begun.
        self._started = time.monotonic()
        self._printed = -math.inf  # When the last plain line of progress was printed.
        self._task_name = ""  # The task that `progress` last printed a line about.

    def __enter__(self) -> Self:
        self._stack.enter_context(jit.observed(self._note_compiling))
        return self

    def _note_compiling(self) -> None:
        """Count a kernel that is about to be compiled. The first starts a thread that reports."""
        self._kernels += 1
        if self._kernels == 1 and self.enabled:
            ticker = threading.Thread(target=self._show_compiling, daemon=True)
            ticker.start()
            self._stack.callback(ticker.join)
            self._stack.callback(self._closed.set)

    def _show_compiling(self) -> None:
        while not self._closed.wait(_TICK_SECONDS):
            if jit.is_compiling():
                done = f" {counted(self._kernels, 'kernel')} in {jit.compile_seconds():.0f} s"
                self.progress("Compiling, which later runs need not do", math.nan, done)

    def __exit__(self, *exception: object) -> None:
        self._stack.close()
        if self._bar:
            self._bar.stop()

    def say(self, text: str) -> None:
        if self.enabled:
            print(printable(text), file=sys.stderr, flush=True)

    def warn(self, text: str) -> None:
        self.say(f"Warning: {text}")

    def watch(self, status: Status, seconds_left: float) -> None:
        """Report on sampling. Off a terminal, the lines grow rarer as the run grows longer."""
        if not self.enabled:
            return
        now = time.monotonic()
        text = f"Warming up: {status.warmup:,} iterations per chain"
        if status.iterations:
            text = f"Sampling: {status.iterations:,} iterations, largest error {status.error:.2g}"
            text += f", about {duration(seconds_left)} left" if math.isfinite(seconds_left) else ""
        if sys.stderr.isatty():
            elapsed = now - self._started
            known = status.iterations and math.isfinite(seconds_left)
            self._draw_bar(text, elapsed, elapsed + seconds_left if known else None)
        elif now - self._printed >= max(_LINE_SECONDS, (now - self._started) / 20) or status.done:
            self._printed = now
            self.say(text)

    def progress(self, task: str, share: float, detail: str = "") -> None:
        """Report the ``share`` of a task that is done, which is NaN if there is no telling."""
        if not self.enabled:
            return
        unknown = math.isnan(share)
        text = task + ("…" if unknown else f": {share:.0%}") + detail
        pause = _LINE_SECONDS if unknown else 2 * _LINE_SECONDS
        now = time.monotonic()
        with self._lock:
            if sys.stderr.isatty():
                self._draw_bar(text, 0.0 if unknown else share, None if unknown else 1.0)
            elif task != self._task_name or now - self._printed >= pause:
                self._task_name, self._printed = task, now
                self.say(text)

    def _draw_bar(self, text: str, done: float, total: float | None) -> None:
        """Update the bar, which is made on first use. With no ``total`` it only pulses."""
        if self._bar is None:
            from rich import console, progress

            columns = progress.BarColumn(20), progress.TextColumn("{task.description}")
            stderr = console.Console(stderr=True)
            self._bar = progress.Progress(*columns, console=stderr, transient=True)
            self._task = self._bar.add_task(text, total=None)
            self._bar.start()
        self._bar.update(self._task, description=text, completed=done, total=total)
