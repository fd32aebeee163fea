"""Refuse a matrix that is not one of correlations, and repair one that is only rounded."""

import numpy as np

from raybvs.data.remarks import Remarks
from raybvs.errors import InputError
from raybvs.system.native.structs import Floats, Floats2D, Mask

# An error up to this size is put down to rounding. A much smaller limit would refuse matrices that
# were written with few digits.
_ROUNDING = 0.02
# Negative eigenvalues are set to zero, but one below this is too large to come from rounding.
_LEAST_EIGENVALUE = -0.5
# The matrix is also refused if its negative eigenvalues add up to more than this share of the
# trace.
_NEGATIVE_SHARE = 0.02
# Only so many first rows are searched for evidence of r², as the cost grows with their square.
_SAMPLED_ROWS = 1000


def undefined_rows(values: Floats2D) -> Mask:
    """Mark the rows that are NaN with every other, as those of constant variants are."""
    return np.isnan(values).sum(axis=1) >= max(len(values) - 1, 1)


def _refuse_squares(values: Floats2D, z: Floats, source: str) -> None:
    """Refuse a matrix that seems to hold r² in place of r.

    One with no negative entry is refused if it looks estimated from data, which would give both
    signs, or if variants that it puts in close LD often have z-scores of opposite signs.
    """
    if values.min() < 0:
        return
    first, second = np.triu_indices(min(len(values), _SAMPLED_ROWS), 1)
    r = values[first, second]
    product = z[first] * z[second]
    is_estimated = len(values) >= 20 and len(np.unique(r)) > 3 * len(values) and r.min() < 0.01
    opposed = product[(r > 0.5) & (np.abs(product) > 1)] < 0
    if is_estimated or (opposed.sum() >= 3 and opposed.mean() > 0.2):
        raise InputError(
            f"{source} has no negative entry, so it seems to hold r², not r. Fine-mapping needs "
            "signed correlations: compute them again, or give the genotypes."
        )


def _make_semidefinite(values: Floats2D, slack: float, source: str, remarks: Remarks) -> Floats2D:
    """Set negative eigenvalues to zero if any is below −``slack``.

    A Cholesky factorisation is tried first, since it is much cheaper than finding eigenvalues.
    """
    from scipy import linalg

    raised = values.copy()
    np.fill_diagonal(raised, 1 + slack)
    if linalg.lapack.dpotrf(raised.T, overwrite_a=True, clean=False)[1] == 0:
        return values
    del raised
    spectrum, vectors = linalg.eigh(values, subset_by_value=(-np.inf, 0), check_finite=False)
    least = spectrum.min(initial=0.0)
    if least < _LEAST_EIGENVALUE or -spectrum.sum() > _NEGATIVE_SHARE * len(values):
        raise InputError(
            f"{source} is not positive semi-definite: it has the eigenvalue {least:.3g}. No "
            "individuals have such correlations; missing calls or a cut-off may be the cause. "
            "Give the genotypes instead."
        )
    values -= (vectors * spectrum) @ vectors.T
    inverse = values.diagonal() ** -0.5
    values = (values + values.T) * np.outer(inverse, inverse / 2)
    (remarks.warn if least < -_ROUNDING else remarks.note)(
        f"{source} is not quite positive semi-definite. Its negative eigenvalues, down to "
        f"{least:.2g}, are set to zero."
    )
    return values


def checked(
    values: Floats2D, z: Floats, names: list[str], slack: float, source: str, remarks: Remarks
) -> Floats2D:
    """Check a correlation matrix, and repair it so that no eigenvalue is below −``slack``."""

    def pair(cell: int) -> str:
        i, j = divmod(int(cell), len(values))
        return f"{values[i, j]:g} for {names[i]!r} and {names[j]!r}".replace("nan", "NaN", 1)

    if not (finite := np.isfinite(values)).all():
        raise InputError(f"{source} has {pair(int(finite.argmin()))}. Give the genotypes instead.")
    if np.abs(values.diagonal() - 1).max() > _ROUNDING:
        cell = int(np.abs(values.diagonal() - 1).argmax()) * (len(values) + 1)
        raise InputError(f"{source} is not a correlation matrix: it has {pair(cell)}, not 1.")
    if max(values.max(), -values.min()) > 1 + _ROUNDING:
        raise InputError(
            f"{source} is not positive semi-definite: it has {pair(int(np.abs(values).argmax()))}."
        )
    if not np.array_equal(values, values.T):
        if (gaps := np.abs(values - values.T)).max() > _ROUNDING:
            raise InputError(
                f"{source} is not symmetric: it has {pair(int(gaps.argmax()))}, but not the other "
                "way round."
            )
        values = (values + values.T) / 2
    np.fill_diagonal(values, 1.0)
    _refuse_squares(values, z, source)
    return _make_semidefinite(values, slack, source, remarks)
