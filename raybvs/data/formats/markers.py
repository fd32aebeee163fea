"""Tables with a row per variant and a column per individual: PLINK .traw, HapMap and the like."""

import functools
import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from raybvs.data.formats import hapmap, letters, plink1
from raybvs.data.formats.opened import OpenedData, variable_table
from raybvs.data.matrices.columns import DOUBLE, SINGLE
from raybvs.data.remarks import Remarks
from raybvs.data.tables import headings, numbers
from raybvs.data.tables.individuals import Individuals, as_text, split_family
from raybvs.data.tables.layout import id_header
from raybvs.data.tables.text import Rows, TextTable
from raybvs.errors import InputError
from raybvs.system.native.structs import Ints, Mask

# Each role that a column of annotations can have, with a pattern for its headings.
_ROLES = {
    "variable": r"(snp|marker|rs|variant|locus)s?[ _.]?(id|name|#)?",
    "chrom": r"chr|chrom|chromosome",
    "pos": r"pos|position|bp|ps",
    "counted": r"counted|a1|allele[ _.]?1|effect_allele",
    "alt": r"alt",
    "other": r"ref|a2|a0|allele[ _.]?[20]|other_allele",
    "alleles": r"alleles",
    "unused": r"|id|name|\(?c\)?m|strand|assembly.?|center|(prot|assay|panel)lsid|qccode"
    r"|maf|af|freq|qual|filter|info|format",
}


def _role(heading: str) -> str | None:
    name = id_header(heading)
    return next((role for role, names in _ROLES.items() if re.fullmatch(names, name)), None)


def _leading_roles(header: list[str]) -> list[str]:
    """The roles of the first columns, up to the first heading that has none."""
    return [role for role in itertools.takewhile(bool, map(_role, header)) if role]


def is_annotated(header: list[str]) -> bool:
    """Whether a table starts with variants' chromosomes and positions."""
    return hapmap.is_hapmap(header) or {"chrom", "pos"} <= set(_leading_roles(header[:12]))


def names_markers(header: list[str]) -> bool:
    """Whether the first heading says that the rows are variants, as "SNP" does."""
    return _role(header[0]) == "variable"


def _holds_letters(cells: list[str]) -> bool:
    """Whether most of the cells that are not missing hold something other than numbers."""
    present = [cell for cell in cells if cell.lower() not in numbers.MISSING]
    return 2 * sum(map(numbers.is_value, present)) < len(present)


def _rows(table: TextTable) -> Iterator[Rows]:
    """Stream the rows of variants, without the row of individuals' IDs.

    IDs that are numbers do not look like a header, so the table then gives them as its first row.
    """
    for index, rows in enumerate(table.batches()):
        skipped = int(index == 0 and table.header is None)
        if len(rows.lines) > skipped:
            yield Rows(table, rows.lines[skipped:], rows.fields[skipped * table.width :])


def _read_numbers(table: TextTable, columns: Ints, wanted: Mask) -> Iterator[NDArray[Any]]:
    done = 0
    for rows in _rows(table):
        keep = wanted[done : done + len(rows.lines)]
        done += len(rows.lines)
        if keep.any():
            yield rows.numbers(columns)[keep]


def _counted_letters(
    table: TextTable, columns: Ints, listing: int | None
) -> Iterator[tuple[Any, list[str], list[str]]]:
    """Stream the result of ``letters.count_rarer`` for each batch of rows.

    ``listing`` is the column that lists each variant's alleles, if there is one.
    """
    alleles = letters.Alleles()
    for rows in _rows(table):
        declared = [""] * len(rows.lines) if listing is None else as_text(rows.column(listing))
        pairs = alleles.of_calls(*rows.cells(columns), declared)
        yield letters.count_rarer(pairs.reshape(len(rows.lines), len(columns), 2), alleles.names)


def _read_letters(
    table: TextTable, columns: Ints, listing: int | None, wanted: Mask
) -> Iterator[NDArray[Any]]:
    done = 0
    for copies, _, _ in _counted_letters(table, columns, listing):
        keep = wanted[done : done + len(copies)]
        done += len(copies)
        if keep.any():
            yield letters.restored(copies[keep])


def _annotations(table: TextTable, top: list[str], roles: list[str]) -> dict[str, Any]:
    """Read the variants' IDs, alleles and positions, as arguments of ``variable_table``.

    ALT is the effect allele, unless another column is named as the counted one.
    """
    parts = [(rows.lines, *map(rows.column, range(len(roles)))) for rows in _rows(table)]
    lines, *cells = zip(*parts, strict=True)
    headings.refuse_summary_row(cells[0][-1][-1].as_py(), table, lines[-1][-1])
    found = {role: pa.concat_arrays(cells[roles.index(role)]) for role in roles}
    named = [i for i, name in enumerate(top[: len(roles)]) if id_header(name) in ("id", "name")]
    known = {"variable": found.get("variable", pa.concat_arrays(cells[named[0] if named else 0]))}
    known["effect_allele"] = found.get("counted", found.get("alt"))
    known["other_allele"] = found.get("other", found.get("alt") if "counted" in found else None)
    known["chrom"] = found.get("chrom")
    if "pos" in found:
        column = roles.index("pos")
        known["pos"] = plink1.positions(table, np.concatenate(lines), found["pos"], column)
    return {name: column for name, column in known.items() if column is not None}


def open_markers(table: TextTable) -> OpenedData:
    """Open a table whose rows have a variant's annotations and then its calls or dosages."""
    top = table.header or as_text(next(table.batches()).fields[: table.width])
    roles = [_role(top[0]) or "unused", *_leading_roles(top[1:])]
    first = next(_rows(table), None)
    if first is not None and hapmap.is_hapmap(top):
        roles += hapmap.ROLES[len(roles) : hapmap.annotation_count(first, len(roles))]
    names = top[len(roles) :]
    if not names or first is None:
        raise InputError(f"{table.path} has no {'variants' if names else 'individuals'}.")
    is_traw = [id_header(name) for name in top[:3]] == ["chr", "snp", "(c)m"]
    individuals = (
        split_family(table.path, names) if is_traw else Individuals(table.path, len(names), names)
    )
    columns = np.arange(len(roles), table.width)
    known = _annotations(table, top, roles)
    has_letters = _holds_letters(as_text(first.cells(columns)[0][:10_000]))
    read = functools.partial(_read_numbers, table, columns)
    if has_letters:
        listing = roles.index("alleles") if "alleles" in roles else None
        read = functools.partial(_read_letters, table, columns, listing)
        found = [batch[1:] for batch in _counted_letters(table, columns, listing)]
        known["effect_allele"] = [allele for counted, _ in found for allele in counted]
        known["other_allele"] = [allele for _, other in found for allele in other]
    remarks = Remarks([*table.file.notes, f"{table.path} has a column per individual."])
    kind = SINGLE if is_traw else DOUBLE
    ploidy = 2 if is_traw or has_letters else None
    return OpenedData(individuals, variable_table(**known), read, None, kind, remarks, {}, ploidy)
