"""Variables in the order of what they explain alone."""

from raybvs.models.prior import Prior
from raybvs.models.scoring.gram import Regression
from raybvs.system.native.arrays import largest
from raybvs.system.native.structs import Ints


def marginal_ranking(regression: Regression, prior: Prior, count: int) -> Ints:
    """The ``count`` variables that explain most on their own, allowing for their prior weights."""
    gain = regression.cross[: prior.p] ** 2 / regression.norm[: prior.p]
    return largest(gain + 2 * prior.log_weight[: prior.p], count)
