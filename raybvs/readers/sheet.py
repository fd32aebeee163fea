"""Columns about individuals (traits, covariates), and the one step that aligns them by ID."""

import functools
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raybvs.errors import InputError
from raybvs.native.structs import Floats, Ints
from raybvs.readers import numbers
from raybvs.readers.layout import ID_HEADERS, id_header
from raybvs.readers.text import TextTable
from raybvs.settings import Inputs, suggest

_ID_NAMES = {"", "iid", "id", "eid", "sample", "sample_id", "sampleid", "sample id", "individual"}
_ID_NAMES |= {"subject", "subject_id", "unnamed: 0", "__index_level_0__"}


@dataclass(frozen=True)
class Individuals:
    """The rows of a file: who they are, if it says."""

    source: str
    count: int
    iid: list[str] | None = None
    fid: list[str] | None = None

    @functools.cached_property
    def labels(self) -> list[str]:
        if self.iid is None:
            return [str(row + 1) for row in range(self.count)]
        return self.iid if self.fid is None else _joined(self.fid, self.iid, " ")

    def check_unique(self) -> None:
        if self.iid is not None and len(set(self.labels)) < self.count:
            twice = Counter(self.labels).most_common(1)[0][0]
            raise InputError(f"{self.source} lists the individual {twice!r} more than once.")

    def rows_in(self, other: "Individuals") -> Ints:
        """For each individual here, their row in ``other``, or −1."""
        if self.iid is None or other.iid is None:
            if self.count != other.count:
                raise InputError(
                    f"{other.source} has {other.count:,} rows but {self.source} has "
                    f"{self.count:,} individuals. Without IDs in both, rows are matched in "
                    "order, so the counts must agree."
                )
            return np.arange(self.count)
        other.check_unique()
        for ours, theirs in self._keys(other):
            row_of = {key: row for row, key in enumerate(theirs)}
            rows = np.array([row_of.get(key, -1) for key in ours], np.int64)
            if (found := rows[rows >= 0]).size:
                if len(row_of) == len(theirs) and len(np.unique(found)) == len(found):
                    return rows
                raise InputError(
                    f"{other.source} cannot be matched to {self.source}: individual IDs repeat "
                    "and family IDs do not tell them apart. Give the same FID and IID in both."
                )
        raise InputError(
            f"{other.source} and {self.source} have no IDs in common. The first has "
            f"{', '.join(map(repr, other.labels[:3]))}; the second has "
            f"{', '.join(map(repr, self.labels[:3]))}."
        )

    def _keys(self, other: "Individuals") -> list[tuple[list[str], list[str]]]:
        """Ways to match, strictest first. PLINK writes FID_IID where a format has one ID."""
        assert self.iid is not None and other.iid is not None
        strict = [(self.labels, other.labels)] if self.fid and other.fid else []
        ours, theirs = (_joined(s.fid, s.iid, "_") if s.fid else s.labels for s in (self, other))
        return [*strict, (self.iid, other.iid), (ours, theirs)]


def _joined(first: list[str], second: list[str] | None, between: str) -> list[str]:
    return [a + between + b for a, b in zip(first, second or [], strict=True)]


@dataclass(frozen=True)
class Column:
    """One trait or covariate as it was given: text or numbers."""

    name: str
    source: str
    cells: pa.Array
    lines: Ints | None = None
    decimal: str | None = "."
    plink_style: bool = False  # Whether −9 means missing.

    @property
    def title(self) -> str:
        return f"{self.name!r} in {self.source}"

    @property
    def is_text(self) -> bool:
        """Whether this holds words, as opposed to numbers with at most a few slips."""
        if not pa.types.is_string(self.cells.type):
            return False
        present = [label for label in self.labels() if label is not None]
        return 2 * sum(map(numbers.is_value, present)) < len(present)

    def labels(self) -> list[str | None]:
        cells = pc.fill_null(self.cells.cast(pa.string()), "")
        labels = pc.if_else(numbers.is_missing(cells), None, cells).to_pylist()
        return [None if self.plink_style and label == "-9" else label for label in labels]

    def values(self, minus_nine: str | None = None) -> Floats:
        def locate(row: int) -> str:
            where = f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"
            return f"{self.source}, {where}, column {self.name!r}"

        if pa.types.is_string(self.cells.type):
            values = numbers.parse(pc.fill_null(self.cells, ""), self.decimal, locate)
        else:
            values = self.cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        if (extreme := np.flatnonzero(np.abs(values) > 1e100)).size:
            raise InputError(f"{locate(extreme[0])}: found {values[extreme[0]]}, too large.")
        coded = values == -9
        if minus_nine is None and self.plink_style and coded.any():
            if (neighbours := values[~coded & (values <= -8)]).size:
                raise InputError(
                    f"{locate(int(coded.argmax()))}: −9 usually means missing, but this column "
                    f"also holds {neighbours.max():g}. Give --minus-nine missing or "
                    "--minus-nine value."
                )
            minus_nine = "missing"
        return np.where(coded, np.nan, values) if minus_nine == "missing" else values


@dataclass(frozen=True)
class Sheet:
    """Columns with a row per individual."""

    individuals: Individuals
    columns: list[Column]
    notes: list[str] = field(default_factory=list)

    def column(self, wanted: str) -> Column:
        names = [column.name for column in self.columns]
        return self.columns[find_column(wanted, names, self.individuals.source)]


def find_column(wanted: str, names: list[str], source: str) -> int:
    """The column with a name, in any letter case, or else with a number counted from 1."""
    for matches in (
        [i for i, name in enumerate(names) if name == wanted],
        [i for i, name in enumerate(names) if name.casefold() == wanted.casefold()],
    ):
        if len(matches) > 1:
            raise InputError(f"{source} has {len(matches)} columns called {wanted!r}.")
        if matches:
            return matches[0]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    if not names:
        raise InputError(f"{source} has no columns besides the IDs.")
    raise InputError(f"{source} has no column {wanted!r}. {suggest(wanted, names)}")


def named_id_columns(header: list[str]) -> list[int]:
    """Which columns are the IDs, by their names: none, IID, or FID and IID."""
    names = [id_header(name) for name in header]
    if "iid" in names:
        return [names.index(name) for name in ID_HEADERS if name in names]
    return [i for i, name in enumerate(names) if name in _ID_NAMES and (name or i == 0)][:1]


def text_columns(
    table: TextTable, lines: Ints, cells: list[pa.Array], ids: list[int]
) -> list[Column]:
    """A PLINK-style file's columns other than its IDs. Without a header they are numbered."""
    others = [index for index in range(table.width) if index not in ids]
    names = [table.header[i] if table.header else str(k) for k, i in enumerate(others, 1)]
    return [
        Column(name, table.path, cells[index], lines, table.layout.decimal, plink_style=True)
        for name, index in zip(names, others, strict=True)
    ]


def individuals_from(source: str, count: int, ids: list[pa.Array]) -> Individuals:
    """Individuals from no column, IID, or FID and IID."""
    lists = [pc.fill_null(column.cast(pa.string()), "").to_pylist() for column in reversed(ids)]
    return Individuals(source, count, *lists)


def read_sheet(path: str, inputs: Inputs, genotyped: Individuals) -> Sheet:
    """A phenotype or covariate file, with or without a header and IDs."""
    table = TextTable(path, inputs, plink_style=True)
    lines, cells = table.columns(list(range(table.width)))
    header = table.header
    ids = named_id_columns(header) if header else []
    ids = ids or list(range(_unnamed_id_columns(cells, genotyped, headed=header is not None)))
    if ids and header and header[ids[-1]] in (genotyped.iid or ()):
        # What looked like a header is an individual's row with a slip in it.
        found = min(header[len(ids) :], key=numbers.is_value)
        place = table.place(table.layout.first_line - 1, header.index(found, len(ids)))
        raise InputError(f"{place}: found {found!r}, which is not a number.")
    individuals = individuals_from(path, len(lines), [cells[index] for index in ids])
    return Sheet(individuals, text_columns(table, lines, cells, ids), table.file.notes)


def looks_like_ids(cells: pa.Array) -> bool:
    """Words or whole numbers that hardly ever repeat."""
    distinct = pc.unique(cells).to_pylist()
    return len(distinct) > 0.9 * len(cells) and all(
        cell.isdecimal() or not numbers.is_value(cell) for cell in distinct
    )


def _unnamed_id_columns(cells: list[pa.Array], genotyped: Individuals, headed: bool) -> int:
    known = set(genotyped.iid or ())

    def matches(column: pa.Array) -> bool:
        distinct = set(column.to_pylist())
        return len(distinct) > 0.9 * len(column) and 2 * len(distinct & known) > len(distinct)

    if len(cells) > 2:
        pairs = pc.binary_join_element_wise(cells[0], cells[1], " ")
        paired = 2 * len(set(pairs.to_pylist()) & set(genotyped.labels)) > len(pairs)
        if paired or matches(cells[1]):
            return 2
    if len(cells) > 1 and matches(cells[0]):
        return 1
    # IDs that match nobody must be reported as such, never taken for a trait.
    if len(cells) > 2 and not headed and looks_like_ids(cells[1]):
        return 2
    worded = not numbers.is_value(cells[0][0].as_py())
    return int(len(cells) > 1 and (worded or not headed) and looks_like_ids(cells[0]))
