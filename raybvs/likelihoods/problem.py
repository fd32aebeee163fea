"""A design and a prior: all that a process needs to sample, and the way back to users' units."""

from dataclasses import dataclass

import numpy as np

from raybvs.likelihoods.design import Design
from raybvs.native.arrays import pad
from raybvs.native.structs import Floats, Floats2D, Ints
from raybvs.scoring.gram import Regression
from raybvs.scoring.prior import Prior, ResolvedPrior, build_prior, resolve_prior
from raybvs.settings import Settings
from raybvs.sources.matrix import Matrix


@dataclass(frozen=True)
class Problem:
    """Samplers see scaled columns and, in the Gaussian family, a trait in ``unit``s.

    ``fixed`` has a row for the intercept and one per covariate: orthonormal in the Gaussian
    family, standardised in the others. ``fixed_to_user`` maps their coefficients to those of an
    intercept and the centred covariates.
    """

    design: Design
    settings: Settings
    prior: Prior
    regression: Regression
    unit: float
    fixed: Floats2D
    fixed_to_user: Floats2D

    @property
    def matrix(self) -> Matrix:
        return self.design.matrix

    @property
    def n(self) -> int:
        return self.matrix.n

    @property
    def p(self) -> int:
        return self.matrix.p

    @property
    def gaussian(self) -> bool:
        return self.settings.family == "gaussian"

    def effect_scale(self, variables: Ints | slice) -> Floats:
        """What turns a sampler's coefficients into users' units."""
        return self.regression.scale[variables] * self.unit

    def user_fixed_effects(self, coefficients: Floats2D, centring: Floats) -> Floats2D:
        """The intercept and covariate effects, a row per draw, for uncentred Z and X.

        ``centring`` is each draw's Σ mean(x) · β, in users' units.
        """
        effects = coefficients @ self.fixed_to_user.T * self.unit
        effects[:, 0] -= effects[:, 1:] @ self.design.trait.covariates.mean(axis=1) + centring
        return effects


def build_problem(
    design: Design, settings: Settings, stored: ResolvedPrior | None = None
) -> Problem:
    matrix, gaussian = design.matrix, settings.family == "gaussian"
    n, freedom = matrix.n, matrix.n - 1 - len(design.trait.basis)
    unit = (
        float(np.sqrt(design.trait.residual @ design.trait.residual / freedom)) if gaussian else 1.0
    )
    scale = np.sqrt((n - 1) / matrix.sum_of_squares) if settings.standardize else np.ones(matrix.p)
    centred = design.trait.covariates - design.trait.covariates.mean(axis=1, keepdims=True)
    if gaussian:
        fixed = np.vstack([np.full(n, n**-0.5), design.trait.basis])
    else:
        fixed = np.vstack([np.ones(n), centred / centred.std(axis=1, ddof=1, keepdims=True)])
    plain = np.vstack([np.ones(n), centred])
    lengths = np.linalg.norm(plain, axis=1, keepdims=True)
    fixed_to_user = np.linalg.solve(fixed @ (plain / lengths).T, fixed @ fixed.T) / lengths
    loadings, level = design.loadings * scale[:, None], design.trait.values.mean()
    regression = Regression(
        version=0,
        scale=scale,
        loadings=loadings,
        norm=pad(matrix.sum_of_squares * scale**2 - np.square(loadings).sum(axis=1)),
        cross=pad(design.cross * scale / unit),
        basis_cross=np.r_[level * n**0.5, design.trait.basis @ (design.trait.values - level)]
        / unit,
        basis_to_fixed=np.eye(len(fixed)),
        weights=np.zeros(0),
    )
    resolved = stored or resolve_prior(settings, n, freedom, matrix.p)
    prior = build_prior(settings, resolved, freedom, design.prior_weights, unit)
    return Problem(design, settings, prior, regression, unit, fixed, fixed_to_user)
