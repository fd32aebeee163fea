"""Whether two files mean the same pair of alleles, and which of them each counts."""

from typing import NamedTuple

Pair = tuple[str | None, str | None]  # The effect allele, and the other.

_COMPLEMENT = {"A": "T", "C": "G", "G": "C", "T": "A"}
_UNKNOWN = (None, "", "0", ".", "NA")


class Agreement(NamedTuple):
    sign: int  # 1 if the same allele is counted, −1 if the other, 0 if the alleles conflict.
    other_strand: bool = False


def normal(effect: str | None, other: str | None) -> Pair:
    """In capitals, and without the tail that an indel gets at a multi-allelic site."""
    first, second = (None if a is None or a in _UNKNOWN else a.upper() for a in (effect, other))
    if first and second and len(first) != len(second):
        while min(len(first), len(second)) > 1 and first[-1] == second[-1]:
            first, second = first[:-1], second[:-1]
    return first, second


def is_palindrome(pair: Pair) -> bool:
    """A/T and C/G read the same on both strands."""
    return pair[0] in _COMPLEMENT and _COMPLEMENT[pair[0]] == pair[1]


def _by_length(pair: Pair) -> Pair | None:
    """An indel as I and D, which some files write in place of its bases."""
    first, second = pair
    if {first, second} == {"I", "D"}:
        return pair
    if not first or not second:
        return None
    lengths = len(first.strip("-")), len(second.strip("-"))
    if lengths[0] == lengths[1]:
        return None
    return ("I", "D") if lengths[0] > lengths[1] else ("D", "I")


def _sign(ours: Pair, theirs: Pair) -> int:
    for sign, pair in ((1, theirs), (-1, theirs[::-1])):
        if all(a is None or b is None or a == b for a, b in zip(ours, pair, strict=True)):
            return sign
    return 0


def compare(ours: Pair, theirs: Pair) -> Agreement:
    """An allele that is not known agrees with any."""
    if ours == theirs:
        return Agreement(1)
    if sign := _sign(ours, theirs):
        return Agreement(sign)
    if {"I", "D", "-"} & {*ours, *theirs}:
        first, second = _by_length(ours), _by_length(theirs)
        return Agreement(_sign(first, second) if first and second else 0)
    if all(allele is None or allele in _COMPLEMENT for allele in (*ours, *theirs)):
        flipped = _COMPLEMENT.get(ours[0] or ""), _COMPLEMENT.get(ours[1] or "")
        return Agreement(sign := _sign(flipped, theirs), other_strand=bool(sign))
    return Agreement(0)
