"""The exact odds of including a variable in a generalised linear model, given the other effects.

As the variable's effect β grows from 0, the other coefficients give way in proportion, so that they
stay near their mode: θ = base − β × shadow. The *shadow* is the variable's regression on them under
the surrogate, and so a fixed function of the model. The odds are an integral along that *line*.

The integral is a sum over a few nodes, at evenly spaced quantiles of a logistic density and with a
uniform phase. If the variable is active, one node is its own effect. Such odds are exact in a
space that holds the nodes too, so averages of the probabilities that they give have no bias.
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

INACTIVE = math.nan  # As an effect.

_MOST_STEPS, _LONGEST_STEP = 12, 4.0  # Of Newton's method. The length is in anybody's η.
_WIDTH = 0.6  # The logistic scale that is most like a standard normal.
_MOST_NODES, _NODES_PER_UNIT = 6, 1.5  # The unit is of η, as one deviation of β moves it at most.


class Line(Struct):
    glm: Glm
    prior: Prior  # The true one, which the surrogate's need not be.
    context: Model  # It lacks the variable.
    whole: bool = True  # Whether its effects give way too, or the fixed coefficients alone.
    base: Floats
    height: float = 0.0  # The log likelihood there.

    shadow: Floats
    column: Floats  # How η changes with β.
    pull: float = 0.0  # The log prior changes by −pull β − stiffness β² / 2.
    stiffness: float = 0.0
    count: int = 0  # Of the nodes, whose effects and log weights follow.
    effects: Floats
    log_weights: Floats
    mean: float = 0.0  # E[β] and E[β²], if the variable is included.
    square: float = 0.0


def new_line(glm: Glm, prior: Prior) -> Line:
    return Line(
        glm=glm,
        prior=prior,
        context=new_model(prior.cap),
        base=np.zeros(len(glm.theta)),
        shadow=np.zeros(len(glm.theta)),
        column=np.zeros(len(glm.y)),
        effects=np.zeros(_MOST_NODES),
        log_weights=np.zeros(_MOST_NODES),
    )


@helper
def fit_fixed(glm: Glm, regression: Regression, active: Ints, target: Floats, out: Floats) -> None:
    """Complete a regression under the surrogate with its fixed coefficients.

    ``out`` has those of the ``active`` variables, and ``target`` the response in the fixed basis.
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
def _aim(line: Line, scorer: Scorer, j: int) -> int:
    """Returns how many coefficients give way."""
    glm, context, shadow, regression = line.glm, line.context, line.shadow, scorer.gram.regression
    size = context.size * line.whole
    if size:
        consider(scorer, context, j)
        unproject(context, context.overlap, shadow[glm.fixed :])
    fit_fixed(glm, regression, context.active[:size], regression.loadings[j], shadow)
    expand(glm.columns, j, glm.scale[j], line.column)
    line.pull, line.stiffness = 0.0, glm.precision
    for index in range(glm.fixed + size):
        simd.add_scaled(line.column, -shadow[index], glm.rows[index], len(glm.y))
        line.pull -= prior_precision(glm, index) * shadow[index] * line.base[index]
        line.stiffness += prior_precision(glm, index) * shadow[index] ** 2
    scorer.work += costs.line(len(glm.y), glm.fixed + size)
    return glm.fixed + size


@helper
def set_base(line: Line, scorer: Scorer, model: Model, theta: Floats, slot: int) -> None:
    """At a state, or with the variable in ``slot`` taken out along its line if that is not −1."""
    glm, base, last = line.glm, line.base, line.glm.fixed + model.size - 1
    copy_model(line.context, model)
    for index in range(last + 1):
        base[index] = theta[index]
    if slot >= 0:
        delete(scorer, line.context, slot)
        base[glm.fixed + slot] = theta[last]
    adopt(glm, line.context)
    if slot >= 0:
        for index in range(_aim(line, scorer, model.active[slot])):
            base[index] += theta[glm.fixed + slot] * line.shadow[index]
    line.height = newton.evaluate(glm, base) - newton.log_kernel(glm, base)
    scorer.work += costs.line(len(glm.y), glm.dimension)


@inline
def _derivatives_at_base(line: Line) -> tuple[float, float, float]:
    """And the largest entry of the column, by size."""
    glm = line.glm
    slope = curvature = top = simd.spread(0.0)
    for at in range(0, len(glm.y), LANES):
        column = load(line.column, at)
        slope, square = fma(column, load(glm.residual, at), slope), column * column
        curvature, top = fma(square, load(glm.weights, at), curvature), simd.maximum(square, top)
    return simd.total(slope), simd.total(curvature), math.sqrt(simd.largest(top)) + 1e-100


@inline
def _derivatives(line: Line, effect: float) -> tuple[float, float]:
    glm = line.glm
    slope = curvature = simd.spread(0.0)
    for at in range(0, len(glm.y), LANES):
        column = load(line.column, at)
        _, residual, weight = likelihood_terms(glm, fma(effect, column, load(glm.eta, at)), at)
        slope, curvature = fma(column, residual, slope), fma(column * column, weight, curvature)
    return simd.total(slope), simd.total(curvature)


@inline
def _place_nodes(line: Line, scorer: Scorer) -> tuple[float, float, int]:
    """Their centre, scale and number, which depend on the base and never on the present effect."""
    slope, curvature, reach = _derivatives_at_base(line)
    centre = deviation = 0.0
    for _ in range(_MOST_STEPS):
        deviation, longest = 1.0 / math.sqrt(curvature + line.stiffness), _LONGEST_STEP / reach
        step = (slope - line.pull - line.stiffness * centre) * deviation**2
        centre += min(max(step, -longest), longest)
        if step * step * reach < 2.0 * deviation:  # About twice the error that the step leaves.
            break
        slope, curvature = _derivatives(line, centre)
        scorer.work += costs.node(len(line.glm.y))
    count = 1 + int(min(_NODES_PER_UNIT * deviation * reach, _MOST_NODES - 1))
    return centre, _WIDTH * deviation, count


@helper
def line_odds(line: Line, scorer: Scorer, j: int, effect: float, phase: float) -> float:
    """The log odds of adding ``j`` at the base. If it has an ``effect``, that sets the phase."""
    glm, prior, size = line.glm, line.prior, line.context.size
    if size >= prior.cap:
        return -math.inf
    _aim(line, scorer, j)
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
        value = newton.shifted_likelihood(glm, line.column, beta) - line.height
        value -= beta * (line.pull + 0.5 * line.stiffness * beta)
        value += abs(t) + 2.0 * math.log1p(math.exp(-abs(t)))  # Less the logistic's log density.
        line.effects[node], line.log_weights[node], total = beta, value, log_add(total, value)
        weight = math.exp(value - total)
        line.mean += weight * (beta - line.mean)
        line.square += weight * (beta * beta - line.square)
    scorer.work += count * costs.node(len(glm.y))
    total += math.log(width / count * math.sqrt(glm.precision / (2.0 * math.pi)))
    return total + prior.log_size[size + 1] - prior.log_size[size] + prior.log_weight[j]
