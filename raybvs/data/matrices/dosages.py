"""Dosages in two bytes, where that loses nothing."""

import numpy as np
from numpy.typing import NDArray

from raybvs.data.matrices.columns import NO_DOSAGE
from raybvs.system.native.structs import Floats, Floats2D

# Four decimals; PLINK 2's; BGEN's eight bits; and three decimals for polyploids.
_DENOMINATORS = (10_000, 16_384, 255, 1000)
_SINGLE_ROUNDING = 2.0**-22


def encode(values: Floats2D, from_singles: bool) -> tuple[NDArray[np.uint16], Floats] | None:
    """Each row as whole numbers over a denominator of its own, or None if some row is not that."""
    codes, denominators = np.empty(values.shape, np.uint16), np.zeros(len(values))
    left = np.arange(len(values))
    for denominator in _DENOMINATORS:
        # A few values rule most denominators out.
        rows = left[_fit(values[left, :32], denominator, from_singles)[1]]
        candidates = values if len(rows) == len(values) else values[rows]
        whole, fits = _fit(candidates, denominator, from_singles)
        codes[rows[fits]] = np.fmin(whole, NO_DOSAGE)[fits]
        denominators[rows[fits]] = denominator
        if not (left := np.flatnonzero(denominators == 0)).size:
            return codes, denominators
    return None


def _fit(
    values: Floats2D, denominator: int, from_singles: bool
) -> tuple[Floats2D, NDArray[np.bool_]]:
    whole = np.rint(values * denominator)
    error = np.abs(whole / denominator - values)
    unfit = (error > (_SINGLE_ROUNDING * values if from_singles else 0)) | (whole >= NO_DOSAGE)
    return whole, ~np.asarray((unfit | (values < 0)).any(axis=1))


def decode(codes: NDArray[np.uint16], denominators: Floats) -> Floats2D:
    return np.where(codes == NO_DOSAGE, np.nan, codes / denominators[:, None])
