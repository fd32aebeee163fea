"""Surveys, which score all p variables at a few models.

In warm-up they find variables outside the working set, and afterwards they give those their PIPs.
"""

from typing import Any, NamedTuple

import numpy as np

from raybvs.inference.analysis import Analysis
from raybvs.inference.chains.sampler import Tuning
from raybvs.inference.lines.surveys import Fit
from raybvs.inference.rounds import schedule
from raybvs.inference.rounds.pool import Pool
from raybvs.inference.rounds.report import Report, add_totals
from raybvs.inference.rounds.round import RoundPlan
from raybvs.inference.rounds.state import DriverState
from raybvs.models.problem import Problem
from raybvs.models.scoring import costs
from raybvs.models.scoring.gram import Regression, entry_cost
from raybvs.models.scoring.scorer import ModelState
from raybvs.system.native.structs import Floats, Floats2D
from raybvs.system.store.trace import CHUNK_DRAWS, Draws

# After warm-up, surveys get this share of the work spent on moves. They average only small
# probabilities, so a few are enough.
_WORK_SHARE = 0.1

# The first round earns this many extra surveys, whatever they cost, so that no PIP is left at zero.
# Two are the fewest that give a variance.
_FIRST_SURVEYS = 2

# In warm-up, a generalised linear model is surveyed exactly once in this many stages. Doing so more
# often would be dear, as each variable takes passes over the individuals.
_EXACT_PERIOD = 3


class Survey(NamedTuple):
    """Sums over some ``models`` of equal ``weight``, block by block of variables."""

    blocks: list[Floats2D]
    weight: float
    models: int
    credit: float  # The part of a survey that has been earned but not yet made.


def _survey_work(problem: Problem, regression: Regression, size: float) -> float:
    """The work of surveying one model with ``size`` active variables."""
    # A surrogate's Gram rows are too dear to leave out of the cost.
    rows = 1 if problem.likelihood.linear else 1 + size / 2
    return costs.survey(problem.p, size, rows * entry_cost(problem.source, regression))


def explore(problem: Problem, pool: Pool, tuning: Tuning, reports: list[Report]) -> Floats:
    """Each variable's chance of entering the model, from a survey in warm-up.

    The chains' last models take turns to be surveyed, as many at a time as the work of the stage's
    moves would pay for, and at least one.
    """
    models = [report.feedback.model for report in reports if report.feedback.model]
    models = [m._replace(hyper=problem.likelihood.explored_at(m.hyper)) for m in models]
    work = _survey_work(problem, tuning.regression, float(np.mean([len(m.active) for m in models])))
    count = int(np.clip(add_totals(reports)["moving_work"] / work, 1, len(models)))
    in_turn = [(models[(tuning.stage * count + i) % len(models)], 1 / count) for i in range(count)]
    chances = np.hstack(pool.survey(tuning.regression, in_turn, small_odds=None))[0]
    if problem.likelihood.linear or tuning.stage % _EXACT_PERIOD:
        return chances
    # The surrogate can overlook a rare variant with a large effect.
    fit = _fit_of(reports[tuning.stage % len(reports)], phase=0.5)
    return np.maximum(chances, np.hstack(pool.survey(tuning.regression, [(fit, 1.0)], None))[0])


def _fit_of(report: Report, phase: float) -> Fit:
    """A chain's last model and coefficients, as a state to survey."""
    model, theta = report.feedback.model, report.feedback.theta
    assert model is not None and theta is not None
    return Fit(model, theta, phase)


def survey_draws(
    analysis: Analysis,
    pool: Pool,
    tuning: Tuning,
    state: DriverState,
    plan: RoundPlan,
    reports: list[Report],
) -> Survey | None:
    """Survey small conditional probabilities at as many draws as a round's work has earned.

    A generalised linear model is surveyed at the chains' last states instead, because those have
    the coefficients that it needs. The result is None if no draw has any weight.
    """
    problem, adaptive = analysis.problem, state.adaptive
    weights = np.array([report.draws.stat("weight") for report in reports])
    if not weights.sum():
        return None
    work = _survey_work(problem, tuning.regression, float(adaptive.inclusion.sum()))
    if not problem.likelihood.linear:
        work = costs.line_survey(problem.p, problem.n, problem.likelihood.fixed_count)
    step_work = adaptive.step_work or schedule.step_work(plan, reports)
    earned = _WORK_SHARE * step_work * plan.iterations * len(state.chains) / work
    credit = state.tally.survey_credit if state.tally else 0.0
    credit += earned + (_FIRST_SURVEYS if state.chunks == 0 else 0)
    weight = float(weights.mean())
    rng = analysis.stream(plan.round)
    models: list[Any]
    if problem.likelihood.linear:
        count = min(int(credit), CHUNK_DRAWS)
        picks = rng.choice(weights.size, count, p=weights.ravel() / weights.sum())
        places = zip(*np.unravel_index(picks, weights.shape), strict=True)
        models = [(_model_of(problem, reports[chain].draws, row), weight) for chain, row in places]
    else:
        count = min(int(credit), len(reports))
        picks = rng.permutation(len(reports))[:count]
        models = [(_fit_of(reports[chain], rng.random()), weight) for chain in picks]
    blocks = pool.survey(tuning.regression, models, tuning.small_odds) if count else []
    return Survey(blocks, weight, count, credit % 1)


def _model_of(problem: Problem, draws: Draws, row: int) -> ModelState:
    """The model and hyperparameters of a stored draw."""
    active = problem.kept.searchsorted(draws.variable[row][draws.variable[row] >= 0])
    return ModelState(active, np.array([draws.stat(name)[row] for name in problem.hyperparameters]))
