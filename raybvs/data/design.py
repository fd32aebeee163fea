"""A trait, and its meeting with a matrix of variables."""

from dataclasses import dataclass

import numpy as np

from raybvs.data.matrices.matrix import Matrix
from raybvs.errors import InputError
from raybvs.system.native.structs import Floats, Floats2D, Ints

# The share of a column's variance below which what is left of it is taken for rounding.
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
    loadings: Floats2D  # X′basis.
    cross: Floats  # X′residual.
    prior_weights: Floats
    kept: Ints  # Each column's number in the input, which is its row of the summary.


def covariate_basis(covariates: Floats2D) -> Floats2D:
    centred = covariates - covariates.mean(axis=1, keepdims=True)
    return np.ascontiguousarray(np.linalg.qr(centred.T)[0].T)


def new_trait(values: Floats, offset: Floats, covariates: Floats2D) -> Trait:
    basis = covariate_basis(covariates)
    residual = spread = values - values.mean()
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
    """Leaves out the columns that the covariates explain. ``matrix`` can serve other traits too.

    So can its ``loadings``, if they are known.
    """
    if loadings is None:
        products = matrix.multiply(np.vstack([trait.basis, trait.residual]), threads)
    else:
        products = np.hstack([loadings, matrix.multiply(trait.residual[None], threads)])
    free = np.square(products[:, :-1]).sum(axis=1) < (1 - EXPLAINED) * matrix.sum_of_squares
    loadings, cross = np.ascontiguousarray(products[free, :-1]), products[free, -1]
    return Design(matrix.select(free), trait, loadings, cross, prior_weights[free], rows[free])
