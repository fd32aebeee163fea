"""A table's cells, before it is known which of its columns are IDs."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from raybvs.data.tables.individuals import Individuals, as_text
from raybvs.data.tables.text import TextTable
from raybvs.system.native.structs import Ints

# The kind of a column is judged from this many of its first cells. More would slow the search for
# IDs in a wide table, and fewer would more often miss a telling value.
_HEAD = 200

Place = tuple[str, int, int]  # A chromosome, and a first and a last position counted from 1.


@dataclass(frozen=True)
class Grid:
    """A table whose columns are fetched when they are first needed, and then kept."""

    source: str
    header: list[str] | None
    width: int
    fetch: Callable[[list[int]], list[pa.Array]]  # Returns whole columns, given their indices.
    lines: Ints | None = None  # Each row's line number, if the table is a text file.
    decimal: str | None = "."  # The decimal mark, or None if the file leaves it in doubt.
    notes: list[str] = field(default_factory=list)
    searched: list[int] | None = None  # The columns that may hold IDs, if not all of them may.
    warnings: list[str] = field(default_factory=list)
    # If the columns are molecular traits, the place of each by its name, or None if it has none.
    places: dict[str, Place | None] | None = None
    is_transposed: bool = False  # Whether the source has a column per individual.
    _cells: dict[int, pa.Array] = field(default_factory=dict, init=False)
    _texts: dict[int, list[str]] = field(default_factory=dict, init=False)

    def columns(self, chosen: list[int]) -> list[pa.Array]:
        if new := sorted(set(chosen) - self._cells.keys()):
            self._cells.update(zip(new, self.fetch(new), strict=True))
        return [self._cells[index] for index in chosen]

    @property
    def count(self) -> int:
        """The number of rows."""
        return len(self.columns([0])[0])

    def name(self, index: int) -> str:
        return self.header[index] if self.header else ""

    def head(self, index: int) -> list[str]:
        """The first cells of a column, as text."""
        return as_text(self.columns([index])[0][:_HEAD])

    def text(self, index: int) -> list[str]:
        """A whole column, as text."""
        if index not in self._texts:
            self._texts[index] = as_text(self.columns([index])[0])
        return self._texts[index]

    def top(self) -> list[str]:
        """The header, or else the first row."""
        return self.header or [as_text(c[:1])[0] for c in self.columns(list(range(self.width)))]

    def individuals(self, key: list[int]) -> Individuals:
        """The individuals that the ``key`` columns name: none, the IID, or the FID and the IID."""
        return Individuals.named(self.source, self.count, list(map(self.text, key)))

    def without_first_row(self, header: list[str] | None) -> "Grid":
        """The same table without its first row of cells, and under the given header."""
        return replace(
            self,
            header=header,
            fetch=lambda chosen: [cells[1:] for cells in self.columns(chosen)],
            lines=None if self.lines is None else self.lines[1:],
        )

    def without_rows(self, rows: list[int]) -> "Grid":
        """The same table without some of its rows."""
        kept = np.delete(np.arange(self.count), rows)
        return replace(
            self,
            fetch=lambda chosen: [cells.take(kept) for cells in self.fetch(chosen)],
            lines=None if self.lines is None else self.lines[kept],
        )

    def transposed(self) -> "Grid":
        """Turn a column per individual into a row. The first column becomes the header."""
        grid = self if self.header else self.without_first_row(self.top())
        ids = grid.top()[1:]
        cells = grid.columns(list(range(1, grid.width)))
        flat = pa.concat_arrays([column.cast(pa.string()) for column in cells])

        def fetch(chosen: list[int]) -> list[pa.Array]:
            size, step = len(flat), grid.count
            return [flat.take(np.arange(i - 1, size, step)) if i else pa.array(ids) for i in chosen]

        notes = [*self.notes, f"{self.source} has a column per individual."]
        header = ["IID", *grid.text(0)]
        return replace(
            self,
            header=header,
            width=len(header),
            fetch=fetch,
            lines=None,
            notes=notes,
            is_transposed=True,
        )


def text_grid(table: TextTable) -> Grid:
    """Read a whole text table into memory."""
    parts = list(table.batches())

    def fetch(chosen: list[int]) -> list[pa.Array]:
        return [pa.concat_arrays([rows.column(index) for rows in parts]) for index in chosen]

    lines = np.concatenate([rows.lines for rows in parts])
    decimal = table.layout.decimal
    grid = Grid(table.path, table.header, table.width, fetch, lines, decimal, table.file.notes)
    return replace(grid, warnings=table.file.warnings)
