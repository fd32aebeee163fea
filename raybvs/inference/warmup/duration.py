"""How long warm-up and its stages go on, and when it adds a tempering ladder.

By default, stages grow geometrically in work, and more are added while the chains are still
learning. A *fixed* warm-up (``--warmup N``) shares N iterations among its stages instead. In this
module, ``warmup`` is that N or None, and ``work`` is the work of one iteration.
"""

import numpy as np

from raybvs.inference.analysis import Analysis
from raybvs.inference.warmup.state import Adaptive, StageSummary

# With fewer variables than this there is less to find, so warm-up and first rounds are shorter.
SMALL_PROBLEM = 10_000

# Warm-up has at least this many stages. Tuning adapts only once a stage, so fewer would leave it
# rough, while each further stage is longer than the last and its draws are discarded.
_USUAL_STAGES = 10

# A small problem has at least this many stages, since it has less to find.
_SMALL_STAGES = 6

# A small linear analysis in a scan has at least this many stages. So few will do because the scan
# reopens warm-up, for as many stages again, if the error stays far above the goal.
_BRIEF_STAGES = 3

# Warm-up stops adding stages here, unless it has added a ladder. Chains that are stuck apart would
# otherwise prolong it for ever.
_MOST_STAGES = 20

# A new ladder gets this many stages, each of which respaces it once.
_LADDER_STAGES = 8

# Chains that disagree over a stage this late are taken to be stuck apart. In earlier and shorter
# stages, slow chains look like stuck ones, and would pay for a ladder that they do not need.
_TEMPER_FROM = 15

# The chains disagree if some PIP has a larger variance between them, which is a standard deviation
# of 0.2. A much lower limit would mistake the noise of a short stage for disagreement.
_DISAGREEMENT = 0.04

# The first stage takes this much work on each rung. It is short, because its tuning is a guess.
_FIRST_STAGE_WORK = 5e5

# Each stage takes this multiple of the last one's work, so most is done with the best tuning.
_STAGE_GROWTH = 1.5

# Stages stop growing at this much work, which limits what is lost when one is halted.
_LONGEST_STAGE_WORK = 5e8

# When a ladder is added, the lengths start again from that of this stage. Each rung multiplies the
# work, and respacing needs many stages more than it needs long ones.
_LADDER_RESTART = 3

# However dear iterations are, the s-th stage has s times this many, so that it can learn something.
_LEAST_ITERATIONS = 10

# The work that is assumed for an iteration before any has been measured, where too low a guess
# would make a round run for too long.
CAUTIOUS_STEP_WORK = 1e6

# Each stage of a fixed warm-up has this multiple of the last one's iterations. Faster growth would
# leave the first stages with almost none.
_FIXED_GROWTH = 1.25


def least_stages(analysis: Analysis) -> int:
    """The fewest stages that the default warm-up gives this analysis."""
    problem = analysis.problem
    if problem.p >= SMALL_PROBLEM or analysis.sampler.tempering == "on":
        return _USUAL_STAGES
    return _BRIEF_STAGES if analysis.brief and problem.likelihood.linear else _SMALL_STAGES


def planned_stages(warmup: int | None, tempering: str, least: int = _USUAL_STAGES) -> int:
    """The stages that warm-up plans at first. A fixed one leaves room for a possible ladder."""
    if warmup is None:
        return least
    return min(warmup, _USUAL_STAGES if tempering == "off" else _MOST_STAGES)


def second_warmup(adaptive: Adaptive) -> tuple[int, int]:
    """The stages at which a reopened warm-up begins and ends."""
    first = max(adaptive.stage, _SMALL_STAGES)
    return first, first + _BRIEF_STAGES


def _usual_length(stage: int, rungs: int, work: float) -> int:
    """The iterations of a stage in the default schedule."""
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


def _equivalent_stage(adaptive: Adaptive, summary: StageSummary, warmup: int | None) -> int | None:
    """The stage of the default schedule that this round is worth, as evidence for tempering.

    A fixed warm-up is judged half way, and otherwise the result is None. Its rounds may then be so
    short that slow chains look like stuck ones. So it pauses for *trial* rounds, which follow the
    default schedule until the chains agree or have had as long as they usually get.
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
    stage = _equivalent_stage(adaptive, summary, warmup)
    adaptive.trial_stage = None
    if stage is None or not chains_disagree(summary):
        return False
    if warmup is not None and stage < _TEMPER_FROM:
        adaptive.trial_stage = stage
    return _TEMPER_FROM <= stage <= _MOST_STAGES


def stages_needed(adaptive: Adaptive, warmup: int | None, still_learning: bool) -> int:
    """The total number of stages to plan for, now that one more has ended.

    A fixed warm-up gets another only if the limit on their length has left iterations over.
    """
    if warmup is not None:
        return adaptive.stages + (adaptive.frozen and adaptive.iterations < warmup)
    if adaptive.tempered_at == adaptive.stage:
        return adaptive.stage + _LADDER_STAGES
    most = _MOST_STAGES + (adaptive.tempered_at or 0) // 2
    return adaptive.stages + (adaptive.frozen and still_learning and adaptive.stage < most)
