"""A lease lets one command at a time write to a folder.

The holder rewrites the file ``lease/N`` at every heartbeat, where N is the lease's generation. A
newcomer that sees the file change is refused. If it stays the same for a whole term, or its process
is known to be dead, the newcomer creates ``lease/N+1``, which only one can do. No clocks are
compared in this, so hosts need not agree on the time.
"""

import contextlib
import os
import socket
import threading
import time
import uuid
from pathlib import Path
from typing import Literal

import msgspec
import psutil

from raybvs.errors import InputError, RunError
from raybvs.system.store.folder import Folder

PREFIX = "lease"
# The time between heartbeats. A shorter one costs more requests to the store, and a longer one
# keeps a newcomer from another host waiting longer to be refused.
BEAT_SECONDS = 2.0
# How long a holder may be silent before it loses the lease. Ten heartbeats allow for a slow store.
# A longer term would delay resuming on another host after a crash.
TERM_SECONDS = 20.0


class Holder(msgspec.Struct):
    """The contents of a lease file: which process holds the lease, and its last heartbeat."""

    token: str  # A random string that identifies one taking of the lease.
    host: str
    namespace: str  # Process IDs can be compared only within one namespace.
    pid: int
    started: float  # When the process began, which tells it from a later one with the same ID.
    beat: int = 0  # The number of heartbeats so far.
    time: float = 0.0  # When the last heartbeat was, by the holder's clock.

    def fate(self) -> Literal["alive", "dead", "unknown"]:
        """Whether the holder's process is running, which is unknown outside its own namespace."""
        if self.namespace != _namespace():
            return "unknown"
        with contextlib.suppress(psutil.NoSuchProcess):
            process = psutil.Process(self.pid)
            if abs(process.create_time() - self.started) < 2 and process.status() != "zombie":
                return "alive"
        return "dead"


def _namespace() -> str:
    """Identify the host, boot and container within which this process's ID has a meaning."""
    parts = [socket.gethostname()]
    with contextlib.suppress(OSError):
        parts.append(Path("/proc/sys/kernel/random/boot_id").read_text().strip())
        parts.append(os.readlink("/proc/self/ns/pid"))
    return " ".join(parts)


def _generations(folder: Folder) -> list[int]:
    return sorted(int(name) for name in folder.names(PREFIX) if name.isdecimal())


def _read(folder: Folder, generation: int) -> Holder | None:
    """The holder of a generation of the lease, or None if its file is absent or not valid."""
    with contextlib.suppress(msgspec.DecodeError):
        return msgspec.json.decode(folder.read(f"{PREFIX}/{generation}") or b"", type=Holder)
    return None


def is_held(folder: Folder) -> bool:
    """Guess without waiting whether a command is writing to the folder, for status reports."""
    holder = _read(folder, max(_generations(folder), default=0))
    if holder is None or holder.fate() == "dead":
        return False
    return holder.fate() == "alive" or time.time() - holder.time < TERM_SECONDS


class Lease:
    """A context manager that takes a folder's lease, and renews it from a background thread."""

    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        process = psutil.Process()
        self._holder = Holder(
            uuid.uuid4().hex, socket.gethostname(), _namespace(), process.pid, process.create_time()
        )
        self._released = threading.Event()
        self._heart = threading.Thread(target=self._beat, daemon=True)

    def __enter__(self) -> "Lease":
        if earlier := _generations(self.folder):
            self._wait_for_holder(earlier[-1])
        self._generation = max(earlier, default=0) + 1
        self._key = f"{PREFIX}/{self._generation}"
        if not self.folder.create(self._key, self._next_beat()) or not self._is_ours():
            raise InputError(f"{self.folder.location} is in use: another command got in first.")
        for generation in earlier:
            self.folder.delete(f"{PREFIX}/{generation}")
        self._heart.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._released.set()
        self._heart.join()
        with contextlib.suppress(RunError):
            if _read(self.folder, self._generation) == self._holder or self._is_ours():
                self.folder.delete(self._key)

    def _wait_for_holder(self, generation: int) -> None:
        """Return once a lease's holder is gone, and raise InputError if it is still there."""
        first = holder = _read(self.folder, generation)
        deadline = time.monotonic() + (TERM_SECONDS if first else BEAT_SECONDS)
        while (fate := holder.fate() if holder else "unknown") != "dead":
            if holder and (fate == "alive" or holder != first):
                raise InputError(
                    f"{self.folder.location} is in use by process {holder.pid} on {holder.host}. "
                    "Wait for it or stop it; raybvs status shows its progress."
                )
            if time.monotonic() > deadline or (first and not holder):
                return
            time.sleep(BEAT_SECONDS / 8)
            holder = _read(self.folder, generation)

    def _next_beat(self) -> bytes:
        """Count a heartbeat, and return the lease file's new contents."""
        self._holder.beat += 1
        self._holder.time = time.time()
        return msgspec.json.encode(self._holder)

    def _is_ours(self) -> bool:
        """Whether the newest lease file is the one that this object wrote."""
        holder = _read(self.folder, self._generation)
        newest = _generations(self.folder)[-1:] == [self._generation]
        return newest and holder is not None and holder.token == self._holder.token

    def _beat(self) -> None:
        """Rewrite the lease file at every heartbeat, until the lease is released."""
        while not self._released.wait(BEAT_SECONDS):
            with contextlib.suppress(RunError, InputError):  # The next commit reports it.
                if self._is_ours():
                    self.folder.write(self._key, self._next_beat())

    def check(self) -> None:
        """Raise RunError if the lease has been lost, as it can be by a process frozen for a term.

        Call this before each commit.
        """
        if not self._is_ours():
            raise RunError(f"Another command has taken over {self.folder.location}.")
