"""What a likelihood makes of a model's fit. Each likelihood supplies one :class:`Evidence`.

The *fit* of a model is the sum of squares that its variables explain. The scorer keeps track of
that, of the Occam factor and of the prior, which are the same for every likelihood. It asks the
functions here for the rest of the log marginal likelihood, and knows nothing of how they differ.

Kernels are compiled once for all likelihoods, so the struct says which of these kinds it is:

    known variance      σ² is 1, and the evidence is half the fit.
    unknown variance    σ² is integrated out, which leaves (total − shrink·fit) ** −exponent.
    panel               The LD is not the study's own: see :mod:`raybvs.models.scoring.panel`.

``shrink`` and ``ridge`` follow from the slab's scale g: see :class:`Model`. A *background* is a
polygenic random effect, whose share h of the variance lies on a grid of *levels*.
"""

import math

import numpy as np
from numpy.random import Generator

from raybvs.models.scoring import panel
from raybvs.models.scoring.background import SHARE, level_of
from raybvs.models.scoring.factor import Model
from raybvs.system.native import simd
from raybvs.system.native.jit import inline
from raybvs.system.native.simd import Vector
from raybvs.system.native.structs import Floats, Struct

KNOWN_VARIANCE, UNKNOWN_VARIANCE, PANEL = range(3)

# A floor on the residual sum of squares, as a share of the total. Anything less is rounding.
_LEAST_RESIDUAL = 1e-14
# Summary statistics that leave less than this share of the total unexplained contradict their LD,
# so a model with such a fit is ruled out.
_LEAST_UNEXPLAINED = 1e-6

# The model to which a variable would be added: its size, its fit, and its `strongest_fit`.
Context = tuple[int, float, float]


class Evidence(Struct):
    """The constants that turn a model's fit into its log marginal likelihood."""

    kind: int = KNOWN_VARIANCE
    freedom: int  # The degrees of freedom that the covariates leave.
    exponent: float = 0.0  # Half the degrees of freedom, with those that the prior on σ² adds.
    total: float = 1.0  # y′y, and what the prior on σ² adds to it.
    may_overfit: bool = False  # Whether the data could let a model explain more than the total.
    panel_size: float = 0.0

    # The value of `total` at each level of a background. Any other likelihood has one level.
    level_totals: Floats = np.ones(1)
    # Each level's log prior, less half the log determinant of the trait's covariance at that level.
    # No variable changes it.
    level_weights: Floats = np.zeros(1)

    @property
    def typical_variance(self) -> float:
        """σ² in the empty model."""
        return self.total / (2 * self.exponent) if self.kind == UNKNOWN_VARIANCE else 1.0


def unknown_variance(freedom: int, prior_freedom: float = 0.0, squares: float = 0.0) -> Evidence:
    """The evidence with σ² integrated out, for a trait scaled so that y′y is ``freedom``.

    The prior on σ² adds ``prior_freedom`` to the degrees of freedom, and ``squares`` to y′y.
    """
    total = freedom + squares
    return Evidence(
        kind=UNKNOWN_VARIANCE,
        freedom=freedom,
        exponent=(freedom + prior_freedom) / 2,
        total=total,
        level_totals=np.full(1, total),
    )


@inline
def set_level(evidence: Evidence, model: Model) -> None:
    """Bring the model's level and total into line with its hyperparameters."""
    levels = len(evidence.level_totals)
    model.level = level_of(model.hyper[SHARE], levels) if levels > 1 else 0
    model.total = evidence.level_totals[model.level]


@inline
def _residual_ss(model: Model, fit: Vector) -> Vector:
    return simd.maximum(model.total - model.shrink * fit, _LEAST_RESIDUAL * model.total)


@inline
def strongest_fit(
    evidence: Evidence, model: Model, norms: Floats, crosses: Floats, skipped: int
) -> float:
    """The best fit of one active variable alone, but for the slot ``skipped``.

    That fit needs no LD, so a panel's evidence does not discount it. It is 0 for the other kinds.
    """
    return panel.strongest_fit(model, norms, crosses, skipped) if evidence.kind == PANEL else 0.0


@inline
def log_evidence(evidence: Evidence, model: Model, strongest: float) -> float:
    """The evidence for a whole model at its level, up to a constant."""
    if evidence.kind == PANEL:
        return panel.discounted(evidence.panel_size, model.fit, strongest)
    if evidence.kind == KNOWN_VARIANCE:
        return 0.5 * model.fit
    return -evidence.exponent * math.log(_residual_ss(model, model.fit) / evidence.total)


@inline
def log_evidence_ratio(
    evidence: Evidence, model: Model, context: Context, gain: Vector, norm: Vector, cross: Vector
) -> Vector:
    """By how much :func:`log_evidence` rises when a variable adds ``gain`` to the context's fit."""
    _, fit, strongest = context
    if evidence.kind == PANEL:
        new_strongest = simd.maximum(panel.fit_alone(model, norm, cross), strongest)
        after = panel.discounted(evidence.panel_size, fit + gain, new_strongest)
        return after - panel.discounted(evidence.panel_size, fit, strongest)
    if evidence.kind == KNOWN_VARIANCE:
        return 0.5 * gain
    ratio = _residual_ss(model, fit + gain) * (1.0 / _residual_ss(model, fit))
    return -evidence.exponent * simd.log(ratio)


@inline
def unless_overfitted(evidence: Evidence, model: Model, fit: Vector, log_odds: Vector) -> Vector:
    """The log odds of a model with this fit, or −∞ if no data could have given such a fit."""
    if not evidence.may_overfit:
        return log_odds
    room = (1.0 - _LEAST_UNEXPLAINED) * model.total - model.shrink * fit
    return simd.where_positive(room, log_odds, -np.inf)


@inline
def effect_moments(
    evidence: Evidence, model: Model, fit: float, left_norm: Vector, left_cross: Vector
) -> tuple[Vector, Vector]:
    """E[β] and E[β²] of a variable once it is added to a context that has the given ``fit``.

    ``left_norm`` and ``left_cross`` are what is left of x′x and x′y once the context is fitted.
    """
    inverse = model.shrink / simd.maximum(left_norm, simd.maximum(model.ridge, 1e-100))
    mean = left_cross * inverse
    if evidence.kind != UNKNOWN_VARIANCE:
        return mean, mean * mean + inverse
    residual = _residual_ss(model, fit + left_cross * mean * (1.0 / model.shrink))
    # E[σ²] is the residual over this. The floor is for so few individuals that it has no mean.
    freedom = max(2.0 * evidence.exponent - 2.0, 1.0)
    return mean, mean * mean + inverse * residual * (1.0 / freedom)


@inline
def draw_variance(evidence: Evidence, model: Model, rng: Generator) -> float:
    """σ² from its distribution given the model."""
    if evidence.kind != UNKNOWN_VARIANCE:
        return 1.0
    return 0.5 * _residual_ss(model, model.fit) / rng.standard_gamma(evidence.exponent)
