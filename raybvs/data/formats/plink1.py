"""Read PLINK's .bed, and the files that name its individuals and variants.

Individuals are in a .fam or .psam, and variants in a .bim or .pvar. The counted allele is that of a
.bim's fifth column, which is a .pvar's ALT.
"""

import os
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from raybvs.data.formats.opened import OpenedData, variable_table
from raybvs.data.individuals.sheet import Sheet, grid_columns, pedigree_sheet
from raybvs.data.matrices.builder import BedRows, batches
from raybvs.data.tables import numbers
from raybvs.data.tables.column import Column
from raybvs.data.tables.grid import text_grid
from raybvs.data.tables.individuals import individuals_from
from raybvs.data.tables.layout import ID_HEADERS, id_header
from raybvs.data.tables.text import TextTable
from raybvs.data.tables.textfile import TextFile, reading
from raybvs.errors import InputError
from raybvs.settings import Inputs
from raybvs.system.native.structs import Ints, Mask

MAGIC = b"\x6c\x1b\x01"
# A .bed is read this many bytes at a time. Larger batches need fewer reads but more memory.
_BATCH_BYTES = 1 << 23


def _open_table(file: TextFile | str, inputs: Inputs) -> TextTable:
    """Open a file that is laid out like a .fam or a .bim, and so has five columns or more."""
    table = TextTable(file, inputs, bare=True)
    if table.width < 5:
        raise InputError(f"{table.path}, line 1: found {table.width} fields where 6 were expected.")
    return table


def fam_sheet(table: TextTable, width: int) -> Sheet:
    """Read IDs, sex and traits from the first ``width`` columns, which are those of a .fam."""
    lines, (fid, iid, sex, *traits) = table.columns([0, 1, *range(4, width)])
    named = {"SEX": sex} | {str(number): cells for number, cells in enumerate(traits, 1)}
    columns = [
        Column(k, table.path, v, lines, table.layout.decimal, True) for k, v in named.items()
    ]
    return pedigree_sheet(individuals_from(table.path, len(lines), [fid, iid]), columns)


def read_individuals(path: str, inputs: Inputs) -> Sheet:
    """Read a .fam or a .psam. A .psam with no header is laid out like a .fam."""
    file = TextFile(path, inputs.encoding)
    if ".psam" in path[-10:] and (table := TextTable(file, inputs, plink_style=True)).header:
        grid = text_grid(table)
        names = [id_header(name) for name in table.header]
        if "iid" not in names:
            raise InputError(f"{path} has no column IID.")
        key = [names.index(name) for name in ID_HEADERS if name in names]
        others = [index for index in range(table.width) if index not in key]
        return pedigree_sheet(grid.individuals(key), grid_columns(grid, others))
    table = _open_table(file, inputs)
    return fam_sheet(table, table.width)


def positions(table: TextTable, lines: Ints, cells: pa.Array, column: int) -> Ints:
    """Parse a column of base-pair positions. Missing and negative ones become 0."""
    values = numbers.parse(cells, ".", lambda row: table.place(lines[row], column))
    return np.clip(np.nan_to_num(values), 0, 2**62).astype(np.int64)


def read_variants(path: str, inputs: Inputs) -> pa.Table:
    """Read a .bim or a .pvar.

    With no header the columns are those of a .bim, whose genetic position may be left out.
    """
    table = _open_table(path, inputs)
    chosen = [0, 1, 2, 3, 4] if table.width == 5 else [0, 1, 3, 4, 5]
    if table.header:
        names = [id_header(name) for name in table.header]
        needed = ["chrom", "id", "pos", "alt", "ref"]
        if absent := [name for name in needed if name not in names]:
            raise InputError(f"{path} has no column {absent[0].upper()}.")
        chosen = [names.index(name) for name in needed]
    lines, (chrom, name, pos, counted, other) = table.columns(chosen)
    pos = positions(table, lines, pos, chosen[2])
    return variable_table(name, chrom=chrom, pos=pos, effect_allele=counted, other_allele=other)


def _check_bed(path: str, n: int, p: int) -> None:
    """Refuse a file that is not a variant-major .bed of n individuals and p variants."""
    with reading(path), open(path, "rb") as file:
        magic, size = file.read(3), os.fstat(file.fileno()).st_size
    expected = 3 + p * -(-n // 4)
    sizes = f"It has {size:,} bytes; {p:,} variants by {n:,} individuals need {expected:,}."
    if magic == MAGIC[:2] + b"\0":
        raise InputError(
            f"{path} is in sample-major order. Rewrite it with plink --make-bed. {sizes}"
        )
    if magic != MAGIC[: len(magic)]:
        raise InputError(
            f"{path} is not a PLINK .bed file: its magic bytes are {magic.hex(' ')}, not "
            f"{MAGIC.hex(' ')}. {sizes}"
        )
    if size != expected:
        fault = "is truncated, or does not" if size < expected else "is too long, and does not"
        raise InputError(f"{path} {fault} belong to its .bim and .fam. {sizes}")


def open_bed(path: str, sites: str, people: str, inputs: Inputs) -> OpenedData:
    """Open a .bed, whose variants are listed in ``sites`` and individuals in ``people``."""
    sheet = read_individuals(people, inputs)
    variables = read_variants(sites, inputs)
    _check_bed(path, sheet.individuals.count, len(variables))
    row_bytes = -(-sheet.individuals.count // 4)

    def read(wanted: Mask) -> Iterator[BedRows]:
        with reading(path), open(path, "rb") as file:
            for part in batches(len(wanted), row_bytes, _BATCH_BYTES):
                if (rows := np.flatnonzero(wanted[part])).size:
                    size = (part.stop - part.start) * row_bytes
                    buffer = np.empty(size + 8, np.uint8)
                    file.seek(3 + part.start * row_bytes)
                    if file.readinto(buffer[:size].data) != size:
                        raise EOFError("it shrank while it was being read")
                    yield BedRows(buffer, rows * row_bytes)

    return OpenedData(sheet.individuals, variables, read, sheet)
