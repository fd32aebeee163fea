"""Generalised linear models, and their *surrogate*: a quadratic expansion at a good fit.

The surrogate is a weighted regression with known variance, so every linear-model tool can score it.

An *expansion* says where the likelihood is expanded. It is either a linear predictor, or three
rows: the means, over the chains' states, of the linear predictor and of its two `derivatives`.
Those means give the quadratic that is closest wherever the chains go.
"""

import zlib
from abc import abstractmethod

import numpy as np

from raybvs.data.matrices.builder import batches
from raybvs.models.glm.dispersion import fit_dispersion
from raybvs.models.individuals import IndividualLikelihood
from raybvs.models.likelihood import Joint
from raybvs.models.newton import DISPERSED_LOG, FIXED_VARIANCE, Glm, evaluate, load_model, maximise
from raybvs.models.scoring.blocks import Block, split_columns
from raybvs.models.scoring.gram import Regression, fill_diagonal, new_gram
from raybvs.system.machine.cpus import in_parallel
from raybvs.system.native.arrays import pad
from raybvs.system.native.structs import Floats, Floats2D, Ints

# The surrogate is rebuilt once the chains' mean is this far from its expansion, beyond their own
# scatter. A *distance* between two linear predictors is their weighted squared difference, or about
# twice the log likelihood between them. A smaller value keeps proposals closer to the posterior,
# but each rebuilding is a pass over all the variables.
_REFIT_DISTANCE = 15.0
# The distance that calls for a new surrogate late in warm-up. It is larger because little time is
# left to tune the proposals to a new one.
_LATE_REFIT_DISTANCE = 100.0
# A chain is left out of the mean if its distance from the median exceeds twice the median distance
# by this much. The margin keeps chains in when all are close together.
_OUTLIER_DISTANCE = 50.0
# Newton's method stops when it would gain less log density than this, which is too little to matter
# when models are compared.
_MODE_TOLERANCE = 1e-3
# How often φ and the coefficients are fitted in turn. More turns come closer to the joint mode, and
# each costs a search for both.
_DISPERSION_TURNS = 3
# A floor on a weighted column's squared norm, which scores divide by.
_LEAST_NORM = 1e-12
# In a lasso, counts above this value are fitted on the log scale, with this value as their weight.
# Their own weights may span twelve orders of magnitude, at which coordinate descent does not
# converge.
LARGE_COUNT = 100.0


class GeneralisedLinear(IndividualLikelihood):
    """The intercept and the standardised covariates have normal priors, and stay in the model."""

    linear = False

    @abstractmethod
    def mean_and_variance(self, eta: Floats) -> tuple[Floats, Floats]: ...

    def derivatives(self, eta: Floats) -> tuple[Floats, Floats]:
        """The slope of each individual's log likelihood, and minus its curvature."""
        mean, variance = self.mean_and_variance(eta)
        return self.trait.values - mean, variance

    @abstractmethod
    def half_deviance(self, eta: Floats) -> Floats:
        """How far each individual's log likelihood is below that of a perfect fit."""

    @abstractmethod
    def information(self) -> float:
        """The Fisher information about a standardised variable's effect, in the empty model."""

    def _fixed_columns(self, centred: Floats2D) -> Floats2D:
        return np.vstack([np.ones(self.n), centred / centred.std(axis=1, ddof=1, keepdims=True)])

    def working_residuals(self, eta: Floats, rows: Ints) -> tuple[Floats, Floats]:
        y, offset = self.trait.values[rows], self.trait.offset[rows]
        mean, weights = self.mean_and_variance(eta + offset)
        log_residual = LARGE_COUNT * (np.log(y + 0.5) - eta - offset)
        large = np.maximum(y, mean) > LARGE_COUNT
        return np.where(large, log_residual, y - mean), np.where(large, LARGE_COUNT, weights + 1e-4)

    def null_predictor(self) -> Floats:
        """The linear predictor at the mode of the empty model."""
        glm = self.workspace(cap=0, g=1.0)
        find_joint_mode(glm, np.zeros(0, np.int64), self.null_coefficients())
        return glm.eta[: self.n].copy()

    def _with_derivatives(self, expansion: Floats) -> Floats2D:
        """An expansion as three rows: the linear predictor and the two `derivatives`."""
        if expansion.ndim == 2:
            return expansion
        eta = expansion if len(expansion) else self.null_predictor()
        return np.array([eta, *self.derivatives(eta)])

    def regression(self, expansion: Floats, threads: int) -> Regression:
        """Build the surrogate at an expansion, with the fixed coefficients integrated out."""
        fixed, scale = self.fixed, self.least_squares.scale
        eta, residual, variance = self._with_derivatives(expansion)
        # With the variance alone as its weight, fitting one outlier would look worth an almost
        # unlimited gain. With these weights nobody gains more than their true likelihood can.
        weights = np.maximum(variance, residual**2 / (2 * np.maximum(self.half_deviance(eta), 0.5)))
        response = weights * (eta - self.trait.offset) + residual
        precision = (fixed * weights) @ fixed.T + np.eye(len(fixed)) / FIXED_VARIANCE
        whiten = np.linalg.inv(np.linalg.cholesky(precision))
        products = self.matrix.multiply(np.vstack([whiten @ fixed * weights, response]), threads)
        products *= scale[:, None]
        loadings = np.ascontiguousarray(products[:, :-1])
        basis_cross = whiten @ (fixed @ response)
        regression = Regression(
            version=1 + zlib.crc32(eta.tobytes()) + (zlib.adler32(eta.tobytes()) << 30),
            evidence=self.least_squares.evidence,
            scale=scale,
            loadings=loadings,
            norm=pad(np.zeros(self.matrix.p)),
            cross=pad(products[:, -1] - loadings @ basis_cross),
            basis_cross=basis_cross,
            basis_to_fixed=np.ascontiguousarray(whiten.T),
            weights=pad(weights),
        )

        def fill_norm(block: Block) -> None:
            norm = regression.norm[block.start : block.stop]
            fill_diagonal(new_gram(self.matrix, regression), block.start, norm)
            np.maximum(norm, _LEAST_NORM, out=norm)

        in_parallel(fill_norm, split_columns(self.matrix.p, threads), threads)
        return regression

    def marginal_scores(self, variables: Ints, draws: Joint) -> Floats:
        """Each variable's χ² statistic in Rao's score test against the empty model."""
        residual, weights = self.derivatives(self.null_predictor())
        basis = np.linalg.qr((self.fixed * np.sqrt(weights)).T)[0]
        scores = np.zeros(len(variables))
        for part in batches(len(variables), self.n):
            columns = self.matrix.dense(variables[part])
            weighted = columns * np.sqrt(weights)
            variance = np.square(weighted - weighted @ basis @ basis.T).sum(axis=1)
            scores[part] = np.square(columns @ residual) / (variance + _LEAST_NORM)
        return scores

    def next_expansion(self, expansion: Floats, by_chain: list[Floats2D], is_late: bool) -> Floats:
        """Move to the chains' mean if it is further away than their own scatter explains.

        An expansion that is only a linear predictor is always replaced.
        """
        eta, _, weights = self._with_derivatives(expansion)
        means = np.array(by_chain)
        distances = np.square(means[:, 0] - np.median(means[:, 0], axis=0)) @ weights
        mean = means[distances <= 2 * np.median(distances) + _OUTLIER_DISTANCE].mean(axis=0)
        least = _LATE_REFIT_DISTANCE if is_late else _REFIT_DISTANCE
        moved = np.square(mean[0] - eta) @ weights > least + np.median(distances) / 2
        return mean if moved or expansion.ndim == 1 else expansion


def find_mode(glm: Glm, active: Ints, start: Floats) -> float:
    """Leave a model's mode in the workspace, and return the log density there."""
    load_model(glm, active, len(active))
    glm.theta[: len(start)] = start
    maximise(glm, _MODE_TOLERANCE)
    return evaluate(glm, glm.theta)


def find_joint_mode(glm: Glm, active: Ints, start: Floats) -> float:
    """As :func:`find_mode`, but φ is fitted too, if there is one."""
    value = find_mode(glm, active, start)
    if glm.link == DISPERSED_LOG:
        for _ in range(_DISPERSION_TURNS):
            fit_dispersion(glm)
            value = find_mode(glm, active, glm.theta[: len(start)].copy())
    return value
