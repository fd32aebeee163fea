"""Cut a chromosome into blocks, at places across which no signal leaks.

A panel's score discounts every signal against the strongest, so unlinked signals are best analysed
apart. But a cut through a signal would leave its tags to make a false set. The *leak* from a lead i
to a variant j is the part of z_j² that LD with i explains, and a gap's leak is the largest among
the pairs that straddle it.
"""

import bisect
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raybvs.data.remarks import Remarks
from raybvs.data.sumstats.design import SummaryDesign
from raybvs.data.sumstats.losses import SIGNIFICANT_Z
from raybvs.system.native.structs import Floats, Ints

# A gap may be cut if its leak is below this, which is a |z| of about 2.5. So a variant with a
# smaller z² never matters, and need not be given.
MOST_LEAK = 6.0
# A variant with this z² may lead a signal. It is below significance, so that a signal which only
# just reaches that is not cut from its strongest neighbours.
_LEAD = 20.0
# A lead takes the variants from this r² with it into its clump, and they lead no other.
_CLUMP_R2 = 0.1
# A panel of B people gives unlinked variants an r² below this over B, but once in 5,000 pairs.
_CHANCE_R2 = 14.0
# Leaks are followed this far. Longer LD, as in the MHC, is bridged by the leads along the way.
_REACH = 1_500_000
# Cuts are at least this far apart, so that a block has neighbours to check its z-scores against.
SHORTEST_BLOCK = 150_000
# A run is warned from this many blocks with signals on. With two, the discount seldom loses one.
_MANY_BLOCKS = 3

Correlations = Callable[[int, Ints], Floats]  # Those of one variant with some others.


def _leaks(pos: Ints, squares: Floats, correlations: Correlations, panel_size: float) -> Floats:
    """The leak across the gap after each variant but the last."""
    leaks, may_lead = np.zeros(len(pos)), squares > _LEAD
    for lead in np.argsort(-squares)[: may_lead.sum()].tolist():
        if may_lead[lead]:
            start, stop = pos.searchsorted([pos[lead] - _REACH, pos[lead] + _REACH + 1])
            r2 = correlations(lead, np.arange(start, stop)) ** 2
            may_lead[start:stop] &= r2 < _CLUMP_R2
            explained = squares[lead] * np.maximum(r2 - _CHANCE_R2 / panel_size, 0)
            left, right = np.split(np.minimum(explained, squares[start:stop]), [lead - start])
            across = np.r_[np.maximum.accumulate(left), np.maximum.accumulate(right[:0:-1])[::-1]]
            leaks[start : stop - 1] = np.maximum(leaks[start : stop - 1], across)
    return leaks[:-1]


def cuts(pos: Ints, squares: Floats, correlations: Correlations, panel_size: float) -> list[int]:
    """The positions at which blocks begin, given the z² of variants in order of position."""
    leaks, widths = _leaks(pos, squares, correlations, panel_size), np.diff(pos)
    chosen = list[int]()
    # Of gaps that leak alike, the widest lies furthest from any variant that could matter.
    for gap in np.lexsort((-widths, leaks)).tolist():
        if leaks[gap] < MOST_LEAK and widths[gap]:
            place = int(pos[gap] + (widths[gap] + 1) // 2)
            at = bisect.bisect(chosen, place)
            if all(
                abs(place - other) >= SHORTEST_BLOCK for other in chosen[max(at - 1, 0) : at + 1]
            ):
                chosen.insert(at, place)
    return chosen


def _signal_blocks(sites: pa.Table, design: SummaryDesign) -> int:
    """How many blocks hold a significant variant. ``sites`` has a row for each of the design's."""
    count, squares = 0, design.z**2
    for chrom in pc.unique(sites["chrom"]).drop_null().to_pylist():
        is_placed = pc.and_(pc.equal(sites["chrom"], chrom), sites["pos"].is_valid())
        columns = np.flatnonzero(np.asarray(is_placed.fill_null(False)) & (squares >= MOST_LEAK))
        pos = sites["pos"].take(columns).to_numpy()
        columns, pos = columns[np.argsort(pos, kind="stable")], np.sort(pos)

        def correlations(one: int, others: Ints, columns: Ints = columns) -> Floats:
            return design.source.correlations(columns[one], columns[others])

        if (significant := pos[squares[columns] > SIGNIFICANT_Z**2]).size:
            starts = cuts(pos, squares[columns], correlations, design.panel_size)
            count += len(np.unique(np.searchsorted(starts, significant, "right")))
    return count


def advise_scan(variants: pa.Table, design: SummaryDesign) -> Remarks:
    """Say to use a scan if one run with a panel holds several unlinked signals."""
    remarks = Remarks()
    if design.panel_size and (count := _signal_blocks(variants.take(design.kept), design)) > 1:
        (remarks.warn if count >= _MANY_BLOCKS else remarks.note)(
            f"These variants span {count:,} unlinked blocks with significant signals. A panel's LD "
            "discounts every signal but the strongest, so a run will miss some. Use raybvs scan "
            "with --regions auto, which analyses each block alone."
        )
    return remarks
