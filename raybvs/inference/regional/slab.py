"""The slab, which is the prior on an included effect, and the updates of σ², g and its weights.

The slab is a mixture of normals. An effect in *component* c has the variance g σ² × ``ratios[c]``,
and the independent slab has just one component. The components are the lanes of one SIMD vector, so
a variable is weighed under all of them at once.
"""

import math

import numpy as np
from numpy.random import Generator

from raybvs.models.prior import HIGHEST_LOG_G, LOWEST_LOG_G, MIXTURE_RATIOS, Prior, log_hyperprior
from raybvs.models.scoring.evidence import Evidence
from raybvs.system.native import simd
from raybvs.system.native.jit import helper, inline, kernel
from raybvs.system.native.simd import LANES, Vector, load
from raybvs.system.native.structs import Floats, Ints, Struct

# Under the mixture, log g is uniform between the logs of these bounds. They are wide so that the
# data, and not the prior, set the scale of the effects.
_MIXTURE_G = 1e-5, 1.0
# A pass makes this many Metropolis steps on log g. They touch no data, so a few cost very little.
_G_STEPS = 4
# A step on log g has this standard deviation, divided by √(k + 1). Given k effects, log g has a
# spread of about √(2 / k), and a random walk in one dimension does best at 2.4 times the spread.
_G_STEP_SIZE = 3.4


class Slab(Struct):
    """The slab's current parameters, with σ². Arrays have an entry for each component."""

    count: int  # The number of components.
    ratios: Floats  # Each component's variance, relative to g σ².
    g: float
    g_varies: bool
    least_g: float
    most_g: float
    weights: Floats
    variance: float  # The residual variance σ².
    ridges: Floats  # σ² divided by each component's variance, as set by `derive`.
    offsets: Floats  # log(weight × √ridge), as set by `derive`. Unused lanes hold −∞.
    sizes: Ints  # How many active variables each component has.

    # `weigh` leaves its results for one variable here.
    shares: Floats  # The probability of each component, if the variable is included.
    norms: Floats  # The variable's squared norm plus each component's ridge.


def new_slab(prior: Prior, g_varies: bool, parameters: Floats) -> Slab:
    """Build a slab from ``parameters``, which are σ², g and a weight for each component."""
    count = len(parameters) - 2
    ratios, weights, ridges, offsets, shares, norms = np.ones((6, LANES))
    ratios[:count] = MIXTURE_RATIOS[:count]
    weights[:count] = parameters[2:]
    offsets[:] = -np.inf
    least, most = _MIXTURE_G if count > 1 else prior.g * np.exp([LOWEST_LOG_G, HIGHEST_LOG_G])
    slab = Slab(
        count=count,
        ratios=ratios,
        g=parameters[1],
        g_varies=g_varies,
        least_g=least,
        most_g=most,
        weights=weights,
        variance=parameters[0],
        ridges=ridges,
        offsets=offsets,
        sizes=np.zeros(count, np.int64),
        shares=shares,
        norms=norms,
    )
    derive(slab)
    return slab


def parameters_of(slab: Slab) -> Floats:
    """σ², g and the weights, in the form that :func:`new_slab` takes."""
    return np.array([slab.variance, slab.g, *slab.weights[: slab.count]])


@kernel
def derive(slab: Slab) -> None:
    """Bring the ridges and offsets up to date with g and the weights."""
    for c in range(slab.count):
        slab.ridges[c] = 1.0 / (slab.g * slab.ratios[c])
        slab.offsets[c] = math.log(slab.weights[c]) + 0.5 * math.log(slab.ridges[c])


@inline
def log_factor(slab: Slab, norm: Vector, cross: Vector, offset: Vector) -> Vector:
    """The log of a component's Bayes factor times its weight. ``norm`` includes the ridge."""
    return 0.5 * (cross * cross / (slab.variance * norm) - simd.log(norm)) + offset


@helper
def weigh(slab: Slab, norm: float, cross: float, inverse_temperature: float) -> float:
    """A variable's log Bayes factor, summed over the components after tempering each.

    ``norm`` and ``cross`` are its squared norm and its product with y, after allowing for the other
    variables. This also sets ``slab.shares`` and ``slab.norms``.
    """
    norms = max(norm, 0.0) + load(slab.ridges, 0)
    values = log_factor(slab, norms, cross, load(slab.offsets, 0))
    top = simd.largest(values)
    shares = simd.exp(inverse_temperature * (values - top))
    total = simd.total(shares)
    simd.store(slab.norms, 0, norms)
    simd.store(slab.shares, 0, shares * (1.0 / total))
    return inverse_temperature * top + math.log(total)


@helper
def draw_component(slab: Slab, rng: Generator) -> int:
    """Draw the component of the variable that was last passed to :func:`weigh`."""
    left = rng.random()
    for c in range(slab.count - 1):
        left -= slab.shares[c]
        if left < 0.0:
            return c
    return slab.count - 1


@helper
def effect_moments(slab: Slab, cross: float) -> tuple[float, float]:
    """E[β] and E[β²] of the variable last weighed, if it is included."""
    mean = square = 0.0
    for c in range(slab.count):
        own = cross / slab.norms[c]
        mean += slab.shares[c] * own
        square += slab.shares[c] * (own * own + slab.variance / slab.norms[c])
    return mean, square


@inline
def _log_density_of_g(slab: Slab, prior: Prior, g: float, size: int, squares: float) -> float:
    """The conditional log density of log g, up to a constant."""
    hyperprior = log_hyperprior(prior, g) if slab.count == 1 else 0.0
    return hyperprior - 0.5 * (size * math.log(g) + squares / (g * slab.variance))


@helper
def redraw(
    slab: Slab,
    prior: Prior,
    evidence: Evidence,
    size: int,
    squares: float,
    residual_ss: float,
    rng: Generator,
) -> float:
    """Update σ², g and the weights, given ``slab.sizes`` and ``squares`` = Σ β² / ratio.

    Returns the log density of y and of everything but γ, up to a constant. That density measures σ²
    and g on the log scale, and each effect in units of its prior standard deviation.
    """
    rate = residual_ss + evidence.total - evidence.freedom
    shape = evidence.exponent + size / 2
    slab.variance = 0.5 * (rate + squares / slab.g) / rng.standard_gamma(shape)
    density = _log_density_of_g(slab, prior, slab.g, size, squares)
    for _ in range(_G_STEPS * slab.g_varies):
        g = slab.g * math.exp(rng.standard_normal() * _G_STEP_SIZE / math.sqrt(size + 1.0))
        proposed = _log_density_of_g(slab, prior, g, size, squares)
        if slab.least_g < g < slab.most_g and -rng.standard_exponential() < proposed - density:
            slab.g, density = g, proposed
    total = 0.0
    for c in range(slab.count):
        slab.weights[c] = rng.standard_gamma(1.0 + slab.sizes[c])
        total += slab.weights[c]
    for c in range(slab.count):
        slab.weights[c] /= total
        density += slab.sizes[c] * math.log(slab.weights[c] / math.sqrt(2 * math.pi))
    derive(slab)
    density += 0.5 * size * math.log(slab.g)
    return density - evidence.exponent * math.log(slab.variance) - 0.5 * rate / slab.variance


@helper
def shift(slab: Slab, rng: Generator) -> int:
    """Try ten times g, or a tenth, with each effect moved to the component that keeps its variance.

    The posterior density is the same there, but small steps on g cannot get there. Returns what
    must be added to each variable's component, after which the weights must be redrawn.
    """
    step = 1 if rng.random() < 0.5 else -1
    g = slab.g / slab.ratios[1] ** step
    blocked = slab.sizes[slab.count - 1 if step > 0 else 0]  # These would have nowhere to move.
    if slab.count == 1 or not slab.g_varies or blocked or not slab.least_g < g < slab.most_g:
        return 0
    slab.g = g
    return step
