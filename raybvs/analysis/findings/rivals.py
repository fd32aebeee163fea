"""Set the strong variants that were left out of summary statistics beside the signals near them.

Their LD is mostly unknown, so each is taken to belong to the nearest signal.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raybvs.data.reasons import IMPUTED, is_analysed
from raybvs.data.sumstats.losses import RIVAL, SIGNIFICANT_Z
from raybvs.data.sumstats.quality import OTHER_N
from raybvs.data.sumstats.zscores import AT_FLOOR, INFINITE
from raybvs.system.native.structs import Floats

# A variant further than this from every signal belongs to none. Strong LD seldom reaches so far.
_NEAR_BASES = 250_000
# Variants with no positions are taken to be this far apart, in the order of their file.
_BASES_PER_ROW = 2000


class Rival(NamedTuple):
    row: int
    name: str
    z: float  # Its |z|, which is infinite if its p-value is only known to be tiny.
    reason: str

    def __str__(self) -> str:
        size = f" (|z| = {self.z:.1f})" if np.isfinite(self.z) else ""
        return f"{self.name}{size} was left out: {self.reason}."


def _strength(variables: pa.Table) -> Floats:
    """Each variant's |z|. One that fewer people were tested for may have had its neighbours'."""
    status = variables["status"]
    z, expected = (np.nan_to_num(np.abs(variables[c].to_numpy())) for c in ("z", "expected_z"))
    z = np.where(np.asarray(pc.equal(status, OTHER_N)), np.maximum(z, expected), z)
    z = np.where(np.asarray(pc.equal(status, IMPUTED)), SIGNIFICANT_Z, z)  # It has no z of its own.
    return np.where(np.asarray(pc.is_in(status, pa.array([INFINITE, AT_FLOOR]))), np.inf, z)


def _places(variables: pa.Table) -> Floats:
    """Each variant's place on a line, on which chromosomes lie far apart."""
    if variables["pos"].null_count == len(variables):
        return np.arange(len(variables), dtype=np.float64) * _BASES_PER_ROW
    chrom = pc.dictionary_encode(variables["chrom"].fill_null("").combine_chunks()).indices
    return chrom.to_numpy() * 1e12 + variables["pos"].fill_null(-(10**10)).to_numpy()


def left_out(variables: pa.Table, leads: list[int]) -> tuple[dict[int, Rival], list[Rival]]:
    """The strongest rival of each lead that has one, and significant variants far from any lead.

    ``leads`` are rows of ``variables``, and the rivals are keyed by their leads' places in it.
    """
    z, is_kept = _strength(variables), is_analysed(variables["status"])
    is_copy = np.asarray(pc.equal(variables["status"], "duplicate")) & np.isin(z, z[is_kept])
    least = min(SIGNIFICANT_Z, RIVAL * z[leads].min(initial=np.inf))
    lost = np.flatnonzero(~is_kept & ~is_copy & (z > least))
    places = _places(variables)
    rivals, alone = dict[int, Rival](), list[Rival]()
    for row in lost[np.argsort(-z[lost], kind="stable")].tolist():
        name, reason = (variables[column][row].as_py() for column in ("variable", "status"))
        rival, distances = (
            Rival(row, name, float(z[row]), reason),
            np.abs(places[leads] - places[row]),
        )
        if distances.min(initial=np.inf) <= _NEAR_BASES:
            if z[row] >= RIVAL * z[leads[nearest := int(distances.argmin())]]:
                rivals.setdefault(nearest, rival)
        elif z[row] > SIGNIFICANT_Z and all(
            abs(places[other.row] - places[row]) > _NEAR_BASES for other in alone
        ):
            alone.append(rival)
    return rivals, alone
