"""How variables are coded, as their values show: the ploidy, and any codes for missing."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from raybvs.data.formats.opened import OpenedData
from raybvs.data.matrices.builder import Batch, BedRows
from raybvs.data.remarks import Remarks
from raybvs.data.tables import numbers, sentinels
from raybvs.settings import Inputs
from raybvs.system.native.structs import Mask

_ROUNDING = 0.01  # By which dosages may pass their limits.
_MOST_SUSPECTS = 4  # With more, whole numbers outside 0 to 2 are nothing special in these data.
_MOST_COPIES = 8
_GENOTYPE_CODES = (-1, 5, 255)  # Besides those of traits.


@dataclass
class Coding:
    """Watches the values as they are read. Suspects are set aside, and the rest lie in a range."""

    opened: OpenedData
    inputs: Inputs
    low: float = math.inf
    high: float = -math.inf
    suspects: dict[float, str] = field(default_factory=dict)  # Each with a variable that has it.

    def read(self, wanted: Mask) -> Iterator[Batch]:
        """The wanted variables, with NaN for the codes that the user has declared."""
        codes = numbers.numeric_codes(self.inputs.variable_codes)
        if self.inputs.minus_nine == "missing":
            codes.append(-9)
        rows = np.flatnonzero(wanted)
        for batch in self.opened.read(wanted):
            count = len(batch.offsets if isinstance(batch, BedRows) else batch)
            if isinstance(batch, BedRows):
                self.low, self.high = min(self.low, 0), max(self.high, 2)
            elif count:
                batch = np.where(np.isin(batch, codes), np.nan, batch) if codes else batch
                self._watch(batch, rows[:count])
                self._stop_if_sure()
            rows = rows[count:]
            yield batch

    def _watch(self, values: NDArray[Any], rows: NDArray[np.int64]) -> None:
        for _ in range(_MOST_SUSPECTS):
            ends = np.array([np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)])
            with np.errstate(invalid="ignore"):
                odd = np.unique(ends[((ends < 0) | (ends > 2)) & (ends % 1 == 0)]).tolist()
            if len({*odd, *self.suspects}) > _MOST_SUSPECTS:
                odd = [value for value in odd[:2] + odd[-2:] if sentinels.is_code(value)]
            if not odd:
                break
            for value in odd:
                row = rows[(ends == value).any(axis=0).argmax()]
                self.suspects.setdefault(value, self.opened.variables["variable"][row].as_py())
            values = np.where(np.isin(values, odd), np.nan, values)
        self.low = float(np.fmin.reduce(ends, axis=None, initial=self.low))
        self.high = float(np.fmax.reduce(ends, axis=None, initial=self.high))

    def _range(self) -> tuple[float, float]:
        """With the suspects that continue it: 3 and 4 in a tetraploid, and −1 in −1/0/1."""
        low, high = self.low, self.high
        for value in sorted(self.suspects, key=abs):
            if high < value <= max(high + 1, self.inputs.ploidy or self.opened.ploidy or 0):
                high = value
            elif low - 1 <= value < low and not (value == -1 and 1 < self.high <= _MOST_COPIES):
                low = value
        return low, high

    def _strays(self) -> list[float]:
        low, high = self._range()
        meant = -9 if self.inputs.minus_nine == "value" else None
        return [v for v in self.suspects if low <= high and not low <= v <= high and v != meant]

    def _found(self, value: float) -> str:
        low, high = self._range()
        return (
            f"The variables in {self.opened.individuals.source} lie between {low:g} and {high:g}, "
            f"but {self.suspects[value]!r} has the value {value:g}"
        )

    def _are_genotypes(self) -> bool:
        low, high = self._range()
        most = _MOST_COPIES if low >= -_ROUNDING else 1
        return low >= -1 - _ROUNDING and high <= most + _ROUNDING

    def _stop_if_sure(self) -> None:
        low, high = self._range()
        if self.inputs.missing_codes or not self._are_genotypes():
            return
        for value in self._strays():
            is_code = value in _GENOTYPE_CODES or sentinels.is_code(value)
            if is_code and (high <= 2 + _ROUNDING or abs(value) > 2 * high or value < -1 <= low):
                raise sentinels.ask(self._found(value), value)

    def settle(self, remarks: Remarks) -> tuple[int, float] | None:
        """The ploidy and the value that means no copies; or None if these are not genotypes."""
        low, high = self._range()
        given = self.inputs.ploidy or self.opened.ploidy
        for value in self._strays():
            if self._are_genotypes() or max(low - value, value - high) > high - low:
                remarks.warn(f"{self._found(value)}. If it means missing, see --missing-codes.")
        source = self.opened.individuals.source
        if not self._are_genotypes():
            return (given, 0.0) if given else None
        if low == -1 and self.low >= 0:
            remarks.note(
                f"{source} is read as coded −1, 0, 1. If −1 means missing, see --missing-codes."
            )
        if low < -_ROUNDING:
            return 2, -1.0
        if high <= (given or 2) + _ROUNDING:
            if high == 1 and not given and self.inputs.maf:
                remarks.warn(
                    f"{source} has no value above 1. If 1 is a homozygote, give --ploidy 1."
                )
            return given or 2, 0.0
        ploidy = 2 * math.ceil((high - _ROUNDING) / 2)
        if given or (high == 3 and 3 in self.suspects):
            remarks.warn(
                f"{source} has values up to {high:g}, which are taken for genotypes of ploidy "
                f"{ploidy}. See --ploidy, or --missing-codes if {high:g} means missing."
            )
        else:
            remarks.note(
                f"Values reach {high:g}, so frequencies are for ploidy {ploidy} (see --ploidy)."
            )
        return ploidy, 0.0
