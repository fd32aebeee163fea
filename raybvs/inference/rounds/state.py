"""Everything that a checkpoint holds. Field names are part of the stored format."""

import msgspec
import numpy as np

from raybvs.inference.warmup.state import Adaptive

Array = np.ndarray


class Tally(msgspec.Struct):
    """Sums after warm-up, in users' units. Their size does not grow with the run."""

    # The working set: inclusion by group of chains, batch and member; mass by the first two.
    batch_length: int
    inclusion: Array
    mass: Array
    effects: Array

    # Other variables, when counted in a stored draw: inclusion by group of chains.
    counted: Array
    counted_inclusion: Array
    counted_effects: Array
    draw_mass: Array

    # Other variables, when unlikely in a survey: the rows of `add_small_conditionals`.
    surveyed: Array
    draw_square_mass: float = 0.0
    survey_mass: float = 0.0
    survey_square_mass: float = 0.0
    survey_credit: float = 0.0
    unseen_share: float = 0.0  # The most of a small PIP that its error puts down to missed draws.
    unseen_member_share: float = 0.0  # The same in the working set.

    proposed: float = 0.0
    accepted: float = 0.0
    capped_mass: float = 0.0  # Of stored draws at the size cap.


class Monitor(msgspec.Struct):
    """A few quantities by chain, at the iterations ``times``, for diagnostics."""

    leading: Array
    times: Array
    values: Array


class DriverState(msgspec.Struct):
    chains: list[dict[str, Array]]  # See `Chain.state`. Between checkpoints some may be `Sealed`.
    adaptive: Adaptive
    tally: Tally | None = None
    monitor: Monitor | None = None
    round: int = 0
    iterations: int = 0  # Per chain after warm-up, as are the next two.
    chunks: int = 0
    draws: int = 0
    slots: int = 1  # The largest model stored.
