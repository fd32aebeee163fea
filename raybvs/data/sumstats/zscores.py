"""Each row's z-score, checked against the other ways in which the row states it.

The *estimate* of z is the file's own z, or else the effect over its error. A row's *test* is its χ²
or its p-value. The two differ when errors are rounded or on the wrong scale, and when the test is
not Wald's, as with Firth's or the saddlepoint correction. The test is then the one to trust.
"""

import math
from typing import NamedTuple

import numpy as np

from raybvs.data.reasons import Reasons
from raybvs.data.remarks import Remarks, counted
from raybvs.data.sumstats import pvalues
from raybvs.data.sumstats.losses import SIGNIFICANT_Z
from raybvs.data.sumstats.pvalues import Tests
from raybvs.data.sumstats.rows import SummaryRows
from raybvs.errors import InputError
from raybvs.system.native.structs import Floats, Mask

# A larger |z| is treated as infinite, and its variant is left out.
_LARGEST_Z = 1e4
# An estimate agrees with its test within this, plus this share of |z|. Errors written with three
# digits stay inside, and a difference that is much larger would change which variant leads.
_SLACK, _RELATIVE_SLACK = 0.05, 0.005
# Rounding that can move z by this much is warned of, as it can reorder variants in strong LD.
_COARSE = 0.2
# The columns as a whole are judged only from this many rows, since a few could mislead.
_ENOUGH_ROWS = 10
# Beyond a common factor, the typical estimate may differ from its test by this factor. More means
# that they are of different things, as are p-values that were adjusted for multiple testing.
_UNRELATED = 1.5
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
    reasons: Reasons  # Why some rows have no usable z.


def _holds_ratios(beta: Floats) -> bool:
    """Whether a column of effects holds odds ratios, which gather round 1 and not round 0."""
    known = beta[np.isfinite(beta)]
    if len(known) < _ENOUGH_ROWS or known.min() < 0:
        return False
    lower, upper = np.quantile(known, [0.25, 0.75])
    return bool(lower > 2 / 3 and upper < 3 / 2 and known.min() < 1 < known.max())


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


def _as_t(z: Floats, freedom: float) -> Floats:
    """The t statistic with the same p-value as a normal |z|, by Wallace's approximation."""
    return np.sqrt(freedom * np.expm1(np.minimum(z**2 / (freedom - 0.5), 50.0)))


def _disagree(estimate: Floats, tests: Tests) -> Mask:
    slack = _SLACK + _RELATIVE_SLACK * tests.z
    return ~tests.at_floor & ((estimate < tests.least - slack) | (estimate > tests.most + slack))


def _on_the_estimates_scale(estimate: Floats, tests: Tests, n: Floats) -> Tests:
    """The tests as t statistics, if some degrees of freedom explain most of the disagreement."""
    from scipy.optimize import minimize_scalar

    usable = np.flatnonzero(np.isfinite(estimate + tests.z) & ~tests.at_floor)
    strongest = usable[np.argsort(-tests.z[usable])[:1000]]

    def misfit(log_freedom: float) -> float:
        t = _as_t(tests.z[strongest], math.exp(log_freedom))
        return float(np.abs(np.log((t + 1) / (estimate[strongest] + 1))).sum())

    # Covariates take some degrees of freedom, but hardly ever two thirds of them.
    least = 3.0 if np.isnan(n).all() else max(float(np.nanmedian(n)) / 3, 3.0)
    freedom = math.exp(minimize_scalar(misfit, bounds=np.log([least, 100 * least + 1e6])).x)
    t, least_t, most_t = (_as_t(values, freedom) for values in tests[:3])
    as_t = Tests(t, least_t, most_t, tests.at_floor)
    explains = 2 * _disagree(estimate, as_t).sum() < _disagree(estimate, tests).sum()
    return as_t if explains else tests


def _half_step(values: Floats) -> float:
    """Half a unit in the last decimal of a column that has at most five, and otherwise 0."""
    known = values[np.isfinite(values)]
    places = (k for k in range(1, 6) if np.allclose(known, known.round(k), 0, 1e-12))
    return 0.5 * 10.0 ** -next(places, math.inf)


def _refuse_unrelated(rows: SummaryRows, estimate: Floats, tests: Tests) -> None:
    """Refuse tests that differ from the estimates by more than rounding and a common factor."""
    se = rows.numbers("se")
    step = _half_step(rows.numbers("beta" if "beta" in rows.cells else "odds_ratio"))
    reach = np.nan_to_num((step + estimate * _half_step(se)) / se)
    estimate = np.clip(tests.z, estimate - reach, estimate + reach)
    telling = (np.maximum(estimate, tests.z) > 1) & np.isfinite(estimate) & ~tests.at_floor
    if telling.sum() < _ENOUGH_ROWS:
        return
    ratios = np.log((estimate[telling] + 0.1) / (tests.z[telling] + 0.1))
    strongest = np.argsort(-estimate[telling])[: _ENOUGH_ROWS // 2]
    if np.median(np.abs(ratios - np.median(ratios[strongest]))) > math.log(_UNRELATED):
        ignoring = ",".join(f"{role}=" for role in sorted(pvalues.ROLES & rows.cells.keys()))
        raise InputError(
            f"In {rows.source}, the p-values do not belong to the effects and their errors: they "
            "may be adjusted, or of another test. Name the right columns with --columns, or leave "
            f"the p-values unread with --columns {ignoring}"
        )


def _checked(rows: SummaryRows, z: Floats, tests: Tests, remarks: Remarks) -> Floats:
    """The estimates. If any disagrees with its test, all outside its range are replaced."""
    estimate = np.abs(z)
    if _disagree(estimate, tests).any() and "chi_square" not in rows.cells:
        tests = _on_the_estimates_scale(estimate, tests, rows.numbers("n"))
    if not (wrong := _disagree(estimate, tests)).any():
        return z
    _refuse_unrelated(rows, estimate, tests)
    outside = ~tests.at_floor & ((estimate < tests.least) | (estimate > tests.most))
    worst = int(np.where(wrong, np.abs(estimate - tests.z), 0).argmax())
    name = rows.text("id")[worst].as_py()
    remarks.note(
        f"z disagrees with the file's own test for {counted(int(wrong.sum()), 'variant')}, so it "
        f"is taken from the test. At worst{f', for {name!r},' if name else ''} |z| was "
        f"{estimate[worst]:.2f} and is {tests.z[worst]:.2f}."
    )
    return np.where(outside, np.sign(z) * tests.z, z)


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
    at_floor = np.zeros(rows.count, bool)
    if tests := _tests(rows, beta, z, remarks):
        estimate, z = z, _checked(rows, z, tests, remarks)
        se = np.where(np.abs(z - estimate) > _SLACK, np.nan, se)
        bound, at_floor = np.nan_to_num(tests.z, posinf=np.inf), np.isnan(z) & tests.at_floor
        unchecked &= tests.at_floor | np.isnan(tests.z)
        if (lacking := np.isnan(z) & ~np.isnan(beta + tests.z) & ~at_floor).any():
            remarks.note(f"z is from the p-value for {lacking.sum():,} variants.")
            z = np.where(lacking, np.sign(beta) * tests.z, z)
    _warn_if_rounded(beta, se, unchecked, remarks)
    # An effect that was rounded to 0 has lost its sign, which matters unless z is small.
    unsigned = (z == 0) & (bound > 1) & np.isfinite(bound)
    z[unsigned] = np.nan
    if "harmoniser_code" in rows.cells:
        z = np.where(np.isin(rows.numbers("harmoniser_code"), _SWAPPED_CODES), -z, z)
    # A missing error is the effect over z, unless z is too near zero to divide by.
    se = np.where(np.isnan(se) & (np.abs(z) > 0.5) & np.isfinite(beta), np.abs(beta / z), se)

    strength = np.where(np.isnan(z), bound, np.abs(z))
    reasons = Reasons(rows.count)
    reasons.drop("test failed", np.asarray(rows.text("failure").is_valid()))
    reasons.drop("z is infinite or p is 0", (strength > _LARGEST_Z) | (is_infinite & np.isnan(z)))
    reasons.drop("p is tied at a floor", at_floor)
    reasons.drop("effect rounded to 0, of unknown sign", unsigned)
    reasons.drop("no z", np.isnan(z))
    reasons.drop("z and the effect differ in sign", conflict)
    return Scores(z, se, strength, reasons)
