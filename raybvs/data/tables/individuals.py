"""The IDs of a file's rows, and how two files' rows are matched by them.

As in PLINK, the IID names an individual and the FID names its family.
"""

import functools
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raybvs.errors import InputError
from raybvs.system.native.structs import Ints

# These fields stand for a missing ID, and match nobody.
NO_ID = frozenset(("", "NA", "nan", "NaN", "."))
_NO_FAMILY = NO_ID | {"0"}
# Programs often add or change these parts of an ID: R's X before a digit, a final ".0", leading
# zeros and punctuation.
_INCIDENTAL = re.compile(r"^x(?=\d)|\.0+$|(?<!\d)0+(?=\d)|[\W_]")


@dataclass(frozen=True)
class Individuals:
    """The individuals in a file's rows: their number, and their IDs if it gives any."""

    source: str
    count: int
    iid: list[str] | None = None
    fid: list[str] | None = None
    row_numbers: list[str] | None = None  # Row numbers that R or pandas wrote, which are not IDs.
    in_memory: bool = False

    @classmethod
    def named(cls, source: str, count: int, ids: list[list[str]]) -> "Individuals":
        """Individuals from their ID columns: none, the IID, or the FID and the IID."""
        return cls(source, count, ids[-1] if ids else None, ids[0] if len(ids) > 1 else None)

    @functools.cached_property
    def labels(self) -> list[str]:
        """A name for each row: "FID IID", the IID alone, or without IDs the row's number."""
        if self.iid is None:
            return [str(row + 1) for row in range(self.count)]
        return self._joined(" ")

    def _joined(self, between: str) -> list[str]:
        assert self.iid is not None
        if not self.fid:
            return self.iid
        return [fid + between + iid for fid, iid in zip(self.fid, self.iid, strict=True)]

    @functools.cached_property
    def spellings(self) -> set[str]:
        """Every text by which a single column could name one of these individuals."""
        return {key for keys in self._keys() for key in keys} - NO_ID if self.iid else set()

    def _keys(self) -> Iterator[list[str]]:
        """The IDs in each of four spellings, in an order that is the same for every file.

        They are the IID; FID_IID, which PLINK writes where a format has one ID; the labels; and the
        IID without a final ".0".
        """
        assert self.iid is not None
        yield self.iid if self.fid else list(map(_without_family, self.iid))
        yield self._joined("_")
        yield self.labels
        if self.iid[0].endswith(".0"):  # pandas makes floats of whole numbers if one is missing.
            yield [name.removesuffix(".0") for name in self.iid]
        else:
            yield self.iid

    def check_unique(self) -> None:
        """Refuse a file that lists an individual twice. Rows with no ID may repeat."""
        if self.iid is None or len(set(self.labels)) == self.count:
            return
        named = (label for label, i in zip(self.labels, self.iid, strict=True) if i not in NO_ID)
        label, count = next(iter(Counter(named).most_common(1)), ("", 0))
        if count > 1:
            raise InputError(f"{self.source} lists the individual {label!r} more than once.")

    def find_in(self, other: "Individuals") -> tuple[Ints, bool]:
        """Each individual's row in ``other``, or −1; and whether any match is ambiguous.

        FID and IID are matched together if both files have them and some pair agrees. Otherwise the
        spelling that matches the most individuals is used.
        """
        if self.fid and other.fid:
            rows, _ = _look_up(self.labels, other.labels)
            if (rows >= 0).any():
                for ours, theirs in self.namesakes(other, rows):
                    if _lacks_family(self, ours) or _lacks_family(other, theirs):
                        rows[ours] = theirs
                return rows, False
        best = _look_up(self.iid or [], other.iid or [])
        if (best[0] >= 0).sum() >= min(self.count, other.count):
            return best
        found = [best, *map(_look_up, self._keys(), other._keys())]
        return max(found, key=lambda result: (result[0] >= 0).sum())

    def namesakes(self, other: "Individuals", rows: Ints) -> list[tuple[int, int]]:
        """Pairs of unmatched rows that share an IID which nobody else has."""
        ours, theirs = _unmatched(self, rows, other)
        if not ours or not theirs or not self.iid or not other.iid:
            return []
        counts = Counter(self.iid) + Counter(other.iid)
        row_of = {other.iid[row]: row for row in theirs if counts[other.iid[row]] == 2}
        return [(row, row_of[self.iid[row]]) for row in ours if self.iid[row] in row_of]

    def near_misses(self, other: "Individuals", rows: Ints) -> list[tuple[str, str]]:
        """Unmatched labels that differ only in FID, letter case, zeros or punctuation."""
        ours, theirs = _unmatched(self, rows, other)
        if not ours or not theirs or not self.iid or not other.iid:
            return []
        loose = {_INCIDENTAL.sub("", other.iid[row].casefold()): row for row in theirs}
        found = [(row, loose.get(_INCIDENTAL.sub("", self.iid[row].casefold()))) for row in ours]
        counts = Counter(self.iid) | Counter(other.iid)
        return [
            (other.labels[their_row], self.labels[our_row])
            for our_row, their_row in found
            if their_row is not None and counts[self.iid[our_row]] == 1
        ]

    def examples(self, other: "Individuals") -> str:
        """A sentence that shows the first few IDs of ``other``, and then of this file."""
        first, second = (", ".join(map(repr, side.labels[:3])) for side in (other, self))
        return f"The first has {first}; the second has {second}."


def _without_family(name: str) -> str:
    """Remove an FID that says nothing: ``0_s1`` and ``s1_s1`` both become ``s1``."""
    if "_" not in name:
        return name
    half = name[: len(name) // 2]
    return half if name == f"{half}_{half}" else name.removeprefix("0_")


def _lacks_family(individuals: Individuals, row: int) -> bool:
    """Whether a row's FID is a placeholder: missing, 0, or a copy of the IID."""
    assert individuals.fid and individuals.iid
    return individuals.fid[row] in _NO_FAMILY or individuals.fid[row] == individuals.iid[row]


def _look_up(ours: list[str], theirs: list[str]) -> tuple[Ints, bool]:
    """The index in ``theirs`` of each of ``ours``, or −1; and whether a matched key repeats."""
    row_of = {key: row for row, key in enumerate(theirs) if key not in NO_ID}
    rows = np.array([row_of.get(key, -1) for key in ours], np.int64)
    found = rows[rows >= 0]
    matched = {theirs[row] for row in found.tolist()} if len(row_of) < len(theirs) else set()
    repeats = len(np.unique(found)) < len(found) or sum(k in matched for k in theirs) > len(matched)
    return rows, repeats


def _unmatched(ours: Individuals, rows: Ints, theirs: Individuals) -> tuple[list[int], list[int]]:
    """The rows of each file that the join ``rows`` leaves without a partner."""
    spare = np.ones(theirs.count, bool)
    spare[rows[rows >= 0]] = False
    return np.flatnonzero(rows < 0).tolist(), np.flatnonzero(spare).tolist()


def as_text(cells: pa.Array) -> list[str]:
    """Cells as strings, in which a null is empty."""
    return pc.fill_null(cells.cast(pa.string()), "").to_pylist()


def individuals_from(source: str, count: int, ids: list[pa.Array]) -> Individuals:
    """Individuals from ID columns that are Arrow arrays."""
    return Individuals.named(source, count, list(map(as_text, ids)))


def split_family(source: str, names: list[str]) -> Individuals:
    """Individuals from names of the form FID_IID. If any has no "_", they are all IIDs."""
    if not all("_" in name for name in names):
        return Individuals(source, len(names), names)
    iid = [_without_family(name) for name in names]
    iid = [i if i != name else name.split("_", 1)[1] for i, name in zip(iid, names, strict=True)]
    fid = [name[: -len(i) - 1] for i, name in zip(iid, names, strict=True)]
    return Individuals(source, len(names), iid, fid)
