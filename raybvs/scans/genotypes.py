"""Some variables of everyone, as they were read, from which any individuals' can be cut."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from raybvs.native.structs import Ints
from raybvs.readers.coding import Coding
from raybvs.readers.companions import Companions
from raybvs.readers.formats.opened import Mask, OpenedData
from raybvs.readers.individuals import Individuals
from raybvs.readers.remarks import Remarks
from raybvs.readers.study import Objects, Study
from raybvs.settings import AS_GIVEN, Inputs
from raybvs.sources.builder import Batch, BedRows, as_values, batches
from raybvs.sources.matrix import DTYPES

# The flags that still matter once the files have been read.
VALUE_FLAGS = ("maf", "geno", "ploidy", "in_sample", "panel_size", "keep_flagged")

_SPARE_ROWS = 8  # Of .bed rows, which are read in whole words.


def value_flags(inputs: Inputs, **others: Any) -> Inputs:
    return Inputs(**{name: getattr(inputs, name) for name in VALUE_FLAGS}, **others)


def _as_bed(values: NDArray[Any]) -> NDArray[np.uint8] | None:
    """None unless they are hard calls."""
    gaps, one, none = np.isnan(values), values == 1, values == 0
    if not (gaps | one | none | (values == 2)).all():
        return None
    bits = np.stack([gaps | none, one | none], axis=2).reshape(len(values), -1)
    return np.packbits(bits, axis=1, bitorder="little")


def _bed_rows(batch: BedRows, n: int) -> NDArray[np.uint8]:
    windows = np.lib.stride_tricks.sliding_window_view(batch.buffer, -(-n // 4))
    return windows[batch.offsets]


def _padded(parts: list[NDArray[np.uint8]]) -> NDArray[np.uint8]:
    return np.concatenate([*parts, np.zeros((_SPARE_ROWS, parts[0].shape[1]), np.uint8)])


def _batch(values: NDArray[Any], rows: Ints) -> Batch:
    if values.dtype == np.uint8:
        return BedRows(values.reshape(-1), rows * values.shape[1])
    return values[rows]


@dataclass(frozen=True)
class Stretch:
    """``values`` has a row for each variable: of .bed bytes, or else of numbers."""

    source: str
    count: int  # Of individuals.
    variables: pa.Table
    values: NDArray[Any]
    dense_kind: int
    ploidy: int | None

    def digest(self) -> str:
        return hashlib.sha256(np.ascontiguousarray(self.values).data).hexdigest()[:32]

    def study(self, rows: Ints, inputs: Inputs) -> Study:
        """Some of the variables. Only the filters on their values are left to apply."""

        def read(wanted: Mask) -> Iterator[Batch]:
            chosen = rows[wanted]
            return (_batch(self.values, chosen[part]) for part in batches(len(chosen), self.count))

        everyone, remarks = Individuals(self.source, self.count), Remarks()
        opened = OpenedData(
            everyone,
            self.variables.take(rows),
            read,
            None,
            self.dense_kind,
            remarks,
            {},
            self.ploidy,
        )
        left = value_flags(inputs, missing_codes=(AS_GIVEN,))
        return Study(left, Objects(), opened, Companions(left), everyone, remarks)


def hold(study: Study, rows: Ints) -> Stretch:
    opened, wanted = study.opened, np.zeros(len(study.opened.variables), bool)
    n, coding, parts = opened.individuals.count, Coding(opened, study.inputs), list[NDArray[Any]]()
    wanted[rows] = True
    for batch in coding.read(wanted):
        packed = _bed_rows(batch, n) if isinstance(batch, BedRows) else _as_bed(batch)
        parts.append(np.asarray(batch, DTYPES[opened.dense_kind]) if packed is None else packed)
    if all(part.dtype == np.uint8 for part in parts):
        values = _padded(parts)
    else:
        whole = (
            _batch(_padded([p]), np.arange(len(p))) if p.dtype == np.uint8 else p for p in parts
        )
        values = np.concatenate(
            [v for part in whole for v in as_values(part, n)], dtype=DTYPES[opened.dense_kind]
        )
    ploidy = (coding.settle(study.remarks) or (None,))[0]
    return Stretch(
        opened.individuals.source, n, opened.variables.take(rows), values, opened.dense_kind, ploidy
    )
