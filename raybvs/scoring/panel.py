"""The evidence for a model when z-scores are set against the LD of a panel of B other people.

A panel's error in r, times a large z, looks like a new signal. So of a model's fit Q only the
*lead*, Q₁, counts in full: the fit of its strongest variant alone, which needs no LD. The rest is
discounted by the noise that a Wishart error of B degrees of freedom would put on it.
"""

from raybvs.native import simd
from raybvs.native.jit import helper, inline
from raybvs.native.simd import Vector
from raybvs.scoring.factor import Model
from raybvs.scoring.gram import Regression


@inline
def evidence(size: float, fit: Vector, lead: Vector) -> Vector:
    """What takes the place of Q / 2 in the log score."""
    return 0.5 * (lead + size * simd.log(1.0 + simd.maximum(fit - lead, 0.0) / (size + lead)))


@inline
def fit_alone(model: Model, norm: Vector, cross: Vector) -> Vector:
    return cross * cross / (norm + model.ridge)


@helper
def lead_without(regression: Regression, model: Model, skipped: int) -> float:
    """Q₁ of the model less one slot, or of all of it if that is −1."""
    lead = 0.0
    for slot in range(model.size):
        j = model.active[slot]
        if slot != skipped:
            lead = max(lead, fit_alone(model, regression.norm[j], regression.cross[j]))
    return lead
