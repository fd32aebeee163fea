"""Infer from the values how variables are coded: their ploidy, and any codes for missing."""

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

# Rounded dosages may pass their limits by this much and still count as genotypes.
_ROUNDING = 0.01
# With more distinct suspects than this, whole numbers outside 0 to 2 are ordinary in these data,
# and only those that look like codes, such as −999, are set aside.
_MOST_SUSPECTS = 4
# The highest ploidy that is inferred. A higher limit would take more counts for genotypes.
_MOST_COPIES = 8
# These may mean a missing genotype, besides the codes that ``sentinels`` knows for traits.
_GENOTYPE_CODES = (-1, 5, 255)


@dataclass
class Coding:
    """Watches the variables as they are read, to learn how they are coded.

    A *suspect* is a whole number outside 0 to 2 that is a variable's least or greatest value, and
    so may be a code for missing. ``suspects`` maps each to the name of a variable that has it. All
    other values seen so far lie between ``low`` and ``high``.
    """

    opened: OpenedData
    inputs: Inputs
    low: float = math.inf
    high: float = -math.inf
    suspects: dict[float, str] = field(default_factory=dict)

    def read(self, wanted: Mask) -> Iterator[Batch]:
        """Stream the wanted variables, with NaN for the missing codes that the user declared."""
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
                self._refuse_clear_codes()
            rows = rows[count:]
            yield batch

    def _watch(self, values: NDArray[Any], rows: NDArray[np.int64]) -> None:
        """Record a batch's suspects and range. ``rows`` numbers its variables."""
        for _ in range(_MOST_SUSPECTS):
            ends = np.array([np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)])
            with np.errstate(invalid="ignore"):
                found = np.unique(ends[((ends < 0) | (ends > 2)) & (ends % 1 == 0)]).tolist()
            if len({*found, *self.suspects}) > _MOST_SUSPECTS:
                found = [value for value in found[:2] + found[-2:] if sentinels.is_code(value)]
            if not found:
                break
            for value in found:
                row = rows[(ends == value).any(axis=0).argmax()]
                self.suspects.setdefault(value, self.opened.variables["variable"][row].as_py())
            values = np.where(np.isin(values, found), np.nan, values)
        self.low = float(np.fmin.reduce(ends, axis=None, initial=self.low))
        self.high = float(np.fmax.reduce(ends, axis=None, initial=self.high))

    def _range(self) -> tuple[float, float]:
        """The range of the values, extended by the suspects that continue it.

        Examples are 3 and 4 in a tetraploid, and −1 in the coding −1/0/1.
        """
        low, high = self.low, self.high
        for value in sorted(self.suspects, key=abs):
            if high < value <= max(high + 1, self.inputs.ploidy or self.opened.ploidy or 0):
                high = value
            elif low - 1 <= value < low and not (value == -1 and 1 < self.high <= _MOST_COPIES):
                low = value
        return low, high

    def _outlying_suspects(self) -> list[float]:
        """The suspects outside the range, except a −9 that the user declared a value."""
        low, high = self._range()
        meant = -9 if self.inputs.minus_nine == "value" else None
        return [v for v in self.suspects if low <= high and not low <= v <= high and v != meant]

    def _describe(self, value: float) -> str:
        """The start of a message about a suspect outside the range."""
        low, high = self._range()
        return (
            f"The variables in {self.opened.individuals.source} lie between {low:g} and {high:g}, "
            f"but {self.suspects[value]!r} has the value {value:g}"
        )

    def _are_genotypes(self) -> bool:
        """Whether the range fits allele counts, or the coding −1/0/1."""
        low, high = self._range()
        most = _MOST_COPIES if low >= -_ROUNDING else 1
        return low >= -1 - _ROUNDING and high <= most + _ROUNDING

    def _refuse_clear_codes(self) -> None:
        """Refuse genotypes that clearly hold an undeclared code for missing."""
        low, high = self._range()
        if self.inputs.missing_codes or not self._are_genotypes():
            return
        for value in self._outlying_suspects():
            is_code = value in _GENOTYPE_CODES or sentinels.is_code(value)
            if is_code and (high <= 2 + _ROUNDING or abs(value) > 2 * high or value < -1 <= low):
                raise sentinels.ask(self._describe(value), value)

    def settle(self, remarks: Remarks) -> tuple[int, float] | None:
        """Decide the coding once all values have been read, and remark on any doubts.

        Returns the ploidy and the value that means no copies of the allele, or None if the
        variables are not genotypes.
        """
        low, high = self._range()
        given = self.inputs.ploidy or self.opened.ploidy
        for value in self._outlying_suspects():
            if self._are_genotypes() or max(low - value, value - high) > high - low:
                remarks.warn(f"{self._describe(value)}. If it means missing, see --missing-codes.")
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
