"""A run folder as keys and bytes, on a file system or in a bucket. Every write is atomic."""

import contextlib
import errno
import os
import uuid
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, Protocol

from raybvs.errors import InputError, RunError
from raybvs.system.cloud import Bucket, is_address

_PARTIAL = ".partial"  # The suffix of a local file that is still being written.


class Folder(Protocol):
    """A store of bytes under keys, which are relative paths. Reading an absent key gives None."""

    location: str

    def read(self, key: str) -> bytes | None: ...

    def write(self, key: str, data: Any, *, durable: bool = False) -> None:
        """Replace a key's contents with ``data``, which is a buffer or an iterator of buffers.

        A ``durable`` write survives a power cut once it has returned.
        """

    def create(self, key: str, data: bytes) -> bool:
        """Write only if the key does not exist yet, and return whether this call created it."""

    def delete(self, key: str) -> None: ...

    def names(self, prefix: str = "") -> list[str]:
        """The sorted names of the files and folders directly under a prefix."""

    def flush(self, keys: Iterable[str]) -> None:
        """Make earlier writes, by any process, survive a power cut."""

    def sweep(self) -> None:
        """Remove what killed writers left half written."""


def open_folder(location: str | os.PathLike[str], is_known: bool = False) -> Folder:
    """Open the folder at a local path or at a bucket's address.

    ``is_known`` says that the bucket has worked before, so even a first request waits out an
    outage.
    """
    location = os.fspath(location)
    if is_address(location):
        return BucketFolder(location.rstrip("/"), is_known)
    if "://" in location:
        raise InputError(
            f"A run folder is a path, or begins s3://, gs:// or az://; not {location}."
        )
    return LocalFolder(os.path.abspath(location))


def _pieces(data: Any) -> Iterable[Any]:
    return data if isinstance(data, Iterator) else [data]


class LocalFolder:
    """A folder on a file system. A file is written under a temporary name and then renamed."""

    def __init__(self, location: str) -> None:
        self.location = location

    def _path(self, key: str) -> str:
        return os.path.join(self.location, key)

    @contextlib.contextmanager
    def _writing(self, key: str) -> Iterator[None]:
        """Turn a failure to write into a RunError that tells the user how to continue."""
        try:
            yield
        except OSError as error:
            full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
            cause = "the disk is full. Free some space" if full else f"{error.strerror}. Mend that"
            raise RunError(
                f"Cannot write {self._path(key)}: {cause}, then run the same command to continue."
            ) from None

    def read(self, key: str) -> bytes | None:
        try:
            return Path(self._path(key)).read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            raise InputError(f"{self._path(key)} cannot be read: {error.strerror}.") from None

    def _open_new(self, path: str) -> Any:
        """Open a file that must not exist yet, creating its folder if necessary."""
        try:
            return open(path, "xb")
        except FileNotFoundError:
            os.makedirs(os.path.dirname(path), exist_ok=True)
            return open(path, "xb")

    def write(self, key: str, data: Any, *, durable: bool = False) -> None:
        path = self._path(key)
        partial = f"{path}.{uuid.uuid4().hex[:12]}{_PARTIAL}"
        with self._writing(key):
            try:
                with self._open_new(partial) as file:
                    file.writelines(_pieces(data))
                    if durable:
                        file.flush()
                        os.fsync(file.fileno())
                os.replace(partial, path)
            except BaseException:
                Path(partial).unlink(missing_ok=True)
                raise
            if durable:
                _sync(os.path.dirname(path))

    def create(self, key: str, data: bytes) -> bool:
        with self._writing(key), contextlib.suppress(FileExistsError):
            with self._open_new(self._path(key)) as file:
                file.write(data)
            return True
        return False

    def delete(self, key: str) -> None:
        with self._writing(key):
            Path(self._path(key)).unlink(missing_ok=True)

    def names(self, prefix: str = "") -> list[str]:
        try:
            names = os.listdir(self._path(prefix))
        except FileNotFoundError:
            return []
        except OSError as error:
            raise InputError(f"{self.location} cannot be a run folder: {error.strerror}.") from None
        return sorted(name for name in names if not name.endswith(_PARTIAL))

    def flush(self, keys: Iterable[str]) -> None:
        paths = {self._path(str(part)) for key in keys for part in (key, *Path(key).parents)}
        # Concurrent calls share the file system's journal commits.
        with self._writing(""), ThreadPoolExecutor(16) as pool:
            list(pool.map(_sync, paths))

    def sweep(self) -> None:
        for path in Path(self.location).rglob(f"*{_PARTIAL}"):
            path.unlink(missing_ok=True)


def _sync(path: str) -> None:
    """Force a file or directory to disk, if it exists."""
    with contextlib.suppress(FileNotFoundError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        except OSError as error:
            if error.errno != errno.EINVAL:  # Some file systems cannot sync a directory.
                raise
        finally:
            os.close(descriptor)


class MemoryFolder:
    """A folder in this process's memory, for a run on threads whose files are not kept."""

    location = "memory"

    def __init__(self) -> None:
        self._files: dict[str, bytes] = {}

    def read(self, key: str) -> bytes | None:
        return self._files.get(key)

    def write(self, key: str, data: Any, *, durable: bool = False) -> None:
        self._files[key] = b"".join(_pieces(data))

    def create(self, key: str, data: bytes) -> bool:
        return self._files.setdefault(key, data) is data

    def delete(self, key: str) -> None:
        self._files.pop(key, None)

    def names(self, prefix: str = "") -> list[str]:
        start = prefix and prefix + "/"
        keys = (key.removeprefix(start) for key in list(self._files) if key.startswith(start))
        return sorted({key.partition("/")[0] for key in keys})

    def flush(self, keys: Iterable[str]) -> None:
        """Do nothing, since these files are not meant to last."""

    def sweep(self) -> None:
        """Do nothing, since a file in memory is never half written."""


class BucketFolder:
    """A folder in a cloud bucket, with an object for each key."""

    def __init__(self, location: str, is_known: bool = False) -> None:
        self.location = location
        self._bucket = Bucket(location, is_known)

    def __reduce__(self) -> tuple[Any, ...]:
        return BucketFolder, (self.location,)

    def _path(self, key: str) -> str:
        return f"{self._bucket.path}/{key}".strip("/")

    def read(self, key: str) -> bytes | None:
        with self._bucket.store() as store, contextlib.suppress(FileNotFoundError):
            return bytes(store.get(self._path(key)).bytes())
        return None

    def write(self, key: str, data: Any, *, durable: bool = False) -> None:
        with self._writing() as store:
            store.put(self._path(key), b"".join(_pieces(data)))

    def create(self, key: str, data: bytes) -> bool:
        exists = self._bucket.library.exceptions.AlreadyExistsError
        with self._writing() as store, contextlib.suppress(exists):
            store.put(self._path(key), data, mode="create")
            return True
        # The object may be this call's own, if an attempt seemed to fail and was retried.
        return self.read(key) == data

    @contextlib.contextmanager
    def _writing(self) -> Iterator[Any]:
        """Lend the client for a write, where "not found" means that the bucket is missing."""
        try:
            with self._bucket.store() as store:
                yield store
        except FileNotFoundError:
            raise RunError(f"Cannot write to {self.location}: its bucket does not exist.") from None

    def delete(self, key: str) -> None:
        with self._bucket.store() as store, contextlib.suppress(FileNotFoundError):
            store.delete(self._path(key))

    def names(self, prefix: str = "") -> list[str]:
        return self._bucket.names(self._path(prefix))

    def flush(self, keys: Iterable[str]) -> None:
        """Do nothing, since an object is durable once its write returns."""

    def sweep(self) -> None:
        """Do nothing, since an object is never visible half written."""
