"""Describe a file's layout, and say what became of each of its columns."""

import itertools
import os
from collections.abc import Collection, Mapping

from raybvs.data.formats import detect
from raybvs.data.tables import columnar
from raybvs.data.tables.individuals import as_text
from raybvs.data.tables.pipes import on_disk
from raybvs.data.tables.text import TextTable
from raybvs.data.tables.textfile import TextFile
from raybvs.errors import InputError
from raybvs.settings import Inputs

UNUSED = "not used"

_DELIMITERS = {"\t": "tabs", " ": "blanks", ",": "commas", ";": "semicolons", "|": "bars"}
_BINARY = {
    ".bed": "PLINK 1",
    ".pgen": "PLINK 2",
    ".ped": "PLINK text",
    ".bgen": "BGEN",
    ".npy": "a NumPy array",
    ".npz": "polyfun's sparse matrix",
    ".bin": "a binary matrix",
}
# A column's role is told from so many of its first cells. One could match by chance.
_CELLS = 20
# More neighbouring columns of one role than this are shown by their first and last.
_LISTED = 4


def fixed_format(path: str, is_genotypes: bool) -> str | None:
    """The name of a format whose columns are fixed, or None for a table."""
    calls = (is_genotypes and detect.calls_of(path)) or path
    suffix = os.path.splitext(calls.removesuffix(".gz"))[1]
    if suffix in _BINARY and (is_genotypes or suffix != ".bed"):
        return _BINARY[suffix]
    if os.path.isdir(path):
        return "a Zarr array"
    if not os.path.isfile(on_disk(path)):
        return "a set of files with this prefix"
    if columnar.is_parquet(path):
        return None
    head = TextFile(path).head
    return "VCF or BCF" if head.startswith((b"##fileformat=VCF", b"BCF")) else None


def top_of(path: str, inputs: Inputs) -> tuple[str, list[str], list[list[str]]]:
    """A table's layout in words, its headings, and the first cells of each column."""
    if columnar.is_parquet(path):
        grid = columnar.parquet_grid(path)
        return "Parquet", grid.top(), [grid.head(k)[:_CELLS] for k in range(min(grid.width, 64))]
    try:
        table = TextTable(path, inputs, plink_style=True)
        cells = as_text(next(table.batches()).fields[: _CELLS * table.width])
    except InputError:  # A list or a triangle may have lines of many lengths.
        return "text", [], []
    layout = table.layout
    words = f"text with {_DELIMITERS.get(layout.delimiter, layout.delimiter)}"
    words += ", decimal commas" * (layout.decimal == ",")
    words += " and a header" if table.header else " and no header"
    names = [name or f"column {k}" for k, name in enumerate(table.header or [""] * table.width, 1)]
    return words, names, [cells[k :: table.width] for k in range(table.width)]


def roles_of(
    headings: list[str],
    cells: list[list[str]],
    by_heading: Mapping[str, str],
    by_content: Mapping[str, Collection[str]],
) -> list[str]:
    """Each column's role: that of its heading, or that of the values among which its cells are."""
    taken = {by_heading.get(heading) for heading in headings}
    left = {role: known for role, known in by_content.items() if role not in taken}
    roles = []
    for heading, column in itertools.zip_longest(headings, cells):
        fitting = (
            role for role, known in left.items() if column and all(c in known for c in column)
        )
        roles.append(by_heading.get(heading) or next(fitting, UNUSED))
        left.pop(roles[-1], None)
    return roles


def described(headings: list[str], roles: list[str]) -> str:
    """The columns with their roles. Neighbours that share a role are named together."""
    parts = []
    for role, group in itertools.groupby(zip(headings, roles, strict=True), lambda pair: pair[1]):
        names = [name for name, _ in group]
        ends = f"{names[0]} to {names[-1]} ({len(names):,} columns)"
        parts.append(f"{ends if len(names) > _LISTED else ', '.join(names)} = {role}")
    return "; ".join(parts)
