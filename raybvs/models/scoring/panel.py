"""The evidence for a model when z-scores are set against the LD of a panel of B other people.

A panel's error in r, times a large z, looks like a new signal. So of a model's fit Q only Q₁
counts in full: the fit of its strongest variant alone, which needs no LD. The rest is discounted
by the noise that a Wishart error of B degrees of freedom would put on it.
"""

from raybvs.models.scoring.factor import Model
from raybvs.system.native import simd
from raybvs.system.native.jit import helper, inline
from raybvs.system.native.simd import Vector
from raybvs.system.native.structs import Floats


@inline
def discounted(size: float, fit: Vector, strongest: Vector) -> Vector:
    """What takes the place of Q / 2 in the log score, for a panel of ``size`` people."""
    rest = simd.maximum(fit - strongest, 0.0)
    return 0.5 * (strongest + size * simd.log(1.0 + rest / (size + strongest)))


@inline
def fit_alone(model: Model, norm: Vector, cross: Vector) -> Vector:
    """The fit of a model that holds only one variable."""
    return cross * cross / (norm + model.ridge)


@helper
def strongest_fit(model: Model, norms: Floats, crosses: Floats, skipped: int) -> float:
    """Q₁ of the model less one slot, or of all of it if ``skipped`` is −1."""
    strongest = 0.0
    for slot in range(model.size):
        j = model.active[slot]
        if slot != skipped:
            strongest = max(strongest, fit_alone(model, norms[j], crosses[j]))
    return strongest
