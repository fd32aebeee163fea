"""Kinship matrices as GEMMA, GCTA, PLINK, TASSEL, R and NumPy write them.

A file's name says where its IDs are, and its first lines say how it is laid out.
"""

import itertools
import os
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from raybvs.data.formats import arrays, pairs, squares
from raybvs.data.formats.pairs import PairList
from raybvs.data.formats.squares import Square
from raybvs.data.remarks import Remarks
from raybvs.data.tables import layout, numbers
from raybvs.data.tables.individuals import Individuals
from raybvs.data.tables.text import TextTable
from raybvs.errors import InputError
from raybvs.settings import Inputs
from raybvs.system.native.structs import Floats

Kinship = Square | PairList

# These endings say how a matrix is stored. The name of its file of IDs does not have them.
_STORAGE = re.compile(r"(\.(bin|sp|npy|txt|csv|tsv))?(\.(gz|zst|bz2|xz))?$", re.IGNORECASE)
# A set that is named by its prefix or its IDs is read from the first of these files that exists.
_DATA_ENDINGS = (".bin", "", ".gz", ".zst", ".sp")
# PLINK leaves the diagonal out of these triangles, since it is the same for everyone.
_DIAGONALS = {".king": 0.5, ".mibs": 1.0, ".mdist": 0.0, ".dist": 0.0}
# A table of three or four columns with more rows than this is too long to be a square with IDs.
_LONGEST_NARROW_SQUARE = 5


def open_file(path: str, inputs: Inputs, remarks: Remarks | None = None) -> Kinship:
    """Open a kinship matrix, with the IDs that are in it or in a .id file beside it.

    A set may be named by any of its files, and a .grm set also by its prefix.
    """
    remarks = remarks or Remarks()
    path = _matrix_of(path)
    stem = _STORAGE.sub("", path, count=1)
    listed = next(filter(os.path.isfile, [f"{path}.id", f"{stem}.id"]), None)
    if stem.endswith(".grm.N"):
        raise InputError(f"{path} holds GCTA's counts of variants. Give the .grm.bin beside it.")
    if listed is None and not re.search(r"\.(bin|grm\.sp)$", path):
        return _open_alone(path, inputs, remarks)
    individuals = replace(_read_ids(listed or f"{stem}.id", inputs), source=path)
    if opened := _open_numbers(path, stem, individuals, inputs):
        return opened
    opened = _open_alone(path, inputs, remarks)
    if opened.individuals.iid:
        remarks.note(f"{path} has IDs of its own, which are used in place of {listed}.")
        return opened
    if opened.individuals.count != individuals.count:
        raise InputError(
            f"{path} has {opened.individuals.count:,} rows, but {listed} names "
            f"{individuals.count:,} individuals."
        )
    return replace(opened, individuals=individuals)


def _matrix_of(path: str) -> str:
    """The file that holds the matrix, of the set that ``path`` names."""
    if path.endswith(".id"):
        stem = path.removesuffix(".id")
    elif os.path.exists(path):
        return path
    else:
        stem = f"{path}.grm" if os.path.exists(f"{path}.grm.id") else path
    if not os.path.exists(f"{stem}.id"):
        return path
    return next(filter(os.path.exists, (stem + ending for ending in _DATA_ENDINGS)), stem)


def _read_ids(path: str, inputs: Inputs) -> Individuals:
    """Read a .id file, which lists FID and IID or only IID, with or without a header."""
    rows = [fields for _, fields in squares.words_by_line(path, inputs)]
    width = min([2, *map(len, rows)])
    if rows and (heading := layout.id_header(rows[0][0])) in layout.ID_HEADERS:
        width = width if heading == "fid" else 1
        del rows[0]
    return Individuals.named(path, len(rows), [[row[c] for row in rows] for c in range(width)])


def _first_lines(path: str, inputs: Inputs) -> list[list[str]]:
    """The words of a text file's first two lines."""
    return [words for _, words in itertools.islice(squares.words_by_line(path, inputs), 2)]


def _is_numbered_list(top: list[list[str]]) -> bool:
    """Whether a file starts as GCTA's text does, with the pairs (1, 1) and (2, 1)."""
    return [row[:-2] for row in top] == [["1", "1"], ["2", "1"]]


def _open_numbers(path: str, stem: str, individuals: Individuals, inputs: Inputs) -> Kinship | None:
    """Open a layout of PLINK's or GCTA's that relies on the IDs beside it, if the file has one."""
    if path.endswith(".npy"):
        return None
    n = individuals.count
    diagonal = _DIAGONALS.get(os.path.splitext(stem)[1])
    all_but_one = Individuals(path, n - 1)
    if path.endswith(".bin"):
        if diagonal is not None and os.path.getsize(path) in (2 * n * (n - 1), 4 * n * (n - 1)):
            return _with_diagonal(squares.open_binary(path, all_but_one), individuals, diagonal)
        return squares.open_binary(path, individuals)
    top = _first_lines(path, inputs)
    sparse = path[len(stem) :].startswith(".sp")
    if sparse or _is_numbered_list(top):
        return pairs.open_numbered(TextTable(path, inputs, bare=True), individuals, sparse)
    widths = list(map(len, top))
    if widths not in ([1, 2], [n, n]) or not all(map(numbers.is_value, top[0])):
        return None
    may_lack_diagonal = diagonal is not None and widths == [1, 2]
    if may_lack_diagonal and sum(1 for _ in squares.words_by_line(path, inputs)) == n - 1:
        below = squares.open_rows(path, all_but_one, inputs)
        return _with_diagonal(below, individuals, diagonal or 0.0)
    return squares.open_rows(path, individuals, inputs)


def _with_diagonal(below: Square, individuals: Individuals, diagonal: float) -> Square:
    """Complete a triangle that has only the entries below the diagonal."""

    def rows() -> Iterator[Floats]:
        return (np.append(row, diagonal) for row in itertools.chain([np.empty(0)], below.rows()))

    return Square(individuals, rows, triangular=True)


def _open_alone(path: str, inputs: Inputs, remarks: Remarks) -> Kinship:
    """Open a layout that needs no other file: an array, a square table or a list of named pairs."""
    if path.endswith(".npy"):
        return squares.open_object(arrays.load_npy(path), path)
    table = TextTable(path, inputs, plink_style=True)
    _skip_count(table)
    headings = {layout.id_header(name) for name in table.header or ()}
    if headings & {"id1", "iid1"} and table.width > 4:
        raise InputError(
            f"{path} is a table of statistics on pairs, as from --make-king-table or --genome. "
            "Give a matrix, such as that of plink2 --make-rel."
        )
    if table.width <= 4:
        top = _first_lines(path, inputs)
        if _is_numbered_list(top) or [len(row) for row in top] == [1, 2]:
            raise InputError(f"{path} needs its IDs in {_STORAGE.sub('', path, count=1)}.id.")
    has_row_names = table.header is not None and not table.header[0]
    is_narrow = table.width == 3 + has_row_names
    if is_narrow and len(next(table.batches()).lines) > _LONGEST_NARROW_SQUARE:
        return pairs.open_named(table, remarks)
    return squares.open_table(table)


def _skip_count(table: TextTable) -> None:
    """Pass over the line on which TASSEL gives the number of individuals, if there is one."""
    if table.header is not None:
        return
    start = table.layout.first_line
    for first, chunk in table.file.chunks():
        if start - first < len(lines := chunk.split("\n", start - first + 1)):
            fields = layout.split(lines[start - first], table.layout.delimiter)
            if [field for field in fields if field] == [str(table.width - 1)]:
                table.layout = replace(table.layout, first_line=start + 1)
            return
