"""Decide between a row's estimate of z and its test, where the two disagree.

The *estimate* is the file's own z, or else the effect over its error. The *test* is the row's χ² or
p-value. They differ when errors are rounded or on the wrong scale, and when the test is not Wald's,
as with Firth's or the saddlepoint correction. The test is then the one to trust, unless it has been
adjusted for multiple testing.
"""

import math

import numpy as np

from raybvs.data.remarks import Remarks, counted
from raybvs.data.sumstats import pvalues
from raybvs.data.sumstats.losses import SIGNIFICANT_Z
from raybvs.data.sumstats.pvalues import Tests, as_t
from raybvs.data.sumstats.rows import SummaryRows
from raybvs.errors import InputError
from raybvs.system.native.structs import Floats, Mask

# An estimate agrees with its test within this, plus this share of |z|. Errors written with three
# digits stay inside, and a difference that is much larger would change which variant leads.
SLACK, _RELATIVE_SLACK = 0.05, 0.005
# The columns as a whole are judged only from this many rows, since a few could mislead.
ENOUGH_ROWS = 10
# Beyond a common factor, the typical estimate may differ from its test by this factor. More means
# that they are of different things.
_UNRELATED = 1.5
# All usual tests agree where |z| is below 2. If they differ there by more than this share, nearly
# all in one direction and by more than the strong ones do, the p-values have been adjusted.
_ADJUSTED = 0.12
_NEARLY_ALL = 0.9
# A significant variant whose |z| changes by more than this is warned of, and not only noted.
_GROSS_CHANGE = 2.0


def _disagree(estimate: Floats, tests: Tests) -> Mask:
    slack = SLACK + _RELATIVE_SLACK * tests.z
    return ~tests.at_floor & ((estimate < tests.least - slack) | (estimate > tests.most + slack))


def _as_t_tests(estimate: Floats, tests: Tests, n: Floats) -> Tests | None:
    """The tests as t statistics, if some degrees of freedom explain most of the disagreement."""
    from scipy.optimize import minimize_scalar

    usable = np.flatnonzero(np.isfinite(estimate + tests.z) & ~tests.at_floor)
    strongest = usable[np.argsort(-tests.z[usable])[:1000]]

    def misfit(log_freedom: float) -> float:
        t = as_t(tests.z[strongest], math.exp(log_freedom))
        return float(np.abs(np.log((t + 1) / (estimate[strongest] + 1))).sum())

    # Covariates take some degrees of freedom, but hardly ever two thirds of them.
    least = 3.0 if np.isnan(n).all() else max(float(np.nanmedian(n)) / 3, 3.0)
    freedom = math.exp(minimize_scalar(misfit, bounds=np.log([least, 100 * least + 1e6])).x)
    t, least_t, most_t = (as_t(values, freedom) for values in tests[:3])
    found = Tests(t, least_t, most_t, tests.at_floor)
    return (
        found if 2 * _disagree(estimate, found).sum() < _disagree(estimate, tests).sum() else None
    )


def _half_step(values: Floats) -> float:
    """Half a unit in the last decimal of a column that has at most five, and otherwise 0."""
    known = values[np.isfinite(values)]
    places = (k for k in range(1, 6) if np.allclose(known, known.round(k), 0, 1e-12))
    return 0.5 * 10.0 ** -next(places, math.inf)


def _log_ratios(rows: SummaryRows, estimate: Floats, tests: Tests) -> Floats:
    """The log of each estimate over its test, beyond what the estimate's rounding explains."""
    se = rows.numbers("se")
    step = _half_step(rows.numbers("beta" if "beta" in rows.cells else "odds_ratio"))
    reach = np.nan_to_num((step + estimate * _half_step(se)) / se)
    nearest = np.clip(tests.z, estimate - reach, estimate + reach)
    return np.where(tests.at_floor, np.nan, np.log((nearest + 0.1) / (tests.z + 0.1)))


def _are_adjusted(rows: SummaryRows, estimate: Floats, tests: Tests) -> bool:
    """Whether the p-values have been adjusted. Those that fit no reading at all are refused."""
    ratios = _log_ratios(rows, estimate, tests)
    telling = ratios[(np.maximum(estimate, tests.z) > 1) & np.isfinite(ratios)]
    if len(telling) < ENOUGH_ROWS:
        return False
    by_strength = np.argsort(-np.where(np.isfinite(ratios), estimate, -1))
    factor = np.median(ratios[by_strength[: ENOUGH_ROWS // 2]])
    weak = ratios[(estimate > 0.3) & (estimate < 2) & np.isfinite(ratios)]
    if len(weak) >= ENOUGH_ROWS and "chi_square" not in rows.cells:
        typical = np.median(weak)
        is_one_way = np.mean(weak * typical > 0) >= _NEARLY_ALL
        if is_one_way and abs(typical) - abs(factor) > _ADJUSTED:
            return True
    if np.median(np.abs(telling - factor)) > math.log(_UNRELATED):
        ignoring = ",".join(f"{role}=" for role in sorted(pvalues.ROLES & rows.cells.keys()))
        raise InputError(
            f"In {rows.source}, the p-values do not belong to the effects and their errors. One of "
            "those columns is not what its heading says. Name the right ones with --columns, or "
            f"leave the p-values unread with --columns {ignoring}"
        )
    return False


def arbitrated(rows: SummaryRows, z: Floats, tests: Tests, remarks: Remarks) -> tuple[Floats, Mask]:
    """The z-scores, and a mask of those that are now on the normal scale of their tests.

    If any estimate disagrees with its test, every one outside its test's range is replaced.
    """
    estimate, is_normal, none = np.abs(z), True, np.zeros(len(z), bool)
    may_be_t = "chi_square" not in rows.cells and _disagree(estimate, tests).any()
    if may_be_t and (t_tests := _as_t_tests(estimate, tests, rows.numbers("n"))):
        tests, is_normal = t_tests, False
    if not (wrong := _disagree(estimate, tests)).any():
        return z, none
    if _are_adjusted(rows, estimate, tests):
        remarks.warn(
            f"The p-values in {rows.source} seem to be adjusted or one-sided, so z is not taken "
            "from them. If it is the errors that are wrong, give --columns se="
        )
        return z, none
    change = np.where(wrong, np.abs(estimate - tests.z), 0)
    is_gross = (change > _GROSS_CHANGE) & (np.maximum(estimate, tests.z) > SIGNIFICANT_Z)
    worst = int((change * is_gross if is_gross.any() else change).argmax())
    name = rows.text("id")[worst].as_py()
    (remarks.warn if is_gross.any() else remarks.note)(
        f"z disagrees with the file's own test for {counted(int(wrong.sum()), 'variant')}, so it "
        f"is taken from the test. At worst{f', for {name!r},' if name else ''} |z| was "
        f"{estimate[worst]:.2f} and is {tests.z[worst]:.2f}."
    )
    outside = ~tests.at_floor & ((estimate < tests.least) | (estimate > tests.most))
    return np.where(outside, np.sign(z) * tests.z, z), outside & is_normal
