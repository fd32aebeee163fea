"""Find the significant associations that the model's signals do not account for.

A *clump* is a significant variable with the weaker significant ones that are in LD with it.
"""

from typing import NamedTuple

import numpy as np

from raybvs.data.sumstats.losses import SIGNIFICANT_Z
from raybvs.models.likelihood import Joint
from raybvs.models.problem import Problem
from raybvs.system.native.structs import Floats, Ints

# A variable belongs to a signal, or to a clump, from this r² with its lead. It is the usual limit.
TAGGING_R2 = 0.1
# In weaker LD than that, signals account for a variable if they leave under this share of its z.
_LEFT_OVER = 0.5
# LD is looked for within this many variables on either side, which is some megabases of a dense
# panel. Comparing every pair would cost more than sampling in a biobank.
REACH = 10_000
# Variables are tested in batches of this many, from the strongest down, until none is significant.
_BATCH = 256
# This is added to the diagonal of the leads' correlations, in case two are nearly the same.
_RIDGE = 0.01


class Clump(NamedTuple):
    """A clump's variables, as the problem's columns, with the strongest first."""

    columns: Ints
    z: float  # The |z| of the first, when it is tested alone.
    conditional_z: float  # Its |z| once the signals' leads have been fitted.


def _significant(problem: Problem, draws: Joint) -> Ints:
    """The variables whose own p-values are below 5e-8."""
    regression, found = problem.likelihood.least_squares, [np.zeros(0, np.int64)]
    rough = np.square(regression.cross[: problem.p]) / regression.norm[: problem.p]
    order = np.argsort(-rough)
    for start in range(0, problem.p, _BATCH):
        some = order[start : start + _BATCH]
        found.append(some[problem.likelihood.marginal_scores(some, draws) > SIGNIFICANT_Z**2])
        if not len(found[-1]):
            break
    return np.concatenate(found)


def _nearby(problem: Problem, lead: int, columns: Ints) -> tuple[slice, Floats]:
    """Which of the sorted ``columns`` are within reach of a lead, and their correlations."""
    near = slice(*columns.searchsorted([lead - REACH, lead + REACH + 1]))
    return near, problem.source.correlations(lead, columns[near])


def unexplained_clumps(problem: Problem, draws: Joint, leads: Ints) -> list[Clump]:
    """The clumps that the signals with these ``leads`` do not account for, the strongest first."""
    if not len(significant := _significant(problem, draws)):
        return []
    columns = np.union1d(significant, leads)
    z = np.sqrt(problem.likelihood.marginal_scores(columns, draws))
    z *= np.sign(problem.likelihood.least_squares.cross[columns])
    at, rows = columns.searchsorted(leads), [_nearby(problem, lead, columns) for lead in leads]

    among_leads = np.zeros((len(leads), len(leads)))
    for row, (near, r) in zip(among_leads, rows, strict=True):
        inside = (at >= near.start) & (at < near.stop)
        row[inside] = r[at[inside] - near.start]
    effects = np.linalg.solve(among_leads + _RIDGE * np.eye(len(leads)), z[at])
    left, is_open = z.copy(), np.isin(columns, significant)
    for effect, (near, r) in zip(effects, rows, strict=True):
        left[near] -= effect * r
        is_open[near] &= r**2 < TAGGING_R2

    clumps = []
    for place in np.argsort(-np.abs(z)):
        if is_open[place] and abs(left[place]) > min(_LEFT_OVER * abs(z[place]), SIGNIFICANT_Z):
            near, r = _nearby(problem, columns[place], columns)
            members = near.start + np.flatnonzero(is_open[near] & (r**2 >= TAGGING_R2))
            members = members[np.argsort(members != place, kind="stable")]
            clumps.append(Clump(columns[members], abs(z[place]), abs(left[place])))
            is_open[members] = False
            left[near] -= left[place] * r
    return clumps
