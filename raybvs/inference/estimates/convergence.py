"""Whether the chains agree, from a bounded sample of a few quantities."""

import math

import msgspec
import numpy as np

from raybvs.inference.estimates.diagnostics import effective_size, resample, rhat
from raybvs.inference.rounds.report import Report
from raybvs.inference.rounds.state import Monitor
from raybvs.system.native.arrays import largest
from raybvs.system.native.structs import Floats, Ints

# A quantity passes with an R-hat of at most this, as Vehtari et al. (2021) recommend.
MAX_RHAT = 1.01

# A quantity also needs this effective sample size, below which R-hat itself is unreliable.
MIN_EFFECTIVE_SIZE = 400.0

# The monitor follows this many variables. Each adds to the cost of the checks, and to the chance
# that one fails by accident.
_FOLLOWED_VARIABLES = 12

# An analysis in a scan follows no variable whose estimate is below this, since a short run draws
# such a variable too seldom to judge it.
_UNLIKELY = 0.01

_SCALARS = ("log_posterior", "size")

# The monitor keeps about this many draws over all chains, unless each would get too few. That is
# far more than the effective size that is needed, yet keeps checks and checkpoints cheap.
_MOST_DRAWS = 24_000


class Check(msgspec.Struct):
    """The convergence diagnostics of one quantity.

    For a variable's inclusion, ``index`` is its row in the summary. ``rhat`` is None if the chains
    are each constant and differ.
    """

    quantity: str
    index: int | None
    rhat: float | None
    ess: float

    @property
    def passed(self) -> bool:
        return (self.rhat or math.inf) <= MAX_RHAT and self.ess >= MIN_EFFECTIVE_SIZE


def new_monitor(chains: int, inclusion: Floats, kept: Ints, brief: bool = False) -> Monitor:
    """An empty monitor of the variables about which warm-up was least sure.

    If ``brief``, it leaves out the unlikely ones.
    """
    doubtful = largest(inclusion * (1.05 - inclusion), _FOLLOWED_VARIABLES)
    least = _UNLIKELY if brief else 0.0
    leading = kept[np.sort(doubtful[inclusion[doubtful] >= least])]
    return Monitor(leading, np.zeros(0), np.zeros((chains, 0, 1 + len(_SCALARS) + len(leading))))


def follow(monitor: Monitor, reports: list[Report], thin: int) -> None:
    """Add a round's draws, and space all of them evenly in time.

    Early rounds are stored more densely. Left so, they would dominate the diagnostics, and a long
    run would be judged by its first few moments.
    """
    new = []
    for report in reports:
        scalars = [report.draws.stat(name) for name in ("weight", *_SCALARS)]
        included = (report.draws.variable[:, :, None] == monitor.leading).any(axis=1)
        new.append(np.column_stack([*scalars, included]))
    times = np.append(monitor.times, reports[0].draws.stat("iteration"))
    most = max(_MOST_DRAWS // len(reports), 600)
    spacing = max(thin, int(times.max(initial=0) / most) | 1)
    kept = np.unique((times - 1) // spacing, return_index=True)[1]
    monitor.times = times[kept]
    monitor.values = np.concatenate([monitor.values, np.array(new)], axis=1)[:, kept]


def run_checks(monitor: Monitor) -> list[Check]:
    """The diagnostics of each monitored quantity, or none if there are too few draws."""
    if monitor.values.shape[1] < 8:
        return []
    chosen = resample(monitor.values[:, :, 0])
    # One model's log posterior differs in its last bits between visits. Ranks must not see that.
    values = np.take_along_axis(monitor.values[:, :, 1:], chosen[:, :, None], axis=1).round(5)
    names = [(name, None) for name in _SCALARS] + [("inclusion", int(j)) for j in monitor.leading]
    checks = []
    for (quantity, index), series in zip(names, np.moveaxis(values, 2, 0).copy(), strict=True):
        spread = rhat(series)
        finite = spread if math.isfinite(spread) else None
        checks.append(Check(quantity, index, finite, effective_size(series)))
    return checks
