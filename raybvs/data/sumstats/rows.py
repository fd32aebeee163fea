"""Stream a file of summary statistics, and keep the cells of the rows that are wanted."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raybvs.data.formats import arrays
from raybvs.data.remarks import Remarks, counted
from raybvs.data.sumstats.headers import Header, recognise
from raybvs.data.tables import columnar, numbers
from raybvs.data.tables.column import Column
from raybvs.data.tables.grid import Grid
from raybvs.data.tables.names import column_named, no_such_column
from raybvs.data.tables.text import TextTable
from raybvs.data.tables.textfile import TextFile
from raybvs.errors import InputError
from raybvs.settings import Inputs
from raybvs.system.native.structs import Ints, Mask

Cells = dict[str, pa.Array]  # The cells of each column, keyed by the column's role.

_KEYS = ("id", "chrom", "pos")
_ADDITIVE = r"^ADD(-(WGR|COND|FIRTH|SPA|LR).*)?$"
_VCF_KEYS = {"ES": "beta", "SE": "se", "LP": "log10_p", "AF": "frequency", "SS": "n", "EZ": "z"}
# Up to so many rows far from the panel's variants are kept, so that the summary can say why they
# were left out. With no limit, a genome-wide file would be held in memory for one locus.
_MOST_FAR_ROWS = 200_000


@dataclass(frozen=True)
class Selection:
    """Tests that choose rows from their IDs, chromosomes and positions alone."""

    inside: Callable[[Cells], Mask]  # Marks the rows inside --chr and --region.
    near: Callable[[Cells], Mask]  # Marks the rows with an ID, or within the span, of the panel.


@dataclass(frozen=True)
class SummaryRows:
    """Rows of summary statistics, whose cells are not yet parsed.

    ``description`` names the format. ``lines`` are the line numbers in a text file, ``decimal`` is
    its decimal mark, and ``codes`` are the user's codes for missing.
    """

    source: str
    description: str
    cells: Cells
    lines: Ints | None
    decimal: str | None
    codes: tuple[str, ...]

    @property
    def count(self) -> int:
        return len(next(iter(self.cells.values())))

    def column(self, role: str) -> Column:
        cells = self.cells[role]
        return Column(role, self.source, cells, self.lines, self.decimal, codes=self.codes)

    def take(self, rows: Ints) -> "SummaryRows":
        cells = {role: column.take(rows) for role, column in self.cells.items()}
        return replace(self, cells=cells, lines=None if self.lines is None else self.lines[rows])

    def text(self, role: str) -> pa.Array:
        """A column as strings. Missing cells are null, as are all if the column is absent."""
        if role not in self.cells:
            return pa.nulls(self.count, pa.string())
        return numbers.blanked(self.cells[role].cast(pa.string()))


def _from_vcf(keys: pa.Array, sample: pa.Array) -> Cells:
    """Split a GWAS-VCF's column for one trait into statistics, by the keys of FORMAT."""
    names, values = (pc.split_pattern(cells, ":") for cells in (keys, sample))
    rows = pc.list_parent_indices(names).to_numpy()
    place = np.arange(len(rows)) - names.offsets.to_numpy()[rows]
    given = place < pc.list_value_length(values).to_numpy()[rows]
    cells = {}
    for key, role in _VCF_KEYS.items():
        chosen = given & np.asarray(pc.equal(names.flatten(), key))
        at = np.full(len(keys), -1)
        at[rows[chosen]] = (values.offsets.to_numpy()[rows] + place)[chosen]
        cells[role] = pc.fill_null(values.flatten().take(pa.array(at, mask=at < 0)), "")
    return cells


def _vcf_header(table: TextTable, inputs: Inputs) -> Header:
    """The columns of a GWAS-VCF, where "sample" is that of the chosen trait."""
    traits = (table.header or [])[9:]
    if len(traits) != 1 and not inputs.trait:
        raise InputError(f"{table.path} holds {len(traits)} traits. Choose one with --trait.")
    if (index := column_named(inputs.trait or traits[0], traits, table.path)) is None:
        raise no_such_column(inputs.trait or "", traits, table.path)
    columns = {"chrom": 0, "pos": 1, "id": 2, "other_allele": 3, "effect_allele": 4}
    return Header("GWAS-VCF", columns | {"format": 8, "sample": 9 + index})


def _text_batches(
    table: TextTable, header: Header, keep: Callable[[Cells], Mask]
) -> Iterator[Cells]:
    """Stream the cells of the rows that ``keep`` accepts, with their line numbers."""
    keys = {role: index for role, index in header.columns.items() if role in _KEYS}

    def wanted(cells: list[pa.Array]) -> Mask:
        return keep(dict(zip(keys, cells, strict=True)))

    for rows in table.selected(list(keys.values()), wanted) if keys else table.batches():
        cells = {role: rows.column(index) for role, index in header.columns.items()}
        if "sample" in cells:
            cells |= _from_vcf(cells.pop("format"), cells.pop("sample"))
        yield cells | {"line": pa.array(rows.lines)}


def _keys_of(cells: Cells) -> Cells:
    """The IDs, chromosomes and positions among the cells, as strings."""
    return {role: cells[role].cast(pa.string()) for role in _KEYS if role in cells}


def _describe(header: Header, names: list[str]) -> str:
    if (effect := header.columns.get("effect_allele")) is None:
        return header.format
    return f"{header.format}, with {names[effect]} as the effect allele"


def _grid_of(value: Any, inputs: Inputs) -> Grid | None:
    """View statistics in Parquet or in memory as a grid. A text file gives None."""
    if path := inputs.sumstats:
        return columnar.parquet_grid(path) if columnar.is_parquet(path) else None
    value = pa.table(value) if isinstance(value, dict) else value
    if grid := arrays.frame_grid(value, "sumstats"):
        return grid
    if len(columns := arrays.columns_of(value, "sumstats")) != 1:
        raise InputError("sumstats must be a file, a table or a vector of z-scores.")
    return columnar.columnar_grid("sumstats", ["z"], lambda _: [columns[0].cells])


class _RowFilter:
    """Chooses the rows to keep, and counts those outside the region or far from the panel.

    Far rows are kept while they are few, so that they can be listed with their reason.
    """

    def __init__(self, selection: Selection) -> None:
        self.selection = selection
        self.outside = self.far = 0

    def __call__(self, keys: Cells) -> Mask:
        wanted = self.selection.inside(keys)
        self.outside += int((~wanted).sum())
        if wanted.any():
            near = self.selection.near(keys)
            self.far += int((wanted & ~near).sum())
            return wanted & near if self.far > _MOST_FAR_ROWS else wanted
        return wanted


def stream_rows(
    value: Any, inputs: Inputs, keep: Callable[[Cells], Mask], remarks: Remarks
) -> Iterator[SummaryRows]:
    """Stream the rows that ``keep`` accepts, from ``inputs.sumstats`` or else ``value``."""
    decimal: str | None = "."
    if grid := _grid_of(value, inputs):
        source, names = grid.source, grid.top()
        header = recognise(names, inputs.columns, source)
        cells = dict(zip(header.columns, grid.columns(list(header.columns.values())), strict=True))
        keys = _keys_of(cells)
        wanted = keep(keys) if keys else np.ones(grid.count, bool)
        kept = {role: column.filter(wanted) for role, column in cells.items()}
        parts = iter([kept] if wanted.any() else [])
    else:
        file = TextFile(source := inputs.sumstats or "", inputs.encoding)
        is_vcf = file.head.startswith(b"##fileformat=VCF")
        table = TextTable(file, inputs, bare=is_vcf)
        if not (names := table.header or []):
            raise InputError(f"{source} has no header, or no rows under it.")
        header = _vcf_header(table, inputs) if is_vcf else recognise(names, inputs.columns, source)
        parts, decimal = _text_batches(table, header, keep), table.layout.decimal
        remarks.note(*file.notes)
    if inputs.trait and not inputs.pheno and header.format != "GWAS-VCF":
        raise InputError(f"--trait chooses among the traits of a GWAS-VCF, and {source} is none.")
    for cells in parts:
        lines = cells.pop("line").to_numpy() if "line" in cells else None
        description = _describe(header, names)
        yield SummaryRows(source, description, cells, lines, decimal, inputs.variable_codes)


def is_additive(rows: SummaryRows) -> Mask:
    """Mark the rows of additive tests, as opposed to those of covariates or other models."""
    if "test" not in rows.cells:
        return np.ones(rows.count, bool)
    return np.asarray(pc.match_substring_regex(rows.cells["test"], _ADDITIVE))


def read_rows(value: Any, inputs: Inputs, selection: Selection, remarks: Remarks) -> SummaryRows:
    """Read the selected rows of additive tests, and note how many others there were."""
    keep = _RowFilter(selection)
    source = inputs.sumstats or "sumstats"
    parts = list(stream_rows(value, inputs, keep, remarks))
    if keep.outside:
        remarks.note(
            f"{source}: {counted(keep.outside, 'row')} outside --chr or --region, and not listed."
        )
    if not parts:
        where = "inside --chr or --region" if keep.outside else "near the variants that have LD"
        raise InputError(f"{source} has no rows {where}.")
    cells = {role: pa.concat_arrays([p.cells[role] for p in parts]) for role in parts[0].cells}
    lines = [part.lines for part in parts if part.lines is not None]
    rows = replace(parts[0], cells=cells, lines=np.concatenate(lines) if lines else None)
    if not (wanted := is_additive(rows)).any():
        test = cells["test"][0].as_py()
        raise InputError(f"{source} has no additive test: its TEST is {test!r}.")
    if others := int((~wanted).sum()):
        remarks.note(f"{source}: {counted(others, 'row')} whose TEST is not ADD, and not listed.")
    if keep.far > _MOST_FAR_ROWS:
        wanted = wanted & selection.near(_keys_of(cells))
        remarks.note(
            f"{source}: {keep.far:,} rows far from any variant that has LD, and not listed."
        )
    return rows.take(np.flatnonzero(wanted))


def optional_text(path: str) -> str:
    """The whole text of a file, or an empty string if it cannot be read."""
    try:
        return "\n".join(chunk for _, chunk in TextFile(path).chunks())
    except InputError:
        return ""


def size_in_metadata(path: str) -> float | None:
    """The sum of the sample sizes in GWAS-SSF's FILE-meta.yaml, if it gives any."""
    text = optional_text(f"{path}-meta.yaml")
    return sum(map(float, re.findall(r"(?m)^[\s-]*sample_size:\s*['\"]?([0-9]+)", text))) or None
