"""The prior on an included effect, as a mixture of normals, with σ² and what is learnt of both.

An effect in *component* c has the variance g σ² × ``ratios[c]``. The independent slab has one
component. They are the lanes of one vector, so a variable is weighed under all of them at once.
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

_MIXTURE_G = 1e-5, 1.0  # The range over which log g is uniform.
_G_STEPS, _G_STEP = 4, 3.4  # The second is over √(k + 1).


class Slab(Struct):
    count: int  # Of components. Vectors have a lane for each.
    ratios: Floats
    g: float
    g_varies: bool
    least_g: float
    most_g: float
    weights: Floats
    variance: float  # σ².
    ridges: Floats  # σ² over an effect's variance. This and the next follow from the above.
    offsets: Floats  # log(weight × √ridge).
    sizes: Ints  # How many active variables each component has.

    # Of the variable last weighed, by component: its probability, and the norm with the ridge.
    shares: Floats
    norms: Floats


def new_slab(prior: Prior, is_mixture: bool, g_varies: bool, parameters: Floats) -> Slab:
    """``parameters`` are σ², g and the weights."""
    count = len(MIXTURE_RATIOS) if is_mixture else 1
    ratios, weights, ridges, offsets, shares, norms = np.ones((6, LANES))
    ratios[:count], weights[:count], offsets[:] = MIXTURE_RATIOS[:count], parameters[2:], -np.inf
    least, most = _MIXTURE_G if is_mixture else prior.g * np.exp([LOWEST_LOG_G, HIGHEST_LOG_G])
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
    return np.array([slab.variance, slab.g, *slab.weights[: slab.count]])


@kernel
def derive(slab: Slab) -> None:
    for c in range(slab.count):
        slab.ridges[c] = 1.0 / (slab.g * slab.ratios[c])
        slab.offsets[c] = math.log(slab.weights[c]) + 0.5 * math.log(slab.ridges[c])


@inline
def log_factor(slab: Slab, norm: Vector, cross: Vector, offset: Vector) -> Vector:
    """The log of one component's Bayes factor times its weight. ``norm`` has the ridge."""
    return 0.5 * (cross * cross / (slab.variance * norm) - simd.log(norm)) + offset


@helper
def weigh(slab: Slab, norm: float, cross: float, inverse_temperature: float) -> float:
    """A variable's log Bayes factor, given what the others leave of its norm and product with y."""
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
    """For the variable last weighed."""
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
    """Update σ², g and the weights, given ``sizes`` and ``squares`` = Σ β² / ratio.

    Returns the log density of y and of everything but γ, up to a constant. It takes σ² and g on the
    log scale, and effects in their own standard deviations.
    """
    rate = residual_ss + evidence.total - evidence.freedom
    slab.variance = (
        0.5 * (rate + squares / slab.g) / rng.standard_gamma(evidence.exponent + size / 2)
    )
    density = _log_density_of_g(slab, prior, slab.g, size, squares)
    for _ in range(_G_STEPS * slab.g_varies):
        g = slab.g * math.exp(rng.standard_normal() * _G_STEP / math.sqrt(size + 1.0))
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
    """Try ten times g, or a tenth, with each effect in the component that keeps its variance.

    That leaves the posterior as it was, and no small steps lead there. Returns what must be added
    to each variable's component, after which the weights must be redrawn.
    """
    step = 1 if rng.random() < 0.5 else -1
    g, vacated = slab.g / slab.ratios[1] ** step, slab.count - 1 if step > 0 else 0
    if (
        slab.count == 1
        or not slab.g_varies
        or slab.sizes[vacated]
        or not slab.least_g < g < slab.most_g
    ):
        return 0
    slab.g = g
    return step
