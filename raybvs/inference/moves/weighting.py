"""The weighting functions g of informed proposals, which favour a flip of ratio t by g(t)."""

import math
from typing import Literal, get_args

from raybvs.system.native.jit import inline

Weighting = Literal["hastings", "barker", "sqrt", "thresholded"]
HASTINGS, BARKER, SQRT, THRESHOLDED = range(4)


def weighting_code(name: str) -> int:
    """The integer that stands for a weighting function in compiled code."""
    return get_args(Weighting).index(name)


@inline
def log_weight(code: int, log_t: float, adding: bool, log_p: float) -> float:
    """The log weight of a flip against staying put, log(g(t) / g(1)).

    The thresholded function clips t to [1 / p, p] if the flip is ``adding`` a variable, and to [1 /
    p, 1] if it is deleting one.
    """
    if code == HASTINGS:
        return min(log_t, 0.0)
    if code == BARKER:
        return math.log(2.0) + min(log_t, 0.0) - math.log1p(math.exp(-abs(log_t)))
    if code == SQRT:
        return 0.5 * log_t
    return min(max(log_t, -log_p), log_p if adding else 0.0)
