"""The command line."""

import atexit
import gc
import os
import signal
import sys

from raybvs.cli.terminal import allow_any_text
from raybvs.errors import InputError, Interrupted, RunError


class _NoPandas:
    """An import hook that refuses pandas.

    Arrow imports pandas if it can. That takes longer than a small analysis, and the command has no
    use for it.
    """

    def find_spec(self, name: str, path: object, target: object = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError("the raybvs command does not load pandas", name=name)


def _terminate(number: int, frame: object) -> None:
    raise Interrupted(number, "Stopped by SIGTERM.")


def main() -> None:
    """Run the command.

    The exit status is 0 on success, 2 for bad input, 128 plus the number of a signal that stopped
    it, and 1 otherwise.
    """
    allow_any_text()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Arrow's own allocator would keep memory that has been freed.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    # Imports make many objects and no garbage, and at exit there is no point in looking for any.
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)
    sys.meta_path.insert(0, _NoPandas())
    signal.signal(signal.SIGTERM, _terminate)
    from raybvs.cli.commands import app

    app(prog_name="raybvs")


def report_failure(error: BaseException) -> int:
    """Print one message, and return the exit status."""
    if isinstance(error, KeyboardInterrupt):
        print(str(error) or "Stopped by SIGINT.", file=sys.stderr)
        return 128 + getattr(error, "signal_number", signal.SIGINT)
    text = "There is not enough memory." if isinstance(error, MemoryError) else str(error)
    safe = "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)
    print(f"Error: {safe}", file=sys.stderr)
    return 2 if isinstance(error, InputError) else 1


# The failures that are reported in one message. Any other is a bug, and keeps its traceback.
REPORTED = (InputError, RunError, MemoryError, KeyboardInterrupt)
