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

# Each chain stores about this many draws in a stage of warm-up. They serve only to show which
# variables and pairs were visited, so a few are enough.
WARMUP_DRAWS = 16

# A stage adds to the sums about this many times at least, so that its estimates do not rest on a
# single model.
_LEAST_WARMUP_OBSERVATIONS = 8

# A run that is shorter than one round adds to the sums about this many times at least, so that it
# still has several batches from which to estimate errors.
_LEAST_OBSERVATIONS = 32

# A round gives each chain at least this much work, to outweigh the fixed cost of a round.
_SHORTEST_ROUND_WORK = 1.5e7

# Rounds stop growing at this much work, which limits what is lost when one is halted.
_LONGEST_ROUND_WORK = 5e8

# The first round of a small problem takes only this much work, since it may be all that is needed.
_FIRST_SMALL_ROUND_WORK = 1e6

# Each round of a small problem then doubles the run, until rounds take this much work.
_SHORTEST_SMALL_ROUND_WORK = 3e6

# Within those limits, a round's work is that of the run so far divided by this. A smaller divisor
# overshoots the goal by more, and a larger one makes more rounds and a larger trace.
_ROUND_DIVISOR = 4

# A run that ends before its first round of sampling spends this much work on rough results. It is
# small, because the time is already up.
_BRIEF_WORK = 2e7

# Those rough results rest on at least this many iterations, however dear they are.
_BRIEF_ITERATIONS = 8

# Where inclusions are counted, moves get this much work between additions to the sums. Adding more
# often would take time from the moves, for draws that hardly differ.
_COUNTING_WORK = 2000

# An iteration is taken to cost at least this much, so that idle ones cannot make a round endless.
_LEAST_STEP_WORK = 20.0

# The work that is assumed for an iteration until a round has measured it. A wrong guess only makes
# that round too long or too short.
_UNKNOWN_STEP_WORK = 1e4


def _odd(value: float) -> int:
    """An odd stride near ``value``. An even one would see only half of a chain that alternates."""
    return int(value) | 1


def step_work(plan: RoundPlan, reports: list[Report]) -> float:
    """The work of an iteration's moves, as a round has measured it."""
    iterations = sum(1 + len(report.others) for report in reports) * plan.iterations
    return max(add_totals(reports)["moving_work"] / iterations, _LEAST_STEP_WORK)


def measure_work(adaptive: Adaptive, plan: RoundPlan, reports: list[Report]) -> None:
    """Note in ``adaptive`` what an iteration and an addition to the sums cost in this round."""
    totals = add_totals(reports)
    adaptive.step_work = step_work(plan, reports)
    adaptive.observe_work = totals["observing_work"] / max(totals["observations"], 1)


def _pace(adaptive: Adaptive, recording: Recording) -> tuple[int, float]:
    """The iterations between additions to the sums, and an iteration's work with its share."""
    step = adaptive.step_work or _UNKNOWN_STEP_WORK
    if not recording.conditional:
        return recording.every or _odd(_COUNTING_WORK / step), step
    every = _odd(adaptive.observe_work / (recording.conditional_share * step))
    return every, step + adaptive.observe_work / every


def plan_warmup(state: DriverState, recording: Recording, warmup: int | None) -> RoundPlan:
    """The next stage of warm-up, which is one batch and writes nothing to the trace."""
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
    """How many batches a chain has: enough in all for a steady variance, yet a small tally."""
    return 16 if chains <= 8 else 8


def group_of(tally: Tally | None, chains: int) -> int:
    """The number of chains in a group. Many chains pool their sums in groups, to keep them small.

    A run whose tally already has a row for each chain goes on without groups.
    """
    return 1 if tally and len(tally.mass) == chains else group_size(chains)


def plan_sampling(state: DriverState, recording: Recording, limit: int | None = None) -> RoundPlan:
    """The next round, or with ``limit`` only its first iterations.

    Every round stores one chunk of draws, and rounds lengthen with the run. So a short run stops
    promptly, while a long one has little overhead and a small trace.
    """
    every, work = _pace(state.adaptive, recording)
    # A small problem can start with short rounds, but only if it averages conditional
    # probabilities. Otherwise its estimates rest on the stored draws, which need longer rounds.
    is_small = recording.conditional and len(state.adaptive.inclusion) < duration.SMALL_PROBLEM
    so_far = state.iterations * work
    shortest = _SHORTEST_ROUND_WORK
    if is_small:
        shortest = min(max(so_far, _FIRST_SMALL_ROUND_WORK), _SHORTEST_SMALL_ROUND_WORK)
    wanted = min(max(so_far / _ROUND_DIVISOR, shortest), _LONGEST_ROUND_WORK)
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
        # An unfinished round returns its draws in the reports, and merging would drop some.
        group=1 if limit else group_of(state.tally, len(state.chains)),
    )


def brief_length(state: DriverState, recording: Recording) -> int:
    """The iterations that give rough results to a run that has not finished a round."""
    # The time is up, so an iteration whose work is not known yet is taken to be dear.
    affordable = _BRIEF_WORK / (state.adaptive.step_work or duration.CAUTIOUS_STEP_WORK)
    return int(np.clip(affordable, _BRIEF_ITERATIONS, plan_sampling(state, recording).iterations))
