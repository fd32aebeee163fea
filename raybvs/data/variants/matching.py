"""Match one table's variants to another's, by ID or position and by alleles."""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raybvs.data.variants import alleles, chromosomes
from raybvs.system.native.structs import Floats, Ints, Mask

# A variant has no match if the other table lacks it, has it with other alleles, has already matched
# it to another of ours, or has several variants that fit equally well.
ABSENT, OTHER_ALLELES, REPEATED, AMBIGUOUS = range(1, 5)

# If more than this share of the other matches are on the opposite strand, an A/T or C/G variant may
# be too. With a share of zero, one stray allele would put them all in doubt.
_MIXED_STRANDS = 0.01
# A frequency tells the strand only if it is this far from one half. A smaller margin keeps more
# variants, but lets a difference between populations pass for a change of strand.
_CLEAR_FREQUENCY = 0.1


class _Variant(NamedTuple):
    name: str | None
    site: tuple[str, int] | None
    pair: alleles.Pair


@dataclass
class Matches:
    """How our variants match those of another table. Arrays have an entry for each of ours."""

    rows: Ints  # The matching row of their table, or −1 if there is none.
    signs: Ints  # 1 if they count the same allele, −1 if the other, and 0 with no match.
    faults: Ints  # The reason that there is no match, or 0 if there is one.
    other_strand: Mask
    palindromes: Mask  # The matches that are A/T or C/G, whose alleles cannot tell the strand.
    moved: int  # How many variants have the same ID in both tables but different positions.
    placed: int  # How many variants have the same ID, and a position, in both tables.

    @property
    def other_build(self) -> bool:
        """Whether most shared IDs have moved, which suggests another genome build."""
        return 2 * self.moved > self.placed

    def spread(self, among: Mask) -> "Matches":
        """Extend the matches of the variants ``among`` to all, leaving the rest unmatched."""

        def widened(values: Any, rest: int = 0) -> Any:
            whole = np.full(len(among), rest, values.dtype)
            whole[among] = values
            return whole

        zero_filled = ("signs", "faults", "other_strand", "palindromes")
        arrays = {name: widened(getattr(self, name)) for name in zero_filled}
        return replace(self, rows=widened(self.rows, -1), **arrays)

    def drop(self, unwanted: Mask, fault: int) -> None:
        """Leave the ``unwanted`` variants unmatched, for the reason ``fault``."""
        self.rows[unwanted], self.signs[unwanted], self.faults[unwanted] = -1, 0, fault

    def settle_strands(self, ours: Floats | None = None, theirs: Floats | None = None) -> Mask:
        """Decide the strands of A/T and C/G variants, and return a mask of the undecided.

        They are taken as written, unless other variants show that the files' strands differ. Then
        the frequencies of our effect allele in both files, ``ours`` and ``theirs``, must decide.
        """
        clear = (self.rows >= 0) & ~self.palindromes
        if self.other_strand.sum() <= _MIXED_STRANDS * clear.sum():
            return np.zeros(len(self.rows), bool)
        if ours is None or theirs is None:
            return self.palindromes.copy()
        telling = np.minimum(np.abs(ours - 0.5), np.abs(theirs - 0.5)) > _CLEAR_FREQUENCY
        turned = self.palindromes & telling & ((ours > 0.5) != (theirs > 0.5))
        self.signs[turned] *= -1
        self.other_strand |= turned
        return self.palindromes & ~telling


def _variants(table: pa.Table, labels: list[str]) -> list[_Variant]:
    """A table's rows in comparable form. ``labels`` are the chromosomes of its whole file."""
    meanings = chromosomes.meanings(labels)
    columns = (table[name].to_pylist() for name in table.column_names[:5])
    return [
        _Variant(
            None if name in (".", "", "NA") else name,
            (meanings[chrom], pos) if pos and chrom is not None else None,
            alleles.normal(effect, other),
        )
        for name, chrom, pos, effect, other in zip(*columns, strict=True)
    ]


def _labels(table: pa.Table) -> list[str]:
    return pc.unique(table["chrom"]).drop_null().to_pylist()


def _index(keys: list[Any]) -> dict[Any, list[int]]:
    """Map each key, other than None, to the rows that have it."""
    index = defaultdict(list)
    for row, key in enumerate(keys):
        index[key].append(row)
    index.pop(None, None)
    return index


def _choose(
    ours: _Variant, candidates: list[int], theirs: list[_Variant], taken: set[int]
) -> tuple[int, alleles.Agreement, int]:
    """Choose the best of the ``candidates`` that is not yet ``taken``.

    Returns its row, how its alleles agree, and 0. If there is none, the row is −1 and the last item
    is the fault. The same strand counts most, then the same position, then the same ID.
    """
    fitting = [
        (row, a) for row in candidates if (a := alleles.compare(ours.pair, theirs[row].pair)).sign
    ]
    free = [(row, agreement) for row, agreement in fitting if row not in taken]
    if not free:
        fault = REPEATED if fitting else OTHER_ALLELES if candidates else ABSENT
        return -1, alleles.Agreement(0), fault
    if len(free) == 1:
        return *free[0], 0

    def rank(found: tuple[int, alleles.Agreement]) -> tuple[bool, bool, bool]:
        other = theirs[found[0]]
        return not found[1].other_strand, other.site == ours.site, other.name == ours.name

    best = [found for found in free if rank(found) == max(map(rank, free))]
    # An insertion and a deletion at one site may have the same two alleles.
    if len({theirs[row].pair for row, _ in best}) > 1:
        identical = (ours.name, ours.pair)
        best = [(row, a) for row, a in best if (theirs[row].name, theirs[row].pair) == identical]
    return (*best[0], 0) if best else (-1, alleles.Agreement(0), AMBIGUOUS)


def match_variants(our_table: pa.Table, their_table: pa.Table) -> Matches:
    """Match each of our variants to one of theirs, which no other may then match.

    If the shared IDs show that the genome builds differ, positions are not used to find candidates.
    """
    near = pc.is_in(their_table["variable"], our_table["variable"].combine_chunks())
    if our_table["pos"].null_count < len(our_table):
        near = pc.or_(near, pc.is_in(their_table["pos"], our_table["pos"].combine_chunks()))
    numbers = np.flatnonzero(np.asarray(near))
    ours = _variants(our_table, _labels(our_table))
    theirs = _variants(their_table.take(numbers), _labels(their_table))
    by_name, by_site = _index([v.name for v in theirs]), _index([v.site for v in theirs])
    sites = [[theirs[row].site for row in by_name.get(v.name, ())] for v in ours]
    placed = [v.site not in s for v, s in zip(ours, sites, strict=True) if v.site and any(s)]

    count = len(ours)
    found = replace(match_in_order(count), moved=sum(placed), placed=len(placed))
    found.drop(np.ones(count, bool), ABSENT)
    taken = set[int]()
    # Variants whose ID is in their table choose first, so that none loses its match to another
    # variant at the same position.
    for index in sorted(range(count), key=lambda index: not sites[index]):
        variant = ours[index]
        candidates = by_name.get(variant.name, [])
        if not found.other_build:
            candidates = list(dict.fromkeys(candidates + by_site.get(variant.site, [])))
        row, agreement, found.faults[index] = _choose(variant, candidates, theirs, taken)
        if row >= 0:
            taken.add(row)
            found.rows[index], found.signs[index] = numbers[row], agreement.sign
            found.other_strand[index] = agreement.other_strand
            has_allele = bool(variant.pair[0])
            found.palindromes[index] = has_allele and alleles.is_palindrome(theirs[row].pair)
    return found


def match_in_order(count: int) -> Matches:
    """Match each variant to the same row of the other table, with the same allele."""
    signs, faults = np.ones(count, np.int64), np.zeros(count, np.int64)
    no = np.zeros(count, bool)
    return Matches(np.arange(count), signs, faults, no, no.copy(), moved=0, placed=0)
