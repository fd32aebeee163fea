"""The one reader of text tables. It streams rows in batches and names the place of any fault."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raybvs.data.tables import layout, numbers
from raybvs.data.tables.layout import WHITESPACE, Layout
from raybvs.data.tables.textfile import TextFile
from raybvs.errors import InputError
from raybvs.settings import Inputs
from raybvs.system.native.structs import Floats2D, Ints

# A table's layout is inferred from this many lines after its opening comments. They must far
# outnumber any title lines, but every one is split in Python, which is slow.
_SAMPLE_LINES = 200


@dataclass(frozen=True)
class Rows:
    """Some rows of a table: their line numbers, and their fields in one flat array."""

    table: "TextTable"
    lines: Ints
    fields: pa.Array

    def column(self, index: int) -> pa.Array:
        return self.fields.take(np.arange(index, len(self.fields), self.table.width))

    def cells(self, columns: Ints) -> tuple[pa.Array, Callable[[int], str]]:
        """The given columns' fields, row by row, and a way to say where one of them stands."""

        def locate(cell: int) -> str:
            row, column = divmod(cell, len(columns))
            return self.table.place(self.lines[row], columns[column])

        cells = np.arange(len(self.lines))[:, None] * self.table.width + columns
        return self.fields.take(cells.ravel()), locate

    def numbers(self, columns: Ints) -> Floats2D:
        """The given columns as a (rows, columns) array."""
        fields, locate = self.cells(columns)
        values = numbers.parse(fields, self.table.layout.decimal, locate, self.table.codes)
        return values.reshape(len(self.lines), len(columns))


class TextTable:
    """A delimited text file, whose layout is inferred from its first lines.

    A ``plink_style`` file may mix tabs and spaces between its fields. A ``bare`` file is one of
    PLINK's own, which have no title, no quotes, and no header other than a #CHROM line.
    """

    def __init__(
        self, file: str | TextFile, inputs: Inputs, *, plink_style: bool = False, bare: bool = False
    ) -> None:
        self.file = file if isinstance(file, TextFile) else TextFile(file, inputs.encoding)
        self.path = path = self.file.path
        self.bare = bare
        self.codes = inputs.variable_codes
        if bare:
            self.layout = _bare_layout(path, self._head(), inputs.decimal)
        else:
            self.layout = layout.sniff(path, self._head(), inputs, plink_style)
        self.width, self.header = self.layout.width, self.layout.header

    def _head(self) -> list[str]:
        """The first lines of the file. If lines are very long, as few as five are enough."""
        lines: list[str] = []
        for _, chunk in self.file.chunks():
            for line in chunk.split("\n"):
                lines.append(line)
                if len(lines) >= _SAMPLE_LINES and not layout.is_comment(lines[-_SAMPLE_LINES]):
                    return lines
            if len(lines) >= 5 and not layout.is_comment(lines[-5]):
                break
        return lines

    def place(self, line: int, column: int) -> str:
        """Where a field stands, in words for an error message."""
        name = f" ({self.header[column]})" if self.header else ""
        return f"{self.path}, line {line}, column {self.layout.margin + column + 1}{name}"

    def batches(self) -> Iterator[Rows]:
        """The rows in batches, none of them empty. A table with no rows is an error."""
        empty = True
        for rows in itertools.starmap(self._rows, self._lines()):
            if len(rows.lines):
                empty = False
                yield rows
        if empty:
            raise InputError(f"{self.path} has a header but no rows.")

    def selected(self, keys: list[int], keep: Callable[[list[pa.Array]], Any]) -> Iterator[Rows]:
        """The rows that ``keep`` accepts, when it is shown the columns ``keys``.

        Where possible, rejected lines are split only as far as the last key, which saves time.
        """
        for line_numbers, lines, is_quoted in self._lines():
            leading = None if is_quoted else self._leading(lines, keys)
            if leading is None:
                rows = self._rows(line_numbers, lines, is_quoted)
                chosen = np.flatnonzero(keep(list(map(rows.column, keys))))
                cells = (chosen[:, None] * self.width + np.arange(self.width)).ravel()
                rows = Rows(self, rows.lines[chosen], rows.fields.take(cells))
            elif (wanted := keep(leading)).any():
                rows = self._rows(line_numbers[wanted], lines.filter(wanted), is_quoted)
            else:
                continue
            if len(rows.lines):
                yield rows

    def _lines(self) -> Iterator[tuple[Ints, pa.Array, bool]]:
        """Runs of lines under the header: their numbers, their text, and whether any has quotes."""
        for first, chunk in self.file.chunks():
            lines = pc.split_pattern(pa.array([chunk], pa.large_string()), "\n").flatten()
            skipped = max(self.layout.first_line - first, 0)
            if skipped < len(lines):
                is_quoted = '"' in chunk and not self.bare
                yield first + np.arange(skipped, len(lines)), lines[skipped:], is_quoted

    def _rows(self, line_numbers: Ints, lines: pa.Array, is_quoted: bool) -> Rows:
        """Split lines into fields, by the fast method if they allow it."""
        fields = None if is_quoted else self._split_regular(lines)
        if fields is None:
            line_numbers, fields = self._split_irregular(line_numbers, lines.to_pylist())
        return Rows(self, line_numbers, fields.cast(pa.string()))

    def _split(self, lines: pa.Array, most: int | None = None) -> pa.Array:
        if self.layout.delimiter == WHITESPACE:
            return pc.ascii_split_whitespace(pc.ascii_trim_whitespace(lines), max_splits=most)
        return pc.split_pattern(lines, self.layout.delimiter, max_splits=most)

    def _leading(self, lines: pa.Array, keys: list[int]) -> list[pa.Array] | None:
        """The columns ``keys`` alone, or None if a margin or a short line needs a full split."""
        rows = self._split(lines, max(keys) + 1)
        if self.layout.margin or pc.min(pc.list_value_length(rows)).as_py() <= max(keys):
            return None
        starts = rows.offsets.to_numpy()[:-1]
        columns = (rows.values.take(starts + key) for key in keys)
        return [pc.ascii_trim_whitespace(column).cast(pa.string()) for column in columns]

    def columns(self, chosen: list[int]) -> tuple[Ints, list[pa.Array]]:
        """The line numbers, and the chosen columns whole."""
        parts = [(rows.lines, *map(rows.column, chosen)) for rows in self.batches()]
        lines, *columns = zip(*parts, strict=True)
        return np.concatenate(lines), [pa.concat_arrays(column) for column in columns]

    def _split_regular(self, lines: pa.Array) -> pa.Array | None:
        """Split lines quickly with Arrow, or return None unless all are plain, full rows."""
        rows = self._split(lines)
        regular = (
            not self.layout.margin
            and (pc.list_value_length(rows).to_numpy() == self.width).all()
            and pc.binary_length(pc.ascii_ltrim(lines, " \t;,|")).to_numpy().all()
            and not pc.any(pc.starts_with(lines, "#")).as_py()
        )
        return pc.utf8_trim_whitespace(rows.flatten()) if regular else None

    def _split_irregular(self, line_numbers: Ints, lines: list[str]) -> tuple[Ints, pa.Array]:
        """Split lines one by one, allowing for quotes, comments, blank lines and a margin.

        Returns the line numbers of the rows that are kept, and their fields.
        """
        margin, end = self.layout.margin, self.layout.margin + self.width
        kept, rows = [], []
        for number, line in zip(line_numbers, lines, strict=True):
            row = line.split() if self.bare else layout.split(line, self.layout.delimiter)
            if not any(row) or layout.is_comment(line):
                continue
            # Where blanks give the wrong number of fields, tabs alone may give the right one.
            if self.layout.delimiter == WHITESPACE and len(row) != end == line.count("\t") + 1:
                row = [field.strip() for field in line.split("\t")]
            if not any(row[end - 1 :]) and len(unfused := layout.unfuse(row)) >= end:
                row = row if any(unfused[end:]) else unfused
            if len(row) < end or any(row[end:]) or any(row[:margin]):
                raise InputError(
                    f"{self.path}, line {number}: found {len(row)} fields where {end} were "
                    f"expected, in {line[:60]!r}."
                )
            kept.append(number)
            rows.append(row[margin:end])
        return np.array(kept, np.int64), pa.array(itertools.chain(*rows), pa.string())


def ragged_rows(path: str, inputs: Inputs) -> list[list[str]]:
    """The fields of each line of a list, in which lines may have different numbers of fields."""
    chunks = TextFile(path, inputs.encoding).chunks()
    lines = [line for _, chunk in chunks for line in chunk.split("\n")]
    numbered, delimiter = layout.content(path, lines, ".", plink_style=True)
    rows = [layout.split(line, delimiter) for _, line in numbered]
    return [row[: layout.filled_width(row)] for row in rows if any(row)]


def _bare_layout(path: str, lines: list[str], decimal: str | None) -> Layout:
    """The layout of one of PLINK's own text files, which starts with ``lines``."""
    numbered = [(k, line) for k, line in enumerate(lines, 1) if line.strip()]
    numbered = [(k, line) for k, line in numbered if not layout.is_comment(line)]
    if not numbered:
        raise InputError(f"{path} is empty.")
    number, first = numbered[0]
    tabbed = len(first.rstrip().split("\t"))
    # Some .ped files put tabs between calls and a space inside each.
    width = tabbed if tabbed >= 6 and ".ped" not in path[-8:] else len(first.split())
    if first.startswith("#CHROM"):
        return Layout(WHITESPACE, number + 1, 0, width, first.split(), ".")
    decimal = decimal or numbers.decimal_mark(line.split()[-1] for _, line in numbered)
    return Layout(WHITESPACE, 1, 0, width, None, decimal)
