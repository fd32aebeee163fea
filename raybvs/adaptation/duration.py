"""How long warm-up goes on, and when it adds a ladder."""

import numpy as np

from raybvs.adaptation.state import Adaptive, Evidence

_USUAL_STAGES, _MOST_STAGES = 10, 20
_LADDER_STAGES = 8  # To space a new ladder.
_TEMPER_FROM = 15  # Chains that disagree over a stage this late are taken to be stuck apart.
_DISAGREEMENT = 0.04

_FIRST_STAGE_WORK, _LONGEST_STAGE_WORK, _STAGE_GROWTH = 5e5, 5e8, 1.5
_LADDER_RESTART = 3  # A new ladder is spaced in short stages: as long as this one, to begin with.
_LEAST_ITERATIONS = 10  # Times the number of the stage.
_FIXED_GROWTH = 1.25  # Of the stages that share out --warmup N.


def planned_stages(warmup: int | None, tempering: str) -> int:
    if warmup is None:
        return _USUAL_STAGES
    return min(warmup, _USUAL_STAGES if tempering == "off" else _MOST_STAGES)


def stage_length(adaptive: Adaptive, warmup: int | None, work: float) -> int:
    """The iterations of the next stage, given the ``work`` of one."""
    if warmup is not None:
        share = 1 / np.sum(_FIXED_GROWTH ** np.arange(adaptive.stages - adaptive.stage))
        return max(round((warmup - adaptive.iterations) * share), 1)
    stage = adaptive.stage - (adaptive.tempered_at - _LADDER_RESTART if adaptive.tempered_at else 0)
    wanted = _FIRST_STAGE_WORK * _STAGE_GROWTH**stage * len(adaptive.inverse_temperatures)
    return max(int(min(wanted, _LONGEST_STAGE_WORK) / work), _LEAST_ITERATIONS * (stage + 1))


def chains_disagree(evidence: Evidence) -> bool:
    return evidence.disagreement > _DISAGREEMENT


def needs_ladder(
    adaptive: Adaptive, evidence: Evidence, warmup: int | None, tempering: str
) -> bool:
    if tempering != "auto" or not chains_disagree(evidence):
        return False
    if warmup is not None:
        return adaptive.stage == adaptive.stages // 2
    return _TEMPER_FROM <= adaptive.stage <= _MOST_STAGES


def stages_needed(adaptive: Adaptive, warmup: int | None, still_learning: bool) -> int:
    """The new plan, after a stage. Only a warm-up of no fixed length can grow."""
    if warmup is not None:
        return adaptive.stages
    if adaptive.tempered_at == adaptive.stage:
        return adaptive.stage + _LADDER_STAGES
    most = _MOST_STAGES + (adaptive.tempered_at or 0) // 2
    return adaptive.stages + (adaptive.frozen and still_learning and adaptive.stage < most)
