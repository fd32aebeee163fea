"""Counts, with the log link."""

import functools
import math

import numpy as np

from raybvs.models.glm.generalised import GeneralisedLinear
from raybvs.models.newton import LARGEST_LOG_MEAN, LOG, Glm
from raybvs.system.native.structs import Floats, Floats2D

_LARGEST_EXPONENT = 700.0  # The exponential of a double overflows just above 709.


class Poisson(GeneralisedLinear):
    """Log-linear regression of counts whose variance equals their mean."""

    name = "poisson"
    trait_kind = "count"
    link = LOG

    @staticmethod
    def mean(eta: Floats) -> Floats:
        return np.exp(np.minimum(eta, _LARGEST_EXPONENT))

    def mean_and_variance(self, eta: Floats) -> tuple[Floats, Floats]:
        mean = self.mean(np.minimum(eta, LARGEST_LOG_MEAN))
        return mean, mean

    def half_deviance(self, eta: Floats) -> Floats:
        y = self.trait.values
        return y * (np.log(np.maximum(y, 1.0)) - eta) - (y - self.mean_and_variance(eta)[0])

    @functools.cached_property
    def _frequencies(self) -> Floats2D:
        """Two rows: the distinct counts, and how many individuals have each."""
        return np.array(np.unique(self.trait.values, return_counts=True), float)

    def workspace(self, cap: int, g: float) -> Glm:
        glm = super().workspace(cap, g)
        glm.counts, glm.repeats = self._frequencies
        return glm

    def information(self) -> float:
        return self.n * self.trait.values.mean()

    def latent_variance(self) -> float:
        """The variance of a log count at the mean count, by the log-normal approximation."""
        return math.log1p(1 / self.trait.values.mean())

    def null_coefficients(self) -> Floats:
        theta = super().null_coefficients()
        theta[0] = math.log(self.trait.values.sum()) - np.logaddexp.reduce(self.trait.offset)
        return theta
