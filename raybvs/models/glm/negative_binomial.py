"""Overdispersed counts, with the log link. The lasso that some starts use fits them as Poisson."""

import functools

import numpy as np

from raybvs.models.glm.dispersion import fit_dispersion
from raybvs.models.glm.poisson import Poisson
from raybvs.models.newton import DISPERSED_LOG
from raybvs.system.native.structs import Floats


class NegativeBinomial(Poisson):
    """Counts with the variance μ + μ² / φ. The surrogate takes the φ that best fits its mean."""

    name = "negative-binomial"
    link = DISPERSED_LOG

    def _dispersion_at(self, eta: Floats) -> float:
        """The posterior mode of φ, given a linear predictor."""
        glm = self.workspace(cap=0, g=1.0)
        glm.eta[: self.n] = eta
        fit_dispersion(glm)
        return glm.dispersion

    @functools.cached_property
    def _null_dispersion(self) -> float:
        return self._dispersion_at(self.null_predictor())

    def hyperparameters(self) -> dict[str, float]:
        return {"dispersion": self._null_dispersion}

    def _minus_log_chances(self, eta: Floats) -> tuple[float, Floats, Floats]:
        """Fit φ, and return it with −log(μ / (μ + φ)) and −log(φ / (μ + φ))."""
        log_odds = eta - np.log(dispersion := self._dispersion_at(eta))
        return dispersion, np.logaddexp(0, -log_odds), np.logaddexp(0, log_odds)

    def derivatives(self, eta: Floats) -> tuple[Floats, Floats]:
        y = self.trait.values
        dispersion, *logs = self._minus_log_chances(eta)
        success, failure = np.exp(np.negative(logs))
        return y * failure - dispersion * success, (y + dispersion) * success * failure

    def half_deviance(self, eta: Floats) -> Floats:
        y = self.trait.values
        dispersion, success, failure = self._minus_log_chances(eta)
        least_success = np.log1p(dispersion / np.maximum(y, 1.0))
        return y * (success - least_success) + dispersion * (failure - np.log1p(y / dispersion))
