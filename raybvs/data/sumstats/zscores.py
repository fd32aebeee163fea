"""Each row's z-score and error, from whichever of the usual columns its file has."""

from typing import NamedTuple

import numpy as np

from raybvs.data.reasons import Reasons
from raybvs.data.remarks import Remarks
from raybvs.data.sumstats import pvalues
from raybvs.data.sumstats.arbitration import ENOUGH_ROWS, SLACK, arbitrated
from raybvs.data.sumstats.losses import SIGNIFICANT_Z
from raybvs.data.sumstats.pvalues import Tests
from raybvs.data.sumstats.rows import SummaryRows
from raybvs.errors import InputError
from raybvs.system.native.structs import Floats, Mask

INFINITE = "z is infinite or p is 0"
AT_FLOOR = "p is tied at a floor"

# A larger |z| is treated as infinite, and its variant is left out.
_LARGEST_Z = 1e4
# Rounding that can move z by this much is warned of, as it can reorder variants in strong LD.
_COARSE = 0.2
# If more than this share of z-scores differ in sign from their effects, a whole column is at fault.
_STRAY_SIGNS = 0.05
# The GWAS Catalog's harmoniser swapped the alleles of the rows with these codes.
_SWAPPED_CODES = (2, 4, 6, 8, 11, 13)
_INTERVAL_WIDTH = 2 * 1.959964  # The width of a 95% confidence interval, in standard errors.


class Scores(NamedTuple):
    """The rows' z-scores and errors, which are NaN where they are not known."""

    z: Floats
    se: Floats
    strength: Floats  # |z|, or a lower bound where only that is known. It is infinite if p is 0.
    estimate: Floats  # z as it was before the test had its say.
    is_normal: Mask  # Where z is the normal quantile of a p-value, and so is no t statistic.
    reasons: Reasons  # Why some rows have no usable z.


def _holds_ratios(beta: Floats) -> bool:
    """Whether a column of effects holds odds ratios, which gather round 1 and not round 0."""
    known = beta[np.isfinite(beta)]
    if len(known) < ENOUGH_ROWS or known.min() < 0:
        return False
    low, middle = np.quantile(known, [0.1, 0.5])  # Effects with no sign have a low of middle / 5.
    return bool(low > middle / 2.5 and 2 / 3 < middle < 3 / 2 and known.min() < 1 < known.max())


def _effects(rows: SummaryRows, remarks: Remarks) -> tuple[Floats, Floats]:
    """Each row's effect and its error, on the log scale if the file gives ratios."""
    ratio, beta, se = (rows.numbers(role) for role in ("odds_ratio", "beta", "se"))
    rows.check("odds_ratio", ratio < 0, "an odds ratio is positive. If it is a log, it is beta")
    rows.check("se", se < 0, "a standard error is positive")
    if np.isnan(ratio).all() and _holds_ratios(beta):
        remarks.warn(f"The effects in {rows.source} lie round 1, so they are read as odds ratios.")
        ratio, beta = beta, ratio
    beta = np.where(np.isnan(beta), np.log(ratio), beta)
    if "lower" in rows.cells and "upper" in rows.cells:
        lower, upper = rows.numbers("lower"), rows.numbers("upper")
        is_of_ratio = ~np.isnan(ratio) & (np.minimum(lower, upper) >= 0)
        width = np.abs(np.where(is_of_ratio, np.log(upper / lower), upper - lower))
        if (lacking := np.isnan(se) & np.isfinite(width)).any():
            remarks.note("Errors are from the confidence limits, taken for those of 95%.")
            se = np.where(lacking, width / _INTERVAL_WIDTH, se)
    return beta, np.where((se > 0) & np.isfinite(se), se, np.nan)


def _signed(rows: SummaryRows, z: Floats, beta: Floats, remarks: Remarks) -> tuple[Floats, Mask]:
    """The file's own z, with its effect's sign if it has none, and the rows where they conflict."""
    telling = (np.abs(z) > 1) & (np.abs(beta) > 0)
    conflict = telling & (z * beta < 0)
    if conflict.sum() <= max(1, _STRAY_SIGNS * telling.sum()):
        return z, conflict
    if (z < 0).any():
        raise InputError(
            f"In {rows.source}, z and the effect differ in sign for {conflict.sum():,} of "
            f"{telling.sum():,} variants, so one is not for the effect allele. Name the one that "
            "is, with --columns z=NAME or --columns beta=NAME."
        )
    remarks.note("The file's z has no signs, so it takes those of the effects.")
    return z * np.sign(beta), np.zeros(len(z), bool)


def _warn_if_rounded(beta: Floats, se: Floats, unchecked: Mask, remarks: Remarks) -> None:
    """Warn if strong z-scores rest on effects and errors of few digits, with no test to help."""
    strong = unchecked & (np.abs(beta / se) > SIGNIFICANT_Z)
    if len(np.unique(se[strong])) > 1:
        beta, se = np.abs(beta[strong]), se[strong]
        shares = pvalues.rounding(np.log(beta)) + pvalues.rounding(np.log(se))
        if (error := np.median(shares * beta / se)) > _COARSE:
            remarks.warn(
                f"Effects and errors have so few digits that strong z-scores may be off by "
                f"{error:.1f}, and no p-value corrects them. The PIPs within a set are rough."
            )


def _tests(rows: SummaryRows, beta: Floats, z: Floats, remarks: Remarks) -> Tests | None:
    """The rows' tests, or None if there are none, or if they are faulty and only a check."""
    if not pvalues.ROLES & rows.cells.keys():
        return None
    try:
        return pvalues.read_tests(rows, beta, np.abs(z))
    except InputError as error:
        if (np.isnan(z) & ~np.isnan(beta)).any():
            raise
        remarks.warn(f"z could not be checked against the file's own tests. {error}")
        return None


@np.errstate(divide="ignore", invalid="ignore")
def read_scores(rows: SummaryRows, remarks: Remarks) -> Scores:
    """Each row's z-score and standard error, and why some rows have none."""
    beta, se = _effects(rows, remarks)
    z, conflict = _signed(rows, rows.numbers("z"), beta, remarks)
    unchecked = ~np.isfinite(z)
    z = np.where(unchecked, beta / se, z)
    is_infinite = np.isinf(z)
    z[is_infinite] = np.nan
    bound = np.zeros(rows.count)  # What is known of |z| where z itself is not.
    at_floor, is_normal = np.zeros((2, rows.count), bool)
    estimate = z
    if tests := _tests(rows, beta, z, remarks):
        z, is_normal = arbitrated(rows, estimate, tests, remarks)
        se = np.where(np.abs(z - estimate) > SLACK, np.nan, se)
        bound, at_floor = np.nan_to_num(tests.z, posinf=np.inf), np.isnan(z) & tests.at_floor
        unchecked &= tests.at_floor | np.isnan(tests.z)
        if (lacking := np.isnan(z) & ~np.isnan(beta + tests.z) & ~at_floor).any():
            remarks.note(f"z is from the p-value for {lacking.sum():,} variants.")
            z, is_normal = np.where(lacking, np.sign(beta) * tests.z, z), is_normal | lacking
    _warn_if_rounded(beta, se, unchecked, remarks)
    # An effect that was rounded to 0 has lost its sign, which matters unless z is small.
    unsigned = (z == 0) & (bound > 1) & np.isfinite(bound)
    z = np.where(unsigned, np.nan, z)
    if "harmoniser_code" in rows.cells:
        turns = np.where(np.isin(rows.numbers("harmoniser_code"), _SWAPPED_CODES), -1, 1)
        z, estimate = z * turns, estimate * turns
    # A missing error is the effect over z, unless z is too near zero to divide by.
    se = np.where(np.isnan(se) & (np.abs(z) > 0.5) & np.isfinite(beta), np.abs(beta / z), se)

    strength = np.where(np.isnan(z), bound, np.abs(z))
    reasons = Reasons(rows.count)
    reasons.drop("test failed", np.asarray(rows.text("failure").is_valid()))
    reasons.drop(INFINITE, (strength > _LARGEST_Z) | (is_infinite & np.isnan(z)))
    reasons.drop(AT_FLOOR, at_floor)
    reasons.drop("effect rounded to 0, of unknown sign", unsigned)
    reasons.drop("no z", np.isnan(z))
    reasons.drop("z and the effect differ in sign", conflict)
    return Scores(z, se, strength, estimate, is_normal, reasons)
