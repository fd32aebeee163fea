"""What chains send back from a round, and how their reports are merged before the driver sees them.

With many chains, neighbours form *groups*, which the driver treats as it would single chains. A
group is summed up a fixed binary tree, so any worker can do any part of that, to the same bits.
"""

import pickle
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from raybvs.inference.chains.chain import Arrays, Feedback
from raybvs.models.problem import Problem
from raybvs.system.native.structs import Floats, Floats2D, Ints
from raybvs.system.store.trace import Draws

_MOST_GROUPS = 32

Sealed = bytes  # A chain's state, pickled, which the driver only passes on to its next round.


class Report(NamedTuple):
    """Effects are in users' units."""

    first: int  # The first chain. ``state``, ``draws`` and ``feedback`` are its alone.
    state: Arrays
    draws: Draws
    feedback: Feedback
    others: list[Sealed]

    inclusion: Floats2D  # By batch and member of the working set.
    mass: Floats
    effects: Floats2D
    counted: Ints  # The variables outside it that were counted in the draws,
    counts: Floats2D  # and the sums of their weights, effects and squared effects.
    totals: dict[str, float]
    slots: int


def opened(state: Arrays | Sealed) -> Arrays:
    return pickle.loads(state) if isinstance(state, Sealed) else state


def group_size(chains: int) -> int:
    return 1 << ((chains - 1) // _MOST_GROUPS).bit_length()


def _by_variable(variables: Ints, terms: Floats2D) -> tuple[Ints, Floats2D]:
    distinct, places = np.unique(variables, return_inverse=True)
    return distinct, np.array([np.bincount(places, row, len(distinct)) for row in terms], float)


def new_report(
    problem: Problem,
    index: int,
    thin: int,
    state: Arrays,
    sums: tuple[Floats2D, Floats, Floats2D],
    drawn: tuple[Draws, NDArray[np.bool_]],
    totals: dict[str, float],
    feedback: Feedback,
) -> Report:
    """``drawn`` has the draws, and which of their slots are counted."""
    # A draw stands for the iterations since the last, or short early rounds would count as much as
    # long later ones, and an early excursion would never be outweighed.
    draws, is_counted = drawn
    weight, beta = draws.stat("weight") * thin, draws.beta[is_counted].astype(np.float64)
    terms = weight[np.nonzero(is_counted)[0]] * np.array([np.ones(len(beta)), beta, beta**2])
    counted = _by_variable(problem.kept.searchsorted(draws.variable[is_counted]), terms)
    totals = totals | {
        "draw_mass": float(weight.sum()),
        "draw_square_mass": float(weight @ weight),
        "capped_mass": float(weight[draws.stat("size") == problem.prior.cap].sum()),
    }
    slots = draws.variable.shape[1]
    return Report(index, state, draws, feedback, [], *sums, *counted, totals, slots)


def _sum(a: Report, b: Report) -> Report:
    counted, counts = _by_variable(np.append(a.counted, b.counted), np.hstack([a.counts, b.counts]))
    return a._replace(
        others=[*a.others, pickle.dumps(b.state), *b.others],
        inclusion=a.inclusion + b.inclusion,
        mass=a.mass + b.mass,
        effects=a.effects + b.effects,
        counted=counted,
        counts=counts,
        totals={key: value + b.totals[key] for key, value in a.totals.items()},
        slots=max(a.slots, b.slots),
    )


def merged(reports: list[Report], group: int, chains: int | None = None) -> list[Report]:
    """Those of some neighbouring chains, summed as far up the tree as they alone allow.

    If they are of all the ``chains``, that is one report for each group.
    """
    width = 1
    while width < group:
        level: list[Report] = []
        for report in reports:
            is_whole = 1 + len(report.others) in (width, (chains or 0) - report.first)
            is_second = report.first % (2 * width) == width and is_whole
            before = (level[-1].first, 1 + len(level[-1].others)) if level else None
            if is_second and before == (report.first - width, width):
                level[-1] = _sum(level[-1], report)
            else:
                level.append(report)
        reports, width = level, 2 * width
    return reports


def states_of(reports: list[Report]) -> list[Arrays | Sealed]:
    return [state for report in reports for state in (report.state, *report.others)]


def add_totals(reports: list[Report]) -> dict[str, float]:
    """Sums over the chains, in their order."""
    return {key: sum(report.totals[key] for report in reports) for key in reports[0].totals}
