"""Columns about individuals: phenotype and covariate files, and what comes with genotypes."""

import re
from dataclasses import dataclass, field, replace

from raybvs.data.individuals import molecular
from raybvs.data.individuals.ids import (
    Ids,
    find_ids,
    has_column_per_individual,
    lists_individuals_across,
)
from raybvs.data.remarks import Remarks
from raybvs.data.tables import headings, numbers
from raybvs.data.tables.column import Column
from raybvs.data.tables.grid import Grid, Place
from raybvs.data.tables.individuals import Individuals
from raybvs.data.tables.layout import are_whole_over_fractions
from raybvs.data.tables.names import column_named, columns_meant
from raybvs.errors import InputError
from raybvs.settings import Inputs

# Columns with these names describe the pedigree, and are used only if the user names them.
PEDIGREE = ("sid", "pat", "mat", "father", "mother")
# Oxford's column types are ID, discrete or continuous covariate, and continuous or binary trait.
_OXFORD_TYPES = {"0", "D", "C", "P", "B"}
# In a .fam file, which has no header, these columns follow the IDs.
_FAM_NAMES = ("PAT", "MAT", "SEX")


@dataclass(frozen=True)
class Sheet:
    """Columns of data with a row per individual, and the IDs of those rows."""

    individuals: Individuals
    columns: list[Column]
    # These columns, such as SEX, can be chosen by name but not by number.
    unnumbered: list[Column] = field(default_factory=list)
    bookkeeping: tuple[str, ...] = ()  # The names of columns that are used only if asked for.
    doubtful: tuple[str, ...] = ()  # The names of columns that could be IDs.
    id_names: list[str] = field(default_factory=list)  # The values of --id-column that it has.
    remarks: Remarks = field(default_factory=Remarks)
    # The names of all the columns that a number can refer to, if `columns` holds only some.
    numbering: list[str] | None = None
    # If the columns are molecular traits, the place of each by its name, or None if it has none.
    places: dict[str, Place | None] | None = None

    @property
    def names(self) -> list[str]:
        return self.numbering or [column.name for column in self.columns]

    def find(self, wanted: str) -> list[Column]:
        """The columns that a name, a number or a range means. Empty if they are not here."""
        source, names = self.individuals.source, self.names
        meant = columns_meant(wanted, names, source)
        if meant and self.numbering:
            chosen = {names[index] for index in meant}
            return [column for column in self.columns if column.name in chosen]
        extra = column_named(wanted, [column.name for column in self.unnumbered], source)
        if meant or extra is None:
            return [self.columns[i] for i in meant]
        return [self.unnumbered[extra]]


def grid_columns(grid: Grid, chosen: list[int], plink_style: bool = True) -> list[Column]:
    """The chosen columns of a grid. Without a header they are named 1, 2, 3 and so on."""
    names = [grid.name(i) if grid.header else str(k) for k, i in enumerate(chosen, 1)]
    return [
        Column(name, grid.source, cells, grid.lines, grid.decimal, plink_style)
        for name, cells in zip(names, grid.columns(chosen), strict=True)
    ]


def pedigree_sheet(individuals: Individuals, columns: list[Column]) -> Sheet:
    """A sheet of what PLINK's files hold besides the IDs. A sex of 0 or U is unknown."""
    sex = [replace(c, codes=("0", "U")) for c in columns if c.name.lower() == "sex"]
    traits = [c for c in columns if c.name.lower() not in (*PEDIGREE, "sex", "missing")]
    return Sheet(individuals, traits, sex)


def without_oxford_types(grid: Grid) -> tuple[Grid, list[str]]:
    """Remove the row of types under the header of an Oxford .sample file.

    Returns the grid and the types, which are empty for any other file.
    """
    if headings.heading(grid, 0) in ("id_1", "id") and grid.count > 1 and grid.head(0)[0] == "0":
        types = [grid.head(index)[0] for index in range(grid.width)]
        is_sample = headings.heading(grid, 0) == "id_1" or grid.source.endswith(".sample")
        if set(types) <= _OXFORD_TYPES and (is_sample or set(types) != {"0"}):
            return grid.without_first_row(grid.header), types
    return grid, []


def _first_row_is_header(grid: Grid, ids: Ids, genotyped: Individuals) -> bool:
    """Whether the first row of a table that seemed to have no header is one after all.

    Its ID must match nobody, and its other fields must be unlike the columns below them. They are
    words that appear in no later row, or whole numbers above fractions or far from all the values.
    """
    top = grid.top()
    if not ids.matched or top[ids.key[-1]] in genotyped.spellings or grid.count < 5:
        return False
    names = [top[index] for index in ids.others]
    if not any(map(numbers.is_value, names)):
        return bool(names) and all(top[i] not in grid.text(i)[1:] for i in ids.others)
    if not all(map(str.isdecimal, names)) or len(set(names)) < len(names):
        return False
    below = [cell for index in ids.others for cell in grid.head(index)[1:]]
    values = [value for value in map(numbers.as_number, below) if value is not None] or [0.0]
    is_far = min(map(int, names)) > 2 * max(values) - min(values)
    # A lone number says little, unless the ID beside it is also unlike the others.
    has_digit = [bool(re.search(r"\d", name)) for name in grid.head(ids.key[-1])]
    is_odd_one = not has_digit[0] and all(has_digit[1:])
    signs = are_whole_over_fractions(names, below) or is_far, is_odd_one, len(names) > 1
    return sum(signs) > 1


def _refuse_typo_as_header(grid: Grid, ids: Ids, genotyped: Individuals) -> None:
    """Refuse a "header" that has a known ID, since it is a row of data with a mistyped number."""
    if grid.header and ids.key and ids.others and grid.name(ids.key[-1]) in genotyped.spellings:
        index = min(ids.others, key=lambda index: numbers.is_value(grid.name(index)))
        line = 1 if grid.lines is None else grid.lines[0] - 1
        raise InputError(
            f"{grid.source}, line {line}, column {index + 1}: found {grid.name(index)!r}, which "
            "is not a number (see --missing-codes)."
        )


def _oriented(grid: Grid, others: list[Individuals], inputs: Inputs) -> tuple[Grid, Ids]:
    """The grid with a row per individual and its header recognised, and its IDs."""
    is_across = molecular.is_molecular(grid) or any(
        lists_individuals_across(grid, other) for other in others
    )
    if not is_across:
        ids = find_ids(grid, others, inputs)
        is_across = any(has_column_per_individual(grid.top(), ids, other) for other in others)
    if is_across:
        grid = molecular.by_individual(grid, others[0].spellings if others else frozenset())
    elif not grid.header and others and _first_row_is_header(grid, ids, others[0]):
        grid = grid.without_first_row(grid.top())
    else:
        return grid, ids
    return grid, find_ids(grid, others, inputs)


def _without_summaries(grid: Grid, ids: Ids, others: list[Individuals]) -> Grid:
    """The grid without rows such as "Total", unless another file has an individual so called."""
    rows = [
        row
        for row in headings.summary_rows(grid, ids.key)
        if not any(ids.individuals.labels[row] in other.spellings for other in others)
    ]
    if not rows:
        return grid
    labels = ", ".join(repr(ids.individuals.labels[row].strip()) for row in rows)
    note = f"{grid.source}: these are summaries, not individuals: {labels}."
    return replace(grid.without_rows(rows), notes=[*grid.notes, note])


def sheet_of(
    grid: Grid, others: list[Individuals], inputs: Inputs, from_file: bool = True
) -> Sheet:
    """Make a sheet of a phenotype or covariate table, finding its IDs among the ``others``.

    PLINK's codes for missing values apply only to a table that comes ``from_file``.
    """
    grid, types = without_oxford_types(grid)
    if not grid.header and grid.count == 1 and not any(map(numbers.is_value, grid.top())):
        raise InputError(f"{grid.source} has a header but no rows.")
    grid, ids = _oriented(grid, others, inputs)
    if (trimmed := _without_summaries(grid, ids, others)) is not grid and trimmed.count:
        grid, ids = trimmed, find_ids(trimmed, others, inputs)
    if others:
        _refuse_typo_as_header(grid, ids, others[0])
    columns = grid_columns(grid, ids.others, from_file)
    remarks = Remarks(list(grid.notes), list(grid.warnings))
    if grid.source.endswith(".fam") and not grid.header and len(columns) > len(_FAM_NAMES):
        columns[:3] = [replace(c, name=name) for c, name in zip(columns, _FAM_NAMES, strict=False)]
    if types:
        pairs = zip(columns, ids.others, strict=True)
        columns = [replace(column, categorical=types[index] == "D") for column, index in pairs]
    if types or grid.source.endswith((".fam", ".psam")):
        columns = [replace(c, codes=("0",)) if c.name.lower() == "sex" else c for c in columns]
    if grid.header and ids.key and headings.heading(grid, ids.key[-1]) != "iid":
        name = grid.name(ids.key[-1]) or "the first column"
        remarks.note(f"{grid.source}: the IDs are in {name}.")
    doubtful = tuple(columns[ids.others.index(i)].name for i in ids.doubtful if i in ids.others)
    if 0 < len(doubtful) < 3 and not ids.key and any(other.iid for other in others):
        remarks.warn(
            f"{grid.source} is joined in order, but {doubtful[0]!r} may hold IDs (see --id-column)."
        )
    bookkeeping: tuple[str, ...] = (*PEDIGREE, "missing") if types else PEDIGREE
    if grid.is_transposed:
        # A row such as "Total" has become a column, and is used only if it is asked for.
        bookkeeping += tuple(c.name.lower() for c in columns if headings.is_summary(c.name))
    sheet = Sheet(ids.individuals, columns, [], bookkeeping, doubtful, ids.declared, remarks)
    return replace(sheet, places=grid.places)
