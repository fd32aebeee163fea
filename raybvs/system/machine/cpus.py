"""Count the CPUs that this process may use, and spread work over them."""

import math
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from raybvs.system.machine.cgroups import control_values

T = TypeVar("T")


def usable_cpus() -> int:
    """The CPUs that this process may run on, within its container's quota."""
    affinity = getattr(os, "sched_getaffinity", None)
    count = len(affinity(0)) if affinity else os.cpu_count() or 1
    quotas = [int(v[0]) / int(v[1]) for v in control_values("cpu.max") if v[0].isdigit()]
    times, periods = control_values("cpu.cfs_quota_us"), control_values("cpu.cfs_period_us")
    version_1 = zip(times, periods, strict=False)
    quotas += [int(quota[0]) / int(period[0]) for quota, period in version_1 if quota[0].isdigit()]
    return max(1, min([count, *map(math.ceil, quotas)]))


def local_workers(asked: int | None) -> int:
    """How many workers this machine should run at once."""
    return min(asked or usable_cpus(), usable_cpus())


def in_parallel(function: Callable[[Any], T], items: Iterable[Any], threads: int) -> list[T]:
    """Apply a function to each item on ``threads`` threads, and return the results in order."""
    if threads == 1:
        return list(map(function, items))
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(function, items))
