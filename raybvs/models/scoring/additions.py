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

CHUNK = 512


class Weighing(NamedTuple):
    """A variable's log weight is ``power`` × its log odds, held between ``low`` and ``high``."""

    power: float = 1.0
    low: float = -math.inf
    high: float = math.inf


class Additions(Struct):
    power: float
    low: float
    high: float
    log_totals: Floats  # By chunk of the domain. Empty if nobody draws additions.
    eligible: Floats  # Over the domain, 1 or 0. Empty if every variable is.
    taken: Ints  # Where the active variables are in the domain, or −1.
    weights: Floats  # Of the chunk last weighed, relative to its largest.


def chunks_in(count: int) -> int:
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
    """Fill ``weights``, and return the log of the chunk's total. ``size`` places are taken."""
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
