"""Tables with a row for each trait and a column for each individual.

Annotations may come first. In a molecular phenotype BED, as QTLtools and tensorQTL take it, they
give each trait's position.
"""

from collections.abc import Set
from dataclasses import replace

import pyarrow as pa

from raybvs.data.tables import headings, loci, numbers
from raybvs.data.tables.grid import Grid, Place
from raybvs.errors import InputError

# This many leading columns, as many as a full BED has, can show that a table is molecular.
_LEADING = 12
# Columns are taken for positions by shape only if they reach this far. Years and ages do not.
_LEAST_EXTENT = 10_000


def _headed_positions(grid: Grid, columns: list[int]) -> list[int]:
    """Those of the ``columns`` headed as chromosome, and as start and end or as one position."""
    roles = [loci.role(grid.name(index)) for index in columns]
    for wanted in (["chrom", "start", "end"], ["chrom", "pos"], ["chrom", "start"]):
        if set(wanted) <= set(roles):
            found = [columns[roles.index(role)] for role in wanted]
            about_people = any(headings.heading(grid, i) == "iid" for i in range(max(found)))
            return [] if about_people or grid.width < len(found) + 2 else found
    return []


def is_molecular(grid: Grid) -> bool:
    """Whether a table's headings give each row a chromosome, a start and an end."""
    return len(_headed_positions(grid, list(range(min(grid.width, _LEADING))))) == 3


def _shaped_positions(grid: Grid, leading: int) -> list[int]:
    """Three of the ``leading`` columns that hold chromosomes, starts and ends, or else none."""
    for first in range(leading - 2):
        starts, ends = (list(map(loci.position, grid.head(first + k))) for k in (1, 2))
        spans = [(a, b) for a, b in zip(starts, ends, strict=True) if a and b and 0 < a <= b]
        chromosomes = grid.head(first)
        is_named = all(loci.is_chromosome(c) or not numbers.is_value(c) for c in chromosomes[:1])
        far = leading > 3 and any(end >= _LEAST_EXTENT for _, end in spans)
        near = all(end - start <= 1 for start, end in spans)
        if is_named and 2 * len(spans) >= len(starts) and (far or near):
            return [first, first + 1, first + 2]
    return []


def _places(grid: Grid, columns: list[int]) -> list[Place | None]:
    """Each row's place, or None where it is missing or has a code such as 0 or −1."""

    def positions(index: int) -> list[int]:
        unit = loci.bases_per_unit(grid.name(index)) if loci.role(grid.name(index)) else 1
        found = []
        for row, cell in enumerate(grid.text(index)):
            value = int(cell) * unit if cell.isdecimal() else loci.position(cell, unit)
            if value is None and cell.lower() not in (*numbers.MISSING, "-"):
                where = f"row {row + 1}" if grid.lines is None else f"line {grid.lines[row]}"
                raise InputError(f"{grid.source}, {where}: {cell!r} is not a position.")
            found.append(-1 if value is None else value)
        return found

    # A start counts from 0, as in any BED, but a lone position counts from 1.
    shift = int(len(columns) == 3)
    rows = zip(grid.text(columns[0]), positions(columns[1]), positions(columns[-1]), strict=True)
    return [
        None
        if start < 0
        or end <= 0
        or chrom.lower() in (*numbers.MISSING, "-", "-1", "-9")
        or headings.is_summary(chrom)
        else (chrom, min(start, end) + shift, max(start, end))
        for chrom, start, end in rows
    ]


def _holds_words(grid: Grid, index: int) -> bool:
    """Whether a column has words and no number."""
    if numbers.as_number(str(grid.columns([index])[0][0].as_py())) is not None:
        return False
    present = [cell for cell in grid.head(index) if cell.lower() not in numbers.MISSING]
    return bool(present) and not any(map(numbers.is_value, present))


def _name_column(grid: Grid, annotations: list[int]) -> int | None:
    """The first of the ``annotations`` that can name the rows, if there is one."""
    able = [
        index
        for index in annotations
        if loci.role(grid.name(index)) != "other" and not set(grid.head(index)) <= {"+", "-", "."}
    ]
    able = [index for index in able if not headings.is_row_numbers(grid, index)] or able
    return next(iter(able), None)


def _stand_in(chrom: str, ends: list[str]) -> str:
    """The name of a row that has none: its place, or a label such as "Total" that stands there."""
    return chrom if headings.is_summary(chrom) else f"{chrom}:{'-'.join(ends)}"


def by_individual(grid: Grid, known: Set[str] = frozenset()) -> Grid:
    """Set the annotations aside, and transpose to a row for each individual.

    A column that is headed by one of the ``known`` IDs is never an annotation.
    """
    grid = grid if grid.header else grid.without_first_row(grid.top())
    if not grid.count:
        raise InputError(f"{grid.source} has a header but no rows.")
    grid.columns(list(range(grid.width)))
    unknown = [index for index in range(grid.width) if grid.name(index) not in known]
    if not (positions := _headed_positions(grid, unknown)):
        unknown = sorted({0, *unknown})
    leading = next((k for k, index in enumerate(unknown) if k != index), len(unknown))
    positions = positions or _shaped_positions(grid, min(leading, _LEADING))
    rest = [index for index in unknown if index not in positions]
    # Where every column has words, as in a table of categories, those are values.
    worded = {index for index in rest if _holds_words(grid, index)}
    if not positions and _holds_words(grid, min(leading, grid.width - 1)):
        worded = set()
    annotations = [
        index
        for index in rest
        if index in worded
        or index < min(max(positions, default=1), leading, _LEADING)
        or loci.role(grid.name(index)) in ("name", "other")
        or (index == 3 and positions == [0, 1, 2] and not headings.is_measured(grid.head(index)))
    ]
    named = _name_column(grid, annotations) if positions else 0
    names = [""] * grid.count if named is None else grid.text(named)
    places = None
    if positions:
        fields = zip(names, *map(grid.text, positions), strict=True)
        names = [
            name if name not in ("", ".") else _stand_in(chrom, ends)
            for name, chrom, *ends in fields
        ]
        places = dict(zip(names, _places(grid, positions), strict=True))
    people = sorted(set(range(grid.width)) - {*positions, *annotations})
    if not people:
        raise InputError(f"{grid.source} has no column of numbers for any individual.")
    notes = list(grid.notes)
    if unused := [repr(grid.name(index)) for index in annotations if index != named]:
        notes.append(f"{grid.source}: these columns are not individuals: {', '.join(unused[:9])}.")
    cells = [pa.array(names, pa.string()), *grid.columns(people)]
    bare = replace(
        grid,
        header=["", *map(grid.name, people)],
        width=len(cells),
        fetch=lambda chosen: [cells[index] for index in chosen],
        notes=notes,
    )
    turned = bare.transposed()
    # The IDs are the former headings. A row called FID or IID may add to them, unless it is a gene.
    ids = [
        index
        for index, name in enumerate(names, 1)
        if not positions and name.lower() in ("fid", "iid")
        if not headings.is_measured(turned.head(index))
    ]
    return replace(turned, searched=[0, *ids], places=places)
