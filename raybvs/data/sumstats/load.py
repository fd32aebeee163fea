"""From summary statistics and their LD to a :class:`Dataset`."""

import functools
from dataclasses import replace
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa

from raybvs.data.account import Account, SummaryAccount
from raybvs.data.dataset import Dataset
from raybvs.data.fingerprints import summary_fingerprint
from raybvs.data.reasons import Counts, Reasons
from raybvs.data.remarks import Remarks, counted
from raybvs.data.study import Objects
from raybvs.data.sumstats import (
    blocks,
    completion,
    frequencies,
    imputation,
    losses,
    orientation,
    quality,
    scales,
)
from raybvs.data.sumstats.design import SummaryDesign
from raybvs.data.sumstats.former import as_first_read
from raybvs.data.sumstats.harmonise import line_up, named
from raybvs.data.sumstats.metadata import Size
from raybvs.data.sumstats.panel import GenotypePanel, Ld, Panel, open_panel
from raybvs.data.sumstats.quality import Settled
from raybvs.data.sumstats.rows import SummaryRows, read_rows
from raybvs.data.sumstats.selection import select
from raybvs.data.sumstats.statistics import Statistics, read_statistics, with_t_statistics
from raybvs.data.tables.pipes import with_local_copies
from raybvs.data.variants import filters
from raybvs.data.variants.matching import Matches
from raybvs.errors import InputError
from raybvs.settings import Inputs
from raybvs.system.native.structs import Floats, Ints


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


def _table(variants: pa.Table, reasons: Reasons, **columns: Floats) -> pa.Table:
    """The table of variants, with the given columns and then each variant's status."""
    for name, values in columns.items():
        variants = variants.append_column(name, pa.array(values, mask=np.isnan(values)))
    return variants.append_column("status", reasons.statuses())


def load_summary(
    inputs: Inputs, objects: Objects, threads: int, settled: Settled | None = None
) -> Dataset:
    """Read summary statistics and their LD. A resumed run passes what it had ``settled``."""
    inputs = with_local_copies(inputs)
    panel, remarks = open_panel(inputs, objects)
    selection = select(inputs, panel.variants, panel.is_named)
    rows = read_rows(objects.sumstats, inputs, selection, remarks)
    dataset = summary_dataset(rows, panel, inputs, objects.prior_weights, remarks, threads, settled)
    assert isinstance(dataset.design, SummaryDesign)
    advice = blocks.advise_scan(dataset.variables, dataset.design)
    dataset.account.notes += advice.notes
    dataset.account.warnings += advice.warnings
    return dataset


def summary_dataset(
    rows: SummaryRows,
    panel: Panel,
    inputs: Inputs,
    given_weights: Any,
    remarks: Remarks,
    threads: int,
    settled: Settled | None = None,
) -> Dataset:
    """Filter the rows, match them to the panel, and check that they fit its LD."""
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
    keep_flagged = inputs.keep_flagged or inputs.in_sample
    if size:
        frequencies.warn_of_ancestry(stats.frequency[kept], in_panel[kept], size, remarks)
    may_complete = bool(size) and len(kept) <= completion.MOST_VARIANTS
    is_partial = completion.shares_of(design) < completion.WHOLE
    completes = (
        settled.completes if settled else may_complete and (inputs.impute or bool(is_partial.any()))
    )
    design, expected, fits_badly = quality.diagnose(
        design,
        (stats.frequency, in_panel),
        reasons,
        keep_flagged,
        completes,
        settled,
        remarks,
        threads,
    )
    variants = named(stats, panel, found)
    losses.warn_of_losses(variants, stats.strength, reasons, remarks)
    design = design.take(np.argsort(design.kept))
    missing = np.where(found.rows >= 0, ld.missing_rate[found.rows], np.nan)
    table = _table(
        variants, reasons, frequency=frequency, missing_rate=missing, z=stats.z, expected_z=expected
    )
    partial = int((completion.shares_of(design) < completion.WHOLE).sum()) * completes
    if partial:
        remarks.note(
            f"Only part of the study measured {counted(partial, 'variant')}, completed by LD."
        )
    counts = Counts.of(reasons, "variants")
    if inputs.impute:
        design, table = imputation.with_absent(design, table, panel, found.rows, inputs, threads)
        added = len(design.z) - counts.used
        remarks.note(f"Imputed: {counted(added, 'variant')} of the panel that the statistics lack.")
        counts.found, counts.used = counts.found + added, counts.used + added
        partial += added
    account = Account(
        individuals=ld.individuals,
        variables=counts,
        trait=rows.source,
        covariates=[],
        has_offset=False,
        storage=ld.storage,
        memory_bytes=0,
        notes=remarks.notes,
        warnings=remarks.warnings,
        ploidy=ld.ploidy,
        summary=SummaryAccount(
            rows.description, n, size, design.panel_size, fits_badly, unit_name, partial
        ),
    )
    fingerprint = functools.partial(
        summary_fingerprint, design, table["variable"], size, partial > 0, threads
    )
    if partial:
        design = completion.completed(design, has_errors=unit_name == "file")
    return Dataset(design, table, account, fingerprint)
