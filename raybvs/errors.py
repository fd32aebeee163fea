"""The failures that raybvs reports by name. Anything else is a bug and keeps its traceback."""

import importlib
from types import ModuleType


class InputError(ValueError):
    """A file, an option or a run folder cannot be used. The message says why."""


class RunError(RuntimeError):
    """The run could not go on, through no fault of its input. Its folder can be resumed."""


class Interrupted(KeyboardInterrupt):
    """A signal stopped the run after a checkpoint was written."""

    def __init__(self, signal_number: int, message: str) -> None:
        super().__init__(message)
        self.signal_number = signal_number


class HaltedError(Exception):
    """A round of sampling was abandoned because a signal or the time limit asked for a halt."""


def require(module: str, *, extra: str, purpose: str) -> ModuleType:
    """Import an optional library, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module.split('.')[0]}, which is not installed. "
            f"Install it with: pip install 'raybvs[{extra}]'"
        ) from error
