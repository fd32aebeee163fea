"""The exact odds of including a variable in a generalised linear model, given the other effects.

As the variable's effect β grows from 0, the other coefficients θ change in proportion, so that they
stay near their mode:

    θ = base − β × regression_coefs

Here ``regression_coefs`` are the coefficients of the variable's regression on the covariates and
the other active variables, under the surrogate. So they are a fixed function of the model. This
path is the variable's *line*, and the odds are an integral along it.

The integral is a sum over a few nodes, at evenly spaced quantiles of a logistic density, which are
all shifted by one uniform *phase*. If the variable is active, one node is its own effect. Such odds
are exact in a state space that is extended to hold the nodes, so averages of the probabilities that
they give have no bias.
"""

import math

import numpy as np

from raybvs.data.matrices.columns import expand
from raybvs.models import newton
from raybvs.models.glm.dispersion import adopt
from raybvs.models.newton import Glm, likelihood_terms, prior_precision
from raybvs.models.prior import Prior
from raybvs.models.scoring import costs
from raybvs.models.scoring.factor import Model, copy_model, new_model, unproject
from raybvs.models.scoring.gram import Regression
from raybvs.models.scoring.scorer import Scorer, consider, delete
from raybvs.system.native import simd
from raybvs.system.native.jit import helper, inline
from raybvs.system.native.logspace import log_add
from raybvs.system.native.simd import LANES, fma, load
from raybvs.system.native.structs import Floats, Ints, Struct

INACTIVE = math.nan  # This stands for the effect of a variable that is not in the model.

# The most Newton steps towards the mode along a line. Each is a pass over the individuals, and a
# poor centre adds noise but no bias.
_MOST_STEPS = 12
# One step may change no individual's linear predictor η by more than this, since Newton's method
# overshoots where the likelihood is flat.
_LONGEST_STEP = 4.0
# The scale of the logistic density that is most like a standard normal.
_WIDTH = 0.6
# The most nodes on a line. More give less noisy odds, and each is a pass over the individuals.
_MOST_NODES = 6
# A line gets this many extra nodes for each unit by which a standard deviation of β can move an
# individual's η. The further η moves, the less Gaussian the integrand is.
_NODES_PER_UNIT = 1.5


class Line(Struct):
    """The workspace for one line at a time. Call :func:`set_base`, then :func:`line_odds`."""

    glm: Glm
    prior: Prior  # The true prior, without the corrections that the surrogate's may have.

    # The point at which lines start, which `set_base` sets.
    context: Model  # The model without the variable.
    adjusts_effects: bool = True  # If False, only the fixed coefficients move along the line.
    base: Floats  # The coefficients at β = 0.
    base_log_likelihood: float = 0.0

    # The direction of one variable's line.
    regression_coefs: Floats  # The coefficients of the variable's regression on the others.
    column: Floats  # The change in the linear predictor η for each unit of β.
    # Along the line, the log prior falls by penalty_slope × β + penalty_curvature × β² / 2.
    penalty_slope: float = 0.0
    penalty_curvature: float = 0.0

    # What `line_odds` leaves behind.
    count: int = 0  # The number of nodes.
    effects: Floats  # The value of β at each node.
    log_weights: Floats  # The log importance weight of each node.
    mean: float = 0.0  # E[β], given that the variable is included.
    square: float = 0.0  # E[β²], given that the variable is included.


def new_line(glm: Glm, prior: Prior) -> Line:
    return Line(
        glm=glm,
        prior=prior,
        context=new_model(prior.cap),
        base=np.zeros(len(glm.theta)),
        regression_coefs=np.zeros(len(glm.theta)),
        column=np.zeros(len(glm.y)),
        effects=np.zeros(_MOST_NODES),
        log_weights=np.zeros(_MOST_NODES),
    )


@helper
def fit_fixed(glm: Glm, regression: Regression, active: Ints, target: Floats, out: Floats) -> None:
    """Complete a regression under the surrogate by finding its fixed coefficients.

    ``target`` is the response's projection on the basis of the fixed columns. ``out`` already holds
    the coefficients of the ``active`` variables, and the fixed ones are written in front of those.
    """
    in_basis = glm.gradient
    for c in range(glm.fixed):
        in_basis[c] = target[c]
        for slot, j in enumerate(active):
            in_basis[c] -= regression.loadings[j, c] * out[glm.fixed + slot]
    for c in range(glm.fixed):
        out[c] = 0.0
        for other in range(glm.fixed):
            out[c] += regression.basis_to_fixed[c, other] * in_basis[other]


@helper
def _set_direction(line: Line, scorer: Scorer, j: int) -> int:
    """Set the direction of variable ``j``'s line, and return how many coefficients move on it."""
    glm, context, coefs = line.glm, line.context, line.regression_coefs
    regression = scorer.gram.regression
    size = context.size if line.adjusts_effects else 0
    if size:
        consider(scorer, context, j)
        unproject(context, context.overlap, coefs[glm.fixed :])
    fit_fixed(glm, regression, context.active[:size], regression.loadings[j], coefs)
    expand(glm.columns, j, glm.scale[j], line.column)
    line.penalty_slope, line.penalty_curvature = 0.0, glm.precision
    for index in range(glm.fixed + size):
        simd.add_scaled(line.column, -coefs[index], glm.rows[index], len(glm.y))
        line.penalty_slope -= prior_precision(glm, index) * coefs[index] * line.base[index]
        line.penalty_curvature += prior_precision(glm, index) * coefs[index] ** 2
    scorer.work += costs.line(len(glm.y), glm.fixed + size)
    return glm.fixed + size


@helper
def set_base(line: Line, scorer: Scorer, model: Model, theta: Floats, slot: int) -> None:
    """Set the point at which lines start, from the state (``model``, ``theta``).

    If ``slot`` is −1, the base is that state. Otherwise the variable in that slot is first taken
    out, by following its line back to β = 0.
    """
    glm, base, last = line.glm, line.base, line.glm.fixed + model.size - 1
    copy_model(line.context, model)
    for index in range(last + 1):
        base[index] = theta[index]
    if slot >= 0:
        delete(scorer, line.context, slot)
        base[glm.fixed + slot] = theta[last]
    adopt(glm, line.context)
    if slot >= 0:
        for index in range(_set_direction(line, scorer, model.active[slot])):
            base[index] += theta[glm.fixed + slot] * line.regression_coefs[index]
    line.base_log_likelihood = newton.evaluate(glm, base) - newton.log_kernel(glm, base)
    scorer.work += costs.line(len(glm.y), glm.dimension)


@inline
def _derivatives_at_base(line: Line) -> tuple[float, float, float]:
    """The log likelihood's slope and negative curvature at β = 0, and the column's largest size."""
    glm = line.glm
    slope = curvature = top = simd.spread(0.0)
    for at in range(0, len(glm.y), LANES):
        column = load(line.column, at)
        slope = fma(column, load(glm.residual, at), slope)
        curvature = fma(column * column, load(glm.weights, at), curvature)
        top = simd.maximum(column * column, top)
    return simd.total(slope), simd.total(curvature), math.sqrt(simd.largest(top)) + 1e-100


@inline
def _derivatives(line: Line, effect: float) -> tuple[float, float]:
    """The log likelihood's slope and negative curvature along the line, at β = ``effect``."""
    glm = line.glm
    slope = curvature = simd.spread(0.0)
    for at in range(0, len(glm.y), LANES):
        column = load(line.column, at)
        _, residual, weight = likelihood_terms(glm, fma(effect, column, load(glm.eta, at)), at)
        slope, curvature = fma(column, residual, slope), fma(column * column, weight, curvature)
    return simd.total(slope), simd.total(curvature)


@inline
def _place_nodes(line: Line, scorer: Scorer) -> tuple[float, float, int]:
    """Find the nodes' centre, scale and number, by Newton's method along the line.

    They depend on the base and never on the variable's present effect, so that an addition and the
    deletion that undoes it use the same nodes.
    """
    slope, curvature, reach = _derivatives_at_base(line)
    centre = deviation = 0.0
    for _ in range(_MOST_STEPS):
        deviation = 1.0 / math.sqrt(curvature + line.penalty_curvature)
        longest = _LONGEST_STEP / reach
        step = (slope - line.penalty_slope - line.penalty_curvature * centre) * deviation**2
        centre += min(max(step, -longest), longest)
        # The step leaves an error of about step² × reach / 2. Stop if that is within a deviation.
        if step * step * reach < 2.0 * deviation:
            break
        slope, curvature = _derivatives(line, centre)
        scorer.work += costs.node(len(line.glm.y))
    count = 1 + int(min(_NODES_PER_UNIT * deviation * reach, _MOST_NODES - 1))
    return centre, _WIDTH * deviation, count


@helper
def line_odds(line: Line, scorer: Scorer, j: int, effect: float, phase: float) -> float:
    """The log odds of adding variable ``j`` at the base.

    For an inactive variable, ``effect`` is ``INACTIVE`` and ``phase`` is a uniform number. For an
    active one, ``phase`` is replaced by the value that puts a node on its ``effect``.
    """
    glm, prior, size = line.glm, line.prior, line.context.size
    if size >= prior.cap:
        return -math.inf
    _set_direction(line, scorer, j)
    centre, width, count = _place_nodes(line, scorer)
    own, total = -1, -math.inf
    if not math.isnan(effect):
        place = count / (1.0 + math.exp((centre - effect) / width))
        own = min(int(place), count - 1)
        phase = place - own
    line.count, line.mean, line.square = count, 0.0, 0.0
    for node in range(count):
        share = min(max((node + phase) / count, 1e-12), 1.0 - 1e-12)
        t = (effect - centre) / width if node == own else math.log(share / (1.0 - share))
        beta = centre + width * t
        value = newton.shifted_likelihood(glm, line.column, beta) - line.base_log_likelihood
        value -= beta * (line.penalty_slope + 0.5 * line.penalty_curvature * beta)
        # Divide by the logistic density, from which the node was drawn.
        value += abs(t) + 2.0 * math.log1p(math.exp(-abs(t)))
        line.effects[node], line.log_weights[node] = beta, value
        total = log_add(total, value)
        weight = math.exp(value - total)
        line.mean += weight * (beta - line.mean)
        line.square += weight * (beta * beta - line.square)
    scorer.work += count * costs.node(len(glm.y))
    total += math.log(width / count * math.sqrt(glm.precision / (2.0 * math.pi)))
    return total + prior.log_size[size + 1] - prior.log_size[size] + prior.log_weight[j]
