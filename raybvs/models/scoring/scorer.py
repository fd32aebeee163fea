"""The posterior over models, and the score of an addition, a deletion or a swap.

Every score is one formula, :func:`log_odds`: the log odds of including a variable, given a
context model that lacks it. At an inverse temperature t below one the density is
posterior ** t × reference ** (1 − t), where the reference is independent Bernoulli.
"""

import math
from typing import NamedTuple

import numpy as np

from raybvs.data.matrices.source import FROM_ROTATED_COLUMNS
from raybvs.models.prior import Prior, log_hyperprior
from raybvs.models.scoring import costs
from raybvs.models.scoring.background import TERMS, mix
from raybvs.models.scoring.evidence import (
    Context,
    Evidence,
    log_evidence,
    log_evidence_ratio,
    set_level,
    strongest_fit,
    unless_overfitted,
)
from raybvs.models.scoring.factor import G, Model, Subset, append, project, remove, slot_of, without
from raybvs.models.scoring.gram import Gram, entry, norm_and_cross
from raybvs.models.scoring.working import WorkingSet
from raybvs.system.native import simd
from raybvs.system.native.jit import helper, inline, int64, kernel
from raybvs.system.native.simd import Vector
from raybvs.system.native.structs import Floats, Ints, Struct

# Under Zellner's slab, a column is linearly dependent on a model that leaves less than this share
# of its squared norm. A much smaller share could not be told from rounding error.
SINGULAR = 1e-9
NEVER = np.zeros(1, np.int64)  # A `halt` that nobody sets.


class Scorer(Struct):
    """What one thread scores models with. ``work`` adds up the costs of what it has done."""

    gram: Gram
    evidence: Evidence
    prior: Prior
    working: WorkingSet
    reference: Floats  # Each variable's log odds under the reference that tempering leads to.
    halt: Ints  # Once another thread sets this, long loops give up and their work is thrown away.
    work: float = 0.0


class ModelState(NamedTuple):
    """All that a factor is rebuilt from."""

    active: Ints
    hyper: Floats
    inverse_temperature: float = 1.0


def new_scorer(
    gram: Gram,
    prior: Prior,
    working: WorkingSet,
    reference: Floats | None = None,
    halt: Ints = NEVER,
) -> Scorer:
    return Scorer(
        gram=gram,
        evidence=gram.regression.evidence,
        prior=prior,
        working=working,
        reference=prior.log_weight if reference is None else reference,
        halt=halt,
    )


def state_of(model: Model) -> ModelState:
    """A copy of what it takes to rebuild a model."""
    active = model.active[: model.size].copy()
    return ModelState(active, model.hyper.copy(), model.inverse_temperature)


def set_state(scorer: Scorer, model: Model, state: ModelState) -> Model:
    """Give ``model`` a saved state, rebuild its factor, and return it."""
    model.active[: len(state.active)] = state.active
    model.hyper[: len(state.hyper)] = state.hyper
    model.size, model.inverse_temperature = len(state.active), state.inverse_temperature
    refactor(scorer, model)
    return model


@inline
def position_of(working: WorkingSet, j: int) -> int:
    """Where variable ``j`` is in the working set, or −1."""
    return int64(working.position[j]) if len(working.position) else -1


@inline
def context_of(scorer: Scorer, model: Model, skipped: int, fit: float) -> Context:
    """The context that is the model without the slot ``skipped``, or all of it if that is −1.

    ``fit`` is the fit of that context.
    """
    regression = scorer.gram.regression
    strongest = strongest_fit(scorer.evidence, model, regression.norm, regression.cross, skipped)
    return model.size - (skipped >= 0), fit, strongest


@inline
def log_odds(
    scorer: Scorer,
    model: Model,
    context: Context,
    left: tuple[Vector, Vector],
    norm: Vector,
    cross: Vector,
    log_weight: Vector,
    reference: Vector,
) -> Vector:
    """The log odds of adding a variable to a context.

    ``left`` is what the context leaves of the variable's squared ``norm`` (with the ridge) and of
    ``cross``, its product with y.
    """
    prior = scorer.prior
    size, fit, _ = context
    left_norm, left_cross = left
    independence = left_norm - SINGULAR * norm
    left_norm = simd.maximum(left_norm, simd.maximum(model.ridge, 1e-200))
    gain = left_cross * left_cross / left_norm
    value = log_evidence_ratio(scorer.evidence, model, context, gain, norm, cross)
    if not prior.zellner:
        value -= 0.5 * simd.log(left_norm)
    value += log_weight + (prior.log_size[size + 1] - prior.log_size[size] - model.penalty)
    if model.inverse_temperature < 1.0:
        value = model.inverse_temperature * value + (1.0 - model.inverse_temperature) * reference
    value = unless_overfitted(scorer.evidence, model, fit + gain, value)
    if size >= prior.cap:
        return simd.where_positive(left_norm, -np.inf, -np.inf)
    return simd.where_positive(independence, value, -np.inf) if prior.zellner else value


@helper
def _odds_of(
    scorer: Scorer, model: Model, j: int, skipped: int, fit: float, left: tuple[float, float]
) -> float:
    """:func:`log_odds` of variable ``j``, in the context that :func:`context_of` gives."""
    context = context_of(scorer, model, skipped, fit)
    norm, cross = scorer.gram.regression.norm[j], scorer.gram.regression.cross[j]
    weight, reference = scorer.prior.log_weight[j], scorer.reference[j]
    return log_odds(scorer, model, context, left, norm, cross, weight, reference)


@helper
def consider(scorer: Scorer, model: Model, j: int) -> None:
    """Make the inactive variable ``j`` the candidate, and find what the model leaves of it."""
    if model.candidate == j:
        return
    working, gram, background = scorer.working, scorer.gram, scorer.gram.regression.background
    active, size, column, overlap = model.active, model.size, model.scratch, model.overlap
    position = position_of(working, j)
    gram.level = model.level
    for slot in range(size):
        row = position_of(working, active[slot]) if position >= 0 else -1
        if row >= 0 and gram.kind == FROM_ROTATED_COLUMNS:
            column[slot] = mix(background, model.level, working.terms[row], TERMS * position)
        elif row >= 0:
            column[slot] = working.gram[row, position]
        else:
            column[slot] = entry(gram, j, active[slot])
            scorer.work += gram.cost
    project(model, column, overlap)
    norm, cross = norm_and_cross(gram, model.level, j)
    model.left_norm = norm + model.ridge - simd.dot(overlap, overlap, size)
    model.left_cross = cross - simd.dot(overlap, model.projection, size)
    model.candidate = j
    scorer.work += costs.consider(size)


@helper
def addition_odds(scorer: Scorer, model: Model, j: int) -> float:
    """log π(γ + j) − log π(γ)."""
    consider(scorer, model, j)
    return _odds_of(scorer, model, j, -1, model.fit, (model.left_norm, model.left_cross))


@helper
def inclusion_odds(scorer: Scorer, model: Model, slot: int) -> float:
    """log π(γ) − log π(γ − the variable in ``slot``)."""
    left_norm, left_cross = without(model, slot)
    j = model.active[slot]
    fit = model.fit - left_cross * left_cross / left_norm
    scorer.work += costs.INCLUSION_ODDS
    # The model is possible, so rounding must not make one of its own variables look dependent.
    left_norm = max(left_norm, 2.0 * SINGULAR * scorer.gram.regression.norm[j] * (not model.ridge))
    return _odds_of(scorer, model, j, slot, fit, (left_norm, left_cross))


@helper
def joint_inclusion_odds(scorer: Scorer, model: Model, first: int, second: int) -> float:
    """log π(γ) − log π(γ − the variables in two slots). It is not for a panel's LD."""
    a, b, size, prior = model.root[first], model.root[second], model.size, scorer.prior
    a_norm, a_cross = without(model, first)
    shared, j = simd.dot(a, b, size), model.active[second]
    norm, cross = scorer.gram.regression.norm[j], scorer.gram.regression.cross[j]
    b_norm = 1.0 / max(simd.dot(b, b, size) - shared * shared * a_norm, 1.0 / (norm + model.ridge))
    b_cross = (simd.dot(b, model.projection, size) - shared * a_cross) * b_norm
    context = size - 2, model.fit - a_cross * a_cross / a_norm - b_cross * b_cross / b_norm, 0.0
    weight, reference = prior.log_weight[j], scorer.reference[j]
    scorer.work += costs.INCLUSION_ODDS
    alone = log_odds(scorer, model, context, (b_norm, b_cross), norm, cross, weight, reference)
    return alone + inclusion_odds(scorer, model, first)


@helper
def replacement_odds(scorer: Scorer, model: Model, slot: int, j: int) -> float:
    """The log odds of adding the inactive ``j`` to γ less the variable in ``slot``."""
    consider(scorer, model, j)
    own_norm, own_cross = without(model, slot)
    shared = simd.dot(model.root[slot], model.overlap, model.size)
    left = (model.left_norm + shared * shared * own_norm, model.left_cross + shared * own_cross)
    fit = model.fit - own_cross * own_cross / own_norm
    return _odds_of(scorer, model, j, slot, fit, left)


@helper
def swap_ratio(scorer: Scorer, model: Model, slot: int, j: int) -> float:
    """The log posterior ratio of replacing the variable in ``slot`` by the inactive ``j``."""
    return replacement_odds(scorer, model, slot, j) - inclusion_odds(scorer, model, slot)


@helper
def flip_ratio(scorer: Scorer, model: Model, j: int) -> float:
    """The log posterior ratio of flipping variable ``j``."""
    slot = slot_of(model, j)
    if slot < 0:
        return addition_odds(scorer, model, j)
    return -inclusion_odds(scorer, model, slot)


@helper
def add(scorer: Scorer, model: Model, j: int) -> None:
    """Make variable ``j`` active. Its remaining norm is kept positive in spite of rounding."""
    consider(scorer, model, j)
    least = model.ridge if model.ridge else 0.5 * SINGULAR * scorer.gram.regression.norm[j]
    model.left_norm = max(model.left_norm, least)
    scorer.work += costs.append(model.size)
    append(model)


@helper
def delete(scorer: Scorer, model: Model, slot: int) -> None:
    scorer.work += costs.remove(model.size)
    remove(model, slot)


@helper
def replace(scorer: Scorer, model: Model, slot: int, j: int) -> None:
    delete(scorer, model, slot)
    add(scorer, model, j)


@helper
def flip(scorer: Scorer, model: Model, j: int) -> None:
    slot = slot_of(model, j)
    if slot < 0:
        add(scorer, model, j)
    else:
        delete(scorer, model, slot)


@kernel
def refactor(scorer: Scorer, model: Model) -> None:
    """Build the factor afresh, and triangular, from ``model.active`` and ``model.hyper``."""
    g, size = model.hyper[G], model.size
    if scorer.prior.zellner:
        model.ridge, model.shrink, model.penalty = 0.0, g / (1.0 + g), 0.5 * math.log1p(g)
    else:
        model.ridge, model.shrink, model.penalty = 1.0 / g, 1.0, 0.5 * math.log(g)
    set_level(scorer.evidence, model)
    model.size, model.fit, model.log_det, model.updates, model.candidate = 0, 0.0, 0.0, 0, -1
    for slot in range(size):
        add(scorer, model, model.active[slot])


@helper
def log_model_prior(prior: Prior, model: Subset) -> float:
    """log p(γ), up to a constant."""
    value = prior.log_size[model.size]
    for slot in range(model.size):
        value += prior.log_weight[model.active[slot]]
    return value


@kernel
def log_posterior(scorer: Scorer, model: Model) -> float:
    """The untempered log density of γ (with log g and the level of h), up to a constant."""
    prior = scorer.prior
    value = log_model_prior(prior, model) + log_hyperprior(prior, model.hyper[G])
    value -= model.size * model.penalty + (0.0 if prior.zellner else 0.5 * model.log_det)
    value += scorer.evidence.level_weights[model.level]
    return value + log_evidence(scorer.evidence, model, context_of(scorer, model, -1, model.fit)[2])


@helper
def log_reference(scorer: Scorer, model: Model) -> float:
    """The log density of γ under the reference, up to a constant."""
    value = 0.0
    for slot in range(model.size):
        value += scorer.reference[model.active[slot]]
    return value


@helper
def log_tempered(scorer: Scorer, model: Model) -> float:
    """The log density at the model's inverse temperature."""
    reference = log_reference(scorer, model)
    return reference + model.inverse_temperature * (log_posterior(scorer, model) - reference)
