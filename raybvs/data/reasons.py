"""Why individuals or variables were left out, and how many for each reason."""

from collections import Counter

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raybvs.errors import InputError
from raybvs.system.native.structs import Ints, Mask

INCLUDED = "ok"  # The status of an item that was not left out.
IMPUTED = "imputed"  # That of a variant which summary statistics lack, and which is analysed too.


def is_analysed(statuses: pa.ChunkedArray) -> Mask:
    return np.asarray(pc.is_in(statuses, pa.array([INCLUDED, IMPUTED])))


class Reasons:
    """For each individual or variable, the first reason for which it was left out, if any.

    ``codes`` holds each item's index into ``names``, and 0 means that it is kept.
    """

    def __init__(self, count: int) -> None:
        self.codes = np.zeros(count, np.int8)
        self.names = [INCLUDED]

    @property
    def kept(self) -> Mask:
        return self.codes == 0

    def drop(self, reason: str, unwanted: Mask) -> None:
        """Leave out the ``unwanted`` items. Those that are already out keep their first reason."""
        self.codes[unwanted & self.kept] = len(self.names)
        self.names.append(reason)

    def drop_each(self, masks: dict[str, Mask]) -> None:
        """Like :meth:`drop`, for each reason and its mask in turn."""
        for reason, unwanted in masks.items():
            self.drop(reason, unwanted)

    def drop_kept(self, reason: str, unwanted: Mask, among: Mask) -> None:
        """Like :meth:`drop`, for a mask that covers only the items ``among``."""
        spread = np.zeros(len(self.codes), bool)
        spread[among] = unwanted
        self.drop(reason, spread)

    def adopt(self, other: "Reasons") -> None:
        """Also leave out whatever ``other`` does, and for its reasons."""
        for code, reason in enumerate(other.names[1:], 1):
            if reason not in self.names:
                self.drop(reason, other.codes == code)

    def take(self, items: Ints) -> "Reasons":
        """The reasons of the chosen items alone."""
        some = Reasons(0)
        some.codes, some.names = self.codes[items], list(self.names)
        return some

    def statuses(self) -> pa.Array:
        """Each item's reason as text, or "ok" if it is kept."""
        return pa.array(self.names).take(self.codes)

    def counts(self) -> dict[str, int]:
        """The number of items left out for each reason that applies to any."""
        counts = np.bincount(self.codes, minlength=len(self.names))
        return {name: int(n) for name, n in zip(self.names[1:], counts[1:], strict=True) if n}

    def describe(self) -> str:
        return ", ".join(f"{count:,} {reason}" for reason, count in self.counts().items())


class Counts(msgspec.Struct):
    """How many items were found, how many are used, and how many were dropped for each reason."""

    found: int
    used: int
    dropped: dict[str, int]

    @classmethod
    def of(cls, reasons: Reasons, what: str) -> "Counts":
        """Count the items, and refuse the data if none are left. ``what`` names the items."""
        if not reasons.kept.any():
            why = reasons.describe() or "none found"
            raise InputError(f"No {what} are left to analyse: {why}.")
        return cls(len(reasons.codes), int(reasons.kept.sum()), reasons.counts())

    def add_dropped(self, earlier: dict[str, int]) -> None:
        """Include items that an earlier step left out, given as a count for each reason."""
        self.found += sum(earlier.values())
        self.dropped = dict(Counter(earlier) + Counter(self.dropped))

    def describe(self) -> str:
        dropped = ", ".join(f"{count:,} {reason}" for reason, count in self.dropped.items())
        return f"{self.found:,} found, {self.used:,} used" + (dropped and f"; dropped {dropped}")
