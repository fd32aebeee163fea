"""Likelihoods of summary statistics: exact with the study's own LD, discounted with a panel's."""

from dataclasses import dataclass, replace

import numpy as np

from raybvs.likelihoods.likelihood import Joint, Likelihood
from raybvs.native.arrays import pad
from raybvs.native.structs import Floats, Floats2D, Ints, Ints2D
from raybvs.scoring.evidence import PANEL, Evidence, unknown_variance
from raybvs.scoring.gram import Regression
from raybvs.sources.matrix import Matrix
from raybvs.sources.table import CorrelationTable

_SHRINKAGE = 20.0  # Over the panel's size.
_LEAST_VARIANCE, _LEAD_SHARE = 40.0, 0.25  # The default w's least, and its share of max z².


def shrinkage(panel_size: float) -> float:
    """δ, by which a panel's correlations are drawn towards zero."""
    return min(_SHRINKAGE / panel_size, 0.99)


def default_variance(z: Floats) -> float:
    """w, the prior variance of an effect on the z scale. A smaller one splits a strong effect."""
    return max(_LEAST_VARIANCE, _LEAD_SHARE * float(np.square(z).max()))


@dataclass(frozen=True)
class SummaryDesign:
    """z-scores and their LD. Each z is for the allele that the source counts."""

    source: Matrix | CorrelationTable
    loadings: Floats2D  # X′Q, for an orthonormal basis Q of the covariates.
    z: Floats
    sizes: Floats  # Each variant's own n.
    units: Floats  # The trait's SD over the variant's, negative if its effect allele is the other.
    prior_weights: Floats
    kept: Ints  # Each variant's row of the summary.
    n: int
    panel_size: float  # 0 if the LD is the study's own.

    @property
    def projected_squares(self) -> Floats:
        return self.source.sum_of_squares - np.square(self.loadings).sum(axis=1)

    def correlations(self, chosen: Ints) -> Floats2D:
        """After the covariates are projected out."""
        values, loadings = self.source.inner_products(chosen), self.loadings[chosen]
        if loadings.shape[1]:
            values -= loadings @ loadings.T
        inverse = values.diagonal() ** -0.5
        values *= inverse
        values *= inverse[:, None]
        return values

    def take(self, chosen: Ints) -> "SummaryDesign":
        by_variant = ("loadings", "z", "sizes", "units", "prior_weights", "kept")
        arrays = {name: getattr(self, name)[chosen] for name in by_variant}
        return replace(self, source=self.source.take(chosen), **arrays)


class _OfSummary(Likelihood):
    name, linear, parameters = "gaussian", True, ("sigma2",)

    def __init__(
        self, design: SummaryDesign, evidence: Evidence, scale: Floats, norm: Floats, cross: Floats
    ) -> None:
        self.source, self.n, self._z = design.source, design.n, design.z
        self._units = design.units
        self.least_squares = Regression(
            version=0,
            evidence=evidence,
            scale=scale,
            loadings=design.loadings * scale[:, None],
            norm=pad(norm),
            cross=pad(cross),
            basis_cross=np.zeros(1),
            basis_to_fixed=np.eye(1),
            weights=np.zeros(0),
            shrunk=bool(design.panel_size),
        )

    def effect_scale(self, variables: Ints | slice) -> Floats:
        return self._units[variables]

    def user_fixed_effects(self, fixed: Floats2D, variables: Ints2D, beta: Floats2D) -> Floats2D:
        return np.zeros_like(fixed)

    def marginal_scores(self, variables: Ints, draws: Joint) -> Floats:
        return np.square(self._z[variables])


class InSample(_OfSummary):
    """X′X, X′y and y′y follow from the t statistics, so this is the individual-level posterior."""

    def __init__(self, design: SummaryDesign) -> None:
        fixed = 1 + design.loadings.shape[1]
        freedom, scale = design.n - fixed, np.sqrt((design.n - 1) / design.source.sum_of_squares)
        norm, own = design.projected_squares * scale**2, np.minimum(design.sizes, design.n) - fixed
        # A variant with missing calls has them imputed, which weakens its r as it does here.
        r = design.z / np.sqrt(design.z**2 + own - 1) * np.sqrt(own / freedom)
        evidence = unknown_variance(freedom).changed(may_overfit=True)
        super().__init__(design, evidence, scale, norm, r * np.sqrt(norm * freedom))
        self._units = design.units * np.sqrt(norm / own)


class PanelScore(_OfSummary):
    """X′X = nR̃ and X′y = z√n with σ² = 1, so w = ng. See :mod:`raybvs.scoring.panel`."""

    moves_pairs = False

    def __init__(self, design: SummaryDesign) -> None:
        kept = design.n * (1 - shrinkage(design.panel_size))
        scale, norm = (
            np.sqrt(kept / design.projected_squares),
            np.full(len(design.z), design.n * 1.0),
        )
        evidence = Evidence(kind=PANEL, freedom=design.n - 1, panel_size=design.panel_size)
        super().__init__(design, evidence, scale, norm, design.z * design.n**0.5)

    def default_g(self, slab: str) -> float:
        return default_variance(self._z) / self.n
