"""The limits that a container or a batch job sets, as Linux control groups."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

_CGROUP_ROOT = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")


def control_values(*names: str) -> Iterator[list[str]]:
    """Yield the words in each named control file of this process's groups and their ancestors.

    Both versions of control groups are understood. Files that cannot be read are skipped.
    """
    with contextlib.suppress(OSError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controller, path = line.split(":", 2)
            own = Path(path.lstrip("/"))
            for folder in (own, *own.parents):
                for name in names:
                    with contextlib.suppress(OSError):
                        yield (_CGROUP_ROOT / controller / folder / name).read_text().split()
