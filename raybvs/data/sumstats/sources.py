"""Open one source of summary statistics: a text file, a Parquet file or an object in memory."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raybvs.data.formats import arrays
from raybvs.data.remarks import Remarks
from raybvs.data.sumstats import gwas_vcf, metadata
from raybvs.data.sumstats.headers import Header, recognise
from raybvs.data.sumstats.metadata import Size
from raybvs.data.tables import columnar
from raybvs.data.tables.grid import Grid
from raybvs.data.tables.text import Rows, TextTable
from raybvs.data.tables.textfile import TextFile
from raybvs.errors import InputError
from raybvs.settings import Inputs
from raybvs.system.native.structs import Mask

Cells = dict[str, pa.Array]  # The cells of each column, keyed by the column's role.
Keep = Callable[[Cells], Mask]  # Chooses rows, when it is shown the cells of their keys.

_KEYS = ("id", "chrom", "pos", "trait")


class Source(NamedTuple):
    """An opened source. ``batches`` streams the cells of the rows that it is told to keep."""

    name: str
    headings: list[str]
    header: Header
    decimal: str | None
    size: Size | None  # The size of the study, if it is stated outside the rows.
    batches: Callable[[Keep], Iterator[Cells]]


def keys_of(cells: Cells) -> Cells:
    """The IDs, chromosomes, positions and traits among the cells, as strings."""
    return {role: cells[role].cast(pa.string()) for role in _KEYS if role in cells}


def _without_headers(rows: Rows, is_header: Mask) -> Rows:
    """Remove the copies of the header, and refuse a header that is no copy."""
    table, width = rows.table, rows.table.width
    for row in np.flatnonzero(is_header):
        if rows.fields[row * width : (row + 1) * width].to_pylist() != table.header:
            raise InputError(
                f"{table.path}, line {rows.lines[row]}: this header differs from the first. Give "
                "the parts as separate --sumstats."
            )
    return Rows(table, rows.lines[~is_header], rows.fields.filter(np.repeat(~is_header, width)))


def _text_batches(table: TextTable, header: Header, keep: Keep) -> Iterator[Cells]:
    """Stream the cells of the rows that ``keep`` accepts, with their line numbers."""
    keys = {role: index for role, index in header.columns.items() if role in _KEYS}
    index = next(iter((keys or header.columns).values()))

    headings = table.header or []

    def is_header(cells: pa.Array) -> Mask:
        """Files that were joined end to end repeat their header."""
        return np.array(pc.equal(cells, headings[index]))

    def wanted(cells: list[pa.Array]) -> Mask:
        chosen = is_header(cells[0])
        if chosen.any():
            cells = [column.filter(~chosen) for column in cells]
        chosen[~chosen] = keep(dict(zip(keys, cells, strict=True))) if keys else True
        return chosen

    for rows in table.selected(list(keys.values()) or [index], wanted):
        if (repeats := is_header(rows.column(index))).any():
            rows = _without_headers(rows, repeats)
        cells = {role: rows.column(index) for role, index in header.columns.items()}
        if "sample" in cells:
            cells |= gwas_vcf.unpacked(cells.pop("format"), cells.pop("sample"))
        if len(rows.lines):
            yield cells | {"line": pa.array(rows.lines)}


def _of_grid(grid: Grid, inputs: Inputs, size: Size | None, ids: list[str] | None = None) -> Source:
    """A grid as a source. The ``ids`` of an index serve if no column has them."""
    headings = grid.top()
    header = recognise(headings, inputs.columns, grid.source)

    def batches(keep: Keep) -> Iterator[Cells]:
        cells = dict(zip(header.columns, grid.columns(list(header.columns.values())), strict=True))
        if ids:
            cells.setdefault("id", pa.array(ids))
        keys = keys_of(cells)
        wanted = keep(keys) if keys else np.ones(grid.count, bool)
        if wanted.any():
            yield {role: column.filter(wanted) for role, column in cells.items()}

    return Source(grid.source, headings, header, ".", size, batches)


def open_object(value: Any, inputs: Inputs) -> Source:
    """Open a table, or a vector of z-scores, that is in memory."""
    value = pa.table(value) if isinstance(value, dict) else value
    if not (grid := arrays.frame_grid(value, "sumstats")):
        if len(columns := arrays.columns_of(value, "sumstats")) != 1:
            raise InputError("sumstats must be a file, a table or a vector of z-scores.")
        grid = columnar.columnar_grid("sumstats", ["z"], lambda _: [columns[0].cells])
    has_labels = arrays.is_pandas(value) and value.index.dtype.kind not in "iuf"
    return _of_grid(grid, inputs, None, list(map(str, value.index)) if has_labels else None)


def open_file(path: str, inputs: Inputs, remarks: Remarks) -> Source:
    size = metadata.size_in_yaml(path)
    if columnar.is_parquet(path):
        return _of_grid(columnar.parquet_grid(path), inputs, size)
    file = TextFile(path, inputs.encoding)
    is_vcf = file.head.startswith(b"##fileformat=VCF")
    table = TextTable(file, inputs, bare=is_vcf)
    if not (headings := table.header or []):
        raise InputError(f"{path} has no header, or no rows under it.")
    if is_vcf:
        header = gwas_vcf.header_of(table, inputs.trait)
        size = size or metadata.size_in_vcf(file, headings[header.columns["sample"]])
    else:
        header = recognise(headings, inputs.columns, path)
    remarks.note(*file.notes)

    def batches(keep: Keep) -> Iterator[Cells]:
        yield from _text_batches(table, header, keep)
        remarks.warn(*file.warnings)

    return Source(path, headings, header, table.layout.decimal, size, batches)
