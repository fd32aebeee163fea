"""Running sums over the working set, from which its PIPs and effects are estimated."""

import numpy as np

from raybvs.models.scoring.draw import Draw
from raybvs.models.scoring.scorer import position_of
from raybvs.models.scoring.working import WorkingSet
from raybvs.system.native.jit import helper
from raybvs.system.native.structs import Floats, Floats2D, Struct


class Sums(Struct):
    """Weighted sums over the working set. ``inclusion`` has a row for each batch."""

    inclusion: Floats2D
    mass: Floats  # The total weight in each batch.
    effect: Floats
    effect_square: Floats
    scratch: Floats2D


def new_sums(width: int, batches: int) -> Sums:
    return Sums(
        inclusion=np.zeros((batches, width)),
        mass=np.zeros(batches),
        effect=np.zeros(width),
        effect_square=np.zeros(width),
        scratch=np.zeros((3, width)),
    )


@helper
def add_draw(sums: Sums, working: WorkingSet, draw: Draw, batch: int) -> None:
    """Count a draw's active variables and effects in the sums, with no Rao-Blackwellisation."""
    for slot in range(draw.size):
        at = position_of(working, draw.active[slot])
        if at >= 0:
            effect = draw.effect[slot]
            sums.inclusion[batch, at] += draw.weight
            sums.effect[at] += draw.weight * effect
            sums.effect_square[at] += draw.weight * effect * effect
    sums.mass[batch] += draw.weight
