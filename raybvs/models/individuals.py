"""What the likelihoods of individual-level data share."""

from abc import abstractmethod
from typing import ClassVar

import numpy as np

from raybvs.data.design import Design
from raybvs.models.likelihood import Likelihood
from raybvs.models.newton import IDENTITY, Glm
from raybvs.models.scoring.evidence import Evidence
from raybvs.models.scoring.gram import Regression
from raybvs.settings import Settings
from raybvs.system.native.arrays import pad
from raybvs.system.native.structs import Floats, Floats2D, Ints, Ints2D


class IndividualLikelihood(Likelihood):
    """A likelihood of one trait that was measured on individuals.

    The *fixed* coefficients, those of the intercept and the covariates, are in every model.
    ``fixed`` has a row over the individuals for each of them.
    """

    link: ClassVar[int] = IDENTITY

    def __init__(self, design: Design, settings: Settings) -> None:
        self.source = self.matrix = matrix = design.matrix
        self.trait = trait = design.trait
        self.n = matrix.n
        self.freedom = matrix.n - 1 - len(trait.basis)
        self.unit = self._unit()
        centred = trait.covariates - trait.covariates.mean(axis=1, keepdims=True)
        self.fixed = self._fixed_columns(centred)
        plain = np.vstack([np.ones(self.n), centred])
        lengths = np.linalg.norm(plain, axis=1, keepdims=True)
        overlap = self.fixed @ (plain / lengths).T
        self._fixed_to_user = np.linalg.solve(overlap, self.fixed @ self.fixed.T) / lengths
        self.least_squares = self._least_squares(design, settings)

    def _unit(self) -> float:
        """The amount of the trait that samplers see as one."""
        return 1.0

    def _evidence(self, settings: Settings) -> Evidence:
        """How a fit becomes a marginal likelihood. By default the noise variance is known."""
        return Evidence(freedom=self.freedom)

    @abstractmethod
    def _fixed_columns(self, centred: Floats2D) -> Floats2D:
        """Rows that span the intercept and the ``centred`` covariates."""

    def _least_squares(self, design: Design, settings: Settings) -> Regression:
        """The unweighted regression of the trait on the scaled variables."""
        squares, y, n = self.matrix.sum_of_squares, self.trait.values, self.n
        scale = np.sqrt((n - 1) / squares) if settings.standardize else np.ones(len(squares))
        loadings = design.loadings * scale[:, None]
        return Regression(
            evidence=self._evidence(settings),
            scale=scale,
            loadings=loadings,
            norm=pad(squares * scale**2 - np.square(loadings).sum(axis=1)),
            cross=pad(design.cross * scale / self.unit),
            basis_cross=np.r_[y.mean() * n**0.5, self.trait.basis @ (y - y.mean())] / self.unit,
            basis_to_fixed=np.eye(len(self.fixed)),
        )

    def _uncentred(self, fixed: Floats2D, centring: Floats) -> Floats2D:
        """Turn fixed coefficients into effects in users' units, with a row for each draw.

        Samplers see centred columns, so the intercept must give up the means of the covariates and
        of the variables. ``centring`` is the variables' part: each draw's Σ mean(x) · β.
        """
        effects = fixed @ self._fixed_to_user.T * self.unit
        effects[:, 0] -= effects[:, 1:] @ self.trait.covariates.mean(axis=1) + centring
        return effects

    def user_fixed_effects(self, fixed: Floats2D, variables: Ints2D, beta: Floats2D) -> Floats2D:
        return self._uncentred(fixed, (beta * self.matrix.mean[variables]).sum(1))

    def latent_variance(self) -> float:
        """What stands for σ², on the scale of the linear predictor, in the variance explained."""
        return 1.0

    def workspace(self, cap: int, g: float) -> Glm:
        """Allocate one thread's workspace for the coefficients of up to ``cap`` variables."""
        fixed, y = len(self.fixed), pad(self.trait.values)
        most = fixed + cap + 1
        rows = np.empty((most, len(y)))
        rows[:fixed] = pad(self.fixed)
        eta, residual, weights, signal, scratch = np.zeros((5, len(y)))
        theta, gradient, step, trial = np.zeros((4, most))
        return Glm(
            columns=self.matrix.columns,
            scale=self.least_squares.scale,
            link=self.link,
            y=y,
            log_y=np.log(np.maximum(y, 1.0)),
            offset=pad(self.trait.offset),
            present=pad(np.ones(self.matrix.n)),
            fixed=fixed,
            precision=1 / g,
            noise=self.latent_variance(),
            dimension=fixed,
            rows=rows,
            held=np.full(cap + 1, -1),
            reach=np.zeros(cap + 1),
            theta=theta,
            eta=eta,
            residual=residual,
            weights=weights,
            signal=signal,
            scratch=scratch,
            gradient=gradient,
            factor=np.empty((most, most)),
            step=step,
            trial=trial,
        )

    def null_coefficients(self) -> Floats:
        """A start for the fixed coefficients from which Newton's method cannot overflow."""
        return np.zeros(len(self.fixed))

    @abstractmethod
    def working_residuals(self, eta: Floats, rows: Ints) -> tuple[Floats, Floats]:
        """Residuals and weights of some individuals, for a step of reweighted least squares.

        ``eta`` is their linear predictor without the offset.
        """

    def loss(self, eta: Floats, rows: Ints) -> float:
        """How badly some individuals are predicted by ``eta``, which lacks the offset."""
        residual, weights = self.working_residuals(eta, rows)
        return float((residual**2 / np.maximum(weights, 1.0)).sum())
