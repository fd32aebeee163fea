"""A run keeps its last two checkpoints. Writing one is what commits the run's progress."""

from collections.abc import Callable
from typing import TypeVar

from raybvs.system.store import codec
from raybvs.system.store.folder import Folder

T = TypeVar("T")

_PREFIX, _SUFFIX = "checkpoints", ".ckpt"


def _keys(folder: Folder) -> list[str]:
    """The keys of the folder's checkpoints, oldest first."""
    return [f"{_PREFIX}/{name}" for name in folder.names(_PREFIX) if name.endswith(_SUFFIX)]


def save(folder: Folder, round_number: int, data: bytes | bytearray) -> None:
    """Write a round's checkpoint durably, and delete all the others but the one before it."""
    key = f"{_PREFIX}/{round_number:010d}{_SUFFIX}"
    folder.write(key, data, durable=True)
    keys = _keys(folder)
    # A checkpoint of a later round can only be one that `load` skipped as damaged.
    keep = [other for other in keys if other <= key][-2:]
    for other in set(keys) - set(keep):
        folder.delete(other)


def load(folder: Folder, kind: type[T], warn: Callable[[str], None]) -> T | None:
    """Return the newest undamaged checkpoint, or None, with a warning for each that is skipped."""
    for key in reversed(_keys(folder)):
        if (data := folder.read(key)) is None:  # A live run has just replaced it.
            return load(folder, kind, warn)
        try:
            return codec.decode(data, "checkpoint", kind)
        except codec.DamagedError as error:
            warn(f"{folder.location}/{key} is damaged ({error}); going back to the state before.")
    return None
