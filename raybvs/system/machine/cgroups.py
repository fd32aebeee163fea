"""The limits that a container or a batch job sets, as Linux control groups."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

_CGROUP_ROOT = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")


def control_values(*names: str) -> Iterator[list[str]]:
    """The named control files of this process's groups and their ancestors, version 1 or 2."""
    with contextlib.suppress(OSError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controller, path = line.split(":", 2)
            own = Path(path.lstrip("/"))
            for folder in (own, *own.parents):
                for name in names:
                    with contextlib.suppress(OSError):
                        yield (_CGROUP_ROOT / controller / folder / name).read_text().split()
