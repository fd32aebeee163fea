"""Decode calls that are written as alleles: AG, A/G, or one of IUPAC's letters."""

import re
from collections import defaultdict
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from raybvs.errors import InputError

# An array of variants by individuals by two allele codes. The code 0 means missing.
Pairs = NDArray[np.uint16]

_UNKNOWN = ("", "0", "N", "NA", ".", "?", "-9")
_HETEROZYGOTES = {"R": "AG", "Y": "CT", "S": "CG", "W": "AT", "K": "GT", "M": "AC", "0": "+-"}
# Each of these is an allele in some files, and stands for a missing call in others.
_SYMBOLS = frozenset("+-X")
_CALL = re.compile(r"([A-Z0-9+-])[/|: ]?([A-Z0-9+-])")


class Alleles:
    """Gives each allele a numeric code when it is first met. Unknown alleles get 0."""

    def __init__(self) -> None:
        self.codes = dict.fromkeys(_UNKNOWN, 0)
        self.names = ["0"]

    def code(self, allele: str) -> int:
        if allele not in self.codes:
            if len(self.names) > np.iinfo(np.uint16).max:
                raise InputError("The calls have over 65,535 different alleles.")
            self.codes[allele] = len(self.names)
            self.names.append(allele)
        return self.codes[allele]

    def of_alleles(self, fields: pa.Array) -> NDArray[np.uint16]:
        """The code of each field, where a field holds a single allele."""
        coded = pc.dictionary_encode(fields)
        codes = np.array([self.code(allele) for allele in coded.dictionary.to_pylist()], np.uint16)
        return codes[coded.indices.to_numpy()]

    def of_calls(
        self,
        fields: pa.Array,
        locate: Callable[[int], str],
        declared: list[str] | None = None,
    ) -> NDArray[np.uint16]:
        """The two codes of each field, where a field holds a whole call such as AG.

        ``locate`` describes a field's place in the file, for error messages. If the fields are
        rows of variants, ``declared`` has the alleles that the file lists for each, or "".
        """
        coded = pc.dictionary_encode(fields)
        indices = coded.indices.to_numpy()
        calls = [call.upper() for call in coded.dictionary.to_pylist()]
        pairs = []
        for index, call in enumerate(calls):
            if (pair := _pair(call)) is None:
                place, text = locate(int(np.argmax(indices == index))), coded.dictionary[index]
                raise InputError(
                    f"{place}: found {text.as_py()[:60]!r}, which is not a call such as AG."
                )
            pairs.append([self.code(allele) for allele in pair])
        if declared is None or not any(call == "0" or _SYMBOLS & {*call} for call in calls):
            return np.array(pairs, np.uint16).take(indices, axis=0)
        return self._by_variant(calls, indices.reshape(len(declared), -1), declared)

    def _by_variant(
        self, calls: list[str], indices: NDArray[np.int32], declared: list[str]
    ) -> NDArray[np.uint16]:
        """The codes of calls whose meaning depends on their variant, which is a row of indices."""
        cells = indices + len(calls) * np.arange(len(indices))[:, None]
        present = np.zeros((len(indices), len(calls)), bool)
        present.ravel()[cells] = True
        codes = np.zeros((*present.shape, 2), np.uint16)
        alike = defaultdict(list)
        for row, listed in enumerate(declared):
            alike[listed, present[row].tobytes()].append(row)
        for (listed, _), rows in alike.items():
            found = np.flatnonzero(present[rows[0]])
            pairs = _pairs_of_variant([calls[index] for index in found], listed)
            codes[np.array(rows)[:, None], found] = [
                [self.code(allele) for allele in p] for p in pairs
            ]
        return codes.reshape(-1, 2).take(cells.ravel(), axis=0)


def _pair(call: str) -> tuple[str, ...] | None:
    """The two alleles of a call, or None if the text is not a call."""
    if call in ("", "NA", "--", "./.", ".", "?", "??", "-9", "X", "/"):
        return "0", "0"
    if len(call) == 1:
        return tuple(_HETEROZYGOTES.get(call, call * 2)) if call in "ACGTNRYSWKM+-0" else None
    match = _CALL.fullmatch(call)
    return match.groups() if match else None


def _pairs_of_variant(calls: list[str], listed: str) -> list[tuple[str, ...]]:
    """The alleles of one variant's distinct calls, given those that are ``listed``, as in "A/-".

    A symbol that is listed is an allele. One that is not is missing if the variant has two alleles
    without it. Otherwise a heterozygote, such as +-, shows that it is an allele.
    """
    pairs = [("-", "-") if call == "--" else _pair(call) or () for call in calls]
    called = {allele for pair in pairs for allele in pair}.difference(_UNKNOWN)
    declared = set(re.findall(r"[A-Z+-]", listed.upper()) if listed != "NA" else ()) - {"N"}
    if declared.isdisjoint(called):
        declared = set()
    if len(declared) == 2 and "-" in declared and "0" in calls:
        # TASSEL writes 0 for the heterozygote of a deletion with any other allele.
        pairs[calls.index("0")] = tuple(sorted(declared))
    alleles = declared | (called - _SYMBOLS)
    if len(alleles) < 2:
        for call, pair in zip(calls, pairs, strict=True):
            is_heterozygote = len(set(pair).difference(_UNKNOWN)) == 2
            # With nothing else to go by, two dashes are the usual way to write a missing call.
            if is_heterozygote or (not declared and (call != "--" or "+" in called)):
                alleles.update(pair)
    return [tuple(allele if allele in alleles else "0" for allele in pair) for pair in pairs]


def count_rarer(pairs: Pairs, names: list[str]) -> tuple[NDArray[np.uint8], list[str], list[str]]:
    """Count the copies of each variant's rarer allele, with 3 for a missing call.

    Returns the counts, the rarer alleles and the other alleles. If a variant has a third allele,
    ",*" is added to its rarer one, which marks it as multi-allelic.
    """
    flat = pairs.reshape(len(pairs), -1)
    # Subtracting 1 wraps the code for missing round to the top, so that the minimum ignores it.
    high, low = flat.max(axis=1), (flat - np.uint16(1)).min(axis=1) + np.uint16(1)
    highs, lows = ((flat == code[:, None]).sum(axis=1) for code in (high, low))
    low = np.where(low == high, 0, low)
    rarer, other = np.where((low > 0) & (highs < lows), [high, low], [low, high])
    third = ((flat > low[:, None]) & (flat < high[:, None])).any(axis=1)
    copies = (pairs == rarer[:, None, None]).sum(axis=2, dtype=np.uint8)
    copies[(pairs == 0).any(axis=2)] = 3
    counted = [names[code] + ",*" * more for code, more in zip(rarer, third.tolist(), strict=True)]
    return copies, counted, [names[code] for code in other]


def restored(copies: NDArray[np.uint8]) -> NDArray[np.float32]:
    """Turn the counts of ``count_rarer`` into floats, with NaN for missing calls."""
    return np.array([0, 1, 2, np.nan], np.float32)[copies]
