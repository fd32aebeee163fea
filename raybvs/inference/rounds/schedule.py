"""How long rounds are, and how often they are recorded.

Schedules count work, in the units of :mod:`raybvs.models.scoring.costs`, and never read the clock.
So a seed fixes them.
"""

import numpy as np

from raybvs.inference.chains.sampler import Recording
from raybvs.inference.rounds.report import Report, add_totals, group_size
from raybvs.inference.rounds.round import RoundPlan
from raybvs.inference.rounds.state import DriverState, Tally
from raybvs.inference.warmup import duration
from raybvs.inference.warmup.state import Adaptive
from raybvs.system.store.trace import CHUNK_DRAWS

WARMUP_DRAWS = 16  # Of each chain, in a stage.
_LEAST_WARMUP_OBSERVATIONS, _LEAST_OBSERVATIONS = 8, 32  # In a stage, and in a very short run.

_SHORTEST_ROUND_WORK, _LONGEST_ROUND_WORK = 1.5e7, 5e8
_SHORTEST_SMALL_ROUND_WORK, _FIRST_SMALL_ROUND_WORK = 3e6, 1e6
_ROUND_GROWTH = 4  # A round is the run so far over this.
_BRIEF_WORK, _BRIEF_ITERATIONS = 2e7, 8  # Of the look after a warm-up that was cut short.
_COUNTING_WORK = 2000  # Of the moves between two draws that are added to the sums.

_LEAST_STEP_WORK = 20.0
_UNKNOWN_STEP_WORK = 1e4  # Before any has been measured.


def _odd(value: float) -> int:
    return int(value) | 1


def step_work(plan: RoundPlan, reports: list[Report]) -> float:
    """The work of an iteration's moves, as a round has measured it."""
    iterations = sum(1 + len(report.others) for report in reports) * plan.iterations
    return max(add_totals(reports)["moving_work"] / iterations, _LEAST_STEP_WORK)


def measure_work(adaptive: Adaptive, plan: RoundPlan, reports: list[Report]) -> None:
    totals, adaptive.step_work = add_totals(reports), step_work(plan, reports)
    adaptive.observe_work = totals["observing_work"] / max(totals["observations"], 1)


def _pace(adaptive: Adaptive, recording: Recording) -> tuple[int, float]:
    """The stride of the sums, and the work of an iteration with its share of them."""
    step = adaptive.step_work or _UNKNOWN_STEP_WORK
    if not recording.conditional:
        return recording.every or _odd(_COUNTING_WORK / step), step
    every = _odd(adaptive.observe_work / (recording.conditional_share * step))
    return every, step + adaptive.observe_work / every


def plan_warmup(state: DriverState, recording: Recording, warmup: int | None) -> RoundPlan:
    every, work = _pace(state.adaptive, recording)
    iterations = duration.stage_length(state.adaptive, warmup, work)
    return RoundPlan(
        round=state.round,
        first=0,
        iterations=iterations,
        every=min(every, _odd(iterations / _LEAST_WARMUP_OBSERVATIONS)),
        thin=_odd(iterations / WARMUP_DRAWS),
        batch_length=iterations,
        conditional=recording.conditional,
        chunk=None,
    )


def batches_per_chain(chains: int) -> int:
    """Enough in all for a steady variance, and few enough to keep the tally small."""
    return 16 if chains <= 8 else 8


def group_of(tally: Tally | None, chains: int) -> int:
    """The size of the groups. A run that began with a row for each chain keeps that."""
    return 1 if tally and len(tally.mass) == chains else group_size(chains)


def plan_sampling(state: DriverState, recording: Recording, limit: int | None = None) -> RoundPlan:
    """The next round, or with ``limit`` only its first iterations.

    Every round stores one chunk of draws, and rounds lengthen with the run. So a short run stops
    promptly, while a long one has little overhead and a small trace.
    """
    every, work = _pace(state.adaptive, recording)
    # Estimates that rest on the stored draws alone need those spread over longer rounds.
    is_small = recording.conditional and len(state.adaptive.inclusion) < duration.SMALL_PROBLEM
    so_far, shortest = state.iterations * work, _SHORTEST_ROUND_WORK
    if is_small:
        shortest = min(max(so_far, _FIRST_SMALL_ROUND_WORK), _SHORTEST_SMALL_ROUND_WORK)
    wanted = min(max(so_far / _ROUND_GROWTH, shortest), _LONGEST_ROUND_WORK)
    thin = _odd(recording.thin or wanted / work / CHUNK_DRAWS)
    iterations = limit or CHUNK_DRAWS * thin
    if limit and state.chunks == 0:
        thin = min(thin, _odd(-(-limit // CHUNK_DRAWS)))
        every = min(every, _odd(limit / _LEAST_OBSERVATIONS))
    batch_length, batches = 1, batches_per_chain(len(state.chains))
    if state.tally:
        batch_length, batches = state.tally.batch_length, state.tally.mass.shape[1]
    while batch_length * batches < state.iterations + iterations:
        batch_length *= 2
    return RoundPlan(
        round=state.round,
        first=state.iterations,
        iterations=iterations,
        every=every,
        thin=thin,
        batch_length=batch_length,
        conditional=recording.conditional,
        chunk=None if limit else state.chunks,
        group=1 if limit else group_of(state.tally, len(state.chains)),  # The tail needs all draws.
    )


def brief_length(state: DriverState, recording: Recording) -> int:
    """The iterations that give rough results to a run that has not finished a round."""
    affordable = _BRIEF_WORK / (state.adaptive.step_work or duration.CAUTIOUS_STEP_WORK)
    return int(np.clip(affordable, _BRIEF_ITERATIONS, plan_sampling(state, recording).iterations))
