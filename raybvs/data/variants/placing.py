"""Give chromosomes and positions from --map to the markers that have none."""

import re
from collections import Counter

import numpy as np
import pyarrow as pa

from raybvs.data.formats.maps import MarkerMap, read_map
from raybvs.data.remarks import Remarks, counted
from raybvs.data.tables.individuals import NO_ID
from raybvs.errors import InputError
from raybvs.settings import Inputs
from raybvs.system.native.structs import Ints

_ABSENT, _AMBIGUOUS = -1, -2
_NOT_IN_R_NAMES = re.compile(r"[^\w.]")
_STARTS_R_NAME = re.compile(r"[^\W\d_]|\.(?!\d)")
# PLINK's .raw files, and the tables that are made from them, add the counted allele to a name.
_COUNTED_ALLELE = re.compile(r"_[ACGT]+$")


def _as_in_r(name: str) -> str:
    """A name as R's make.names writes it, so that ``1:500-A`` becomes ``X1.500.A``."""
    return _NOT_IN_R_NAMES.sub(".", name if _STARTS_R_NAME.match(name) else "X" + name)


def _without_allele(name: str) -> str:
    return _as_in_r(_COUNTED_ALLELE.sub("", name))


def _find(ours: list[str], theirs: list[str], places: MarkerMap) -> Ints:
    """Each marker's row in the map, by its name as written or else by a looser spelling.

    A name that the map gives to two places is ambiguous. A row that one marker has matched is not
    offered to another under a looser spelling.
    """
    rows = np.full(len(ours), _ABSENT)
    for spell in (str, _as_in_r, _without_allele):
        if not (pending := np.flatnonzero(rows == _ABSENT)).size:
            break
        taken = set(rows.tolist())
        row_of: dict[str, int] = {}
        for row, name in enumerate(theirs):
            if row in taken or name in NO_ID:
                continue
            first = row_of.setdefault(key := spell(name), row)
            if first not in (row, _AMBIGUOUS) and (
                places.chrom[first] != places.chrom[row] or places.pos[first] != places.pos[row]
            ):
                row_of[key] = _AMBIGUOUS
        keys = [spell(ours[index]) for index in pending]
        rows[pending] = [row_of.get(key, _ABSENT) for key in keys]
        if spell is _as_in_r:
            counts = Counter(keys)
            rows[pending[[counts[key] > 1 and key in row_of for key in keys]]] = _AMBIGUOUS
    return rows


def with_map(variables: pa.Table, inputs: Inputs, remarks: Remarks) -> pa.Table:
    """The table of variables, with the places that it lacks taken from ``inputs.map``."""
    assert inputs.map
    path = inputs.map
    places = read_map(path, inputs, remarks)
    ours = variables["variable"].to_pylist()
    # The names are in the column that has the most of them.
    spelled = {*ours, *map(_without_allele, ours[:1000])}
    theirs = max(
        places.names,
        key=lambda names: len(spelled & {*names, *map(_without_allele, names[:100_000])}),
    )
    rows = _find(ours, theirs, places)
    if (rows == _ABSENT).all():
        raise InputError(
            f"{path} names none of the data's markers. It has {', '.join(map(repr, theirs[:3]))}; "
            f"the data have {', '.join(map(repr, ours[:3]))}."
        )
    mapped = np.where(rows >= 0, places.pos[np.maximum(rows, 0)], 0)
    own = variables["pos"].fill_null(0).to_numpy()
    lacking = (own == 0) | np.asarray(variables["chrom"].is_null())
    placed = lacking & (mapped > 0)
    remarks.note(f"{path}: joined by name. It gave positions to {counted(placed.sum(), 'marker')}.")
    doubts = {
        "lacks {}, left with no position": lacking & (rows == _ABSENT),
        "has several places for {}, left with none": lacking & (rows == _AMBIGUOUS),
        "has no position for {}": lacking & (rows >= 0) & ~placed,
        "is not used for {} that the data place elsewhere": ~lacking
        & (mapped > 0)
        & (mapped != own),
    }
    for text, among in doubts.items():
        if among.any():
            markers = counted(among.sum(), "marker")
            remarks.warn(f"{path} {text.format(markers)}, such as {ours[among.argmax()]!r}.")
    chrom = variables["chrom"].to_pylist()
    for index in np.flatnonzero(placed):
        chrom[index] = places.chrom[rows[index]]
    pos = np.where(placed, mapped, own)
    variables = variables.set_column(1, "chrom", pa.array(chrom, pa.string()))
    return variables.set_column(2, "pos", pa.array(pos, mask=pos == 0))
