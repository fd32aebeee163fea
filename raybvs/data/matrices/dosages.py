"""Store dosages as 16-bit fixed-point numbers, where that loses nothing."""

import numpy as np
from numpy.typing import NDArray

from raybvs.data.matrices.columns import NO_DOSAGE
from raybvs.system.native.structs import Floats, Floats2D

# The denominators that dosage files use, in the order in which they are tried: four decimals, PLINK
# 2's unit, BGEN's eight bits, and three decimals, whose range is wide enough for polyploids.
_DENOMINATORS = (10_000, 16_384, 255, 1000)
# The relative error that is forgiven in values that were read in single precision. It allows for a
# few roundings of 2^−24 each. Much more would alter values that are not on the grid.
_SINGLE_ROUNDING = 2.0**-22


def encode(values: Floats2D, from_singles: bool) -> tuple[NDArray[np.uint16], Floats] | None:
    """Return 16-bit codes and each row's denominator, or None if some row fits no denominator.

    ``from_singles`` says that the values were rounded to single precision, and need not fit
    exactly.
    """
    codes, denominators = np.empty(values.shape, np.uint16), np.zeros(len(values))
    unencoded = np.arange(len(values))
    for denominator in _DENOMINATORS:
        # A few values rule most denominators out.
        rows = unencoded[_fit(values[unencoded, :32], denominator, from_singles)[1]]
        candidates = values if len(rows) == len(values) else values[rows]
        numerators, fits = _fit(candidates, denominator, from_singles)
        codes[rows[fits]] = np.fmin(numerators, NO_DOSAGE)[fits]
        denominators[rows[fits]] = denominator
        if not (unencoded := np.flatnonzero(denominators == 0)).size:
            return codes, denominators
    return None


def _fit(
    values: Floats2D, denominator: int, from_singles: bool
) -> tuple[Floats2D, NDArray[np.bool_]]:
    """Return the nearest numerators over ``denominator``, and whether they can encode each row."""
    numerators = np.rint(values * denominator)
    error = np.abs(numerators / denominator - values)
    unfit = (error > (_SINGLE_ROUNDING * values if from_singles else 0)) | (numerators >= NO_DOSAGE)
    return numerators, ~np.asarray((unfit | (values < 0)).any(axis=1))


def decode(codes: NDArray[np.uint16], denominators: Floats) -> Floats2D:
    """Return the dosages that :func:`encode` was given, with NaN where they are missing."""
    return np.where(codes == NO_DOSAGE, np.nan, codes / denominators[:, None])
