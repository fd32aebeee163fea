"""Make candidates of the panel's variants that the summary statistics lack.

Each is a variant that none of the study measured, so :mod:`raybvs.data.sumstats.completion` gives
it a z-score from its neighbours.
"""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raybvs.data.reasons import IMPUTED
from raybvs.data.remarks import Remarks
from raybvs.data.sumstats.completion import MOST_VARIANTS
from raybvs.data.sumstats.design import SummaryDesign
from raybvs.data.sumstats.panel import Panel
from raybvs.data.variants import filters
from raybvs.errors import InputError
from raybvs.settings import Inputs
from raybvs.system.native.structs import Floats, Ints, Mask


def _absent(panel: Panel, listed: pa.Table, matched: Ints, used: Ints, inputs: Inputs) -> Mask:
    """Mark the panel's variants that lie among the ``used`` ones, and that no row is about."""
    variants = panel.variants
    chrom = pc.dictionary_encode(
        variants["chrom"].fill_null("").combine_chunks()
    ).indices.to_numpy()
    absent = np.zeros(len(variants), bool)
    for code in np.unique(chrom[used]):
        own = used[chrom[used] == code]
        absent[own.min() : own.max()] = chrom[own.min() : own.max()] == code
    absent[matched] = False
    names = listed["variable"].filter(pc.not_equal(listed["variable"], ".")).combine_chunks()
    absent &= ~np.asarray(pc.is_in(variants["variable"], names))
    return absent & filters.filter_by_name(variants, inputs, Remarks()).kept


def _units(units: Floats, frequency: Floats, known: int) -> Floats:
    """The units of the variants after the first ``known``, from their frequencies if those help."""
    shape = np.nan_to_num((2 * frequency * (1 - frequency)) ** -0.5, nan=1.0, posinf=1.0)
    return shape[known:] * np.median(np.abs(units) / shape[:known])


def with_absent(
    design: SummaryDesign, table: pa.Table, panel: Panel, rows: Ints, inputs: Inputs, threads: int
) -> tuple[SummaryDesign, pa.Table]:
    """Add the absent variants to the design, with an n of 0, and to the end of the ``table``.

    ``rows`` has each row's variant in the panel, or −1.
    """
    used = rows[design.kept]
    wanted = _absent(panel, table, rows[rows >= 0], used, inputs)
    wanted[used] = True
    if wanted.sum() > MOST_VARIANTS:
        raise InputError(
            f"--impute takes up to {MOST_VARIANTS:,} variants, and these are {wanted.sum():,}. "
            "Give a --region or a --maf, or use raybvs scan with a smaller --window."
        )
    z = np.zeros(len(wanted))
    z[used] = design.z
    ld = panel.read(wanted, z, design.n, threads)
    added = np.setdiff1d(np.flatnonzero(ld.reasons.kept), used)
    everyone, none = np.append(used, added), np.zeros(len(added))
    columns = np.flatnonzero(ld.reasons.kept).searchsorted(everyone)
    new_rows = panel.variants.take(added)
    for name, values in (("frequency", ld.frequency), ("missing_rate", ld.missing_rate)):
        new_rows = new_rows.append_column(name, pa.array(values[added], from_pandas=True))
    new_rows = new_rows.append_column("status", pa.repeat(IMPUTED, len(added)))
    design = replace(
        design,
        source=ld.source.take(columns),
        loadings=ld.loadings[columns],
        z=np.r_[design.z, none],
        sizes=np.r_[design.sizes, none],
        units=np.r_[design.units, _units(design.units, ld.frequency[everyone], len(used))],
        prior_weights=np.r_[design.prior_weights, none + design.prior_weights.mean()],
        kept=np.r_[design.kept, len(table) + np.arange(len(added))],
    )
    return design, pa.concat_tables([table, new_rows], promote_options="default")
