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

# Chains are pooled into at most this many groups. That bounds the driver's work and the tally's
# size, and leaves enough groups to estimate the variance between them.
_MOST_GROUPS = 32

Sealed = bytes  # A chain's state, pickled, which the driver only passes on to its next round.


class Report(NamedTuple):
    """The result of a round, for one chain or several neighbours. Effects are in users' units."""

    first: int  # The index of the first chain.
    state: Arrays  # The first chain's state.
    draws: Draws  # The first chain's draws.
    feedback: Feedback  # The first chain's feedback.
    others: list[Sealed]  # The states of the other chains, in order.

    inclusion: Floats2D  # Weighted sums of inclusion, by batch and member of the working set.
    mass: Floats  # The total weight of each batch.
    effects: Floats2D  # Weighted sums of each member's effect, and of its square.
    counted: Ints  # The variables outside the working set that were counted in the draws.
    counts: Floats2D  # Each counted variable's sums of weights, effects and squared effects.
    totals: dict[str, float]  # Counters that add up over chains, such as proposals and work.
    slots: int  # The size of the largest model drawn, and at least 1.


def opened(state: Arrays | Sealed) -> Arrays:
    """A chain's state as arrays, whether or not it was pickled."""
    return pickle.loads(state) if isinstance(state, Sealed) else state


def group_size(chains: int) -> int:
    """The number of chains in a group: the least power of two that gives few enough groups."""
    return 1 << ((chains - 1) // _MOST_GROUPS).bit_length()


def _by_variable(variables: Ints, terms: Floats2D) -> tuple[Ints, Floats2D]:
    """The distinct variables, and each row of ``terms`` summed over the entries of each."""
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
    """The report of one chain's round.

    ``sums`` has the report's ``inclusion``, ``mass`` and ``effects``. ``drawn`` has the draws, and
    which of their slots are counted.
    """
    draws, is_counted = drawn
    # A draw stands for the iterations since the last. Otherwise short early rounds would count as
    # much as long later ones, and an early excursion would never be outweighed.
    weight = draws.stat("weight") * thin
    beta = draws.beta[is_counted].astype(np.float64)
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
    """One report for the chains of ``a`` and those of ``b``, which come directly after them."""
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
    """Sum the reports of neighbouring chains as far up the tree as they alone allow.

    If they cover the whole run, pass its number of ``chains``. The result then has one report for
    each group, even if the last group is short.
    """
    width = 1
    while width < group:
        level: list[Report] = []
        for report in reports:
            # A complete right-hand node of this level joins a complete left-hand one.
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
    """Every chain's state, in order."""
    states: list[Arrays | Sealed] = []
    for report in reports:
        states += [report.state, *report.others]
    return states


def add_totals(reports: list[Report]) -> dict[str, float]:
    """The reports' counters, summed in the order of the chains."""
    return {key: sum(report.totals[key] for report in reports) for key in reports[0].totals}
