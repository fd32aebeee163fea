"""Which rows of a genome-wide file are read at all."""

import functools
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raybvs.data.sumstats import labels
from raybvs.data.sumstats.rows import Selection
from raybvs.data.sumstats.sources import Cells
from raybvs.data.variants import chromosomes, filters
from raybvs.settings import Inputs
from raybvs.system.native.structs import Mask


def positions(cells: pa.Array) -> pa.Array:
    """Parse positions leniently, with null for whatever is not a number.

    The rows that are kept are parsed strictly later.
    """
    try:
        return cells.cast(pa.int64())
    except pa.ArrowInvalid:
        is_number = pc.match_substring_regex(cells, r"^[0-9]{1,15}(\.[0-9]*)?([eE]\+?[0-9]{1,2})?$")
        return pc.if_else(is_number, cells, None).cast(pa.float64()).cast(pa.int64(), safe=False)


def _named(keys: Cells, names: pa.Array) -> Mask:
    """Mark the rows whose ID is among ``names``."""
    count = len(next(iter(keys.values())))
    return np.asarray(pc.is_in(keys["id"], names)) if "id" in keys else np.zeros(count, bool)


def _sites(keys: Cells) -> pa.Table:
    """The rows' chromosomes and positions, from their columns or else from their IDs."""
    if "chrom" in keys and "pos" in keys:
        return pa.table({"chrom": keys["chrom"], "pos": positions(keys["pos"])})
    names = keys.get("id", pa.nulls(len(next(iter(keys.values()))), pa.string()))
    return pa.table(labels.sites_in(names), names=["chrom", "pos"])


def by_site_or_name(
    keys: Cells, covered: Callable[[pa.Table], Mask], names: Callable[[], pa.Array]
) -> Mask:
    """Mark the rows whose sites are ``covered``, and those with none whose IDs are in ``names``."""
    sites = _sites(keys)
    unplaced = np.asarray(sites["pos"].is_null())
    found = np.zeros(len(sites), bool) if unplaced.all() else covered(sites)
    return np.where(unplaced, _named(keys, names()), found) if unplaced.any() else found


def select(inputs: Inputs, variants: pa.Table, is_named: bool) -> Selection:
    """Build the tests that choose rows, for a panel with these ``variants``.

    A file with no positions is cut to --chr and --region by the panel's positions for its IDs. If
    the panel is not named, rows are matched in order, so all are kept.
    """
    names = variants["variable"].combine_chunks()
    spans = variants.group_by("chrom").aggregate([("pos", "min"), ("pos", "max")]).drop_null()
    meanings = chromosomes.meanings(spans["chrom"].to_pylist())

    @functools.cache
    def names_inside() -> pa.Array:
        return names.filter(filters.in_regions(variants, inputs))

    def inside(keys: Cells) -> Mask:
        if not (inputs.chr or inputs.region) or not is_named:
            return np.ones(len(next(iter(keys.values()))), bool)
        return by_site_or_name(keys, lambda sites: filters.in_regions(sites, inputs), names_inside)

    def near(keys: Cells) -> Mask:
        found = _named(keys, names) | (not is_named)
        if (sites := _sites(keys))["pos"].null_count < len(sites):
            coded = pc.dictionary_encode(pc.fill_null(sites["chrom"].combine_chunks(), ""))
            pos = pc.fill_null(sites["pos"], -1).to_numpy()
            chroms = list(chromosomes.meanings(coded.dictionary.to_pylist()).values())
            codes = coded.indices.to_numpy()
            for span in spans.to_pylist():
                on = np.equal(chroms, meanings[span["chrom"]])[codes]
                found = found | (on & (pos >= span["pos_min"]) & (pos <= span["pos_max"]))
        return found

    return Selection(inside, near)
