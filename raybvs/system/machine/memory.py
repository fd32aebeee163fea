"""How much memory this process may use, and how much a run needs."""

import contextlib
import ctypes
from collections.abc import Iterator

import psutil

from raybvs.errors import InputError
from raybvs.system.machine.cgroups import control_values

# Larger data are refused. Kernels count individuals in 32 bits and variables are numbered in 32
# bits, so both limits must stay below 2^31.
MAX_INDIVIDUALS = 50_000_000
MAX_VARIABLES = 1_000_000_000

# The next four constants are the terms of a run's estimated memory. If they are too low, a run is
# killed midway instead of being refused. If they are too high, a run that would fit is refused.

# What a process holds whatever the data: Python, the libraries and the compiled kernels.
_BASE_BYTES = 300_000_000
# What a run holds for each variable apart from its column, such as its name and its estimates.
_BYTES_PER_VARIABLE = 350
# How many columns the regional sampler is taken to fetch from disk for each signal.
_COLUMNS_PER_SIGNAL = 12
# The size of the sums and draws that one chain of the regional sampler keeps for each signal.
_BYTES_PER_SIGNAL_AND_CHAIN = 20_000

# The --memory of each command that is running in this process, with 0 for no limit.
_user_limits: list[int] = []


@contextlib.contextmanager
def limited(size: int | None) -> Iterator[None]:
    """Within a ``with`` block, cap :func:`allowed` at ``size`` bytes, unless that is None."""
    _user_limits.append(size or 0)
    try:
        yield
    finally:
        _user_limits.remove(size or 0)


def allowed() -> int:
    """The machine's memory, or less if --memory, a container, a job or `ulimit -v` says so."""
    limits = [psutil.virtual_memory().total, *_user_limits]
    values = control_values("memory.max", "memory.limit_in_bytes")
    limits += [int(value[0]) for value in values if value[0].isdigit()]
    if hasattr(psutil, "RLIMIT_AS"):
        limits.append(psutil.Process().rlimit(psutil.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def row_cache_bytes(matrix_bytes: int) -> int:
    """The budget for cached Gram rows in one process."""
    return max(32_000_000, matrix_bytes // 4)


def gram_row_bytes(p: int) -> int:
    return 8 * p


def needed_beside(p: int, covariates: int = 0) -> int:
    """The bytes that a run holds apart from its matrix and its cached Gram rows."""
    return _BASE_BYTES + p * (_BYTES_PER_VARIABLE + 16 * covariates)


def needed(matrix_bytes: int, p: int, covariates: int, model_size: int = 0) -> int:
    """An estimate of a run's peak memory on threads. Each active variable has a Gram row."""
    rows = max(row_cache_bytes(matrix_bytes), (model_size + 2) * gram_row_bytes(p))
    cache = min(rows, p * gram_row_bytes(p))
    return matrix_bytes + cache + needed_beside(p, covariates)


def signal_bytes(fetched_bytes: int, chains: int) -> int:
    """The bytes that the regional sampler needs for each signal.

    ``fetched_bytes`` is the size of a column that must be fetched, or 0 if the matrix is in memory.
    """
    return _COLUMNS_PER_SIGNAL * fetched_bytes + _BYTES_PER_SIGNAL_AND_CHAIN * chains


def spare_bytes(matrix_bytes: int, p: int) -> int:
    """How far a large model's Gram rows may go over their budget: half of what is unused."""
    return max(allowed() - needed(matrix_bytes, p, 0), 0) // 2


def release() -> None:
    """Return freed memory to the system.

    glibc would otherwise keep it, and the peak of each phase of a run would add to the one before.
    """
    with contextlib.suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def describe(size: float) -> str:
    """Write a number of bytes in MB or GB, for a message."""
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.0f} MB"


def is_shortage(message: str) -> bool:
    """Whether an error message came from :func:`check`. Scans keep only an error's text."""
    return " of memory, but " in message


def check(size: int, what: str) -> None:
    """Raise InputError if ``size`` bytes are not allowed. ``what`` is the message's subject."""
    if size > (limit := allowed()):
        raise InputError(
            f"{what} need about {describe(size)} of memory, but {describe(limit)} is allowed. "
            "Ask for more, or analyse a part with --chr, --extract or --keep."
        )


def check_shape(n: int, p: int, name: str) -> None:
    """Raise InputError if the data called ``name`` have too many individuals or variables."""
    if n > MAX_INDIVIDUALS or p > MAX_VARIABLES:
        raise InputError(
            f"{name} has {n:,} individuals and {p:,} variables; the limits are "
            f"{MAX_INDIVIDUALS:,} and {MAX_VARIABLES:,}."
        )
