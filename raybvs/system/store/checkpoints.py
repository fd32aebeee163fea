"""The last two checkpoints. Writing one is what commits a run's progress."""

from collections.abc import Callable
from typing import TypeVar

from raybvs.system.store import codec
from raybvs.system.store.folder import Folder

T = TypeVar("T")

_PREFIX, _SUFFIX = "checkpoints", ".ckpt"


def _keys(folder: Folder) -> list[str]:
    return [f"{_PREFIX}/{name}" for name in folder.names(_PREFIX) if name.endswith(_SUFFIX)]


def save(folder: Folder, round_number: int, data: bytes | bytearray) -> None:
    key = f"{_PREFIX}/{round_number:010d}{_SUFFIX}"
    folder.write(key, data, durable=True)
    keys = _keys(folder)
    # Any that sort after this one were passed over as damaged.
    keep = [other for other in keys if other <= key][-2:]
    for other in set(keys) - set(keep):
        folder.delete(other)


def load(folder: Folder, kind: type[T], warn: Callable[[str], None]) -> T | None:
    """The newest checkpoint that is whole."""
    for key in reversed(_keys(folder)):
        if (data := folder.read(key)) is None:  # A live run has just replaced it.
            return load(folder, kind, warn)
        try:
            return codec.decode(data, "checkpoint", kind)
        except codec.DamagedError as error:
            warn(f"{folder.location}/{key} is damaged ({error}); going back to the state before.")
    return None
