"""A proposal q(θ | γ) for a generalised linear model's coefficients: a Student t at their mode."""

import math

import numpy as np
from numpy.random import Generator

from raybvs.likelihoods.newton import (
    LOG,
    Glm,
    draw_deviation,
    evaluate,
    load_model,
    log_root_determinant,
    maximise,
)
from raybvs.native.jit import helper, inline
from raybvs.native.structs import Floats, Struct
from raybvs.scoring import costs
from raybvs.scoring.factor import Model, unproject
from raybvs.scoring.scorer import Scorer

_NEWTON_TOLERANCE = 0.5


class StudentProposal(Struct):
    """It is centred on ``glm.theta`` and scaled by ``glm.factor``."""

    glm: Glm
    null: Floats  # The fixed coefficients of the empty model, and zeros.
    basis_effects: Floats  # Scratch, for the fixed coefficients in the surrogate's basis.


def new_student_proposal(glm: Glm, null_coefficients: Floats) -> StudentProposal:
    null = np.zeros(len(glm.theta))
    null[: glm.fixed] = null_coefficients
    return StudentProposal(glm=glm, null=null, basis_effects=np.zeros(glm.fixed))


@inline
def _start_at_surrogate_mode(proposal: StudentProposal, scorer: Scorer, model: Model) -> None:
    glm, regression, in_basis = proposal.glm, scorer.gram.regression, proposal.basis_effects
    beta = glm.theta[glm.fixed :]
    unproject(model, model.projection, beta)
    for c in range(glm.fixed):
        in_basis[c] = regression.basis_cross[c]
        for slot in range(model.size):
            in_basis[c] -= regression.loadings[model.active[slot], c] * beta[slot]
    for c in range(glm.fixed):
        glm.theta[c] = 0.0
        for other in range(glm.fixed):
            glm.theta[c] += regression.basis_to_fixed[c, other] * in_basis[other]


@helper
def fit_proposal(proposal: StudentProposal, scorer: Scorer, model: Model) -> None:
    """The centre and the scale depend on the model alone, never on the path to it."""
    glm = proposal.glm
    load_model(glm, model.active, model.size)
    _start_at_surrogate_mode(proposal, scorer, model)
    # From far above, Newton's method lowers a predictor on the log scale by only 1 a step.
    if glm.link == LOG and not evaluate(glm, glm.theta) > evaluate(glm, proposal.null):
        for index in range(glm.dimension):
            glm.theta[index] = proposal.null[index]
    steps = maximise(glm, _NEWTON_TOLERANCE)
    scorer.work += (0.5 + steps) * costs.newton_step(len(glm.y), glm.dimension)


@inline
def _freedom(glm: Glm) -> float:
    """It grows with the dimension, or most draws would be too near the centre or too far."""
    return 8.0 + 4.0 * glm.dimension


@helper
def draw_coefficients(proposal: StudentProposal, out: Floats, rng: Generator) -> None:
    glm, freedom = proposal.glm, _freedom(proposal.glm)
    draw_deviation(glm, math.sqrt(0.5 * freedom / rng.standard_gamma(0.5 * freedom)), out, rng)
    for index in range(glm.dimension):
        out[index] += glm.theta[index]


@helper
def squared_distance(proposal: StudentProposal, theta: Floats) -> float:
    """From the centre, in Mahalanobis's metric."""
    glm, distance = proposal.glm, 0.0
    for b in range(glm.dimension):
        whitened = 0.0
        for a in range(b, glm.dimension):
            whitened += glm.factor[a, b] * (theta[a] - glm.theta[a])
        distance += whitened * whitened
    return distance


@helper
def log_proposal(proposal: StudentProposal, theta: Floats) -> float:
    glm, distance = proposal.glm, squared_distance(proposal, theta)
    dimension, freedom = glm.dimension, _freedom(glm)
    half = 0.5 * (freedom + dimension)
    constant = math.lgamma(half) - math.lgamma(0.5 * freedom) + log_root_determinant(glm)
    constant -= 0.5 * dimension * math.log(freedom * math.pi)
    return constant - half * math.log1p(distance / freedom)
