"""What warm-up has learnt, and what one round tells it. A *stage* is a round of warm-up."""

from typing import NamedTuple

import msgspec
import numpy as np

from raybvs.inference.chains.chain import Feedback
from raybvs.system.native.structs import Floats, Floats2D, Ints2D

Array = np.ndarray


class Adaptive(msgspec.Struct):
    """Frozen once ``stage`` reaches ``stages``. Field names are part of the stored format."""

    inclusion: Array  # A rough PIP for every variable.
    members: Array  # Of the working set, cluster by cluster.
    bounds: Array  # Where each cluster starts among them.
    scales: dict[str, float]  # The sampler's scalars, such as ω.
    inverse_temperatures: Array
    shared: dict[str, Array]  # What the sampler prepared.
    expansion: Array  # Where a likelihood that is not linear is expanded.
    small: float  # The conditional probability that parts surveyed from counted inclusions.
    stages: int
    stage: int = 0
    iterations: int = 0
    tempered_at: int | None = None  # The stage at which the ladder was added.
    # While a fixed warm-up is paused to see whether the chains are stuck, the stage of the usual
    # schedule whose length the next round has; and the iterations that such rounds have taken.
    trial_stage: int | None = None
    trial_iterations: int = 0
    step_work: float = 0.0  # Per iteration, and per addition to the sums.
    observe_work: float = 0.0
    history: list[dict[str, float]] = []
    # What the pair move has learnt from the starts and the draws, a row for each pair.
    pairs: Array = msgspec.field(default_factory=lambda: np.zeros((0, 2), np.int64))

    @property
    def frozen(self) -> bool:
        return self.stage >= self.stages

    @property
    def tempered(self) -> bool:
        return len(self.inverse_temperatures) > 1


class StageSummary(NamedTuple):
    """One stage, over all its chains."""

    iterations: int
    by_chain: Floats2D  # Each chain's PIPs in the working set.
    outside: Floats  # PIPs by a survey or else by the draws. Those in the working set are ignored.
    visited: Floats  # The share of the draws that hold each variable, less one draw for luck.
    drawn: Ints2D  # The variables of each draw, and −1 in unused slots.
    mean_size: float
    totals: dict[str, float]
    feedback: list[Feedback]

    @property
    def disagreement(self) -> float:
        """The largest variance between the chains' PIPs."""
        return float(self.by_chain.var(axis=0).max())
