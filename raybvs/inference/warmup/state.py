"""What warm-up has learnt, and what one round tells it. A *stage* is a round of warm-up."""

from typing import NamedTuple

import msgspec
import numpy as np

from raybvs.inference.chains.chain import Feedback
from raybvs.system.native.structs import Floats, Floats2D, Ints2D

Array = np.ndarray


class Adaptive(msgspec.Struct):
    """What warm-up has learnt. Field names are part of the stored format.

    Warm-up ends once ``stage`` reaches ``stages``, and the working set is then fixed. Samplers
    of the whole model adapt no further. The regional sampler does: after each round of sampling
    it may raise its effort levels, which are in ``shared``, and the ``inclusion`` estimates, and
    it updates ``step_work`` to match. A scan may also reopen a warm-up and discard the draws.
    """

    inclusion: Array  # A rough PIP for every variable.
    members: Array  # The variables of the working set, cluster by cluster.
    bounds: Array  # Where each cluster starts in `members`, and where the last ends.
    scales: dict[str, float]  # The sampler's adapted scalars, such as ω.
    inverse_temperatures: Array  # One for each rung, from the posterior's 1 downwards.
    shared: dict[str, Array]  # What the sampler has prepared or learnt for all its chains.
    expansion: Array  # Where a likelihood that is not linear is expanded.
    # Outside the working set, conditional probabilities below this threshold are averaged in
    # surveys. Inclusions with larger ones are counted in the draws.
    small: float
    stages: int  # How many stages are planned.
    stage: int = 0  # How many stages have ended.
    iterations: int = 0  # Each chain's iterations of warm-up so far, apart from trial rounds.
    tempered_at: int | None = None  # The stage at which the ladder was added.
    # A fixed warm-up may pause for trial rounds, to see whether the chains are stuck. The next
    # trial round is then as long as this stage of the default schedule.
    trial_stage: int | None = None
    trial_iterations: int = 0  # Each chain's iterations in trial rounds.
    step_work: float = 0.0  # The work of one iteration's moves, or 0 before it is measured.
    observe_work: float = 0.0  # The work of one addition to the sums.
    history: list[dict[str, float]] = []  # A summary of each stage.
    # What the pair move has learnt from the starts and the draws, with a row for each pair.
    pairs: Array = msgspec.field(default_factory=lambda: np.zeros((0, 2), np.int64))

    @property
    def frozen(self) -> bool:
        """Whether warm-up has ended, so that draws are kept."""
        return self.stage >= self.stages

    @property
    def tempered(self) -> bool:
        return len(self.inverse_temperatures) > 1


class StageSummary(NamedTuple):
    """What all the chains together found in one stage."""

    iterations: int
    by_chain: Floats2D  # Each chain's PIPs in the working set.
    # Rough PIPs from a survey, or else from the draws. Those in the working set are ignored.
    outside: Floats
    # The share of the draws that hold each variable, less about one draw, which may be chance.
    visited: Floats
    drawn: Ints2D  # The variables of each draw, and −1 in unused slots.
    mean_size: float
    totals: dict[str, float]  # The chains' counters, summed.
    feedback: list[Feedback]

    @property
    def disagreement(self) -> float:
        """The largest variance between the chains' PIPs."""
        return float(self.by_chain.var(axis=0).max())
