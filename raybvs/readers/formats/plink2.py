"""PLINK 2: .pgen, .pvar and .psam, through pgenlib. ALT is counted, as a dosage if stored."""

import os
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from raybvs.errors import InputError, require
from raybvs.readers.formats import plink1
from raybvs.readers.formats.opened import Mask, OpenedData, variable_table
from raybvs.readers.layout import id_header
from raybvs.readers.sheet import Sheet, individuals_from, named_id_columns, text_columns
from raybvs.readers.text import TextTable
from raybvs.settings import Inputs
from raybvs.sources.builder import batches

_NOT_TRAITS = ("sid", "pat", "mat", "sex")


def _read_psam(path: str, inputs: Inputs) -> Sheet:
    table = TextTable(path, inputs, plink_style=True)
    if table.header is None:
        return plink1.read_fam(path, inputs)
    lines, cells = table.columns(list(range(table.width)))
    ids = named_id_columns(table.header)
    columns = [
        c for c in text_columns(table, lines, cells, ids) if c.name.lower() not in _NOT_TRAITS
    ]
    return Sheet(individuals_from(path, len(lines), [cells[index] for index in ids]), columns)


def _read_pvar(path: str, inputs: Inputs) -> pa.Table:
    table = TextTable(path, inputs)
    if table.header is None:
        return plink1.read_bim(path, inputs)
    names = [id_header(name) for name in table.header]
    needed = ["chrom", "id", "pos", "alt", "ref"]
    if absent := [name for name in needed if name not in names]:
        raise InputError(f"{path} has no column {absent[0].upper()}.")
    lines, (chrom, name, pos, alt, ref) = table.columns([names.index(name) for name in needed])
    pos = plink1.positions(table, lines, pos, names.index("pos"))
    return variable_table(name, chrom=chrom, pos=pos, effect_allele=alt, other_allele=ref)


def open_plink2(prefix: str, inputs: Inputs) -> OpenedData:
    pgenlib = require("pgenlib", extra="pgen", purpose="Reading PLINK 2 files")
    path = prefix + ".pgen"
    if os.path.exists(prefix + ".pvar.zst") and not os.path.exists(prefix + ".pvar"):
        raise InputError(f"Unpack {prefix}.pvar.zst first, with plink2 --zst-decompress.")
    sheet, variables = _read_psam(prefix + ".psam", inputs), _read_pvar(prefix + ".pvar", inputs)
    n = sheet.individuals.count

    def read(wanted: Mask) -> Iterator[NDArray[np.float32]]:
        chosen = np.flatnonzero(wanted).astype(np.uint32)
        alleles = [2 + alt.count(",") for alt in variables["effect_allele"].to_pylist()]
        offsets = np.cumsum([0, *alleles]).astype(np.uintp) if max(alleles) > 2 else None
        try:
            with pgenlib.PgenReader(
                os.fsencode(path), n, len(variables), allele_idx_offsets=offsets
            ) as reader:
                for part in batches(len(chosen), n):
                    values = np.empty((part.stop - part.start, n), np.float32)
                    reader.read_dosages_list(chosen[part], values)
                    values[values == -9] = np.nan
                    yield values
        except RuntimeError as error:
            reason = error.args[0].decode() if isinstance(error.args[0], bytes) else str(error)
            raise InputError(
                f"{path} is damaged, or does not belong to its .pvar and .psam: {reason.strip()}"
            ) from None

    return OpenedData(sheet.individuals, variables, read, sheet)
