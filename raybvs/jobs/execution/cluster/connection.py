"""Join a Ray cluster, or start one that listens on loopback only and contacts nothing."""

import atexit
import contextlib
import functools
import itertools
import logging
import os
import shutil
import signal
import site
import socket
import tempfile
import threading
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from raybvs.errors import InputError
from raybvs.system.machine.cpus import local_workers
from raybvs.system.native.cache import cache_root

# These environment variables stop Ray from reporting its usage or uploading anything.
_QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
    # Under `uv run`, Ray would upload the working directory, data and all.
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
}


@functools.cache
def _private_home() -> str:
    """A temporary home directory that holds an empty cluster configuration.

    Without one in its home, a Ray head asks the cloud metadata addresses where it is.
    """
    home = tempfile.mkdtemp(prefix="raybvs-ray-")
    atexit.register(shutil.rmtree, home, ignore_errors=True)
    Path(home, "ray_bootstrap_config.yaml").write_text("{}")
    return home


def _share_token() -> None:
    """Give the user's home and the private one the same token, if only one of them has any.

    Ray keeps its token for the life of the process, but its nodes look for it in their home. With
    two tokens, a Ray that the user's program starts and ours would each lock the other out.
    """
    with contextlib.suppress(OSError, RuntimeError):  # With no home, Ray can have no token there.
        tokens = [home / ".ray" / "auth_token" for home in (Path.home(), Path(_private_home()))]
        for source, target in itertools.permutations(tokens):
            if source.exists() and not target.exists():
                target.parent.mkdir(mode=0o700, exist_ok=True)
                shutil.copy(source, target)


def sealed_environment() -> dict[str, str]:
    """The variables under which a Ray head on this machine keeps to itself."""
    return _QUIET | {
        "HOME": _private_home(),
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAYBVS_CACHE": str(cache_root()),
        "PYTHONUSERBASE": site.getuserbase(),
    }


@contextlib.contextmanager
def _environment(values: Mapping[str, str]) -> Iterator[None]:
    """Set some variables for a while. Whatever Ray itself sets meanwhile stays."""
    earlier = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in earlier.items():
            os.environ.pop(name) if value is None else os.environ.update({name: value})


def _private_constants() -> Any:
    """Ray's private module of constants, which has the switch that keeps it on loopback."""
    import ray

    constants = getattr(getattr(ray, "_private", None), "ray_constants", None)
    if not hasattr(constants, "ENABLE_RAY_CLUSTER"):
        raise InputError(
            f"With Ray {ray.__version__}, raybvs cannot keep --ray local to this machine. Install "
            "Ray 2.61, or start a cluster yourself and give its address."
        )
    return constants


def _start_local(cpus: int) -> None:
    """Start a Ray on this machine that listens on loopback only."""
    _share_token()
    with _environment(sealed_environment()):
        import ray

        # Ray reads RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER on import, which may have come earlier.
        ray_constants = _private_constants()
        earlier, ray_constants.ENABLE_RAY_CLUSTER = ray_constants.ENABLE_RAY_CLUSTER, False
        try:
            ray.init(
                address="local",
                num_cpus=cpus,
                num_gpus=0,
                resources={"TPU": 0},  # Looking for TPUs asks the metadata address too.
                include_dashboard=False,
                logging_level=logging.ERROR,
            )
        finally:
            ray_constants.ENABLE_RAY_CLUSTER = earlier
    _share_token()


def _join(address: str) -> None:
    """Connect to a running cluster, or raise InputError."""
    if address != "auto":
        host, _, port = address.rpartition(":")
        # Try the address first, since Ray would go on trying a dead one for minutes.
        try:
            socket.create_connection((host.strip("[]"), int(port)), timeout=10).close()
        except (OSError, OverflowError) as error:
            raise InputError(f"No Ray head answers at {address}: {error}.") from None
    with _environment(_QUIET):
        import ray

        try:
            ray.init(address=address, logging_level=logging.ERROR)
        except (ConnectionError, RuntimeError, ray.exceptions.RayError) as error:
            raise InputError(f"Cannot join the Ray cluster at {address}: {error}") from None


@contextlib.contextmanager
def connect(address: str, workers: int | None) -> Iterator[None]:
    """Be connected to Ray for the length of the block.

    A connection that the caller made itself is used as it is, and left open.
    """
    with _environment(_QUIET):
        import ray
    if ray.is_initialized():
        yield
        return
    handler = signal.getsignal(signal.SIGTERM)
    try:
        if address == "local":
            _start_local(local_workers(workers))
        else:
            _join(address)
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)  # Ray installs its own, which exits at once.
        yield
    finally:
        ray.shutdown()
