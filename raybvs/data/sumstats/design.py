"""Summary statistics lined up with their LD: all that their likelihoods are built from."""

from dataclasses import dataclass, replace

import numpy as np

from raybvs.data.matrices.matrix import Matrix
from raybvs.data.matrices.table import CorrelationTable
from raybvs.system.native.structs import Floats, Floats2D, Ints

# A panel of B people has its correlations shrunk by δ = this / B. More shrinkage guards better
# against the panel's sampling error, but blurs the LD that it measured correctly.
_SHRINKAGE = 20.0


def shrinkage(panel_size: float) -> float:
    """The share δ by which a panel's correlations are drawn towards zero."""
    return min(_SHRINKAGE / panel_size, 0.99)


@dataclass(frozen=True)
class SummaryDesign:
    """The z-scores and their LD. Each z is for the allele that the source counts."""

    source: Matrix | CorrelationTable
    loadings: Floats2D  # X′Q, for an orthonormal basis Q of the covariates.
    z: Floats
    sizes: Floats  # Each variant's own sample size.
    # The trait's SD divided by the variant's, which converts a standardised effect for the report.
    # It is negative if the statistics' effect allele is not the one that the source counts.
    units: Floats
    prior_weights: Floats
    kept: Ints  # Each variant's row of the summary.
    n: int
    panel_size: float  # The number of people in the panel, or 0 if the LD is the study's own.
    # If some variants were only partly measured, these are the estimates of the whole study's
    # z-scores and their variances under no effect. The source then has their correlations.
    completed_z: Floats | None = None
    information: Floats | None = None

    @property
    def projected_squares(self) -> Floats:
        """Each variant's sum of squares after the covariates are projected out."""
        return self.source.sum_of_squares - np.square(self.loadings).sum(axis=1)

    def correlations(self, chosen: Ints) -> Floats2D:
        """The chosen variants' correlations after the covariates are projected out."""
        values = self.source.inner_products(chosen)
        loadings = self.loadings[chosen]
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
