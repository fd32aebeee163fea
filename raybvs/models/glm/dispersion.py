"""The negative binomial's dispersion φ, given the linear predictor. The variance is μ + μ² / φ."""

import math

from numpy.random import Generator

from raybvs.models.newton import DISPERSED_LOG, Glm, load_model, shifted_likelihood
from raybvs.models.scoring.factor import G, Model
from raybvs.system.native.jit import helper, inline, kernel

DISPERSION = 1  # Where φ is among the hyperparameters.

# The standard deviation of the normal prior on log φ, whose mean is 0. It is wide enough for both
# nearly Poisson and strongly overdispersed counts.
_PRIOR_SD = 3.0
# The mode of log φ is sought within this distance of 0, which is four prior standard deviations.
_LOG_RANGE = 12.0
# The steps of the golden-section search. Each costs a pass over the individuals, and together they
# find log φ to better than 10⁻⁴.
_SEARCH_STEPS = 28
_GOLDEN = (math.sqrt(5) - 1) / 2
# The width of the slice sampler's first interval in log φ. The interval only shrinks, so a narrow
# one limits the step and a wide one costs more evaluations.
_SLICE_WIDTH = 4.0
# The slice sampler leaves φ as it was once its interval is this narrow, so that it always ends.
_NARROWEST = 1e-9


@inline
def adopt(glm: Glm, model: Model) -> None:
    """Load a model into the workspace, with its g and its dispersion."""
    load_model(glm, model.active, model.size)
    glm.precision = 1.0 / model.hyper[G]
    if glm.link == DISPERSED_LOG:
        glm.dispersion = model.hyper[DISPERSION]
        glm.log_dispersion = math.log(glm.dispersion)


@kernel
def dispersion_terms(glm: Glm) -> float:
    """What `evaluate` leaves out of the log density: the prior of log φ, and gamma functions."""
    if glm.link != DISPERSED_LOG:
        return 0.0
    value = -0.5 * (glm.log_dispersion / _PRIOR_SD) ** 2
    at_zero = math.lgamma(glm.dispersion)
    for index, count in enumerate(glm.counts):
        value += glm.repeats[index] * (math.lgamma(count + glm.dispersion) - at_zero)
    return value - math.log(_PRIOR_SD * math.sqrt(2.0 * math.pi))


@helper
def _density_at(glm: Glm, log_dispersion: float) -> float:
    """Set log φ in the workspace, and return its log conditional density up to a constant."""
    glm.dispersion, glm.log_dispersion = math.exp(log_dispersion), log_dispersion
    return dispersion_terms(glm) + shifted_likelihood(glm, glm.offset, 0.0)


@kernel
def fit_dispersion(glm: Glm) -> None:
    """Move φ to its conditional mode, by golden-section search."""
    near, far = -_LOG_RANGE, _LOG_RANGE
    best = near + (1.0 - _GOLDEN) * (far - near)
    height = _density_at(glm, best)
    for _ in range(_SEARCH_STEPS):
        trial = near + _GOLDEN * (far - near)
        value = _density_at(glm, trial)
        if value > height:
            near, best, height = best, trial, value
        else:
            near, far = trial, near
    _density_at(glm, best)


@helper
def draw_dispersion(glm: Glm, rng: Generator) -> None:
    """Update log φ by one step of slice sampling."""
    start = glm.log_dispersion
    level = _density_at(glm, start) - rng.standard_exponential()
    low = start - _SLICE_WIDTH * rng.random()
    high = low + _SLICE_WIDTH
    while high - low > _NARROWEST:
        trial = low + (high - low) * rng.random()
        if _density_at(glm, trial) > level:
            return
        low, high = (trial, high) if trial < start else (low, trial)
    _density_at(glm, start)
