"""Recognise an exposure that was given as an offset without taking its logarithm."""

import numpy as np

from raybvs.data.remarks import Remarks
from raybvs.errors import InputError
from raybvs.system.native.structs import Floats

# Offsets this far apart mean rates that differ 10¹³-fold, which no real exposures do.
_IMPOSSIBLE_SPAN = 30
# Offsets this far apart mean rates that differ 3,000-fold, which few real exposures do.
_UNLIKELY_SPAN = 8
# Logarithms are hardly ever all whole numbers. Two such values may well be a deliberate contrast.
_FEWEST_WHOLE_VALUES = 3


def check_offset(offset: Floats, name: str | None, remarks: Remarks) -> None:
    """Refuse an offset whose range cannot be on the log scale, and warn if it is unlikely to be."""
    low, high = offset.min(), offset.max()
    # Only the positive part counts, since the logarithm of almost no exposure is far below zero.
    span = high - max(low, 0)
    found = f"The offset{f' {name!r}' if name else ''} runs from {low:g} to {high:g}"
    cure = f"give log({name or 'exposure'}) instead"
    if span > _IMPOSSIBLE_SPAN:
        raise InputError(
            f"{found}, which cannot be on the log scale. An offset is added to the linear "
            f"predictor as it is, so {cure}."
        )
    is_whole = not (offset % 1).any() and len(np.unique(offset)) >= _FEWEST_WHOLE_VALUES
    if low >= 0 and (span > _UNLIKELY_SPAN or is_whole):
        remarks.warn(f"{found}, which is unusual on the log scale. If it is an exposure, {cure}.")
