"""How long warm-up goes on, and when it adds a ladder."""

import numpy as np

from raybvs.inference.analysis import Analysis
from raybvs.inference.warmup.state import Adaptive, StageSummary

SMALL_PROBLEM = 10_000  # With fewer variables, there is less to find and runs start shorter.
_BRIEF_STAGES, _SMALL_STAGES, _USUAL_STAGES, _MOST_STAGES = 3, 6, 10, 20
_LADDER_STAGES = 8  # To space a new ladder.
_TEMPER_FROM = 15  # Chains that disagree over a stage this late are taken to be stuck apart.
_DISAGREEMENT = 0.04

_FIRST_STAGE_WORK, _LONGEST_STAGE_WORK, _STAGE_GROWTH = 5e5, 5e8, 1.5
_LADDER_RESTART = 3  # A new ladder is spaced in short stages: as long as this one, to begin with.
_LEAST_ITERATIONS = 10  # Times the number of the stage.
CAUTIOUS_STEP_WORK = 1e6  # What an iteration is feared to take, before any has been measured.
_FIXED_GROWTH = 1.25  # Of the stages that share out --warmup N.


def least_stages(analysis: Analysis) -> int:
    problem = analysis.problem
    if problem.p >= SMALL_PROBLEM or analysis.sampler.tempering == "on":
        return _USUAL_STAGES
    return _BRIEF_STAGES if analysis.brief and problem.likelihood.linear else _SMALL_STAGES


def planned_stages(warmup: int | None, tempering: str, least: int = _USUAL_STAGES) -> int:
    if warmup is None:
        return least
    return min(warmup, _USUAL_STAGES if tempering == "off" else _MOST_STAGES)


def second_warmup(adaptive: Adaptive) -> tuple[int, int]:
    """The stages at which one begins and ends."""
    first = max(adaptive.stage, _SMALL_STAGES)
    return first, first + _BRIEF_STAGES


def _usual_length(stage: int, rungs: int, work: float) -> int:
    wanted = min(_FIRST_STAGE_WORK * _STAGE_GROWTH**stage * rungs, _LONGEST_STAGE_WORK)
    return max(int(wanted / work), _LEAST_ITERATIONS * (stage + 1))


def stage_length(adaptive: Adaptive, warmup: int | None, work: float) -> int:
    """The iterations of the next round, given the ``work`` of one."""
    if adaptive.trial_stage is not None:
        return _usual_length(adaptive.trial_stage, 1, work)
    if warmup is not None:
        share = 1 / np.sum(_FIXED_GROWTH ** np.arange(adaptive.stages - adaptive.stage))
        most = _LONGEST_STAGE_WORK / (work if adaptive.step_work else CAUTIOUS_STEP_WORK)
        return max(round(min((warmup - adaptive.iterations) * share, most)), 1)
    stage = adaptive.stage - (adaptive.tempered_at - _LADDER_RESTART if adaptive.tempered_at else 0)
    return _usual_length(stage, len(adaptive.inverse_temperatures), work)


def chains_disagree(summary: StageSummary) -> bool:
    return summary.disagreement > _DISAGREEMENT


def _usual_stage(adaptive: Adaptive, summary: StageSummary, warmup: int | None) -> int | None:
    """How many stages of the usual schedule this round's verdict on tempering is worth.

    A fixed warm-up gives its verdict half way, where its rounds may be so short that slow chains
    look like stuck ones. It then pauses for *trial* rounds, which follow the usual schedule until
    the chains agree or have had as long as they usually get.
    """
    if warmup is None:
        return adaptive.stage
    if adaptive.trial_stage is not None:
        return adaptive.trial_stage + 1
    if adaptive.stage != planned_stages(warmup, "auto") // 2:
        return None
    lengths = [_usual_length(stage, 1, adaptive.step_work) for stage in range(_TEMPER_FROM)]
    return sum(length <= summary.iterations for length in lengths)


def review_tempering(adaptive: Adaptive, summary: StageSummary, warmup: int | None) -> bool:
    """Under tempering=auto, whether to add a ladder now. Starts and ends trial rounds."""
    stage, adaptive.trial_stage = _usual_stage(adaptive, summary, warmup), None
    if stage is None or not chains_disagree(summary):
        return False
    if warmup is not None and stage < _TEMPER_FROM:
        adaptive.trial_stage = stage
    return _TEMPER_FROM <= stage <= _MOST_STAGES


def stages_needed(adaptive: Adaptive, warmup: int | None, still_learning: bool) -> int:
    """The new plan, after a stage. A fixed warm-up takes more only if they would be too long."""
    if warmup is not None:
        return adaptive.stages + (adaptive.frozen and adaptive.iterations < warmup)
    if adaptive.tempered_at == adaptive.stage:
        return adaptive.stage + _LADDER_STAGES
    most = _MOST_STAGES + (adaptive.tempered_at or 0) // 2
    return adaptive.stages + (adaptive.frozen and still_learning and adaptive.stage < most)
