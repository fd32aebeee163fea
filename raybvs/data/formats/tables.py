"""Tables with a row per individual: delimited text, PLINK .raw, Parquet and data frames."""

import functools
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from raybvs.data.formats import markers
from raybvs.data.formats.opened import OpenedData, variable_table
from raybvs.data.individuals.companions import Companions
from raybvs.data.individuals.ids import IN_ORDER, Ids, find_ids, has_column_per_individual
from raybvs.data.individuals.sheet import Sheet, grid_columns, pedigree_sheet
from raybvs.data.matrices.builder import batches
from raybvs.data.matrices.columns import DOUBLE, SINGLE
from raybvs.data.remarks import Remarks
from raybvs.data.tables import headings, numbers
from raybvs.data.tables.column import Column
from raybvs.data.tables.grid import Grid
from raybvs.data.tables.individuals import Individuals, as_text
from raybvs.data.tables.layout import id_header
from raybvs.data.tables.names import columns_meant, no_such_column
from raybvs.data.tables.text import Rows, TextTable
from raybvs.errors import InputError
from raybvs.settings import Inputs
from raybvs.system.machine import memory
from raybvs.system.native.structs import Floats2D, Ints, Mask

_RAW_HEADER = ["fid", "iid", "pat", "mat", "sex", "phenotype"]
_RAW_NAME = re.compile(r"(.*)_([^_(]+)(?:\(/(.*)\))?", re.S)
_MISSING_CALL = 3
# Every column of a table up to this width is searched for IDs. Searched columns are held as text,
# which would be costly for a table of many variables.
_NARROW = 64
# In a wider table, only so many columns at each edge are searched, and those named like IDs.
_EDGE = 8

# Given the columns that are variables and a mask of those wanted, a reader streams their values.
_Reader = Callable[[Ints, Mask], Iterator[Floats2D]]


def _id_candidates(names: list[str], inputs: Inputs) -> list[int]:
    """The columns that are searched for IDs."""
    asked = {name.casefold() for name in inputs.id_column} | {"fid"}
    return [
        index
        for index, name in enumerate(map(id_header, names))
        if min(index, len(names) - 1 - index) < (_EDGE if len(names) > _NARROW else _NARROW)
        or headings.is_id_name(name)
        or name in asked
    ]


def _find_ids(grid: Grid, companions: Companions) -> Ids:
    """Find the columns of IDs in a table of variables.

    A first column of whole numbers that never repeat is taken for IDs, whatever its heading, if
    most of the next few columns hold hard calls.
    """
    inputs = companions.inputs
    ids = find_ids(grid, companions.in_rows + companions.in_columns, inputs)
    rest = [index for index in ids.others[1:_EDGE] if index in (grid.searched or ())]
    holds_calls = [set(grid.head(index)) <= {"0", "1", "2", "", "NA"} for index in rest]
    leads = not ids.key and ids.doubtful and ids.doubtful[0] == ids.others[0] and grid.count >= 10
    if leads and 2 * sum(holds_calls) > len(holds_calls) and IN_ORDER not in inputs.id_column:
        key = ids.others[:1]
        return Ids(key, ids.others[1:], grid.individuals(key), 0, [], [])
    return ids


def _own_columns(listed: list[str], companions: Companions, source: str) -> list[int]:
    """Which of a table's columns are named as the trait, a covariate or the offset."""
    inputs = companions.inputs
    own = set()
    for wanted in inputs.named_columns:
        if wanted == inputs.trait and inputs.pheno:
            continue
        has_other_tables = inputs.covar or inputs.pheno or companions.in_memory
        is_elsewhere = wanted != inputs.trait and has_other_tables
        if is_elsewhere and (inputs.covar or wanted not in listed) and companions.have(wanted):
            continue
        if not (meant := columns_meant(wanted, listed, source)) and not is_elsewhere:
            raise no_such_column(wanted, listed, source)
        own.update(meant)
    return sorted(own)


def _open(grid: Grid, ids: Ids, companions: Companions, read: _Reader) -> tuple[OpenedData, Ints]:
    """Split a table into variables and a sheet of its trait and covariates.

    Returns the opened data, and the columns of the table that are variables.
    """
    listed = [grid.name(index) if grid.header else f"V{index + 1}" for index in ids.others]
    own = _own_columns(listed, companions, grid.source)
    candidates = np.delete(np.arange(len(listed)), own)
    columns = grid_columns(grid, [ids.others[k] for k in own], plink_style=False)
    columns = [replace(column, name=listed[k]) for k, column in zip(own, columns, strict=True)]
    remarks = Remarks(list(grid.notes))
    if ids.key and headings.heading(grid, ids.key[-1]) != "iid":
        heading = grid.name(ids.key[-1]) or "a column with no heading"
        remarks.note(f"{grid.source}: the IDs are in {heading}.")
    if ids.doubtful[:1] == ids.others[:1] and grid.count >= 20 and ids.others and 0 not in own:
        remarks.note(f"{listed[0]!r} is a variable. If it holds IDs, name it with --id-column.")
    chosen = np.array(ids.others, np.int64)[candidates]
    sheet = Sheet(ids.individuals, columns, id_names=ids.declared, numbering=listed)
    variables = variable_table([listed[k] for k in candidates])
    reader = functools.partial(read, chosen)
    opened = OpenedData(ids.individuals, variables, reader, sheet, DOUBLE, remarks, ploidy=None)
    return opened, chosen


def _compact(values: Floats2D) -> NDArray[Any]:
    """Store hard calls as bytes, and leave any other values as they are."""
    gaps = np.isnan(values)
    if (gaps | (values == 0) | (values == 1) | (values == 2)).all():
        return np.where(gaps, _MISSING_CALL, values).astype(np.uint8)
    return values


def _restored(part: NDArray[Any]) -> Floats2D:
    """Undo ``_compact``."""
    return np.array([0.0, 1.0, 2.0, np.nan])[part] if part.dtype == np.uint8 else part


def _read_text(table: TextTable, n: int, candidates: Ints, wanted: Mask) -> Iterator[Floats2D]:
    """Stream the wanted variables of a text table.

    The rows are individuals, so the wanted columns are all held in memory to be transposed.
    """
    chosen = candidates[wanted]
    parts = []
    for rows in table.batches():
        parts.append(_compact(rows.numbers(chosen)))
        size = n * len(chosen) * parts[-1].itemsize
        memory.check(memory.needed(2 * size, len(chosen), 0), f"The values in {table.path}")
    for batch in batches(len(chosen), n):
        yield np.concatenate([_restored(part[:, batch]) for part in parts]).T


def _worded_columns(rows: Rows) -> Mask:
    """Mark the columns, such as comments, whose first rows have words and no number."""
    width = rows.table.width
    fields = rows.fields[: 200 * width]
    numeric = np.asarray(pc.match_substring_regex(fields, r"^\W*\pN")).reshape(-1, width)
    missing = np.asarray(numbers.is_missing(fields)).reshape(-1, width)
    return np.asarray(~numeric.any(axis=0) & ~missing.all(axis=0))


def _streamed_grid(table: TextTable, first: list[int]) -> Grid:
    """View a text table as a grid, with the columns ``first`` read at once.

    Any other fetch costs a pass over the file, so ``first`` should list all that are likely needed.
    """
    lines, cells = table.columns(first)
    held = dict(zip(first, cells, strict=True))

    def fetch(chosen: list[int]) -> list[pa.Array]:
        return [held[i] for i in chosen] if held.keys() >= {*chosen} else table.columns(chosen)[1]

    decimal, notes = table.layout.decimal, table.file.notes
    return Grid(table.path, table.header, table.width, fetch, lines, decimal, notes)


def open_text_table(table: TextTable, companions: Companions) -> OpenedData:
    """Open delimited text, whether its rows are individuals or variants."""
    opened = _open_either_way(table, companions)
    opened.remarks.warn(*table.file.warnings)
    return opened


def _open_either_way(table: TextTable, companions: Companions) -> OpenedData:
    inputs = companions.inputs
    names = table.header or [""] * table.width
    if [id_header(name) for name in names[:6]] == _RAW_HEADER:
        return _open_raw(table, names)
    if markers.is_annotated(names) and (inputs.pheno or inputs.trait not in names):
        return _open_markers(table)
    searched = _id_candidates(names, inputs)
    asked = {name.casefold() for name in inputs.named_columns}
    named = [index for index, name in enumerate(names) if name.casefold() in asked]
    grid = _streamed_grid(table, searched + named)
    ids = _find_ids(replace(grid, searched=searched), companions)
    first = next(table.batches())
    top = table.header or as_text(first.fields[: table.width])
    by_name = not inputs.trait and not inputs.pheno and markers.names_markers(names)
    if ids.matched < 0.5 * grid.count and not ids.declared and IN_ORDER not in inputs.id_column:
        are_markers = markers.names_markers(top)
        has_names = are_markers or headings.is_worded(grid.head(0))
        by_name = by_name or (has_names and companions.share_headings(top, are_markers))
    if by_name or any(has_column_per_individual(top, ids, other) for other in companions.in_rows):
        return _open_markers(table)
    for index in ids.key:
        for row in headings.summary_rows(grid, [index]):
            line = 0 if grid.lines is None else grid.lines[row]
            headings.refuse_summary_row(grid.text(index)[row], table, line)
    opened, chosen = _open(grid, ids, companions, functools.partial(_read_text, table, grid.count))
    unusable = {"not numbers": _worded_columns(first)[chosen]}
    if (summaries := _summary_columns(first, chosen, unusable["not numbers"])).any():
        unusable["a total or mean of the others"] = summaries
    return replace(opened, unusable=unusable)


def _summary_columns(rows: Rows, chosen: Ints, is_worded: Mask) -> Mask:
    """Mark the ``chosen`` columns that are headed as summaries, and are the others' sum or mean.

    The values must agree because a variable in its own right may also be called "total".
    """
    names = rows.table.header or [""] * rows.table.width
    found = np.array([headings.is_summary(names[index]) for index in chosen], bool) & ~is_worded
    if not found.any():
        return found
    others = rows.numbers(chosen[~found & ~is_worded])
    sums = np.nansum(others, axis=1)
    means = sums / np.maximum((~np.isnan(others)).sum(axis=1), 1)
    for k in np.flatnonzero(found):
        values = rows.numbers(chosen[k : k + 1])[:, 0]
        # A spreadsheet may have rounded them to one decimal.
        found[k] = any(np.allclose(values, each, atol=0.051) for each in (sums, means))
    return found


def _open_markers(table: TextTable) -> OpenedData:
    """Open a table with a row per variant, unless a summary stands among its rows or columns."""
    opened = markers.open_markers(table)
    names = opened.variables["variable"]
    rows = names.filter(pc.match_substring_regex(names, "(?i)total|sum|mean|av[eg]|median"))
    for kind, labels in (("row", rows.to_pylist()), ("column", opened.individuals.labels)):
        if label := next(filter(headings.is_summary, labels), None):
            raise InputError(f"{table.path}: remove the summary {kind} {label!r}.")
    return opened


def _open_raw(table: TextTable, names: list[str]) -> OpenedData:
    """Open the output of PLINK's --export A.

    Its variables are named ID_counted or ID_counted(/other), after their alleles.
    """
    grid = _streamed_grid(table, [0, 1, 4, 5])
    individuals = grid.individuals([0, 1])
    matches = [(name, _RAW_NAME.fullmatch(name)) for name in names[6:]]
    parts = [match.groups() if match else (name, None, None) for name, match in matches]
    name, counted, other = ([part[i] for part in parts] for i in range(3))
    variables = variable_table(name, effect_allele=counted, other_allele=other)
    read = functools.partial(_read_text, table, grid.count, np.arange(6, len(names)))
    sheet = pedigree_sheet(individuals, grid_columns(grid, [4, 5]))
    return OpenedData(individuals, variables, read, sheet, SINGLE, ploidy=None)


def _are_clearly_ids(grid: Grid, ids: Ids) -> bool:
    """Whether the column of IDs was declared, has a heading for IDs, or holds words."""
    name, head = headings.heading(grid, ids.key[-1]), grid.head(ids.key[-1])
    return bool(ids.declared) or headings.is_id_name(name) or headings.is_worded(head)


def open_columnar(
    grid: Grid, companions: Companions, indexed: Individuals | None = None
) -> OpenedData:
    """Open a Parquet file, an Arrow table or a data frame.

    ``indexed`` holds the individuals of a data frame's index. They are used if no column has IDs,
    or if they match another table's and the column has only numbers that are not named as IDs.
    """
    codes = companions.inputs.variable_codes

    def read(candidates: Ints, wanted: Mask) -> Iterator[Floats2D]:
        chosen = candidates[wanted].tolist()
        for part in batches(len(chosen), grid.count):
            pairs = zip(chosen[part], grid.fetch(chosen[part]), strict=True)
            columns = (Column(grid.name(i), grid.source, cells, codes=codes) for i, cells in pairs)
            yield np.array([column.values() for column in columns])

    grid = replace(grid, searched=_id_candidates(grid.header or [], companions.inputs))
    grid.columns(grid.searched or [])
    ids = _find_ids(grid, companions)
    if indexed and (indexed.iid or not ids.key):
        by_index = any(not indexed.spellings.isdisjoint(o.spellings) for o in companions.in_rows)
        if not ids.key or (by_index and not _are_clearly_ids(grid, ids)):
            ids = replace(ids, key=[], others=sorted(ids.others + ids.key), individuals=indexed)
    return _open(grid, ids, companions, read)[0]
