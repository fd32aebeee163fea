"""PLINK's text format: .ped and .map. The rarer allele is counted, as when PLINK imports it."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from raybvs.data.formats import letters, plink1
from raybvs.data.formats.opened import OpenedData, variable_table
from raybvs.data.matrices.builder import batches
from raybvs.data.tables.text import TextTable
from raybvs.errors import InputError
from raybvs.settings import Inputs
from raybvs.system.machine import memory
from raybvs.system.native.structs import Mask


def _read_map(path: str, inputs: Inputs) -> dict[str, pa.Array]:
    """Read a .map file, in which the genetic position may be left out."""
    table = TextTable(path, inputs, bare=True)
    if table.width not in (3, 4):
        raise InputError(f"{path}, line 1: found {table.width} fields where 4 were expected.")
    lines, (chrom, name, pos) = table.columns([0, 1, table.width - 1])
    pos = plink1.positions(table, lines, pos, table.width - 1)
    return {"variable": name, "chrom": chrom, "pos": pos}


def open_ped(path: str, sites: str, inputs: Inputs) -> OpenedData:
    """Open a .ped file and its .map, which ``sites`` names.

    The rows are individuals, so all the calls are read into memory to be transposed.
    """
    known = _read_map(sites, inputs)
    table = TextTable(path, inputs, bare=True)
    p = len(known["variable"])
    if table.width not in (6 + p, 6 + 2 * p):
        raise InputError(
            f"{path}, line 1: found {table.width:,} fields, but the {p:,} variants of {sites} "
            f"need {6 + 2 * p:,}."
        )
    sheet = plink1.fam_sheet(table, 6)
    n = sheet.individuals.count
    memory.check(memory.needed(5 * n * p, p, 0), f"The calls in {path}")
    alleles = letters.Alleles()
    parts = []
    for rows in table.batches():
        fields, locate = rows.cells(np.arange(6, table.width))
        one_field_each = table.width == 6 + p
        codes = alleles.of_calls(fields, locate) if one_field_each else alleles.of_alleles(fields)
        parts.append(codes.reshape(-1, p, 2))
    copies = np.empty((p, n), np.uint8)
    counted, other = list[str](), list[str]()
    for batch in batches(p, n):
        pairs = np.concatenate([part[:, batch] for part in parts]).swapaxes(0, 1)
        copies[batch], counted[batch], other[batch] = letters.count_rarer(pairs, alleles.names)

    def read(wanted: Mask) -> Iterator[NDArray[np.float32]]:
        return (letters.restored(copies[batch][wanted[batch]]) for batch in batches(p, n))

    variables = variable_table(**known, effect_allele=counted, other_allele=other)
    return OpenedData(sheet.individuals, variables, read, sheet)
