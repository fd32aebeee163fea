"""One trait or covariate, read as numbers or as labels."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raybvs.data.tables import numbers
from raybvs.errors import InputError
from raybvs.settings import Inputs
from raybvs.system.native.structs import Floats, Ints

_NO_CATEGORY = "NONE"  # plink2 writes this for a missing category.


@dataclass(frozen=True)
class Column:
    """A column's cells as they were given, text or numbers, and the rules for what is missing."""

    name: str
    source: str
    cells: pa.Array
    lines: Ints | None = None  # Each row's line number, if the source is a text file.
    decimal: str | None = "."
    plink_style: bool = False  # Whether −9 and NONE mean missing by default.
    categorical: bool = False  # Whether its file declares it to be categorical.
    codes: tuple[str, ...] = ()  # Further fields that mean missing, besides NA and the like.
    minus_nine: str | None = None  # The value of --minus-nine.

    def as_asked(self, inputs: Inputs) -> "Column":
        """The column with the user's --missing-codes and --minus-nine applied."""
        codes = self.codes + inputs.codes_for(self.name)
        if self.plink_style and not inputs.takes_values_as_given:
            codes += (_NO_CATEGORY,)
        return replace(self, codes=codes, minus_nine=inputs.minus_nine)

    @property
    def title(self) -> str:
        return f"{self.name!r} in {self.source}"

    def place(self, row: int) -> str:
        """Where a cell stands, in words for an error message."""
        where = f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"
        return f"{self.source}, {where}, column {self.name!r}"

    @property
    def is_text(self) -> bool:
        """Whether most of the cells are words. A few words among numbers are taken for typos."""
        if not pa.types.is_string(self.cells.type):
            return False
        try:
            numbers.blanked(self.cells, self.codes).cast(pa.float64())
        except pa.ArrowInvalid:
            present = [label for label in self.labels() if label is not None]
            return 2 * sum(map(numbers.is_value, present)) < len(present)
        return False

    def labels(self) -> list[str | None]:
        """The cells as text, with None where they are missing."""
        nine_is_missing = self.minus_nine == "missing" or (self.plink_style and not self.minus_nine)
        codes = (*self.codes, "-9") if nine_is_missing else self.codes
        coded = pc.dictionary_encode(numbers.blanked(self.cells.cast(pa.string()), codes))
        levels = coded.dictionary.to_pylist()
        unwanted = numbers.numeric_codes(codes)
        levels = [None if numbers.as_number(level) in unwanted else level for level in levels]
        return pa.array(levels, pa.string()).take(coded.indices).to_pylist()

    def values(self) -> Floats:
        """The cells as numbers, with NaN where they are missing. Any other text is an error.

        PLINK's −9 is assumed to mean missing, unless nearby values suggest that it may be real.
        Then the user is asked.
        """
        if pa.types.is_string(self.cells.type):
            values = numbers.parse(self.cells, self.decimal, self.place, self.codes)
        else:
            values = self.cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        if self.codes:
            values = np.where(np.isin(values, numbers.numeric_codes(self.codes)), np.nan, values)
        if (extreme := np.flatnonzero(np.abs(values) > 1e100)).size:
            raise InputError(f"{self.place(extreme[0])}: found {values[extreme[0]]}, too large.")
        coded = values == -9
        is_assumed = self.minus_nine is None and self.plink_style and coded.any()
        if is_assumed and (neighbours := values[~coded & (values <= -8)]).size:
            raise InputError(
                f"{self.place(int(coded.argmax()))}: −9 usually means missing, but this column "
                f"also holds {neighbours.max():g}. Give --minus-nine missing or --minus-nine value."
            )
        is_missing = is_assumed or self.minus_nine == "missing"
        return np.where(coded, np.nan, values) if is_missing else values


def align(values: Floats, rows: Ints) -> Floats:
    """A file's values in the order of the genotypes, given each individual's row there or −1."""
    return np.where(rows >= 0, values[rows], np.nan)
