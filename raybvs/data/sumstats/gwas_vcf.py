"""GWAS-VCF, in which each trait has a column and each cell packs several statistics."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raybvs.data.sumstats.headers import Header
from raybvs.data.tables.names import column_named, no_such_column
from raybvs.data.tables.text import TextTable
from raybvs.errors import InputError

# The keys of FORMAT that give each role, in order of preference.
_KEYS = {
    "beta": ("ES",),
    "se": ("SE",),
    "log10_p": ("LP",),
    "frequency": ("AF",),
    "n": ("SS", "NS"),
    "z": ("EZ",),
    "cases": ("NC",),
}


def unpacked(keys: pa.Array, sample: pa.Array) -> dict[str, pa.Array]:
    """Split one trait's column into statistics, by the keys of FORMAT."""
    names, values = (pc.split_pattern(cells, ":") for cells in (keys, sample))
    rows = pc.list_parent_indices(names).to_numpy()
    place = np.arange(len(rows)) - names.offsets.to_numpy()[rows]
    given = place < pc.list_value_length(values).to_numpy()[rows]
    source = values.offsets.to_numpy()[rows] + place
    cells = {}
    for role, choices in _KEYS.items():
        at = np.full(len(keys), -1)
        for key in reversed(choices):
            chosen = given & np.asarray(pc.equal(names.flatten(), key))
            at[rows[chosen]] = source[chosen]
        cells[role] = pc.fill_null(values.flatten().take(pa.array(at, mask=at < 0)), "")
    return cells


def header_of(table: TextTable, trait: str | None) -> Header:
    """The file's columns, where "sample" is that of the chosen trait."""
    traits = (table.header or [])[9:]
    if len(traits) != 1 and not trait:
        raise InputError(f"{table.path} holds {len(traits)} traits. Choose one with --trait.")
    if (index := column_named(trait or traits[0], traits, table.path)) is None:
        raise no_such_column(trait or "", traits, table.path)
    columns = {"chrom": 0, "pos": 1, "id": 2, "other_allele": 3, "effect_allele": 4}
    return Header("GWAS-VCF", columns | {"format": 8, "sample": 9 + index})
