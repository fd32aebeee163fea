"""Stretches of a genome: from a file, around associations, and the variants that lie in them."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raybvs.data.remarks import Remarks
from raybvs.data.variants import chromosomes
from raybvs.data.variants.region_files import read_spans
from raybvs.settings import Inputs
from raybvs.system.native.structs import Ints, Mask


class Region(NamedTuple):
    """A stretch of one chromosome, which includes both of its ends."""

    chrom: str
    start: int
    end: int
    label: str | None = None

    def __str__(self) -> str:
        return f"{self.chrom}:{self.start}-{self.end}"

    def widened(self, window: int) -> "Region":
        return self._replace(start=max(self.start - window, 1), end=self.end + window)


def read_regions(path: str, inputs: Inputs, remarks: Remarks | None = None) -> list[Region]:
    """Read a file of regions, without repeats."""
    return list(
        dict.fromkeys(Region(*span) for span in read_spans(path, inputs, remarks or Remarks()))
    )


def merged(regions: list[Region]) -> list[Region]:
    """Merge regions that overlap. Chromosomes keep the order in which they first appear."""
    order = {chrom: k for k, chrom in enumerate(dict.fromkeys(r.chrom for r in regions))}
    joined: list[Region] = []
    for region in sorted(regions, key=lambda region: (order[region.chrom], region.start)):
        if joined and joined[-1].chrom == region.chrom and region.start <= joined[-1].end:
            joined[-1] = joined[-1]._replace(end=max(joined[-1].end, region.end))
        else:
            joined.append(Region(*region[:3]))
    return joined


class Places:
    """Finds the rows of a table of variants by position."""

    def __init__(self, chrom: pa.Array, pos: pa.Array) -> None:
        coded = pc.dictionary_encode(pc.fill_null(chrom, ""))
        codes = coded.indices.to_numpy()
        positions = pc.fill_null(pos, -1).to_numpy()
        self.count = len(pos)
        self.labels = coded.dictionary.to_pylist()
        self._order = np.lexsort((positions, codes))
        self._positions = positions[self._order]
        self._bounds = codes[self._order].searchsorted(np.arange(len(self.labels) + 1))
        self._selected_labels: dict[str, list[str]] = {}

    @classmethod
    def of(cls, variants: pa.Table) -> "Places":
        return cls(variants["chrom"].combine_chunks(), variants["pos"].combine_chunks())

    def rows(self, region: Region | None) -> Ints:
        """The rows in a region, in ascending order. With no region, all the rows."""
        if region is None:
            return np.arange(self.count)
        if region.chrom not in self._selected_labels:
            self._selected_labels[region.chrom] = chromosomes.selected(region.chrom, self.labels)
        found = [np.zeros(0, np.int64)]
        for code in map(self.labels.index, self._selected_labels[region.chrom]):
            on = slice(self._bounds[code], self._bounds[code + 1])
            start, stop = self._positions[on].searchsorted([region.start, region.end + 1])
            found.append(self._order[on][start:stop])
        return np.sort(np.concatenate(found))

    def covered(self, regions: list[Region]) -> Mask:
        """Mark the rows that lie in any of the regions."""
        inside = np.zeros(self.count, bool)
        for region in regions:
            inside[self.rows(region)] = True
        return inside
