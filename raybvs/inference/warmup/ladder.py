"""The temperatures of the ladder, and the reference at its hot end."""

import numpy as np

from raybvs.inference.warmup.state import Adaptive, StageSummary
from raybvs.system.native.structs import Floats, Ints

_FEWEST_RUNGS, _FIRST_RUNGS, _MOST_RUNGS = 3, 12, 40
_HOTTEST_FIRST = 0.01  # The least inverse temperature above zero, before the ladder is spaced.
_LEAST_REJECTION = 1e-3  # Keeps the rungs apart.
_REJECTION_RATE = 0.4  # Between neighbouring rungs, where the ladder's length is left to us.
_EXPLORATION = 8.0  # Variables that the reference adds at random, on average.


def add(adaptive: Adaptive, rungs: int | None) -> None:
    """Begin to temper, on a ladder that is yet to be spaced."""
    warm = np.geomspace(1.0, _HOTTEST_FIRST, (rungs or _FIRST_RUNGS) - 1)
    adaptive.inverse_temperatures, adaptive.tempered_at = np.append(warm, 0.0), adaptive.stage


def respace(adaptive: Adaptive, summary: StageSummary, rungs: int | None) -> None:
    """Share out the measured rates of rejected exchanges equally among the rungs."""
    rejected = np.mean([chain.rejection for chain in summary.feedback], axis=0)
    barrier = np.concatenate([[0.0], np.cumsum(rejected / summary.iterations + _LEAST_REJECTION)])
    needed = np.clip(np.ceil(barrier[-1] / _REJECTION_RATE) + 1, _FEWEST_RUNGS, _MOST_RUNGS)
    levels = np.linspace(0.0, barrier[-1], rungs or int(needed))
    adaptive.inverse_temperatures = np.interp(levels, barrier, adaptive.inverse_temperatures)


def reference_inclusion(inclusion: Floats, members: Ints) -> Floats:
    """No variable is certain under the reference, and none in the working set is hopeless."""
    raised = inclusion + 1.0 / len(inclusion)
    raised[members] += _EXPLORATION / len(members)
    return np.minimum(raised, 0.5)
