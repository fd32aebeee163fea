"""How long rounds are. Schedules count work and never read the clock, so a seed fixes them.

Work is in the units of :mod:`raybvs.scoring.costs`.
"""

import numpy as np

from raybvs.chains.sampler import Recording, Sampler
from raybvs.engine.round import Plan
from raybvs.engine.state import Adaptive, DriverState
from raybvs.settings import Settings
from raybvs.store.trace import CHUNK_DRAWS

STAGES = 10
_FIRST_STAGE_WORK, _STAGE_GROWTH = 5e5, 1.5
_LONGEST_STAGE_WORK = 5e8
_ROUND_WORK, _LONGEST_ROUND_WORK = 1.5e7, 5e8
WARMUP_DRAWS = 16


def _odd(value: float) -> int:
    return int(value) | 1


def planned_stages(settings: Settings, sampler: Sampler) -> int:
    if settings.warmup is None:
        return sampler.warmup_rounds(STAGES)
    return sampler.warmup_rounds(
        min(settings.warmup, STAGES * (1 if sampler.tempering == "off" else 2))
    )


def _pace(adaptive: Adaptive, recording: Recording) -> tuple[int, float]:
    """The stride of the sums, and the work of an iteration with its share of them."""
    step = adaptive.step_work or 1e4
    if not recording.conditional:
        return recording.every or _odd(2000 / step), step
    every = _odd(adaptive.observe_work / (recording.conditional_share * step))
    return every, step + adaptive.observe_work / every


def plan_warmup(state: DriverState, settings: Settings, sampler: Sampler) -> Plan:
    adaptive = state.adaptive
    recording = sampler.recording(warming_up=True)
    every, work = _pace(adaptive, recording)
    if settings.warmup is None:
        # A new ladder needs short rounds again, to be spaced.
        stage = adaptive.stage - (adaptive.tempered_at - 3 if adaptive.tempered_at else 0)
        wanted = _FIRST_STAGE_WORK * _STAGE_GROWTH**stage * len(adaptive.inverse_temperatures)
        iterations = max(int(min(wanted, _LONGEST_STAGE_WORK) / work), 10 * (stage + 1))
    else:
        left = adaptive.stages - adaptive.stage
        share = 1 / np.sum(1.25 ** np.arange(left))
        iterations = max(round((settings.warmup - adaptive.iterations) * share), 1)
    every, thin = min(every, _odd(iterations / 8)), _odd(iterations / WARMUP_DRAWS)
    return Plan(state.round, 0, iterations, every, thin, iterations, recording.conditional, None)


def batches_per_chain(chains: int) -> int:
    return 16 if chains <= 8 else 8 if chains <= 32 else 4


def plan_sampling(state: DriverState, sampler: Sampler, limit: int | None = None) -> Plan:
    """The next round, or with ``limit`` only its first iterations.

    Every round stores one chunk of draws, and rounds lengthen with the run. So a short run stops
    promptly, while a long one has little overhead and a small trace.
    """
    recording = sampler.recording(warming_up=False)
    every, work = _pace(state.adaptive, recording)
    wanted = min(max(state.iterations * work / 4, _ROUND_WORK), _LONGEST_ROUND_WORK)
    thin = _odd(recording.thin or wanted / work / CHUNK_DRAWS)
    iterations, chunk = CHUNK_DRAWS * thin, state.chunks if limit is None else None
    if limit is not None:
        iterations = limit
        if state.chunks == 0:
            thin = min(thin, _odd(-(-limit // CHUNK_DRAWS)))
            every = min(every, _odd(limit / 32))
    batch_length = state.tally.batch_length if state.tally else 1
    while batch_length * batches_per_chain(len(state.chains)) < state.iterations + iterations:
        batch_length *= 2
    return Plan(
        state.round,
        state.iterations,
        iterations,
        every,
        thin,
        batch_length,
        recording.conditional,
        chunk,
    )
