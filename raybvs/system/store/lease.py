"""One command at a time may write to a folder.

The holder keeps changing a file ``lease/N``. A newcomer that sees it change is refused. If it
stays the same for a whole term, or its process is known to be dead, the newcomer creates
``lease/N+1``, which only one can do. No clocks are compared, so hosts need not agree on the time.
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
BEAT_SECONDS = 2.0
TERM_SECONDS = 20.0


class Holder(msgspec.Struct):
    token: str
    host: str
    namespace: str  # Process numbers can be compared only within one.
    pid: int
    started: float
    beat: int = 0
    time: float = 0.0

    def fate(self) -> Literal["alive", "dead", "unknown"]:
        if self.namespace != _namespace():
            return "unknown"
        with contextlib.suppress(psutil.NoSuchProcess):
            process = psutil.Process(self.pid)
            if abs(process.create_time() - self.started) < 2 and process.status() != "zombie":
                return "alive"
        return "dead"


def _namespace() -> str:
    parts = [socket.gethostname()]
    with contextlib.suppress(OSError):
        parts.append(Path("/proc/sys/kernel/random/boot_id").read_text().strip())
        parts.append(os.readlink("/proc/self/ns/pid"))
    return " ".join(parts)


def _generations(folder: Folder) -> list[int]:
    return sorted(int(name) for name in folder.names(PREFIX) if name.isdecimal())


def _read(folder: Folder, generation: int) -> Holder | None:
    with contextlib.suppress(msgspec.DecodeError):
        return msgspec.json.decode(folder.read(f"{PREFIX}/{generation}") or b"", type=Holder)
    return None


def is_held(folder: Folder) -> bool:
    """A guess that does not wait, for status reports."""
    holder = _read(folder, max(_generations(folder), default=0))
    if holder is None or holder.fate() == "dead":
        return False
    return holder.fate() == "alive" or time.time() - holder.time < TERM_SECONDS


class Lease:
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
            self._outlast(earlier[-1])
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

    def _outlast(self, generation: int) -> None:
        """Return once the holder of a lease is gone; raise if it is not."""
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
        self._holder.beat += 1
        self._holder.time = time.time()
        return msgspec.json.encode(self._holder)

    def _is_ours(self) -> bool:
        holder = _read(self.folder, self._generation)
        newest = _generations(self.folder)[-1:] == [self._generation]
        return newest and holder is not None and holder.token == self._holder.token

    def _beat(self) -> None:
        while not self._released.wait(BEAT_SECONDS):
            with contextlib.suppress(RunError, InputError):  # The next commit reports it.
                if self._is_ours():
                    self.folder.write(self._key, self._next_beat())

    def check(self) -> None:
        """Call before each commit: a holder that was frozen for a term has lost the folder."""
        if not self._is_ours():
            raise RunError(f"Another command has taken over {self.folder.location}.")
