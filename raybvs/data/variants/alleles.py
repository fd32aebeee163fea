"""Whether two files mean the same pair of alleles, and which of them each counts."""

from typing import NamedTuple

Pair = tuple[str | None, str | None]  # The effect allele comes first. None means unknown.

_COMPLEMENT = {"A": "T", "C": "G", "G": "C", "T": "A"}
_UNKNOWN = (None, "", "0", ".", "NA")


class Agreement(NamedTuple):
    """How the alleles of a variant in one file relate to those in another."""

    sign: int  # 1 if the same allele is counted, −1 if the other, 0 if the alleles conflict.
    other_strand: bool = False


def normal(effect: str | None, other: str | None) -> Pair:
    """Put alleles in capitals, and trim the tail that an indel gets at a multi-allelic site."""
    first, second = (None if a is None or a in _UNKNOWN else a.upper() for a in (effect, other))
    if first and second and len(first) != len(second):
        while min(len(first), len(second)) > 1 and first[-1] == second[-1]:
            first, second = first[:-1], second[:-1]
    return first, second


def is_palindrome(pair: Pair) -> bool:
    """Whether the pair is A/T or C/G, which read the same on both strands."""
    return pair[0] in _COMPLEMENT and _COMPLEMENT[pair[0]] == pair[1]


def _as_indel(pair: Pair) -> Pair | None:
    """Write an indel as I and D, as some files do. Returns None if it is not an indel."""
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
    """1 if the pairs agree as written, −1 if they agree once swapped, and otherwise 0."""
    for sign, pair in ((1, theirs), (-1, theirs[::-1])):
        if all(a is None or b is None or a == b for a, b in zip(ours, pair, strict=True)):
            return sign
    return 0


def compare(ours: Pair, theirs: Pair) -> Agreement:
    """Compare two pairs as written, then as indels or on the other strand.

    An allele that is not known agrees with any.
    """
    if ours == theirs:
        return Agreement(1)
    if sign := _sign(ours, theirs):
        return Agreement(sign)
    if {"I", "D", "-"} & {*ours, *theirs}:
        first, second = _as_indel(ours), _as_indel(theirs)
        return Agreement(_sign(first, second) if first and second else 0)
    if all(allele is None or allele in _COMPLEMENT for allele in (*ours, *theirs)):
        flipped = _COMPLEMENT.get(ours[0] or ""), _COMPLEMENT.get(ours[1] or "")
        return Agreement(sign := _sign(flipped, theirs), other_strand=bool(sign))
    return Agreement(0)
