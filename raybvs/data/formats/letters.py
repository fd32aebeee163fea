"""Decode calls that are written as alleles: AG, A/G, or one of IUPAC's letters."""

import re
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

    def of_calls(self, fields: pa.Array, locate: Callable[[int], str]) -> NDArray[np.uint16]:
        """The two codes of each field, where a field holds a whole call such as AG.

        ``locate`` describes a field's place in the file, for error messages.
        """
        coded = pc.dictionary_encode(fields)
        indices = coded.indices.to_numpy()
        pairs = []
        for index, call in enumerate(coded.dictionary.to_pylist()):
            if (pair := _pair(call.upper())) is None:
                place = locate(int(np.argmax(indices == index)))
                raise InputError(f"{place}: found {call[:60]!r}, which is not a call such as AG.")
            pairs.append([self.code(allele) for allele in pair])
        return np.array(pairs, np.uint16)[indices]


def _pair(call: str) -> tuple[str, ...] | None:
    """The two alleles of a call, or None if the text is not a call."""
    if call in ("", "NA", "--", "./.", ".", "?", "??", "-9"):
        return "0", "0"
    if len(call) == 1:
        return tuple(_HETEROZYGOTES.get(call, call * 2)) if call in "ACGTNRYSWKM+-0" else None
    match = _CALL.fullmatch(call)
    return match.groups() if match else None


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
