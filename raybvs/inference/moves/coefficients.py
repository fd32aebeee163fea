"""A proposal q(θ | γ) for a generalised linear model's coefficients: a Student t at their mode.

If the few carriers of a variant are nearly all cases, the likelihood levels off as its effect
grows, and the posterior has the prior's tail. So q is a mixture, with a component for each such
variable, in which that effect's variance is larger by the prior's.
"""

import math

import numpy as np
from numpy.random import Generator

from raybvs.inference.lines.odds import fit_fixed
from raybvs.inference.moves.pick import by_log_weight
from raybvs.models.glm.dispersion import adopt
from raybvs.models.newton import LOG, Glm, draw_deviation, evaluate, log_root_determinant, maximise
from raybvs.models.scoring import costs
from raybvs.models.scoring.factor import Model, unproject
from raybvs.models.scoring.scorer import Scorer
from raybvs.system.native.jit import helper, inline
from raybvs.system.native.logspace import log_add
from raybvs.system.native.structs import Floats, Struct

# Newton's method stops once a step promises less than this gain in log density. The centre of a
# proposal can be rough, and every further step costs a pass over the individuals.
_NEWTON_TOLERANCE = 0.5
# A variable gets a wide component if one standard deviation of its effect moves some individual's
# linear predictor η by more than this. Over shorter distances the likelihood is nearly Gaussian.
_SKEWED_FROM = 1.0
# The largest weight of a wide component, where the plain one has 1. The limit keeps one very rare
# variant from taking nearly all of the draws.
_LARGEST_WEIGHT = 1.5


class StudentProposal(Struct):
    """The proposal for one model, centred on ``glm.theta`` and scaled by ``glm.factor``.

    It is a mixture of a *plain* Student t and, for each active variable, a *wide* one.
    """

    glm: Glm
    null: Floats  # The fixed coefficients of the empty model, followed by zeros.
    log_weights: Floats  # The log weight of each slot's wide component, then of the plain one.
    curvatures: Floats  # The negative Hessian's diagonal, by slot.
    whitened: Floats  # The whitened offset from the centre that `squared_distance` last found.
    shifts: Floats  # How far each variable's effect tends to be from the surrogate's.


def new_student_proposal(glm: Glm, null_coefficients: Floats, shifts: Floats) -> StudentProposal:
    null = np.zeros(len(glm.theta))
    null[: glm.fixed] = null_coefficients
    return StudentProposal(
        glm=glm,
        null=null,
        log_weights=np.zeros_like(null),
        curvatures=np.zeros_like(null),
        whitened=np.zeros_like(null),
        shifts=shifts,
    )


@inline
def _start_at_surrogate_mode(proposal: StudentProposal, scorer: Scorer, model: Model) -> None:
    """Set ``glm.theta`` to the surrogate's mode, with the shifts that warm-up has learnt."""
    glm, regression, active = proposal.glm, scorer.gram.regression, model.active[: model.size]
    unproject(model, model.projection, glm.theta[glm.fixed :])
    for slot, j in enumerate(active):
        glm.theta[glm.fixed + slot] += proposal.shifts[j]
    fit_fixed(glm, regression, active, regression.basis_cross, glm.theta)


@helper
def fit_proposal(proposal: StudentProposal, scorer: Scorer, model: Model) -> None:
    """Fit the proposal to a model by Newton's method.

    The centre and the scale depend on the model alone, never on the path to it, so that the reverse
    move has the density that the acceptance ratio assumes.
    """
    glm = proposal.glm
    adopt(glm, model)
    _start_at_surrogate_mode(proposal, scorer, model)
    # From far above, Newton's method lowers a predictor on the log scale by only 1 a step.
    if glm.link == LOG and not evaluate(glm, glm.theta) > evaluate(glm, proposal.null):
        for index in range(glm.dimension):
            glm.theta[index] = proposal.null[index]
    steps = maximise(glm, _NEWTON_TOLERANCE)
    scorer.work += (0.5 + steps) * costs.newton_step(len(glm.y), glm.dimension)
    _weigh_components(proposal, model.size)


@inline
def _weigh_components(proposal: StudentProposal, size: int) -> None:
    """Weigh each variable's wide component by how skewed its effect's posterior may be."""
    glm, weights, total = proposal.glm, proposal.log_weights, 1.0
    for slot in range(size):
        curvature = 0.0
        for b in range(glm.fixed + slot + 1):
            curvature += glm.factor[glm.fixed + slot, b] ** 2
        excess = max(glm.reach[slot] / math.sqrt(curvature) - _SKEWED_FROM, 0.0)
        proposal.curvatures[slot] = curvature
        weights[slot] = min(excess**2, _LARGEST_WEIGHT)
        total += weights[slot]
    weights[size] = 1.0
    for slot in range(size + 1):
        weights[slot] = math.log(weights[slot] / total)


@inline
def _degrees_of_freedom(glm: Glm) -> float:
    """The Student t's degrees of freedom.

    They grow with the dimension, or most draws would be too near the centre or too far from it.
    """
    return 8.0 + 4.0 * glm.dimension


@helper
def draw_coefficients(proposal: StudentProposal, out: Floats, rng: Generator) -> None:
    """Draw θ from the fitted proposal into ``out``."""
    glm, freedom = proposal.glm, _degrees_of_freedom(proposal.glm)
    size = glm.dimension - glm.fixed
    spread = math.sqrt(0.5 * freedom / rng.standard_gamma(0.5 * freedom))
    draw_deviation(glm, spread, out, rng)
    slot = by_log_weight(proposal.log_weights, size + 1, 0.0, rng)
    if slot < size:
        out[glm.fixed + slot] += spread * rng.standard_normal() / math.sqrt(glm.precision)
    for index in range(glm.dimension):
        out[index] += glm.theta[index]


@helper
def squared_distance(proposal: StudentProposal, theta: Floats) -> float:
    """The squared Mahalanobis distance of θ from the centre, under the plain component.

    The whitened offset is left in ``proposal.whitened``.
    """
    glm, distance = proposal.glm, 0.0
    for b in range(glm.dimension):
        whitened = 0.0
        for a in range(b, glm.dimension):
            whitened += glm.factor[a, b] * (theta[a] - glm.theta[a])
        proposal.whitened[b] = whitened
        distance += whitened * whitened
    return distance


@helper
def log_proposal(proposal: StudentProposal, theta: Floats) -> float:
    """The log density of the fitted mixture, log q(θ | γ)."""
    glm, distance = proposal.glm, squared_distance(proposal, theta)
    dimension, freedom = glm.dimension, _degrees_of_freedom(glm)
    half = 0.5 * (freedom + dimension)
    constant = math.lgamma(half) - math.lgamma(0.5 * freedom) + log_root_determinant(glm)
    constant -= 0.5 * dimension * math.log(freedom * math.pi)
    total = proposal.log_weights[dimension - glm.fixed] - half * math.log1p(distance / freedom)
    for slot in range(dimension - glm.fixed):
        if proposal.log_weights[slot] > -math.inf:
            # One variance is larger, so the density follows from the Sherman-Morrison formula.
            pull, curvature = 0.0, proposal.curvatures[slot]
            for b in range(glm.fixed + slot + 1):
                pull += glm.factor[glm.fixed + slot, b] * proposal.whitened[b]
            left = max(distance - pull * pull / (curvature + glm.precision), 0.0)
            value = -0.5 * math.log1p(curvature / glm.precision) - half * math.log1p(left / freedom)
            total = log_add(total, proposal.log_weights[slot] + value)
    return constant + total
