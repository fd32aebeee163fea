"""scan.json: what a scan is, and how far it has come."""

from typing import Literal

import msgspec

from raybvs._version import FORMAT_VERSION
from raybvs.settings import Goal, Inputs, Reporting, Scope, Settings
from raybvs.system.store import records
from raybvs.system.store.folder import Folder


class ScanRecord(msgspec.Struct, kw_only=True):
    format_version: int = FORMAT_VERSION
    raybvs_version: str
    state: Literal["running", "interrupted", "finished"] = "running"
    analyses: int
    done: int = 0  # How many of the analyses have been saved.
    seconds: float = 0.0
    inputs: Inputs | None  # This is None if any of the data came from memory or a pipe.
    scope: Scope
    settings: Settings
    goal: Goal
    reporting: Reporting
    fingerprint: dict[str, str]
    fingerprint_version: int = FORMAT_VERSION  # It stays older until the data are read again.
    cuts_blocks: bool = True  # Format 2 left the windows of --regions auto whole.
    account: list[str] = []
    warnings: list[str] = []


def find_record(folder: Folder) -> ScanRecord | None:
    """The folder's record, or None if the folder is free to become a scan."""
    return records.find(folder, "scan", ScanRecord)


def read_record(folder: Folder) -> ScanRecord:
    return records.read(folder, "scan", ScanRecord)


def write_record(folder: Folder, record: ScanRecord) -> None:
    folder.write("scan.json", records.to_json(record), durable=True)
