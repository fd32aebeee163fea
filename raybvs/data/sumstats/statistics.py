"""From the cells of summary statistics to variants, z-scores, errors and sample sizes."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raybvs.data.formats.opened import variable_table
from raybvs.data.reasons import Reasons
from raybvs.data.remarks import Remarks
from raybvs.data.sumstats import labels
from raybvs.data.sumstats.headers import ALLELES_IN_IDS
from raybvs.data.sumstats.pvalues import as_t
from raybvs.data.sumstats.rows import SummaryRows
from raybvs.data.sumstats.zscores import read_scores
from raybvs.system.native.structs import Floats, Mask


@dataclass(frozen=True)
class Statistics:
    """Parsed statistics, with an entry for each row. Whatever the file does not give is NaN."""

    variants: pa.Table
    z: Floats
    se: Floats
    strength: Floats  # |z|, or a lower bound on it where z is not known.
    estimate: Floats  # z as it was before the row's own test had its say.
    is_normal: Mask  # Where z is the normal quantile of a p-value, and so is no t statistic.
    n: Floats  # The effective size, if the file counts cases and controls.
    people: Floats  # The head count.
    frequency: Floats
    prior_weights: Floats
    reasons: Reasons


def _alleles(rows: SummaryRows) -> tuple[pa.Array, pa.Array]:
    """Each row's effect allele and its other allele."""
    effect, other = rows.text("effect_allele"), rows.text("other_allele")
    if "ref" in rows.cells and "alt" in rows.cells:  # PLINK 2 tests either, and may name only one.
        other = pc.if_else(pc.equal(effect, rows.text("ref")), rows.text("alt"), rows.text("ref"))
    elif rows.header.format in ALLELES_IN_IDS and "effect_allele" not in rows.cells:
        _, other, effect = labels.alleles_in(rows.text("id"))
    return pc.ascii_upper(effect), pc.ascii_upper(other)


def variants_of(rows: SummaryRows) -> pa.Table:
    """The rows' table of variants. One with no ID is named by its chromosome and position."""
    name, chrom, pos = rows.text("id"), rows.text("chrom"), rows.numbers("pos")
    if "pos" not in rows.cells:
        chrom, pos = labels.sites_in(name)
    pos = pa.array(np.clip(np.nan_to_num(np.asarray(pos)), 0, 2**62).astype(np.int64))
    effect, other = _alleles(rows)
    place = pc.binary_join_element_wise(chrom, pos.cast(pa.string()), ":")
    name = pc.coalesce(name, place, ".")
    return variable_table(name, chrom=chrom, pos=pos, effect_allele=effect, other_allele=other)


@np.errstate(divide="ignore", invalid="ignore")
def _sizes(rows: SummaryRows, remarks: Remarks) -> tuple[Floats, Floats]:
    """Each row's effective size, and its head count."""
    n = rows.numbers("n") if "n" in rows.cells else rows.numbers("chromosomes") / 2
    cases = rows.numbers("cases")
    is_vcf = rows.header.format == "GWAS-VCF"  # It counts the cases, and all the people.
    controls = n - cases if is_vcf else rows.numbers("controls")
    effective, people = 4 / (1 / cases + 1 / controls), cases + controls
    if (effective > 0).any():
        remarks.note("n is the effective size, 4 / (1 / cases + 1 / controls).")
    else:
        effective = people = n
    return np.where(effective > 0, effective, np.nan), np.where(people > 0, people, np.nan)


def _frequencies(rows: SummaryRows) -> Floats:
    """The frequency of each row's effect allele."""
    role = "other_frequency" if "other_frequency" in rows.cells else "frequency"
    values = rows.numbers(role)
    rows.check(role, (values < 0) | (values > 1), "a frequency is from 0 to 1")
    return values if role == "frequency" else 1 - values


def read_statistics(rows: SummaryRows, remarks: Remarks) -> Statistics:
    """Parse and check the rows, and mark those that have no usable z."""
    scores = read_scores(rows, remarks)
    n, people = _sizes(rows, remarks)
    weights = rows.numbers("prior_weight")
    rows.check("prior_weight", (weights < 0) | np.isinf(weights), "a weight is 0 or more")
    frequency = _frequencies(rows)
    return Statistics(
        variants_of(rows),
        n=n,
        people=people,
        frequency=frequency,
        prior_weights=weights,
        **scores._asdict(),
    )


def with_t_statistics(stats: Statistics, n: float | None) -> Statistics:
    """Turn the z-scores that came from p-values into t statistics, as a study's own LD needs.

    ``n`` serves where the rows give no size.
    """
    freedom = np.where(np.isnan(stats.people), n or np.nan, stats.people) - 2
    chosen = stats.is_normal & (freedom > 1) & (np.abs(stats.z) > 0)
    factor = np.ones(len(freedom))
    factor[chosen] = as_t(stats.z[chosen], freedom[chosen]) / np.abs(stats.z[chosen])
    return replace(stats, z=stats.z * factor, se=stats.se / factor)
