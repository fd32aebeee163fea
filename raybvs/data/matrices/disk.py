"""Columns in a scratch file, which has no name and so vanishes however the process ends."""

import itertools
import os
import shutil
import tempfile
import weakref
from typing import Any

import numpy as np
from numpy.typing import NDArray

from raybvs.errors import InputError, RunError
from raybvs.system.machine import memory
from raybvs.system.native.structs import Int32s

_ADVICE = "Free some space, or set TMPDIR to a folder that has it."


class DiskColumns:
    """Stored columns on disk, which can be appended to and read in any order.

    The file is read by system calls and not mapped, so that a process holds only what it asks for.
    """

    def __init__(self, like: NDArray[Any], expected: int = 0) -> None:
        """``like`` is a block of such columns, and ``expected`` is how many will be appended."""
        self.like = like[:0].copy()
        self.stride = like.shape[1] * like.itemsize
        self.count = 0
        self.folder = tempfile.gettempdir()
        if (size := expected * self.stride) > (free := shutil.disk_usage(self.folder).free):
            raise InputError(
                f"The genotypes do not fit in memory, and need {memory.describe(size)} of disk in "
                f"{self.folder}, which has {memory.describe(free)}. {_ADVICE}"
            )
        self._file = tempfile.TemporaryFile(prefix="raybvs-")  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    @property
    def nbytes(self) -> int:
        return self.count * self.stride

    def append(self, block: NDArray[Any]) -> None:
        try:
            self._file.write(np.ascontiguousarray(block).data)
            self._file.flush()
        except OSError as error:
            raise RunError(f"Cannot write in {self.folder}: {error.strerror}. {_ADVICE}") from None
        self.count += len(block)

    def read(self, stored: Int32s) -> NDArray[Any]:
        """Read the numbered columns into the rows of a new block, a consecutive run at a time."""
        block = np.empty((len(stored), self.like.shape[1]), self.like.dtype)
        runs = np.flatnonzero(np.diff(stored, prepend=-2, append=-2) != 1).tolist()
        for start, stop in itertools.pairwise(runs if len(stored) else []):
            rest = block[start:stop].data.cast("B")
            offset = int(stored[start]) * self.stride
            while len(rest):  # One call reads at most 2 GB.
                if not (count := os.preadv(self._file.fileno(), [rest], offset)):
                    raise RunError(f"The scratch file in {self.folder} has been cut short.")
                rest, offset = rest[count:], offset + count
        return block
