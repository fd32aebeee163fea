"""Refuse a matrix that is not one of correlations, and repair one that is only rounded."""

import numpy as np

from raybvs.data.remarks import Remarks
from raybvs.errors import InputError
from raybvs.system.native.structs import Floats, Floats2D, Mask

_ROUNDING = 0.02
_LEAST_EIGENVALUE = -0.5
_NEGATIVE_SHARE = 0.02
_SAMPLE = 1000  # Rows that are looked at for signs.


def undefined_rows(values: Floats2D) -> Mask:
    """Those of variants that do not vary, and so are NaN with every other."""
    return np.isnan(values).sum(axis=1) >= max(len(values) - 1, 1)


def _refuse_squares(values: Floats2D, z: Floats, source: str) -> None:
    """Estimated correlations take both signs, and variants in close LD have z of one sign."""
    if values.min() < 0:
        return
    first, second = np.triu_indices(min(len(values), _SAMPLE), 1)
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
    """A matrix with no eigenvalue below −``slack``."""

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
