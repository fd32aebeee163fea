"""The plan of a scan of summary statistics: a region round each association, or as listed."""

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raybvs.errors import InputError
from raybvs.readers import filters
from raybvs.readers.formats.opened import Mask
from raybvs.readers.phenotype import Adjustment, read_covariates
from raybvs.readers.pipes import with_local_copies
from raybvs.readers.regions import Places, Region, merged
from raybvs.readers.remarks import Remarks
from raybvs.readers.study import Objects
from raybvs.readers.sumstats import scales
from raybvs.readers.sumstats.panel import GenotypePanel, open_panel
from raybvs.readers.sumstats.quality import SIGNIFICANT_Z
from raybvs.readers.sumstats.rows import Cells, Selection, is_additive, read_rows, stream_rows
from raybvs.readers.sumstats.selection import positions, select
from raybvs.readers.sumstats.statistics import read_statistics
from raybvs.scans.bundles import Task, Title
from raybvs.scans.genotypes import value_flags
from raybvs.scans.plan import Plan, digest, listed_regions, titles_of
from raybvs.settings import Inputs, Scope


def _placed(variants: pa.Table, panel: pa.Table) -> pa.Table:
    """With the panel's positions, by ID, if the statistics have none of their own."""
    if variants["pos"].null_count < len(variants):
        return variants
    return panel.take(pc.index_in(variants["variable"], panel["variable"].combine_chunks()))


def _around_associations(
    objects: Objects, inputs: Inputs, panel: pa.Table, window: int
) -> list[Region]:
    inside, hits = select(inputs, panel, is_named=True).inside, []
    for rows in stream_rows(objects.sumstats, inputs, inside, Remarks()):
        stats = read_statistics(rows, Remarks())
        hits.append(stats.variants.filter(is_additive(rows) & (np.abs(stats.z) > SIGNIFICANT_Z)))
    sites = (
        _placed(pa.concat_tables(hits), panel).select(["chrom", "pos"]).drop_null().to_pylist()
        if hits
        else []
    )
    if not sites:
        raise InputError(
            "No variant with a position has p below 5e-8, so --regions auto finds none."
        )
    return merged([Region(s["chrom"], s["pos"], s["pos"]).widened(window) for s in sites])


def _selection(regions: list[Region], panel: pa.Table) -> Selection:
    names = panel["variable"].filter(Places.of(panel).covered(regions)).combine_chunks()

    def inside(keys: Cells) -> Mask:
        if "chrom" in keys and "pos" in keys:
            return Places(keys["chrom"], positions(keys["pos"])).covered(regions)
        return np.asarray(pc.is_in(keys["id"], names))

    return Selection(inside, lambda keys: np.ones(len(next(iter(keys.values()))), bool))


def plan_gwas(inputs: Inputs, objects: Objects, scope: Scope) -> Plan:
    inputs = with_local_copies(inputs)
    panel, remarks = open_panel(inputs, objects)
    placed = panel.variants["pos"]
    if not isinstance(panel, GenotypePanel) or placed.null_count == len(placed):
        raise InputError("A scan of summary statistics needs a panel's genotypes, with positions.")
    if not scope.regions or scope.traits:
        raise InputError("With --sumstats, give --regions auto or a file of them, and no --traits.")
    if scope.regions == "auto":
        regions = _around_associations(objects, inputs, panel.variants, scope.window)
    else:
        regions = listed_regions(scope, inputs)
    rows = read_rows(objects.sumstats, inputs, _selection(regions, panel.variants), remarks)
    stats = read_statistics(rows, remarks)
    uncut = msgspec.structs.replace(inputs, chr=(), region=None)
    chosen, weights = filters.filter_by_name(stats.variants, uncut, remarks).kept, None
    if inputs.prior_weights or objects.prior_weights is not None:
        weights = filters.prior_weights(stats.variants, inputs, objects.prior_weights, remarks)
    n = scales.stated_size(stats, stats.reasons.kept, inputs)
    adjustment = read_covariates(panel.study, n if inputs.in_sample else None)
    scales.study_size(n, len(adjustment.used) if inputs.in_sample else None, panel.source)
    ours, theirs = Places.of(_placed(stats.variants, panel.variants)), Places.of(panel.variants)
    unusable = np.any([np.zeros(theirs.count, bool), *panel.study.opened.unusable.values()], axis=0)

    def in_panel(region: Region | None) -> np.ndarray:
        inside = theirs.rows(region)
        return inside[~unusable[inside]]

    def task(title: Title) -> tuple[Task, Adjustment]:
        if not (inside := ours.covered([title.region] if title.region else []) & chosen).any():
            raise InputError("The region has no summary statistics.")
        own = None if weights is None else weights[inside]
        return Task(title, in_panel(title.region), rows.filtered(inside), own, []), adjustment

    fingerprint = {
        "z-scores": digest(stats.z.round(4), stats.n, chosen, weights),
        "individuals": digest(adjustment.used, adjustment.fixed),
    }
    stated = inputs.n or (n if np.isnan(stats.n).all() else None)
    titles = titles_of(inputs.trait or "gwas", regions)
    return Plan(
        panel.study,
        titles,
        in_panel,
        task,
        np.zeros(panel.study.individuals.count),
        fingerprint,
        value_flags(inputs, n=stated),
    )
