"""Divide the windows round a GWAS's associations into blocks, each of which is one analysis."""

import itertools

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raybvs.data.reasons import Reasons
from raybvs.data.study import Study
from raybvs.data.sumstats import blocks
from raybvs.data.sumstats.losses import SIGNIFICANT_Z
from raybvs.data.variants import matching
from raybvs.data.variants.regions import Places, Region
from raybvs.system.native.structs import Floats, Ints

# A p-value of 0 stands for this |z|, at which doubles run out.
_UNDERFLOW_Z = 38.5


def _cuts(study: Study, used: Ints, candidates: Ints, variants: pa.Table, z: Floats) -> list[int]:
    """The cuts among some variants of one chromosome. Those that the panel lacks have no say.

    ``candidates`` are the panel's rows on that chromosome.
    """
    if not len(candidates):
        return []
    matched = matching.match_variants(variants, study.opened.variables.take(candidates)).rows
    panel_rows = np.where(matched >= 0, candidates[matched], -1)
    reasons = Reasons(len(study.opened.variables))
    wanted = np.zeros(len(reasons.codes), bool)
    wanted[panel_rows[panel_rows >= 0]] = True
    reasons.drop("unwanted", ~wanted)
    reasons.drop_each(study.opened.unusable)
    if not reasons.kept.any():
        return []
    matrix = study.read(used, reasons, 0).matrix
    pos = variants["pos"].to_numpy()
    rows = np.flatnonzero((panel_rows >= 0) & reasons.kept[panel_rows])
    rows = rows[np.argsort(pos[rows], kind="stable")]
    columns = np.flatnonzero(reasons.kept).searchsorted(panel_rows[rows])

    def correlations(one: int, others: Ints) -> Floats:
        return matrix.correlations(columns[one], columns[others])

    squares = np.where(np.isinf(z[rows]), _UNDERFLOW_Z, z[rows]) ** 2
    return blocks.cuts(pos[rows], squares, correlations, len(used))


def into_blocks(
    windows: list[Region], variants: pa.Table, z: Floats, study: Study, panel: Places, used: Ints
) -> list[Region]:
    """The blocks of the windows that hold a significant variant. ``z`` has each variant's |z|.

    The panel is read a chromosome at a time, and only for variants strong enough to leak.
    """
    is_strong = (z**2 >= blocks.MOST_LEAK) & np.asarray(pc.is_valid(variants["pos"]))
    variants, z = variants.filter(is_strong), z[is_strong]
    places, found = Places.of(variants), []
    for chrom, group in itertools.groupby(windows, lambda window: window.chrom):
        rows = np.flatnonzero(places.covered(on_chromosome := list(group)))
        candidates = panel.rows(Region(chrom, 0, 2**62))
        cuts = _cuts(study, used, candidates, variants.take(rows), z[rows])
        for window in on_chromosome:
            first, last = window.start + blocks.SHORTEST_BLOCK, window.end - blocks.SHORTEST_BLOCK
            inside = [cut for cut in cuts if first <= cut <= last]
            edges = itertools.pairwise([window.start, *inside, window.end + 1])
            found += [Region(window.chrom, start, stop - 1) for start, stop in edges]
    return [block for block in found if (z[places.rows(block)] > SIGNIFICANT_Z).any()]
