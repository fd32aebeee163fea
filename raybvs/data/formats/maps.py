"""Read a map of markers, as GAPIT, BGLR, PLINK and MatrixEQTL keep them."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from raybvs.data.remarks import Remarks
from raybvs.data.tables import numbers
from raybvs.data.tables.individuals import as_text
from raybvs.data.tables.text import TextTable
from raybvs.errors import InputError
from raybvs.settings import Inputs
from raybvs.system.native.structs import Floats, Ints

# The words of a heading that give its column's role. The first role that fits is taken, so that
# "Position (cM)" is a genetic distance and "chrom_start" is a position.
_ROLES = {
    "centimorgans": r"cm|(centi)?morgans?|genetic|gen(pos|dist)",
    "megabases": r"mbp?|megabases?",
    "kilobases": r"kbp?|kilobases?",
    "bases": r"(snp|phys)?pos(ition)?|bp|ps|base(pair)?s?|location|coordinate|start",
    "chrom": r"chr(om(osome)?)?|chrm|lg|contig|scaffold",
}
_BASES = {"bases": 1, "megabases": 1_000_000, "kilobases": 1000}
# No chromosome is longer than this, so a larger position was not in the unit of its heading.
_LONGEST_CHROMOSOME = 1e10
# Hardly any chromosome is longer than this in centimorgans or megabases, or shorter in bases.
_LONGEST_GENETIC_MAP = 1000


class MarkerMap(NamedTuple):
    """The rows of a map. A marker with no place has the position 0."""

    names: list[list[str]]  # Each column that may hold the markers' names.
    chrom: list[str]
    pos: Ints


def _role(heading: str) -> str | None:
    words = re.findall(r"[a-z]+", heading.lower())
    fits = (role for role, names in _ROLES.items() if any(re.fullmatch(names, w) for w in words))
    return next(fits, None)


def _roles(table: TextTable, columns: list[pa.Array]) -> list[str | None]:
    """The role of each column, which is None for any that may hold the names."""
    if table.header:
        return list(map(_role, table.header))
    if not 3 <= table.width <= 6:
        return []
    # PLINK puts the chromosome first, and others the name. Chromosomes are the ones that repeat.
    first, second = (len(column.unique()) for column in columns[:2])
    if first > second:
        return [None, "chrom", "bases"] if table.width == 3 else []
    genetic = ["centimorgans"] if table.width in (4, 6) else []
    return ["chrom", None, *genetic, "bases"]


def _in_bases(values: Floats, unit: str, path: str, remarks: Remarks) -> Ints:
    """Convert positions to bases, after checking that they can be in the stated ``unit``."""
    known = values[values >= 0]
    if not known.any():
        raise InputError(f"{path} has no position in bases above 0. Centimorgans cannot serve.")
    if known.max() * _BASES[unit] > _LONGEST_CHROMOSOME:
        raise InputError(f"{path} has the position {known.max():g}, which cannot be in {unit}.")
    if unit != "bases":
        remarks.note(f"{path}: the positions are in {unit}, and are converted to bases.")
        # A marker at 0 is at the start here, whereas among bases 0 means that it has no place.
        values = np.where(values >= 0, np.maximum(np.rint(values * _BASES[unit]), 1), 0)
    elif (fractions := known[known % 1 != 0]).size:
        raise InputError(
            f"{path} has the position {fractions[0]:g}, which is not a number of bases. If these "
            "are megabases, head the column Mb. Centimorgans cannot serve as positions."
        )
    elif known.max() < _LONGEST_GENETIC_MAP:
        remarks.warn(
            f"The positions in {path} are taken for bases, but none is above {known.max():g}. If "
            "they are centimorgans, megabases or ranks, regions and windows will be wrong."
        )
    return np.maximum(np.nan_to_num(values), 0).astype(np.int64)


def read_map(path: str, inputs: Inputs, remarks: Remarks) -> MarkerMap:
    """Read a map by its headings, or else as a .map, a .bim, or name, chromosome and bases."""
    table = TextTable(path, inputs, plink_style=True)
    lines, columns = table.columns(list(range(table.width)))
    roles = _roles(table, columns)
    unit = next((unit for unit in _BASES if unit in roles), None)
    if unit is None and "centimorgans" in roles:
        raise InputError(f"{path} has only centimorgans, and --map needs bases or megabases.")
    if unit is None or "chrom" not in roles or None not in roles:
        raise InputError(
            f"{path} is not a map of markers. --map takes a .map, a .bim, or a table with headings "
            "such as SNP, Chromosome and Position."
        )
    if roles.count(unit) > 1:
        remarks.warn(
            f"{path} has several columns of positions. The first is used, which is "
            f"{(table.header or [])[roles.index(unit)]!r}."
        )
    column = roles.index(unit)
    values = numbers.parse(
        columns[column], table.layout.decimal, lambda row: table.place(lines[row], column)
    )
    # pandas writes whole numbers as 1.0 in a column that has a missing value.
    chrom = [label.removesuffix(".0") for label in as_text(columns[roles.index("chrom")])]
    has_chrom = ~np.asarray(numbers.is_missing(columns[roles.index("chrom")]))
    names = [as_text(columns[index]) for index, role in enumerate(roles) if role is None]
    remarks.note(*table.file.notes)
    return MarkerMap(names, chrom, _in_bases(values, unit, path, remarks) * has_chrom)
