"""What a column's heading and its values suggest about it, with no other file to compare."""

import re

from raybvs.data.tables import numbers
from raybvs.data.tables.grid import Grid
from raybvs.data.tables.individuals import NO_ID
from raybvs.data.tables.layout import id_header
from raybvs.data.tables.text import TextTable
from raybvs.errors import InputError

_ID_NAMES = {"iid", "id", "eid", "f.eid", "sample", "sample_id", "sampleid", "sample id"}
_ID_NAMES |= {"individual", "subject", "subject_id", "id_2"}
_FAMILY_NAMES = re.compile(r"fid|id_1|fam(ily)?[ _.]?(id)?|ped(igree)?[ _.]?(id)?")
_SUMMARY = re.compile(
    r"((grand|sub|overall|row|col|column)[ _.]?)?(totals?|sums?|means?|averages?|avg|median):?"
)
# Summaries are looked for among this many last rows, enough for a block of several statistics.
_FOOT = 8
# Programs give these headings to a column that had none.
_UNNAMED = re.compile(r"|unnamed: 0(\.\d)?|__index_level_0__|\.\.\.\d|column1")
# Row numbers are often written under these headings.
_ROW_NUMBER_NAMES = re.compile(r"x(\.\d)?|v1|index|level_0|rn|row[ _.]?(names?|number)?|n[or]\.?")


def is_summary(label: str) -> bool:
    """Whether a label is one such as "Total" or "Mean", which a spreadsheet adds to the data."""
    return bool(_SUMMARY.fullmatch(label.lower()))


def summary_rows(grid: Grid, columns: list[int]) -> list[int]:
    """The first or last rows that are labelled as summaries in one of the ``columns``."""
    rows = sorted({0, *range(max(grid.count - _FOOT, 0), grid.count)})
    cells = grid.columns(columns)
    return [row for row in rows if any(is_summary(str(each[row].as_py())) for each in cells)]


def refuse_summary_row(label: str, table: TextTable, line: int) -> None:
    """Refuse a row such as a spreadsheet's "Total", which would be read as data."""
    if is_summary(label):
        raise InputError(f"{table.path}, line {line}: remove the summary row {label!r}.")


def heading(grid: Grid, index: int) -> str | None:
    """A column's heading in lower case and without a leading "#", or None if there is no header."""
    return id_header(grid.header[index]) if grid.header else None


def is_id_name(name: str | None) -> bool:
    return name in _ID_NAMES


def is_family_name(name: str | None) -> bool:
    return bool(name and _FAMILY_NAMES.fullmatch(name))


def is_unnamed(grid: Grid, index: int) -> bool:
    """Whether a column lacks a real heading, as R's row names and pandas's index do."""
    name = heading(grid, index)
    return name is not None and bool(_UNNAMED.fullmatch(name)) and (name != "" or index == 0)


def is_whole(cells: list[str]) -> bool:
    """Whether every cell is a whole number with no sign, or is missing."""
    return all(cell.removesuffix(".0").isdecimal() or cell in NO_ID for cell in cells)


def is_worded(cells: list[str]) -> bool:
    """Whether some cell is neither a number nor missing."""
    return any(not numbers.is_value(cell) for cell in cells)


def is_measured(cells: list[str]) -> bool:
    """Whether some cells are numbers with a sign or a fraction, which IDs hardly ever are."""
    return any(not is_whole([cell]) and numbers.is_value(cell) for cell in cells)


def is_distinct(cells: list[str]) -> bool:
    """Whether the cells hardly ever repeat. A few may, as they do in a faulty column of IDs."""
    return len(set(cells) - NO_ID) > 0.9 * len(cells)


def looks_like_ids(grid: Grid, index: int) -> bool:
    """Whether a column holds words or whole numbers that hardly ever repeat."""
    head = grid.head(index)
    return is_distinct(head) and not is_measured(head) and is_distinct(grid.text(index))


def counts_rows(grid: Grid, index: int) -> bool:
    """Whether a column is exactly 0, 1, 2, … or 1, 2, 3, …."""
    start = grid.head(index)[0]
    return start in ("0", "1") and all(
        cell == str(row) for row, cell in enumerate(grid.text(index), int(start))
    )


def is_row_numbers(grid: Grid, index: int) -> bool:
    """Whether a column counts the rows, under no heading or one that is usual for row numbers."""
    named_so = index < 3 and _ROW_NUMBER_NAMES.fullmatch(heading(grid, index) or "-")
    return bool(named_so or is_unnamed(grid, index)) and counts_rows(grid, index)


def was_row_numbers(grid: Grid, index: int) -> bool:
    """Whether a column looks like row numbers of a table that was later sorted or filtered."""
    named_so = index < 2 and grid.name(index) in ("X", "index", "level_0", "row.names")
    return named_so and is_whole(grid.head(index)) and looks_like_ids(grid, index)
