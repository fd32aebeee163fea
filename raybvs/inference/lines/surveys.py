"""Surveys of a generalised linear model: the odds along the line of every inactive variable.

Outside the working set, a variable with conditional odds o and inclusion indicator γ has

    PIP = E[(1 − γ) o · 1(o is small)] + E[γ · 1(o is not small)].

Surveys estimate the first term, and the second is counted in the draws.
"""

import math
from typing import NamedTuple

import numpy as np

from raybvs.errors import HaltedError
from raybvs.inference.lines.odds import INACTIVE, Line, line_odds, new_line, set_base
from raybvs.models.problem import Problem
from raybvs.models.scoring.blocks import Block, WeightedStates
from raybvs.models.scoring.factor import Model, new_model, slot_of
from raybvs.models.scoring.gram import Regression, new_gram
from raybvs.models.scoring.scorer import ModelState, Scorer, new_scorer, set_state
from raybvs.models.scoring.working import no_working_set
from raybvs.system.native.jit import helper, kernel
from raybvs.system.native.structs import Floats, Floats2D, Ints

# Successive variables' phases differ by the golden ratio, which spreads them evenly over (0, 1).
_GOLDEN = (math.sqrt(5) - 1) / 2


@helper
def surveyed_odds(line: Line, scorer: Scorer, model: Model, theta: Floats, slot: int) -> float:
    """An active variable's log odds, as a survey would have found them before it came in."""
    line.adjusts_effects = False
    set_base(line, scorer, model, theta, slot)
    return line_odds(line, scorer, model.active[slot], theta[line.glm.fixed + slot], 0.0)


class Fit(NamedTuple):
    """A state to survey, with a uniform number for the phases."""

    model: ModelState
    theta: Floats
    phase: float


@kernel
def _add_odds(
    line: Line,
    scorer: Scorer,
    model: Model,
    theta: Floats,
    phase: float,
    start: int,
    small_odds: float,
    out: Floats2D,
) -> None:
    """Write the odds o of the inactive variables from ``start`` on into the columns of ``out``.

    Its rows are o, o², o E[β] and o E[β²]. Odds are capped at 1, and count as 0 if their log is not
    below ``small_odds``.
    """
    line.adjusts_effects = False
    set_base(line, scorer, model, theta, -1)
    for at in range(out.shape[1]):
        j = start + at
        if slot_of(model, j) < 0 and not scorer.halt[0]:
            log_odds = line_odds(line, scorer, j, INACTIVE, (phase + j * _GOLDEN) % 1.0)
            odds = math.exp(min(log_odds, 0.0)) * (log_odds < small_odds)
            out[0, at], out[1, at] = odds, odds * odds
            out[2, at], out[3, at] = odds * line.mean, odds * line.square


def survey_fits(
    problem: Problem,
    regression: Regression,
    block: Block,
    fits: WeightedStates,
    small_odds: float | None,
    halt: Ints,
) -> Floats2D:
    """Weighted sums of a block's odds over some states, as in :meth:`BlockSweeper.survey`.

    If ``small_odds`` is None, no odds are left out, but they are still capped at 1.
    """
    prior, gram = problem.prior, new_gram(problem.source, regression)
    scorer = new_scorer(gram, prior, no_working_set(), halt=halt)
    line = new_line(problem.likelihood.workspace(prior.cap, prior.g), prior)
    total = np.zeros((4, block.stop - block.start))
    threshold = math.inf if small_odds is None else small_odds
    for fit, weight in fits:
        model = set_state(scorer, new_model(prior.cap), fit.model)
        out = np.zeros_like(total)
        _add_odds(line, scorer, model, fit.theta, fit.phase, block.start, threshold, out)
        total += weight * out
    if halt[0]:
        raise HaltedError
    return total
