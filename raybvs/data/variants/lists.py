"""Lists of individuals or variants, for --keep, --remove, --extract and --exclude."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raybvs.data.individuals import joins
from raybvs.data.individuals.ids import find_ids
from raybvs.data.individuals.sheet import without_oxford_types
from raybvs.data.remarks import Remarks, counted
from raybvs.data.tables import headings
from raybvs.data.tables.grid import Grid
from raybvs.data.tables.individuals import Individuals
from raybvs.data.tables.layout import id_header
from raybvs.data.tables.text import ragged_rows
from raybvs.errors import InputError
from raybvs.settings import Inputs
from raybvs.system.native.structs import Mask

_VARIANT_HEADINGS = ("id", "snp", "rsid", "rs", "marker", "variant", "variable", "name", "x")


def _grid(path: str, rows: list[list[str]], known: set[str]) -> Grid:
    """View a list of individuals as a grid, padding its short rows.

    The first row can be a header only if it has none of the ``known`` IDs.
    """
    top, header = rows[0], None
    if known.isdisjoint(top) and len(rows) > 1:
        is_named = any(headings.is_id_name(id_header(cell)) or cell == "x" for cell in top)
        if is_named or top[0] == "" or (headings.is_worded(top) and headings.is_whole(rows[1])):
            header, rows = top, rows[1:]
    width = max(map(len, rows))
    if header and len(header) == width - 1 and all(row[0].isdecimal() for row in rows):
        header = ["", *header]
    # In a list of FID and IID, a word on its own is an IID.
    rows = [["0", *row] if len(row) == 1 and width == 2 and not header else row for row in rows]

    def fetch(chosen: list[int]) -> list[pa.Array]:
        return [pa.array([row[i] if i < len(row) else "" for row in rows]) for i in chosen]

    return Grid(path, header and (header + [""] * width)[:width], width, fetch)


def _listed_individuals(path: str, inputs: Inputs, ours: Individuals, remarks: Remarks) -> Mask:
    """Mark those of our individuals that one file lists."""
    if ours.iid is None:
        raise InputError(f"{path} lists IDs, but {ours.source} has none.")
    rows = ragged_rows(path, inputs)
    # A single line with more known IDs than an FID and an IID lists several individuals.
    if len(rows) == 1 and len(set(rows[0]) & ours.spellings) > 2:
        rows = [[word] for word in rows[0]]
    rows = [
        [name] if (name := " ".join(row)) in ours.spellings and not ours.fid else row
        for row in rows
    ]
    if not rows:
        remarks.warn(f"{path} is empty.")
        return np.zeros(ours.count, bool)
    grid = without_oxford_types(_grid(path, rows, ours.spellings))[0]
    key = find_ids(grid, [ours], inputs, is_list=True).key or [0]
    distinct = list(dict.fromkeys(zip(*map(grid.text, key), strict=True)))
    theirs = Individuals.named(path, len(distinct), list(map(list, zip(*distinct, strict=True))))
    found = joins.by_id(ours, theirs, remarks) >= 0
    if not found.any():
        text = f"{path} and {ours.source} have no IDs in common. {ours.examples(theirs)}"
        if inputs.listed("keep") == (path,):
            raise InputError(text)
        remarks.warn(text)
    return found


def individuals_in(flag: str, inputs: Inputs, ours: Individuals, remarks: Remarks) -> Mask:
    """Mark the individuals that any of a flag's files lists."""
    return np.any([_listed_individuals(p, inputs, ours, remarks) for p in inputs.listed(flag)], 0)


def _names(rows: list[list[str]], known: pa.ChunkedArray) -> list[str]:
    """The variant names in a list.

    In a table, they are the column that clearly names the most ``known`` variables. In any other
    list they are all the words, except that a line which is a known name stays whole.
    """

    def found(names: list[str]) -> Mask:
        return np.asarray(pc.is_in(pa.array(names, pa.string()), known))

    if rows and any(id_header(cell) in _VARIANT_HEADINGS for cell in rows[0]):
        rows = rows if rows[0][0] and found(rows[0]).any() else rows[1:]
    if (widths := set(map(len, rows))) != {1} and len(widths) == 1 and len(rows) > 1:
        columns = [list(column) for column in zip(*rows, strict=True)]
        counts = [found(list(set(column))).sum() for column in columns]
        if 0 < max(counts) >= 2 * min(counts):
            return columns[int(np.argmax(counts))]
    lines = [" ".join(row) for row in rows]
    return [
        word
        for line, whole in zip(lines, found(lines), strict=True)
        for word in ([line] if whole else re.findall(r"[^\s,]+", line))
    ]


def variables_in(flag: str, inputs: Inputs, variables: pa.Table, remarks: Remarks) -> Mask:
    """Mark the variables that any of a flag's files lists."""
    known = variables["variable"]
    listed = np.zeros(len(variables), bool)
    for path in inputs.listed(flag):
        names = pc.unique(pa.array(_names(ragged_rows(path, inputs), known), pa.string()))
        found = np.asarray(pc.is_in(known, names))
        matched = len(pc.unique(known.filter(found)))
        (remarks.note if matched else remarks.warn)(
            f"{path}: {counted(matched, 'name')} matched a variable, and "
            f"{len(names) - matched:,} matched none."
        )
        listed |= found
    return listed
