"""Cases and controls, with the logit link."""

import math

import numpy as np

from raybvs.models.glm.generalised import GeneralisedLinear
from raybvs.models.newton import LOGIT
from raybvs.system.native.structs import Floats, Ints


class Binomial(GeneralisedLinear):
    """Logistic regression of a trait that is 0 or 1."""

    name = "binomial"
    trait_kind = "binary"
    link = LOGIT

    @staticmethod
    def mean(eta: Floats) -> Floats:
        return 0.5 + 0.5 * np.tanh(eta / 2)

    def mean_and_variance(self, eta: Floats) -> tuple[Floats, Floats]:
        mean = self.mean(eta)
        return mean, mean * (1 - mean)

    def half_deviance(self, eta: Floats) -> Floats:
        return np.logaddexp(0.0, eta) - self.trait.values * eta

    def information(self) -> float:
        cases = self.trait.values.mean()
        return self.n * cases * (1 - cases)

    def latent_variance(self) -> float:
        """The variance of the standard logistic distribution."""
        return math.pi**2 / 3

    def null_coefficients(self) -> Floats:
        theta = super().null_coefficients()
        theta[0] = -math.log(1 / self.trait.values.mean() - 1) - self.trait.offset.mean()
        return theta

    def loss(self, eta: Floats, rows: Ints) -> float:
        eta = eta + self.trait.offset[rows]
        return float((np.logaddexp(0, eta) - self.trait.values[rows] * eta).sum())
