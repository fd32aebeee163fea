"""The JSON file that says what a folder holds: run.json for a run, and scan.json for a scan."""

from typing import Any, Literal, TypeVar

import msgspec

from raybvs._version import FORMAT_VERSION
from raybvs.errors import InputError
from raybvs.system.store import lease, upgrade
from raybvs.system.store.folder import Folder

T = TypeVar("T")
Kind = Literal["run", "scan"]


def to_json(value: Any) -> bytes:
    """Encode a value as indented JSON, with NumPy arrays as lists."""
    return msgspec.json.format(msgspec.json.encode(value, enc_hook=lambda v: v.tolist())) + b"\n"


def holds(folder: Folder, kind: Kind) -> bool:
    """Whether the folder has the record of a run, or of a scan, as ``kind`` says."""
    return folder.read(f"{kind}.json") is not None


def find(folder: Folder, kind: Kind, schema: type[T]) -> T | None:
    """Return the folder's record in the current format, or None if the folder is free to be used.

    A folder that holds anything else, or a record that cannot be read, raises InputError.
    """
    others = set(folder.names()) - {lease.PREFIX, "lost+found"}
    if (data := folder.read(f"{kind}.json")) is None:
        if "scan.json" in others:
            raise InputError(
                f"{folder.location} holds a scan, and not one run. In Python, open_scan reads it, "
                "and calling scan again continues it."
            )
        if others:
            raise InputError(
                f"{folder.location} is not a raybvs {kind}, and holds other files (such as "
                f"{min(others)}). Nothing was changed; choose an empty or new folder."
            )
        return None
    try:
        fields = msgspec.json.decode(data, type=dict)
        version = fields.get("format_version")
        if not isinstance(version, int) or version < upgrade.FIRST_VERSION[kind]:
            raise msgspec.ValidationError("it has no format version")
        if version > FORMAT_VERSION:
            raise InputError(
                f"{folder.location} has format version {version}, and this raybvs reads up to "
                f"version {FORMAT_VERSION}. Upgrade raybvs to open it."
            )
        return upgrade.build(upgrade.upgraded(kind, version, fields), schema)
    except (msgspec.DecodeError, UnicodeError) as error:
        raise InputError(
            f"{folder.location}/{kind}.json is not a raybvs manifest: {error}."
        ) from None


def read(folder: Folder, kind: Kind, schema: type[T]) -> T:
    """Return the folder's record in the current format, and raise InputError if it has none."""
    is_ours = holds(folder, kind) or holds(folder, "scan")
    if not is_ours or (record := find(folder, kind, schema)) is None:
        raise InputError(f"{folder.location} is not a raybvs {kind}: it has no {kind}.json.")
    return record
