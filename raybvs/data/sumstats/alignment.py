"""Filter summary statistics, and line them up with their LD for the same alleles."""

from dataclasses import replace
from typing import Any, Literal, NamedTuple

import msgspec
import numpy as np

from raybvs.data.reasons import Counts, Reasons
from raybvs.data.remarks import Remarks
from raybvs.data.sumstats import (
    frequencies,
    orientation,
    quality,
    scales,
)
from raybvs.data.sumstats.design import SummaryDesign
from raybvs.data.sumstats.former import as_first_read
from raybvs.data.sumstats.harmonise import line_up
from raybvs.data.sumstats.metadata import Size
from raybvs.data.sumstats.panel import GenotypePanel, Ld, Panel
from raybvs.data.sumstats.quality import Settled
from raybvs.data.sumstats.rows import SummaryRows
from raybvs.data.sumstats.statistics import Statistics, read_statistics, with_t_statistics
from raybvs.data.variants import filters
from raybvs.data.variants.matching import Matches
from raybvs.errors import InputError
from raybvs.settings import Inputs
from raybvs.system.native.structs import Floats, Ints


class Aligned(NamedTuple):
    """Statistics beside their LD. All but the design have an entry for each row of the file."""

    design: SummaryDesign  # The variants that are left, in the panel's order.
    stats: Statistics
    reasons: Reasons
    found: Matches
    ld: Ld
    frequency: Floats  # The study's, or else the panel's.
    in_panel: Floats  # The panel's frequency of the effect allele.
    unit_name: Literal["file", "allele", "sd"]


def _apply_filters(
    stats: Statistics, panel: Panel, inputs: Inputs, weights: Floats, remarks: Remarks
) -> Reasons:
    """Apply the user's own filters.

    If the panel names its variants, --chr and --region were already applied as the rows were read.
    """
    uncut = msgspec.structs.replace(inputs, chr=(), region=None) if panel.is_named else inputs
    reasons = filters.filter_by_name(stats.variants, uncut, remarks)
    reasons.drop("prior weight 0", weights == 0)
    if inputs.maf is not None and not isinstance(panel, GenotypePanel):
        if np.isnan(stats.frequency).all():
            raise InputError("--maf needs frequencies, from genotypes or the summary statistics.")
        reasons.drop("below --maf", np.minimum(stats.frequency, 1 - stats.frequency) < inputs.maf)
    return reasons


def _weights(stats: Statistics, inputs: Inputs, given: Any, remarks: Remarks) -> Floats:
    """The prior weights that the user gave, or else those in the statistics, or else ones."""
    own = stats.prior_weights
    if inputs.prior_weights or given is not None or np.isnan(own).all():
        return filters.prior_weights(stats.variants, inputs, given, remarks)
    remarks.note("Prior weights are from the summary statistics.")
    return np.where(np.isnan(own), np.nanmean(own), own)


def _read_ld(
    stats: Statistics, panel: Panel, found: Matches, reasons: Reasons, n: float | None, threads: int
) -> Ld:
    """Read the matched variants' LD, and drop the rows of those that are unusable."""
    Counts.of(reasons, "variants")
    wanted = np.zeros(len(panel.variants), bool)
    z = np.zeros(len(panel.variants))
    wanted[found.rows[reasons.kept]] = True
    z[found.rows[reasons.kept]] = (stats.z * found.signs)[reasons.kept]
    ld = panel.read(wanted, z, n, threads)
    # The first two of the panel's reasons are "ok" and "unwanted", which say nothing new.
    for code, reason in enumerate(ld.reasons.names[2:], 2):
        where = " in the panel" if reason in ("constant", "all missing") else ""
        reasons.drop(reason + where, ld.reasons.codes[found.rows] == code)
    return ld


def _with_tests_overruled(
    design: SummaryDesign, stats: Statistics, signs: Ints, remarks: Remarks, threads: int
) -> tuple[SummaryDesign, Statistics]:
    """Give back their estimates of z to the variants whose p-values the neighbours contradict."""
    rows = design.kept[
        quality.overruled_tests(design, (stats.estimate * signs)[design.kept], threads)
    ]
    if not rows.size:
        return design, stats
    z, strength = stats.z.copy(), stats.strength.copy()
    z[rows], strength[rows] = stats.estimate[rows], np.abs(stats.estimate[rows])
    names = ", ".join(map(repr, stats.variants["variable"].take(rows[:5]).to_pylist()))
    remarks.warn(f"The neighbours in LD contradict the test of {names}, so z is put back.")
    units = design.units.copy()  # They hold the error, which is the effect over z.
    units[np.isin(design.kept, rows)] *= stats.z[rows] / z[rows]
    design = replace(design, z=(z * signs)[design.kept], units=units)
    return design, replace(stats, z=z, strength=strength)


def align(
    rows: SummaryRows,
    panel: Panel,
    inputs: Inputs,
    given_weights: Any,
    remarks: Remarks,
    threads: int,
    settled: Settled | None,
) -> Aligned:
    """Parse and filter the rows, match them to the panel, and settle their signs."""
    stats = read_statistics(rows, remarks)
    if inputs.in_sample:
        stats = with_t_statistics(stats, inputs.n)
    stats = as_first_read(stats, rows, settled, remarks)
    weights = _weights(stats, inputs, given_weights, remarks)
    reasons = _apply_filters(stats, panel, inputs, weights, remarks)
    reasons.adopt(stats.reasons)
    Counts.of(reasons, "variants")

    found, listed = line_up(rows, stats, panel, reasons, remarks)
    stated = scales.stated_size(stats, reasons.kept, inputs, rows.size)
    has_own_genotypes = inputs.in_sample and isinstance(panel, GenotypePanel)
    # Format 2 took the head count where only the metadata count the cases.
    counts_heads = has_own_genotypes or (stated and settled and settled.n == round(stated.people))
    if stated and counts_heads:
        stated, stats = Size(stated.people, stated.people), replace(stats, n=stats.people)
    ld = _read_ld(stats, panel, found, reasons, stated.effective if stated else None, threads)
    stats = frequencies.settle(rows, stats, ld, found, reasons, remarks)
    in_panel = frequencies.of_panel(ld, found)
    remarks.note(
        f"Alleles: {(found.signs[reasons.kept] < 0).sum():,} variants are turned round, and "
        f"{found.other_strand[reasons.kept].sum():,} are on the other strand."
    )

    n = scales.study_size(stated, ld.source.n if has_own_genotypes else None, panel.source)
    sizes = scales.sizes_by_variant(stats.n, reasons.kept, n, inputs)
    frequency = np.where(np.isnan(stats.frequency), in_panel, stats.frequency)
    freedom = np.where(inputs.in_sample, stats.z**2 + sizes - 2 - ld.loadings.shape[1], n)
    units, unit_name = scales.effect_units(stats.se, frequency, freedom, reasons.kept)
    size = 0.0 if inputs.in_sample else float(inputs.panel_size or ld.source.n)

    # The check for mismatch needs the variants in the panel's order, which is the genome's.
    kept = np.flatnonzero(reasons.kept)
    kept = kept[np.argsort(found.rows[kept])]
    columns = np.flatnonzero(ld.reasons.kept).searchsorted(found.rows[kept])
    design = SummaryDesign(
        source=ld.source.take(columns),
        loadings=ld.loadings[columns],
        z=stats.z[kept] * found.signs[kept],
        sizes=sizes[kept],
        units=units[kept] * found.signs[kept],
        prior_weights=weights[kept],
        kept=kept,
        n=n,
        panel_size=size,
    )
    signs = orientation.settle(design, rows, stats, panel, found, listed, in_panel, remarks)
    turns, found.signs = (signs * found.signs)[kept], signs
    design = replace(design, z=design.z * turns, units=design.units * turns)
    design, stats = _with_tests_overruled(design, stats, signs, remarks, threads)
    return Aligned(design, stats, reasons, found, ld, frequency, in_panel, unit_name)
