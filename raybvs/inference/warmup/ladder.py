"""The temperatures of the ladder, and the reference at its hot end."""

import numpy as np

from raybvs.inference.warmup.state import Adaptive, StageSummary
from raybvs.system.native.structs import Floats, Ints

# A tuned ladder has at least the posterior, the reference and one rung between them.
_FEWEST_RUNGS = 3

# A new ladder has this many rungs: enough to show where exchanges are rejected, at a moderate cost.
_FIRST_RUNGS = 12

# A tuned ladder has at most this many rungs, since every rung adds to the work of an iteration.
_MOST_RUNGS = 40

# A new ladder falls geometrically to this inverse temperature, and then steps to zero. It need only
# be a rough guess, because respacing moves the rungs.
_HOTTEST_FIRST = 0.01

# This is added to each measured rejection rate. The cumulative rate then rises strictly, as its
# interpolation requires, and the rungs stay apart.
_LEAST_REJECTION = 1e-3

# Unless the user sets their number, rungs are added until neighbours reject at most this share of
# their exchanges. A lower rate needs more rungs, and a higher one slows travel along the ladder.
_REJECTION_RATE = 0.4

# The reference includes about this many members of the working set at random, beyond those that the
# estimates imply. That lets hot rungs reach unseen modes, but more would make their models large
# and unlike the posterior's.
_EXPLORATION = 8.0


def add(adaptive: Adaptive, rungs: int | None) -> None:
    """Begin to temper, on a ladder that is yet to be spaced."""
    warm = np.geomspace(1.0, _HOTTEST_FIRST, (rungs or _FIRST_RUNGS) - 1)
    adaptive.inverse_temperatures = np.append(warm, 0.0)
    adaptive.tempered_at = adaptive.stage


def respace(adaptive: Adaptive, summary: StageSummary, rungs: int | None) -> None:
    """Share out the measured rates of rejected exchanges equally among the rungs."""
    rejected = np.mean([chain.rejection for chain in summary.feedback], axis=0)
    barrier = np.concatenate([[0.0], np.cumsum(rejected / summary.iterations + _LEAST_REJECTION)])
    needed = np.clip(np.ceil(barrier[-1] / _REJECTION_RATE) + 1, _FEWEST_RUNGS, _MOST_RUNGS)
    levels = np.linspace(0.0, barrier[-1], rungs or int(needed))
    adaptive.inverse_temperatures = np.interp(levels, barrier, adaptive.inverse_temperatures)


def reference_inclusion(inclusion: Floats, members: Ints) -> Floats:
    """Each variable's probability of inclusion under the reference.

    No variable is certain, and every member of the working set has a fair chance.
    """
    raised = inclusion + 1.0 / len(inclusion)
    raised[members] += _EXPLORATION / len(members)
    return np.minimum(raised, 0.5)
