"""How much memory this process may use, and how much a run needs."""

import contextlib
import ctypes
from collections.abc import Iterator

import psutil

from raybvs.errors import InputError
from raybvs.system.machine.cgroups import control_values

MAX_INDIVIDUALS = 50_000_000
MAX_VARIABLES = 1_000_000_000

_BASE_BYTES = 300_000_000
_BYTES_PER_VARIABLE = 350
_COLUMNS_PER_SIGNAL = 12
_BYTES_PER_SIGNAL_AND_CHAIN = 20_000


_asked: list[int] = []  # The limits of the commands that are at work in this process.


@contextlib.contextmanager
def limited(size: int | None) -> Iterator[None]:
    """Meanwhile the process takes itself to have no more than this, if it is given."""
    _asked.append(size or 0)
    try:
        yield
    finally:
        _asked.remove(size or 0)


def allowed() -> int:
    """The machine's memory, or less if --memory, a container, a job or `ulimit -v` says so."""
    limits = [psutil.virtual_memory().total, *_asked]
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
    """What a run holds apart from the matrix and Gram rows."""
    return _BASE_BYTES + p * (_BYTES_PER_VARIABLE + 16 * covariates)


def needed(matrix_bytes: int, p: int, covariates: int, model_size: int = 0) -> int:
    """An estimate of a run's peak memory on threads. Each active variable has a Gram row."""
    rows = max(row_cache_bytes(matrix_bytes), (model_size + 2) * gram_row_bytes(p))
    cache = min(rows, p * gram_row_bytes(p))
    return matrix_bytes + cache + needed_beside(p, covariates)


def signal_bytes(fetched_bytes: int, chains: int) -> int:
    """Under the regional sampler: a signal's sums and draws, and the columns fetched for it."""
    return _COLUMNS_PER_SIGNAL * fetched_bytes + _BYTES_PER_SIGNAL_AND_CHAIN * chains


def spare_bytes(matrix_bytes: int, p: int) -> int:
    """How far a large model's Gram rows may go over their budget: half of what is unused."""
    return max(allowed() - needed(matrix_bytes, p, 0), 0) // 2


def release() -> None:
    """Hand freed memory back. glibc would keep it, and each phase's peak would add to the last."""
    with contextlib.suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def describe(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.0f} MB"


def is_shortage(message: str) -> bool:
    """Whether a message is that of :func:`check`. Scans store theirs as text."""
    return " of memory, but " in message


def check(size: int, what: str) -> None:
    """Refuse work that cannot fit."""
    if size > (limit := allowed()):
        raise InputError(
            f"{what} need about {describe(size)} of memory, but {describe(limit)} is allowed. "
            "Ask for more, or analyse a part with --chr, --extract or --keep."
        )


def check_shape(n: int, p: int, name: str) -> None:
    if n > MAX_INDIVIDUALS or p > MAX_VARIABLES:
        raise InputError(
            f"{name} has {n:,} individuals and {p:,} variables; the limits are "
            f"{MAX_INDIVIDUALS:,} and {MAX_VARIABLES:,}."
        )
