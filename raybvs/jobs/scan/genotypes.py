"""A scan's genotypes: hashed in one pass, and then held a stretch at a time."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from raybvs.data.formats.coding import Coding
from raybvs.data.formats.opened import OpenedData
from raybvs.data.individuals.companions import Companions
from raybvs.data.load import usable
from raybvs.data.matrices.builder import Batch, BedRows, as_values, batches
from raybvs.data.matrices.matrix import DTYPES
from raybvs.data.study import Objects, Study
from raybvs.data.tables.individuals import Individuals
from raybvs.settings import AS_GIVEN, Inputs
from raybvs.system.machine import memory
from raybvs.system.native.structs import Ints, Mask

# The flags that still matter once the files have been read.
VALUE_FLAGS = ("maf", "geno", "ploidy", "in_sample", "panel_size", "keep_flagged")

_SPARE_ROWS = 8  # The rows of a .bed are read in whole words, and so beyond the end of the last.
_STRETCH_VALUES = 1 << 28  # As dosages these take 1 GB, and as hard calls 67 MB.
_BYTES_PER_VALUE = 16  # A dosage takes four, and is copied as it is gathered and sent to workers.


def value_flags(inputs: Inputs, **others: Any) -> Inputs:
    return Inputs(**{name: getattr(inputs, name) for name in VALUE_FLAGS}, **others)


def stretch_values() -> int:
    """How many genotypes are held at a time, unless one analysis needs more."""
    return min(_STRETCH_VALUES, memory.allowed() // _BYTES_PER_VALUE)


def _are_calls(values: NDArray[Any]) -> Mask:
    """For each variable, whether all its values are hard calls or missing."""
    return (np.isnan(values) | (values == 0) | (values == 1) | (values == 2)).all(axis=1)


def _as_bed(calls: NDArray[Any]) -> NDArray[np.uint8]:
    none = calls == 0
    bits = np.stack([np.isnan(calls) | none, (calls == 1) | none], axis=2)
    return np.packbits(bits.reshape(len(calls), 2 * calls.shape[1]), axis=1, bitorder="little")


def _padded(parts: list[NDArray[np.uint8]]) -> NDArray[np.uint8]:
    return np.concatenate([*parts, np.zeros((_SPARE_ROWS, parts[0].shape[1]), np.uint8)])


def _batch(values: NDArray[Any], rows: Ints) -> Batch:
    if values.dtype == np.uint8:
        return BedRows(values.reshape(-1), rows * values.shape[1])
    return values[rows]


@dataclass(frozen=True)
class Stretch:
    """Some variables of everyone, as they were read, from which any individuals' can be cut."""

    source: str
    individuals: int
    variables: pa.Table
    values: NDArray[Any]  # A row for each variable: of .bed bytes, or else of numbers.
    dense_kind: int
    ploidy: int | None

    def take(self, rows: Ints) -> "Stretch":
        if len(rows) == len(self.variables):
            return self
        values = (
            _padded([self.values[rows]]) if self.values.dtype == np.uint8 else self.values[rows]
        )
        return replace(self, variables=self.variables.take(rows), values=values)

    def study(self, rows: Ints, inputs: Inputs) -> Study:
        """Some of the variables. Only the filters on their values are left to apply."""

        def read(wanted: Mask) -> Iterator[Batch]:
            chosen = rows[wanted]
            parts = batches(len(chosen), self.individuals)
            return (_batch(self.values, chosen[part]) for part in parts)

        everyone, variables = Individuals(self.source, self.individuals), self.variables.take(rows)
        opened = OpenedData(everyone, variables, read, None, self.dense_kind, ploidy=self.ploidy)
        left = value_flags(inputs, missing_codes=(AS_GIVEN,))
        return Study(left, Objects(), opened, Companions(left), everyone, opened.remarks)


class Genotypes:
    """Reads all that a scan will use, before it begins. If that fits in one stretch, it is kept."""

    def __init__(self, study: Study, needed: Mask, for_kinship: bool) -> None:
        self.study, self.n = study, study.opened.individuals.count
        self.genome = np.zeros(0, np.int64)  # The variables that kinship is computed from.
        if for_kinship:
            uncut = msgspec.structs.replace(study.inputs, chr=(), region=None, extract=None)
            self.genome = np.flatnonzero(usable(study, uncut).kept)
        self.rows = np.union1d(np.flatnonzero(needed), self.genome)
        is_kept = for_kinship or self.n * len(self.rows) <= stretch_values()

        coding = Coding(study.opened, study.inputs)
        kept, hashes = [], [hashlib.sha256() for _ in range(3)]
        for part in self._parts(coding, self.rows):
            for found, piece in zip(hashes, _canonical(part), strict=True):
                found.update(piece.tobytes())
            kept += [part] * is_kept
        self.digest = hashlib.sha256(b"".join(each.digest() for each in hashes)).hexdigest()[:32]
        self.ploidy = (coding.settle(study.remarks) or (None,))[0]
        self._all = self._stretch(self.rows, kept) if is_kept else None

    def _parts(self, coding: Coding, rows: Ints) -> Iterator[NDArray[Any]]:
        """The values of a few variables at a time: as the rows of a .bed, where they can be."""
        opened, wanted = self.study.opened, np.zeros(len(self.study.opened.variables), bool)
        wanted[rows] = True
        for batch in coding.read(wanted):
            if isinstance(batch, BedRows):
                windows = np.lib.stride_tricks.sliding_window_view(batch.buffer, -(-self.n // 4))
                yield windows[batch.offsets]
            elif _are_calls(batch).all():
                yield _as_bed(batch)
            else:
                yield np.asarray(batch, DTYPES[opened.dense_kind])

    def _stretch(self, rows: Ints, parts: list[NDArray[Any]]) -> Stretch:
        opened = self.study.opened
        if all(part.dtype == np.uint8 for part in parts):
            values = _padded(parts)
        else:
            whole = (
                _batch(_padded([p]), np.arange(len(p))) if p.dtype == np.uint8 else p for p in parts
            )
            numbers = [values for part in whole for values in as_values(part, self.n)]
            values = np.concatenate(numbers, dtype=DTYPES[opened.dense_kind])
        source, variables = opened.individuals.source, opened.variables.take(rows)
        return Stretch(source, self.n, variables, values, opened.dense_kind, self.ploidy)

    def read(self, rows: Ints) -> Stretch:
        """From the files."""
        coding = Coding(self.study.opened, self.study.inputs)
        return self._stretch(rows, list(self._parts(coding, rows)))

    def hold(self, rows: Ints) -> Stretch:
        return self._all.take(self.rows.searchsorted(rows)) if self._all else self.read(rows)


def _canonical(part: NDArray[Any]) -> tuple[Mask, NDArray[np.uint8], NDArray[Any]]:
    """Which variables are hard calls, those as .bed rows, and the others with one NaN and one zero.

    Each of the three is hashed as a stream, so the hash does not depend on how the parts were cut.
    """
    if part.dtype == np.uint8:
        return np.ones(len(part), bool), part, np.zeros(0)
    are_calls = _are_calls(part)
    others = np.nan_to_num(part[~are_calls] + 0.0, nan=np.inf)
    return are_calls, _as_bed(part[are_calls]), others.astype("<f8").reshape(-1)
