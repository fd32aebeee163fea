"""From summary statistics and their LD to a :class:`Dataset`."""

import functools
from typing import Any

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
    quality,
)
from raybvs.data.sumstats.alignment import align
from raybvs.data.sumstats.design import SummaryDesign
from raybvs.data.sumstats.harmonise import named
from raybvs.data.sumstats.panel import Panel, open_panel
from raybvs.data.sumstats.quality import Settled
from raybvs.data.sumstats.rows import SummaryRows, read_rows
from raybvs.data.sumstats.selection import select
from raybvs.data.tables.pipes import with_local_copies
from raybvs.settings import Inputs
from raybvs.system.native.structs import Floats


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
    """Align the rows with the panel, check that they fit its LD, and fill in what is missing."""
    aligned = align(rows, panel, inputs, given_weights, remarks, threads, settled)
    design, stats, reasons, found, ld, frequency, in_panel, unit_name = aligned
    kept, n, size = design.kept, design.n, design.panel_size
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
