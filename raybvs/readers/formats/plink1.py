"""PLINK 1: .bed, .bim and .fam. The allele in the .bim's fifth column is counted."""

import os
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from raybvs.errors import InputError
from raybvs.native.structs import Ints
from raybvs.readers import numbers
from raybvs.readers.formats.opened import Mask, OpenedData, variable_table
from raybvs.readers.sheet import Sheet, individuals_from, text_columns
from raybvs.readers.text import TextTable
from raybvs.readers.textfile import reading
from raybvs.settings import Inputs
from raybvs.sources.builder import BedRows, batches

MAGIC = b"\x6c\x1b\x01"
_BATCH_BYTES = 1 << 23


def _six_columns(path: str, inputs: Inputs) -> TextTable:
    table = TextTable(path, inputs, bare=True)
    if table.width < 6:
        raise InputError(f"{path}, line 1: found {table.width} fields where 6 were expected.")
    return table


def read_fam(path: str, inputs: Inputs) -> Sheet:
    table = _six_columns(path, inputs)
    lines, cells = table.columns(list(range(table.width)))
    traits = text_columns(table, lines, cells, list(range(5)))
    return Sheet(individuals_from(path, len(lines), cells[:2]), traits)


def positions(table: TextTable, lines: Ints, cells: pa.Array, column: int) -> Ints:
    values = numbers.parse(cells, ".", lambda row: table.place(lines[row], column))
    return np.clip(np.nan_to_num(values), 0, 2**62).astype(np.int64)


def read_bim(path: str, inputs: Inputs) -> pa.Table:
    table = _six_columns(path, inputs)
    lines, (chrom, name, pos, counted, other) = table.columns([0, 1, 3, 4, 5])
    pos = positions(table, lines, pos, 3)
    return variable_table(name, chrom=chrom, pos=pos, effect_allele=counted, other_allele=other)


def _check_bed(path: str, n: int, p: int) -> None:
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


def open_plink1(prefix: str, inputs: Inputs) -> OpenedData:
    path = prefix + ".bed"
    sheet, variables = read_fam(prefix + ".fam", inputs), read_bim(prefix + ".bim", inputs)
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
