"""Everything that a checkpoint holds. Field names are part of the stored format."""

import msgspec

from raybvs.inference.warmup.state import Adaptive, Array


class Tally(msgspec.Struct):
    """Sums after warm-up, in users' units. Their size does not grow with the run."""

    # Sums for the members of the working set.
    batch_length: int  # Iterations in a batch. It doubles whenever the batches are full.
    inclusion: Array  # Weighted inclusion, by group of chains, batch and member.
    mass: Array  # The total weight, by group of chains and batch.
    effects: Array  # Each member's weighted effect, and its square.

    # Sums for the other variables, where they were counted in a stored draw.
    counted: Array  # The variables that have been counted, in order.
    counted_inclusion: Array  # Weighted inclusion, by set of chains and counted variable.
    counted_effects: Array  # Each counted variable's weighted effect, and its square.
    draw_mass: Array  # The total weight of the draws, by set of chains.

    # Sums for the other variables, where a survey found their conditional probability c small. The
    # rows hold c, c², c·E[β] and c·E[β²].
    surveyed: Array
    draw_square_mass: float = 0.0  # The sum of the draws' squared weights.
    survey_mass: float = 0.0  # The sum of the surveyed models' weights.
    survey_square_mass: float = 0.0  # The sum of the surveyed models' squared weights.
    survey_credit: float = 0.0  # The part of a survey that has been earned but not yet made.
    # Outside the working set, a PIP's error allows for one missed draw, up to this share of the
    # part that was surveyed.
    unseen_share: float = 0.0
    # In the working set, a PIP's error allows for one missed draw, up to this share of PIP · (1 −
    # PIP).
    unseen_member_share: float = 0.0

    proposed: float = 0.0
    accepted: float = 0.0
    capped_mass: float = 0.0  # The total weight of the stored draws that are at the size cap.


class Monitor(msgspec.Struct):
    """A bounded sample of a few quantities from the chains, for convergence diagnostics."""

    leading: Array  # The variables whose inclusion is followed.
    times: Array  # The iteration of each draw that is kept.
    # By chain and draw: the weight, the log posterior, the model size and then the inclusions.
    values: Array


class DriverState(msgspec.Struct):
    """All that is needed to continue a run."""

    # Each chain's state, from `Chain.state`. Between checkpoints some may be `Sealed`.
    chains: list[dict[str, Array]]
    adaptive: Adaptive
    tally: Tally | None = None
    monitor: Monitor | None = None
    round: int = 0
    iterations: int = 0  # Each chain's iterations after warm-up.
    chunks: int = 0  # The chunks that each chain has stored, one for each round after warm-up.
    draws: int = 0  # The draws that each chain has stored.
    slots: int = 1  # The size of the largest model stored.
