"""The numbers that a likelihood is built from: a trait, the variables and their products.

X is the matrix of variables, and Z holds the intercept and the covariates.
"""

from dataclasses import dataclass

import numpy as np

from raybvs.data.matrices.matrix import Matrix
from raybvs.errors import InputError
from raybvs.system.native.structs import Floats, Floats2D, Ints

# A column counts as explained by the covariates if less than this share of its variance is left.
# A much smaller share would keep columns of rounding error, and a much larger one drop real ones.
EXPLAINED = 1e-10


@dataclass(frozen=True)
class Trait:
    """What is known of the analysed individuals, apart from the variables."""

    values: Floats
    offset: Floats
    covariates: Floats2D  # A row per column of Z, without the intercept.
    basis: Floats2D  # Orthonormal rows that span the centred covariates.
    residual: Floats  # The values with Z projected out.


@dataclass(frozen=True)
class Design:
    """One trait, and the variables that may explain it."""

    matrix: Matrix
    trait: Trait
    loadings: Floats2D  # Each variable's inner products with the trait's basis of covariates.
    cross: Floats  # Each variable's inner product with the trait's residual.
    prior_weights: Floats
    kept: Ints  # Each column's number in the input, which is its row of the summary.


def covariate_basis(covariates: Floats2D) -> Floats2D:
    """Orthonormal rows that span the centred covariates."""
    centred = covariates - covariates.mean(axis=1, keepdims=True)
    return np.ascontiguousarray(np.linalg.qr(centred.T)[0].T)


def new_trait(values: Floats, offset: Floats, covariates: Floats2D) -> Trait:
    """Project the covariates out of a trait, and refuse it if nothing is left."""
    basis = covariate_basis(covariates)
    residual = spread = values - values.mean()
    # The second pass removes what rounding left after the first.
    for _ in range(2):
        residual = residual - residual.mean() - (basis @ residual) @ basis
    if residual @ residual <= 1e-20 * (spread @ spread):
        raise InputError("The covariates explain the trait fully; nothing is left to select for.")
    return Trait(values, offset, covariates, basis, residual)


def new_design(
    matrix: Matrix,
    trait: Trait,
    prior_weights: Floats,
    rows: Ints,
    threads: int,
    loadings: Floats2D | None = None,
) -> Design:
    """Combine a trait with the variables, leaving out those that the covariates explain.

    ``rows`` gives each column's number in the input. The matrix is not changed, so it can serve
    other traits. Traits with the same covariates can share ``loadings``, which saves computing them
    again.
    """
    if loadings is None:
        products = matrix.multiply(np.vstack([trait.basis, trait.residual]), threads)
    else:
        products = np.hstack([loadings, matrix.multiply(trait.residual[None], threads)])
    kept = np.square(products[:, :-1]).sum(axis=1) < (1 - EXPLAINED) * matrix.sum_of_squares
    loadings, cross = np.ascontiguousarray(products[kept, :-1]), products[kept, -1]
    return Design(matrix.select(kept), trait, loadings, cross, prior_weights[kept], rows[kept])
