"""Kinship matrices as GEMMA, GCTA, PLINK, R and NumPy write them."""

import os
import re
from dataclasses import replace

from raybvs.data.formats import arrays, squares
from raybvs.data.formats.squares import Square
from raybvs.data.tables.individuals import Individuals
from raybvs.data.tables.text import TextTable
from raybvs.settings import Inputs


def open_file(path: str, inputs: Inputs) -> Square:
    """Open a kinship matrix: a .npy file, a .grm or .rel set, or a text table.

    A set may be named by any of its files, and a .grm set also by its prefix.
    """
    if path.endswith(".npy"):
        return squares.open_object(arrays.load_npy(path), path)
    found = re.fullmatch(r"(.*\.(?:grm|rel))(\.bin|\.id|\.gz)?", path, re.IGNORECASE)
    if found and (found[2] in (".bin", ".id") or os.path.exists(f"{found[1]}.id")):
        stem = found[1]
    elif not os.path.exists(path) and os.path.exists(f"{path}.grm.id"):
        stem = f"{path}.grm"
    else:
        return squares.open_table(TextTable(path, inputs, plink_style=True))
    individuals = _read_ids(f"{stem}.id", inputs)
    named = [path] if found and found[2] != ".id" else []
    data = next(filter(os.path.exists, [*named, f"{stem}.bin", stem, f"{stem}.gz"]), path)
    individuals = replace(individuals, source=data)
    if data.endswith(".bin"):
        return squares.open_binary(data, individuals)
    return squares.open_rows(data, individuals, inputs)


def _read_ids(path: str, inputs: Inputs) -> Individuals:
    """Read a .id file, which lists FID and IID or only IID, with or without a header."""
    rows = [fields for _, fields in squares.words_by_line(path, inputs)]
    width = min([2, *map(len, rows)])
    if rows and rows[0][0] in ("#FID", "#IID"):
        width = 2 if rows.pop(0)[0] == "#FID" else 1
    return Individuals.named(path, len(rows), [[row[c] for row in rows] for c in range(width)])
