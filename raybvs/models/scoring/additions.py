"""An informed choice of the next variable to add, among very many.

Whoever sweeps a block of columns also sums their weights, chunk by chunk. The chain then draws a
chunk and weighs only that one again, so it does no work of its own in proportion to p.
"""

import math
from typing import NamedTuple

import numpy as np

from raybvs.system.native import simd
from raybvs.system.native.jit import helper
from raybvs.system.native.simd import LANES, load
from raybvs.system.native.structs import Floats, Ints, Struct

# How many variables' weights are summed together. A draw looks at every chunk's total and then at
# one chunk's variables, so much smaller or much larger chunks both make it slower.
CHUNK = 512


class Weighing(NamedTuple):
    """A variable's log weight is ``power`` × its log odds, held between ``low`` and ``high``."""

    power: float = 1.0
    low: float = -math.inf
    high: float = math.inf


class Additions(Struct):
    """The weights with which the variables of a sweep's domain are proposed for addition.

    ``power``, ``low`` and ``high`` are those of a :class:`Weighing`.
    """

    power: float
    low: float
    high: float
    log_totals: Floats  # Each chunk's log total weight. It is empty if no additions are drawn.
    eligible: Floats  # 1 for each variable that may be added, else 0. It is empty if all may be.
    taken: Ints  # Where the active variables are in the domain, or −1.
    weights: Floats  # The weights in the chunk that was last weighed, relative to its largest.


def chunks_in(count: int) -> int:
    """How many chunks it takes to hold ``count`` variables."""
    return -(-count // CHUNK)


def new_additions(weighing: Weighing | None, log_totals: Floats, cap: int) -> Additions:
    return Additions(
        **(weighing or Weighing())._asdict(),
        log_totals=log_totals if weighing else np.zeros(0),
        eligible=np.zeros(0),
        taken=np.full(cap + 1, -1),
        weights=np.zeros(CHUNK + LANES),
    )


@helper
def weigh_chunk(additions: Additions, log_odds: Floats, size: int, chunk: int) -> float:
    """Fill ``additions.weights`` for one chunk, and return the log of the chunk's total.

    The ``size`` active variables, and any that are not eligible, get no weight.
    """
    first, weights = chunk * CHUNK, additions.weights
    count = min(len(log_odds) - first, CHUNK)
    for at in range(0, count, LANES):
        value = simd.maximum(additions.power * load(log_odds, first + at), additions.low)
        value = simd.minimum(value, additions.high)
        if len(additions.eligible):
            value = simd.where_positive(load(additions.eligible, first + at), value, -math.inf)
        simd.store(weights, at, value)
    simd.store(weights, count, simd.spread(-math.inf))
    for index in additions.taken[:size]:
        if first <= index < first + count:
            weights[index - first] = -math.inf
    tops = simd.spread(-1e300)
    for at in range(0, count, LANES):
        tops = simd.maximum(load(weights, at), tops)
    top, total = simd.largest(tops), simd.spread(0.0)
    for at in range(0, count, LANES):
        weight = simd.exp(load(weights, at) - top)
        simd.store(weights, at, weight)
        total += weight
    return top + math.log(simd.total(total))
