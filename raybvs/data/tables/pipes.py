"""Copy pipes, such as <(zcat file) and /dev/stdin, since readers make several passes."""

import os
import shutil
import stat
import tempfile
import weakref
from typing import Self

from raybvs.data.tables.downloads import Downloaded
from raybvs.errors import InputError
from raybvs.settings import Inputs
from raybvs.system.cloud import is_address


class Piped(str):
    """A pipe's name, as the user gave it, with a copy of what came through it."""

    copy: str

    def __new__(cls, path: str) -> Self:
        piped = super().__new__(cls, path)
        try:
            with tempfile.NamedTemporaryFile(prefix="raybvs-", delete=False) as copy:
                piped.copy = copy.name
                weakref.finalize(piped, os.unlink, copy.name)
                with open(path, "rb") as pipe:
                    shutil.copyfileobj(pipe, copy)
        except OSError as error:
            raise InputError(f"The pipe {path} cannot be copied: {error.strerror}.") from None
        return piped


def is_pipe(path: str) -> bool:
    """Whether a path cannot be read again, by this command or by a later one."""
    try:
        return path.startswith(("/dev/stdin", "/dev/fd/")) or stat.S_ISFIFO(os.stat(path).st_mode)
    except (OSError, ValueError):
        return False


def on_disk(path: str) -> str:
    """The path to open: that of the copy for a pipe, and otherwise the path itself."""
    return path.copy if isinstance(path, Piped) else path


def with_local_copies(inputs: Inputs) -> Inputs:
    """The inputs, with each pipe and each address in a bucket replaced by a local copy."""
    sets = {*inputs.data, inputs.kinship}
    copies: dict[str, str] = {p: Downloaded(p, p in sets) for p in inputs.paths if is_address(p)}
    copies |= {p: Piped(p) for p in inputs.paths if not isinstance(p, Piped) and is_pipe(p)}
    return inputs.with_paths(lambda path: copies.get(path, path))
