"""From the cells of summary statistics to variants, z-scores, errors and sample sizes."""

import math
import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raybvs.data.formats.opened import variable_table
from raybvs.data.reasons import Reasons
from raybvs.data.remarks import Remarks
from raybvs.data.sumstats.rows import SummaryRows
from raybvs.errors import InputError
from raybvs.system.native.structs import Floats

_SCIENTIFIC = re.compile(r"([0-9]+[.,]?[0-9]*)[eE]([-+]?[0-9]{1,9})")
_SITE = r"^(?:chr)?(?P<chrom>[0-9]+|[XY])[:_](?P<pos>[0-9]{1,12})(?:[:_].*)?$"
# A larger |z| is treated as infinite, and its variant is left out.
_LARGEST_Z = 1e4
# If rounding can change the median standard error by more than this share, z is better derived from
# the p-value. That is so for errors that are written with one or two digits.
_COARSE = 0.005


@dataclass(frozen=True)
class Statistics:
    """Parsed statistics, with an entry for each row. Whatever the file does not give is NaN."""

    variants: pa.Table
    z: Floats
    se: Floats
    n: Floats
    frequency: Floats
    prior_weights: Floats
    reasons: Reasons


def _numbers(rows: SummaryRows, role: str) -> Floats:
    """A column as numbers, or all NaN if the file does not have it."""
    return rows.column(role).values() if role in rows.cells else np.full(rows.count, np.nan)


def _check(rows: SummaryRows, role: str, unfit: np.ndarray, rule: str) -> None:
    """Refuse the first row that is ``unfit``, and quote the ``rule`` that it breaks."""
    if unfit.any():
        row = int(unfit.argmax())
        found = rows.cells[role][row].as_py()
        raise InputError(f"{rows.column(role).place(row)}: found {found!r}, but {rule}.")


def _log_p(rows: SummaryRows) -> Floats:
    """The natural logarithms of the p-values, even of those too small for a double."""
    p = _numbers(rows, "p")
    _check(rows, "p", (p < 0) | (p > 1), "a p-value lies between 0 and 1")
    log_p = np.log(p)
    for row in np.flatnonzero(p < 1e-300):
        if match := _SCIENTIFIC.fullmatch(str(rows.cells["p"][row].as_py())):
            mantissa = float(match[1].replace(",", "."))
            log_p[row] = np.log(mantissa) + int(match[2]) * math.log(10)
    from_log = -np.abs(_numbers(rows, "log10_p")) * math.log(10)
    return np.where(np.isnan(from_log), log_p, from_log)


def _is_coarse(se: Floats) -> bool:
    """Whether errors have so few decimals that z would be visibly rounded, as METAL's can."""
    se = se[se > 0]
    places = (k for k in range(2, 7) if np.allclose(se * 10**k, np.rint(se * 10**k), 0, 1e-6))
    rounding = 0.5 * 10.0 ** -next(places, 99)
    return len(np.unique(se)) > 1 and bool(rounding > _COARSE * np.median(se))


def _z_and_se(rows: SummaryRows, remarks: Remarks) -> tuple[Floats, Floats]:
    """Each row's z-score and standard error.

    z is the file's own, or else the effect over its error, or else it comes from the p-value. A
    missing error is recovered as the effect over z, unless z is too near zero to divide by.
    """
    ratio, beta, se, z = (_numbers(rows, role) for role in ("odds_ratio", "beta", "se", "z"))
    _check(rows, "odds_ratio", ratio < 0, "an odds ratio is positive. If it is a log, it is beta")
    _check(rows, "se", se < 0, "a standard error is positive")
    beta = np.where(np.isnan(beta), np.log(ratio), beta)
    by_error = np.where(se > 0, beta / se, np.nan)
    has_p = rows.cells.keys() & {"p", "log10_p"}
    lacking = np.isnan(z) & np.isnan(by_error) & ~np.isnan(beta)
    coarse = np.isnan(z).all() and _is_coarse(se)
    if has_p and (lacking.any() or coarse):
        from scipy.special import ndtri_exp

        by_p = -np.sign(beta) * ndtri_exp(_log_p(rows) - math.log(2))
        # A p-value replaces a coarse ratio only if |z| is above 2 and they agree within a tenth.
        better = coarse & (np.abs(by_p - by_error) < 0.1 * np.abs(by_error)) & (np.abs(by_p) > 2)
        if (used := lacking | better).any():
            remarks.note(f"z is from the p-value for {used.sum():,} variants.")
        by_error = np.where(used, by_p, by_error)
    z = np.where(np.isnan(z), by_error, z)
    se = np.where(se > 0, se, np.where(np.abs(z) > 0.5, np.abs(beta / z), np.nan))
    return z, se


def _other_alleles(rows: SummaryRows) -> pa.Array:
    """Each row's other allele. PLINK 2 tests REF or ALT, and may not name the other."""
    other, tested = rows.text("other_allele"), rows.text("effect_allele")
    if "ref" not in rows.cells or "alt" not in rows.cells:
        return other
    return pc.if_else(pc.equal(tested, rows.text("ref")), rows.text("alt"), rows.text("ref"))


def variants_of(rows: SummaryRows) -> pa.Table:
    """The rows' table of variants. One with no ID is named by its chromosome and position."""
    name, chrom, pos = rows.text("id"), rows.text("chrom"), _numbers(rows, "pos")
    if "pos" not in rows.cells:  # An ID such as 1:12345:A:G gives the position.
        site = pc.extract_regex(name, _SITE)
        chrom, pos = pc.struct_field(site, "chrom"), pc.struct_field(site, "pos").cast(pa.float64())
    pos = pa.array(np.clip(np.nan_to_num(np.asarray(pos)), 0, 2**62).astype(np.int64))
    effect, other = (pc.ascii_upper(a) for a in (rows.text("effect_allele"), _other_alleles(rows)))
    place = pc.binary_join_element_wise(chrom, pos.cast(pa.string()), ":")
    name = pc.coalesce(name, place, ".")
    return variable_table(name, chrom=chrom, pos=pos, effect_allele=effect, other_allele=other)


def read_statistics(rows: SummaryRows, remarks: Remarks) -> Statistics:
    """Parse and check the rows, and mark those that have no usable z."""
    with np.errstate(divide="ignore", invalid="ignore"):
        z, se = _z_and_se(rows, remarks)
        effective = 4 / (1 / _numbers(rows, "cases") + 1 / _numbers(rows, "controls"))
    n, frequency, weights = (_numbers(rows, role) for role in ("n", "frequency", "prior_weight"))
    if not np.isnan(effective).all():
        n = effective
        remarks.note("n is the effective size, 4 / (1 / cases + 1 / controls).")
    _check(rows, "frequency", (frequency < 0) | (frequency > 1), "a frequency is from 0 to 1")
    _check(rows, "prior_weight", weights < 0, "a weight is 0 or more")
    reasons = Reasons(rows.count)
    reasons.drop("test failed", np.asarray(rows.text("failure").is_valid()))
    reasons.drop("no z", np.isnan(z))
    reasons.drop("z is infinite or p is 0", np.abs(z) > _LARGEST_Z)
    z = np.where(np.isfinite(z), z, np.nan)
    n = np.where(n > 0, n, np.nan)
    return Statistics(variants_of(rows), z, se, n, frequency, weights, reasons)
