"""The linear model. The covariates are projected out, and β and σ² are integrated out."""

import numpy as np

from raybvs.data.matrices.columns import Columns
from raybvs.data.matrices.residuals import padded_length
from raybvs.models.individuals import IndividualLikelihood
from raybvs.models.likelihood import Joint
from raybvs.models.linear.residual import Residual
from raybvs.models.scoring.evidence import Evidence, unknown_variance
from raybvs.settings import Settings
from raybvs.system.native.simd import padded
from raybvs.system.native.structs import Floats, Floats2D, Ints


class Gaussian(IndividualLikelihood):
    """Samplers see the trait in units of its residual standard deviation."""

    name = "gaussian"
    linear = True
    parameters = ("sigma2",)

    def _evidence(self, settings: Settings) -> Evidence:
        shape, scale = settings.sigma_prior or (0.0, 0.0)
        return unknown_variance(self.freedom, shape, shape * scale / self.unit**2)

    def _unit(self) -> float:
        return float(np.sqrt(self.trait.residual @ self.trait.residual / self.freedom))

    def _fixed_columns(self, centred: Floats2D) -> Floats2D:
        return np.vstack([np.full(self.n, self.n**-0.5), self.trait.basis])

    def _unexplained(self, active: Ints, effects: Floats) -> tuple[Floats, Floats]:
        """The trait less some effects, and the products of that with the covariates' basis."""
        regression = self.least_squares
        fitted = self.matrix.combine(active, effects * regression.scale[active])
        return self.trait.residual / self.unit - fitted, -effects @ regression.loadings[active]

    def projected_residual(self, active: Ints, effects: Floats) -> Floats:
        """The vector whose products with the unscaled variables are :meth:`Residual.cross`'s."""
        values, along_covariates = self._unexplained(active, effects)
        return values - along_covariates @ self.trait.basis

    def residual(self, active: Ints, effects: Floats, columns: Columns) -> Residual:
        """The residual at some effects, in a form that kernels can keep up to date."""
        values, along_covariates = self._unexplained(active, effects)
        return Residual(
            columns=columns,
            regression=self.least_squares,
            values=np.pad(values, (0, padded_length(self.n) - self.n)).astype(np.float32),
            along_covariates=along_covariates,
            scratch=np.empty(padded(self.n)),
        )

    def mean_fixed_effects(self, beta: Floats, draws: Joint) -> Floats:
        fixed = self.least_squares.basis_cross.copy()
        fixed[1:] -= beta / self.effect_scale(slice(None)) @ self.least_squares.loadings
        return self._uncentred(fixed[None], np.array([beta @ self.matrix.mean]))[0]

    def marginal_scores(self, variables: Ints, draws: Joint) -> Floats:
        return self._chi_square(super().marginal_scores(variables, draws) / self.freedom)

    def _chi_square(self, explained: Floats) -> Floats:
        """Turn the share of variance that one variable explains into a χ² statistic.

        It is the likelihood ratio with Bartlett's correction, whose p-value is the t test's.
        """
        return -(self.freedom - 1.5) * np.log1p(-np.minimum(explained, 1 - 1e-15))

    def working_residuals(self, eta: Floats, rows: Ints) -> tuple[Floats, Floats]:
        return self.trait.residual[rows] / self.unit - eta, np.ones(len(rows))
