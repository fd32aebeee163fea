"""Where compiled kernels are kept, and the locks by which processes share them."""

import contextlib
import functools
import hashlib
import os
import stat
import tempfile
from pathlib import Path
from typing import Any

import numba
from filelock import FileLock


def cache_root() -> Path:
    """The folder that holds compiled kernels, one subfolder per version of their source."""
    if chosen := os.environ.get("RAYBVS_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "raybvs"


def _can_lock(folder: Path) -> bool:
    """Create a folder, and say whether files in it can be locked.

    Network file systems may refuse locks, and filelock would then fail or wait for ever.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as file, contextlib.suppress(ImportError):
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True


def _own_temporary_root() -> Path | None:
    """This user's cache folder in the temporary directory, or None if it is not private.

    The cache holds code that will be run, so nobody else may be able to write to it.
    """
    with contextlib.suppress(OSError, AttributeError):
        root = Path(tempfile.gettempdir(), f"raybvs-cache-{os.getuid()}")
        root.mkdir(0o700, exist_ok=True)
        if (found := root.lstat()).st_uid == os.getuid() and found.st_mode == stat.S_IFDIR | 0o700:
            return root
    return None


@functools.cache
def _place() -> tuple[Path, bool]:
    """Choose the cache folder, and say whether other processes can share it."""
    # Numba notices edits to a function's own file only, so the folder is keyed on all of them.
    digest = hashlib.sha256(f"{numba.__version__} {numba.config.BOUNDSCHECK}".encode())
    for path in sorted(Path(__file__).parents[2].rglob("*.py")):
        source = path.read_bytes()
        if b"raybvs.system.native.jit" in source or path.parent.name in ("native", "matrices"):
            digest.update(source)
    for find_root in (cache_root, _own_temporary_root):
        if (root := find_root()) and _can_lock(root / digest.hexdigest()[:16]):
            return root / digest.hexdigest()[:16], True
    return Path(tempfile.mkdtemp(prefix="raybvs-")), False


def cache_folder() -> Path:
    """The folder of this version's compiled kernels.

    It is under :func:`cache_root` if files can be locked there, or else in the user's temporary
    folder. As a last resort it is a new folder for this process alone.
    """
    return _place()[0]


def is_shared() -> bool:
    """Whether other processes can load the kernels that this one compiles."""
    return _place()[1]


def lock(name: str) -> Any:
    """A named lock between the processes that share the cache. It does nothing if none can."""
    return FileLock(cache_folder() / f"{name}.lock") if is_shared() else contextlib.nullcontext()
