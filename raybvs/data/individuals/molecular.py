"""Molecular phenotypes as QTLtools, FastQTL and tensorQTL take them: a BED row for each trait."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from raybvs.data.tables import headings, numbers
from raybvs.data.tables.grid import Grid

_NAME = 3  # The column of the trait's name, which follows its chromosome, start and end.
# Columns with these headings may stand between the trait's name and the first individual.
_ANNOTATIONS = ("gid", "grp", "group", "group_id", "gene_id", "info", "length", "strand", "score")


def is_molecular(grid: Grid) -> bool:
    """Whether a table's header begins as a BED file's does, with chromosome, start and end."""
    names = [headings.heading(grid, index) for index in range(min(grid.width, 3))]
    return grid.width > 4 and names[0] in ("chr", "chrom") and names[1:] == ["start", "end"]


def places(grid: Grid) -> dict[str, tuple[str, int, int]]:
    """Each trait's chromosome, and its first and last position, counted from 1."""
    start, end = (
        np.nan_to_num(numbers.parse(cells, ".", lambda row: f"{grid.source}, row {row + 1}"))
        for cells in grid.columns([1, 2])
    )
    first, last = (start + 1).astype(int).tolist(), end.astype(int).tolist()
    spans = zip(grid.text(0), first, last, strict=True)
    return dict(zip(grid.text(_NAME), spans, strict=True))


def by_individual(grid: Grid) -> Grid:
    """Drop the positions and annotations, and transpose to a row for each individual."""
    first = _NAME + 1
    has_strands = grid.width > 6 and set(grid.head(5)) <= {"+", "-", "."}
    while first < grid.width - 1 and (
        headings.heading(grid, first) in _ANNOTATIONS or (has_strands and first < 6)
    ):
        first += 1
    chosen = [_NAME, *range(first, grid.width)]

    def fetch(wanted: list[int]) -> list[pa.Array]:
        return grid.fetch([chosen[index] for index in wanted])

    header = [grid.name(index) for index in chosen]
    return replace(grid, header=header, width=len(chosen), fetch=fetch).transposed()
