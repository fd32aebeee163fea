"""What the current effects leave of a trait, for a sampler that holds every effect.

The regional sampler sees the data only through the three methods here, and through the Gram matrix
of ``regression``. So a likelihood that supplies a residual can be sampled by region.
"""

from raybvs.data.matrices.columns import Columns
from raybvs.data.matrices.residuals import add_column, product
from raybvs.models.scoring.gram import Regression
from raybvs.system.native import simd
from raybvs.system.native.jit import helper, inline
from raybvs.system.native.structs import Floats, Singles, Struct


class Residual(Struct):
    """The trait less the current effects, in single precision."""

    columns: Columns  # They must hold every variable that the methods are called with.
    regression: Regression
    # Projecting the covariates out of `values` after each change would cost a pass for each. So
    # they stay in, and the products of `values` with their basis are kept up to date instead.
    values: Singles
    along_covariates: Floats  # The products of `values` with the covariates' basis.
    scratch: Floats

    @helper
    def cross(self, j: int) -> float:
        """The inner product with variable ``j``, after the covariates are projected out."""
        regression = self.regression
        value = product(self.columns, j, self.values, self.scratch) * regression.scale[j]
        for c in range(len(self.along_covariates)):
            value -= regression.loadings[j, c] * self.along_covariates[c]
        return value

    @helper
    def add_effect(self, j: int, change: float) -> None:
        """Allow for a change in the effect of variable ``j``."""
        regression = self.regression
        add_column(self.columns, j, -change * regression.scale[j], self.values, self.scratch)
        for c in range(len(self.along_covariates)):
            self.along_covariates[c] -= change * regression.loadings[j, c]

    @inline
    def sum_of_squares(self) -> float:
        """The residual sum of squares, after the covariates are projected out."""
        squares = simd.dot(self.values, self.values, self.columns.n)
        for along in self.along_covariates:
            squares -= along * along
        # Rounding may leave nothing of a perfect fit, so the result is kept positive.
        return max(squares, 1e-14 * self.regression.evidence.freedom)
