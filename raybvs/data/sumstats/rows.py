"""Stream a file of summary statistics, and keep the cells of the rows that are wanted."""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raybvs.data.formats.detect import expand
from raybvs.data.remarks import Remarks, counted
from raybvs.data.sumstats.headers import Header
from raybvs.data.sumstats.metadata import Size
from raybvs.data.sumstats.sources import Cells, Keep, Source, keys_of, open_file, open_object
from raybvs.data.tables import numbers
from raybvs.data.tables.column import Column
from raybvs.data.tables.headings import is_summary
from raybvs.errors import InputError
from raybvs.settings import Inputs
from raybvs.system.native.structs import Floats, Ints, Mask

_ADDITIVE = r"^ADD(-(WGR|COND|FIRTH|SPA|LR).*)?$"
_BESIDE_ADD = r"^(ADDx|DOMDEV)"  # PLINK fits these terms together with the additive one.
_INFINITE = r"(?i)^[-+]?inf(inity)?$"
# Up to so many rows far from the panel's variants are kept, so that the summary can say why they
# were left out. With no limit, a genome-wide file would be held in memory for one locus.
_MOST_FAR_ROWS = 200_000


@dataclass(frozen=True)
class Selection:
    """Tests that choose rows from their IDs, chromosomes and positions alone."""

    inside: Keep  # Marks the rows inside --chr and --region.
    near: Keep  # Marks the rows with an ID, or within the span, of the panel.


@dataclass(frozen=True)
class _JoinedColumn(Column):
    """A column whose cells come from several files."""

    files: pa.Array | None = None

    def place(self, row: int) -> str:
        file = self.files[row].as_py() if self.files else self.source
        return Column.place(replace(self, source=file), row)


@dataclass(frozen=True)
class SummaryRows:
    """Rows of summary statistics, whose cells are not yet parsed.

    ``lines`` are the line numbers in a text file, ``decimal`` is its decimal mark, and ``codes``
    are the user's codes for missing.
    """

    source: str
    headings: list[str]
    header: Header
    cells: Cells
    lines: Ints | None
    decimal: str | None
    codes: tuple[str, ...]
    size: Size | None  # The size of the study, if it is stated outside the rows.

    @property
    def count(self) -> int:
        return len(next(iter(self.cells.values())))

    @property
    def description(self) -> str:
        if "effect_allele" not in self.header.columns:
            return self.header.format
        return f"{self.header.format}, with {self.heading('effect_allele')} as the effect allele"

    def heading(self, role: str) -> str:
        """The heading of the column that has a role, or else the name of the role."""
        index = self.header.columns.get(role)
        return role if index is None else self.headings[index]

    def _column(self, role: str, cells: pa.Array) -> Column:
        files = self.cells.get("file")
        return _JoinedColumn(
            role, self.source, cells, self.lines, self.decimal, codes=self.codes, files=files
        )

    def numbers(self, role: str) -> Floats:
        """A column as numbers, or all NaN if the file does not have it.

        A statistic may be infinite, and a bound such as "<1e-300" is read as its number.
        """
        if role not in self.cells:
            return np.full(self.count, np.nan)
        try:
            return self._column(role, self.cells[role]).values()
        except InputError:
            text = pc.utf8_ltrim(self.cells[role].cast(pa.string()), "< ")
        infinite = pc.match_substring_regex(text, _INFINITE).fill_null(False)
        values = self._column(role, pc.if_else(infinite, "", text)).values()
        negative = np.asarray(pc.starts_with(text, "-").fill_null(False))
        return np.where(infinite, np.where(negative, -np.inf, np.inf), values)

    def check(self, role: str, unfit: Mask, rule: str) -> None:
        """Refuse the first row that is ``unfit``, and quote the ``rule`` that it breaks."""
        if unfit.any():
            row, cells = int(unfit.argmax()), self.cells[role]
            place = self._column(role, cells).place(row)
            raise InputError(f"{place}: found {cells[row].as_py()!r}, but {rule}.")

    def take(self, rows: Ints) -> "SummaryRows":
        cells = {role: column.take(rows) for role, column in self.cells.items()}
        return replace(self, cells=cells, lines=None if self.lines is None else self.lines[rows])

    def text(self, role: str) -> pa.Array:
        """A column as strings. Missing cells are null, as are all if the column is absent."""
        if role not in self.cells:
            return pa.nulls(self.count, pa.string())
        return numbers.blanked(self.cells[role].cast(pa.string()))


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


def _name_of(inputs: Inputs) -> str:
    """What messages call the statistics as a whole."""
    first, *others = inputs.listed("sumstats") or ("sumstats",)
    return f"{first} and {counted(len(others), 'other file')}" if others else first


class _TraitFilter:
    """Keeps the rows of the chosen --trait, in a file that has a column of genes or traits."""

    def __init__(self, trait: str) -> None:
        self.trait = trait
        self.own = self.others = 0

    def __call__(self, keep: Keep, keys: Cells) -> Mask:
        chosen = np.array(pc.equal(keys["trait"], self.trait).fill_null(False))
        self.own += int(chosen.sum())
        self.others += int((~chosen).sum())
        if chosen.any():
            chosen[chosen] = keep({role: cells.filter(chosen) for role, cells in keys.items()})
        return chosen


def _check_alike(source: Source, first: Source) -> None:
    """Refuse files that cannot be parts of one study, as they are not laid out alike."""
    ours, theirs = (
        (each.header.format, set(each.header.columns), each.decimal or ".")
        for each in (source, first)
    )
    if ours != theirs:
        raise InputError(
            f"{source.name} does not have the columns or the decimal mark of {first.name}. Several "
            "--sumstats must be parts of one study, such as its chromosomes."
        )


def _refuse_summary_row(rows: SummaryRows, source: str) -> None:
    """Refuse a row such as a spreadsheet's "Total" among the last, where those stand."""
    for cells in keys_of(
        {role: cells[-3:] for role, cells in rows.cells.items() if role != "trait"}
    ).values():
        if label := next(filter(is_summary, cells.drop_null().to_pylist()), None):
            raise InputError(f"{source}: remove the summary row {label!r}.")


def stream_rows(value: Any, inputs: Inputs, keep: Keep, remarks: Remarks) -> Iterator[SummaryRows]:
    """Stream the rows that ``keep`` accepts, from ``inputs.sumstats`` or else ``value``."""
    paths, name = expand(inputs.listed("sumstats")), _name_of(inputs)
    sources = (open_file(path, inputs, remarks) for path in paths)
    first = next(sources, None) or open_object(value, inputs)
    by_trait = None
    if inputs.trait and not inputs.pheno and first.header.format != "GWAS-VCF":
        if "trait" not in first.header.columns:
            raise InputError(
                f"--trait chooses among the traits of a GWAS-VCF or the genes of a QTL file, and "
                f"{name} has no such column. Name it with --columns trait=NAME."
            )
        by_trait = _TraitFilter(inputs.trait)
        keep = functools.partial(by_trait, keep)
    for source in itertools.chain([first], sources):
        _check_alike(source, first)
        for cells in source.batches(keep):
            lines = cells.pop("line").to_numpy() if "line" in cells else None
            rows = SummaryRows(
                name,
                first.headings,
                first.header,
                cells,
                lines,
                first.decimal,
                inputs.variable_codes,
                first.size,
            )
            _refuse_summary_row(rows, source.name)
            if len(paths) > 1:
                cells["file"] = pa.repeat(source.name, rows.count)
            yield rows
    if by_trait and not by_trait.own:
        raise InputError(f"{name} has no row whose gene or trait is {inputs.trait!r}.")
    if by_trait and by_trait.others:
        remarks.note(f"{name}: {counted(by_trait.others, 'row')} of other traits, and not listed.")


def is_additive(rows: SummaryRows) -> Mask:
    """Mark the rows of additive tests, as opposed to those of covariates or other models."""
    if "test" not in rows.cells:
        return np.ones(rows.count, bool)
    return np.asarray(pc.match_substring_regex(rows.cells["test"], _ADDITIVE))


def additive_part(rows: SummaryRows) -> SummaryRows:
    return rows.take(np.flatnonzero(is_additive(rows))) if "test" in rows.cells else rows


def read_rows(value: Any, inputs: Inputs, selection: Selection, remarks: Remarks) -> SummaryRows:
    """Read the selected rows of additive tests, and note how many others there were."""
    keep = _RowFilter(selection)
    source = _name_of(inputs)
    parts = list(stream_rows(value, inputs, keep, remarks))
    asked = "--chr or --region" if inputs.chr or inputs.region else "the regions"
    if keep.outside:
        remarks.note(f"{source}: {counted(keep.outside, 'row')} outside {asked}, and not listed.")
    if not parts:
        where = f"inside {asked}" if keep.outside else "near the variants that have LD"
        raise InputError(f"{source} has no rows {where}.")
    cells = {role: pa.concat_arrays([p.cells[role] for p in parts]) for role in parts[0].cells}
    lines = [part.lines for part in parts if part.lines is not None]
    rows = replace(parts[0], cells=cells, lines=np.concatenate(lines) if lines else None)
    if not (wanted := is_additive(rows)).any():
        test = cells["test"][0].as_py()
        raise InputError(f"{source} has no additive test: its TEST is {test!r}.")
    if "test" in cells and pc.any(pc.match_substring_regex(cells["test"], _BESIDE_ADD)).as_py():
        remarks.warn(
            f"{source} has terms for interaction or dominance, so its ADD rows are not marginal "
            "tests and will not fit the LD. Run the GWAS with the additive term alone."
        )
    if others := int((~wanted).sum()):
        remarks.note(f"{source}: {counted(others, 'row')} whose TEST is not ADD, and not listed.")
    if keep.far > _MOST_FAR_ROWS:
        wanted = wanted & selection.near(keys_of(cells))
        remarks.note(
            f"{source}: {keep.far:,} rows far from any variant that has LD, and not listed."
        )
    return rows.take(np.flatnonzero(wanted))
