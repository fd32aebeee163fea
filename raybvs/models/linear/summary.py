"""Likelihoods of summary statistics: exact with the study's own LD, discounted with a panel's."""

import numpy as np

from raybvs.data.sumstats.design import SummaryDesign, shrinkage
from raybvs.models.likelihood import Joint, Likelihood
from raybvs.models.scoring.evidence import PANEL, Evidence, unknown_variance
from raybvs.models.scoring.gram import Regression
from raybvs.system.native.arrays import pad
from raybvs.system.native.structs import Floats, Floats2D, Ints, Ints2D

# The least default for w, the prior variance of an effect on the z scale. It applies where no
# variant is strong, and allows for a z of about 6.
_LEAST_VARIANCE = 40.0
# The default w is at least this share of the lead variant's z², which puts that variant within two
# prior standard deviations. A much smaller w would split its effect between two variants.
_LEAD_SHARE = 0.25


def default_variance(z: Floats) -> float:
    """The default for w, the prior variance of an effect on the z scale."""
    return max(_LEAST_VARIANCE, _LEAD_SHARE * float(np.square(z).max()))


class _SummaryLikelihood(Likelihood):
    """What the likelihoods of z-scores share. They report no intercept or covariates."""

    name = "gaussian"
    linear = True
    parameters = ("sigma2",)

    def __init__(
        self, design: SummaryDesign, evidence: Evidence, scale: Floats, norm: Floats, cross: Floats
    ) -> None:
        self.source, self.n, self._z = design.source, design.n, design.z
        self._units = design.units
        self.least_squares = Regression(
            evidence=evidence,
            scale=scale,
            loadings=design.loadings * scale[:, None],
            norm=pad(norm),
            cross=pad(cross),
            basis_cross=np.zeros(1),
            basis_to_fixed=np.eye(1),
            shrunk=bool(design.panel_size),
        )

    def effect_scale(self, variables: Ints | slice) -> Floats:
        return self._units[variables]

    def user_fixed_effects(self, fixed: Floats2D, variables: Ints2D, beta: Floats2D) -> Floats2D:
        return np.zeros_like(fixed)

    def marginal_scores(self, variables: Ints, draws: Joint) -> Floats:
        return np.square(self._z[variables])


class InSample(_SummaryLikelihood):
    """The likelihood of summary statistics with the study's own LD.

    X′X, X′y and y′y follow from the t statistics, so this gives the individual-level posterior.
    """

    def __init__(self, design: SummaryDesign) -> None:
        fixed = 1 + design.loadings.shape[1]
        freedom = design.n - fixed
        scale = np.sqrt((design.n - 1) / design.source.sum_of_squares)
        norm = design.projected_squares * scale**2
        own_freedom = np.minimum(design.sizes, design.n) - fixed
        # A variant with missing calls has them imputed, which weakens its r as it does here.
        r = design.z / np.sqrt(design.z**2 + own_freedom - 1) * np.sqrt(own_freedom / freedom)
        evidence = unknown_variance(freedom).changed(may_overfit=True)
        super().__init__(design, evidence, scale, norm, r * np.sqrt(norm * freedom))
        self._units = design.units * np.sqrt(norm / own_freedom)


class PanelScore(_SummaryLikelihood):
    """The likelihood of z-scores with the LD of a reference panel.

    With R̃ the panel's shrunk correlations, X′X = nR̃, X′y = z√n and σ² = 1, so that w = ng.
    :mod:`raybvs.models.scoring.panel` discounts the fit for the errors in R̃.
    """

    moves_pairs = False

    def __init__(self, design: SummaryDesign) -> None:
        kept = design.n * (1 - shrinkage(design.panel_size))
        z = design.z if design.completed_z is None else design.completed_z
        information = np.ones(len(z)) if design.information is None else design.information
        scale = np.sqrt(kept * information / design.projected_squares)
        norm = design.n * information
        evidence = Evidence(kind=PANEL, freedom=design.n - 1, panel_size=design.panel_size)
        super().__init__(design, evidence, scale, norm, z * design.n**0.5)

    def default_g(self, slab: str) -> float:
        return default_variance(self._z) / self.n
