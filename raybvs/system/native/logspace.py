"""Sums of numbers that are held as their logarithms."""

import math

from raybvs.system.native.jit import helper, inline
from raybvs.system.native.structs import Floats


@inline
def log_add(a: float, b: float) -> float:
    """Return log(e^a + e^b), without overflow."""
    high = max(a, b)
    return high if high == -math.inf else high + math.log1p(math.exp(min(a, b) - high))


@helper
def log_sum(log_weights: Floats, count: int) -> float:
    """Return the logarithm of the sum of the first ``count`` weights, without overflow."""
    top = -math.inf
    for i in range(count):
        top = max(top, log_weights[i])
    total = 0.0
    for i in range(count):
        total += math.exp(log_weights[i] - top)
    return top if top == -math.inf else top + math.log(total)
