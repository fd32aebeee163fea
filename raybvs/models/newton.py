"""The likelihoods of binary and count traits, and Newton's method on one model's coefficients.

The vector θ holds the fixed coefficients (of the intercept and the covariates), followed by those
of the active variables.
"""

import math

import numpy as np
from numpy.random import Generator

from raybvs.data.matrices.columns import Columns, expand
from raybvs.models.scoring.draw import Draw, set_variables
from raybvs.models.scoring.factor import Subset
from raybvs.system.native import simd
from raybvs.system.native.jit import helper, inline, kernel
from raybvs.system.native.simd import LANES, Vector, fma, load
from raybvs.system.native.structs import Floats, Floats2D, Ints, Struct

# The link functions. DISPERSED_LOG is the negative binomial's. `likelihood_terms` does not handle
# IDENTITY, since the one sampler that uses it computes its own terms.
IDENTITY, LOGIT, LOG, DISPERSED_LOG = range(4)
# The prior variance of the intercept and of each standardised covariate's effect. A standard
# deviation of 10 is vague on the log or logit scale, yet keeps the mode finite.
FIXED_VARIANCE = 100.0
# A count's log mean is capped at this value, so that even the mean's square cannot overflow.
LARGEST_LOG_MEAN = 300.0
# The most steps of Newton's method. It is a safeguard against a search that never converges.
_NEWTON_STEPS = 100


class Glm(Struct):
    """One thread's workspace. Vectors over individuals are padded, and ``present`` masks them."""

    columns: Columns
    scale: Floats
    link: int
    y: Floats
    log_y: Floats  # log max(y, 1), the linear predictor of the saturated Poisson model.
    offset: Floats
    present: Floats  # This is 1 for each individual, and 0 in the padding.
    fixed: int  # The number of fixed coefficients.
    fixed_precision: float = 1 / FIXED_VARIANCE
    precision: float  # The slab's precision, 1 / g.
    noise: float  # The variance that stands in for σ² on the scale of the linear predictor.
    dispersion: float = 1.0  # The negative binomial's φ.
    log_dispersion: float = 0.0
    counts: Floats = np.zeros(0)  # The distinct values of y.
    repeats: Floats = np.zeros(0)  # How many individuals have each distinct value.

    dimension: int  # The number of coefficients in the loaded model, the fixed ones included.
    rows: Floats2D  # The column that goes with each coefficient.
    held: Ints  # The variable in each row after the fixed ones.
    reach: Floats  # The largest absolute entry in each active variable's row.
    theta: Floats
    eta: Floats  # The linear predictor η, with the offset.
    residual: Floats  # The log likelihood's slope in η, which is y − μ if there is no φ.
    weights: Floats  # Minus the log likelihood's curvature in η.
    signal: Floats  # Xβ, as `describe` leaves it.
    scratch: Floats
    gradient: Floats
    factor: Floats2D  # The lower Cholesky factor of the negative Hessian.
    step: Floats  # The Newton step.
    trial: Floats  # The coefficients that a line search is trying.


@kernel
def load_model(glm: Glm, active: Ints, size: int) -> None:
    """Put the active variables' columns in ``glm.rows``, unless they are there already."""
    for slot in range(size):
        j = active[slot]
        if glm.held[slot] != j:
            expand(glm.columns, j, glm.scale[j], glm.rows[glm.fixed + slot])
            squares = simd.spread(0.0)
            for at in range(0, len(glm.y), LANES):
                entries = load(glm.rows[glm.fixed + slot], at)
                squares = simd.maximum(entries * entries, squares)
            glm.held[slot], glm.reach[slot] = j, math.sqrt(simd.largest(squares))
    glm.dimension = glm.fixed + size


@inline
def prior_precision(glm: Glm, index: int) -> float:
    return glm.fixed_precision if index < glm.fixed else glm.precision


@inline
def likelihood_terms(glm: Glm, eta: Vector, at: int) -> tuple[Vector, Vector, Vector]:
    """The log likelihood, the residual and the weight, for eight individuals."""
    y, present = load(glm.y, at), load(glm.present, at)
    if glm.link == LOG:
        # Measured from the saturated model, so that large counts do not swamp the differences.
        eta = simd.minimum(eta, LARGEST_LOG_MEAN)
        mean = simd.exp(eta)
        value = fma(y, eta - load(glm.log_y, at), y - mean)
        return value * present, (y - mean) * present, mean * present
    failures = 1.0 - y
    if glm.link == DISPERSED_LOG:
        # This has the binomial's form, with y successes and φ failures at the log odds η − log φ.
        eta, failures = eta - glm.log_dispersion, simd.spread(glm.dispersion)
    small = simd.exp(simd.minimum(eta, 0.0 - eta))
    trials = (y + failures) * present
    larger = 1.0 / (1.0 + small)
    value = simd.where_positive(eta, 0.0 - failures, y) * eta * present + trials * simd.log(larger)
    residual = simd.where_positive(eta, y * small - failures, y - failures * small) * larger
    return value, residual * present, small * larger * larger * trials


@helper
def shifted_likelihood(glm: Glm, column: Floats, coefficient: float) -> float:
    """The log likelihood with ``coefficient`` × ``column`` added to the linear predictor."""
    total = simd.spread(0.0)
    for at in range(0, len(glm.y), LANES):
        total += likelihood_terms(glm, fma(coefficient, load(column, at), load(glm.eta, at)), at)[0]
    return simd.total(total)


@helper
def predict(glm: Glm, theta: Floats) -> None:
    """Set the linear predictor."""
    simd.copy(glm.eta, glm.offset, len(glm.y))
    for index in range(glm.dimension):
        simd.add_scaled(glm.eta, theta[index], glm.rows[index], len(glm.y))


@kernel
def evaluate(glm: Glm, theta: Floats) -> float:
    """The log likelihood less ½ Σ precision × θ². Sets the residuals and weights."""
    predict(glm, theta)
    total = simd.spread(0.0)
    for at in range(0, len(glm.y), LANES):
        value, residual, weight = likelihood_terms(glm, load(glm.eta, at), at)
        total += value
        simd.store(glm.residual, at, residual)
        simd.store(glm.weights, at, weight)
    return simd.total(total) + log_kernel(glm, theta)


@inline
def log_kernel(glm: Glm, theta: Floats) -> float:
    """The log prior density of θ without its normalising constant: −½ Σ precision × θ²."""
    value = 0.0
    for index in range(glm.dimension):
        value -= 0.5 * prior_precision(glm, index) * theta[index] ** 2
    return value


@helper
def set_gradient(glm: Glm, theta: Floats) -> None:
    """Set the log posterior's gradient, from the residuals that :func:`evaluate` left."""
    for a in range(glm.dimension):
        slope = simd.dot(glm.rows[a], glm.residual, len(glm.y))
        glm.gradient[a] = slope - prior_precision(glm, a) * theta[a]


@helper
def solve_upper(glm: Glm, vector: Floats) -> None:
    """``vector`` ← factor⁻ᵀ ``vector``."""
    for a in range(glm.dimension - 1, -1, -1):
        vector[a] /= glm.factor[a, a]
        for b in range(a):
            vector[b] -= glm.factor[a, b] * vector[a]


@helper
def draw_deviation(glm: Glm, spread: float, out: Floats, rng: Generator) -> None:
    """A normal draw about zero, whose covariance is ``spread``² over the negative Hessian."""
    for index in range(glm.dimension):
        out[index] = spread * rng.standard_normal()
    solve_upper(glm, out)


@helper
def newton_step(glm: Glm, theta: Floats) -> float:
    """Set the factor and the step from the residuals and weights. Returns gradient · step."""
    set_gradient(glm, theta)
    factor, step, scratch, n = glm.factor, glm.step, glm.scratch, len(glm.y)
    decrement = 0.0
    for a in range(glm.dimension):
        row, weights, own = glm.rows[a], glm.weights, factor[a]
        for at in range(0, n, LANES):
            simd.store(scratch, at, load(row, at) * load(weights, at))
        step[a] = glm.gradient[a]
        for b in range(a + 1):
            value, other = simd.dot(scratch, glm.rows[b], n), factor[b]
            for c in range(b):
                value -= own[c] * other[c]
            if b < a:
                own[b] = value / other[b]
                step[a] -= own[b] * step[b]
            else:
                own[a] = math.sqrt(max(value, 0.0) + max(prior_precision(glm, a), 1e-300))
        step[a] /= own[a]
        decrement += step[a] ** 2
    solve_upper(glm, step)
    return decrement


@kernel
def maximise(glm: Glm, tolerance: float) -> int:
    """Run damped Newton steps from ``glm.theta``, and return how many were taken.

    It stops once a step promises to gain less than ``tolerance``. That last step is taken
    unchecked, and the factor is from just before it.
    """
    theta, trial = glm.theta, glm.trial
    value = evaluate(glm, theta)
    for steps in range(1, _NEWTON_STEPS):
        last = newton_step(glm, theta) < 2.0 * tolerance
        length = 1.0
        for _ in range(200):
            for index in range(glm.dimension):
                trial[index] = theta[index] + length * glm.step[index]
            reached = value if last else evaluate(glm, trial)
            if reached >= value:
                break
            length *= 0.5
        for index in range(glm.dimension):
            theta[index] = trial[index]
        if last or not reached > value:
            return steps
        value = reached
    return _NEWTON_STEPS


@kernel
def log_root_determinant(glm: Glm) -> float:
    """Half the log determinant of the negative Hessian, from its Cholesky factor."""
    value = 0.0
    for index in range(glm.dimension):
        value += math.log(glm.factor[index, index])
    return value


@helper
def describe(glm: Glm, model: Subset, theta: Floats, draw: Draw) -> None:
    """Put the loaded model, its coefficients and the variance that they explain in a draw."""
    set_variables(draw, model)
    simd.fill(glm.signal, 0.0, len(glm.y))
    for index in range(glm.dimension):
        if index < glm.fixed:
            draw.fixed[index] = theta[index]
        else:
            draw.effect[index - glm.fixed] = theta[index]
            simd.add_scaled(glm.signal, theta[index], glm.rows[index], len(glm.y))
    variance = simd.dot(glm.signal, glm.signal, len(glm.y)) / (glm.columns.n - 1)
    noise = math.log(math.exp(glm.noise) + (glm.link == DISPERSED_LOG) / glm.dispersion)
    draw.explained = variance / (variance + noise)
