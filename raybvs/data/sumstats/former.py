"""z-scores as format 2 read them, unchecked, so that its runs and scans know their own data."""

import math
from dataclasses import replace

import numpy as np

from raybvs.data.reasons import Reasons
from raybvs.data.remarks import Remarks
from raybvs.data.sumstats import pvalues
from raybvs.data.sumstats.quality import Settled
from raybvs.data.sumstats.rows import SummaryRows
from raybvs.data.sumstats.statistics import Statistics
from raybvs.system.native.structs import Floats


def _is_coarse(se: Floats) -> bool:
    """Whether rounding can change the median standard error by over half a percent."""
    se = se[se > 0]
    places = (k for k in range(2, 7) if np.allclose(se * 10**k, np.rint(se * 10**k), 0, 1e-6))
    rounding = 0.5 * 10.0 ** -next(places, 99)
    return len(np.unique(se)) > 1 and bool(rounding > 0.005 * np.median(se))


@np.errstate(divide="ignore", invalid="ignore")
def format_2_z(rows: SummaryRows) -> Floats:
    """The file's own z, or else the effect over its error, or else that of the p-value."""
    ratio, beta, se, z = (rows.numbers(role) for role in ("odds_ratio", "beta", "se", "z"))
    beta = np.where(np.isnan(beta), np.log(ratio), beta)
    by_error = np.where(se > 0, beta / se, np.nan)
    lacking = np.isnan(z) & np.isnan(by_error) & ~np.isnan(beta)
    coarse = np.isnan(z).all() and _is_coarse(se)
    if lacking.any() or coarse:
        logged = -np.abs(rows.numbers("log10_p")) * math.log(10)
        log_p = np.where(np.isnan(logged), pvalues.log_p_of(rows), logged)
        by_p = np.sign(beta) * pvalues.z_of(log_p)
        better = coarse & (np.abs(by_p - by_error) < 0.1 * np.abs(by_error)) & (np.abs(by_p) > 2)
        by_error = np.where(lacking | better, by_p, by_error)
    z = np.where(np.isnan(z), by_error, z)
    return np.where(np.isfinite(z), z, np.nan)


def as_first_read(
    stats: Statistics, rows: SummaryRows, settled: Settled | None, remarks: Remarks
) -> Statistics:
    """Give a run of format 2 the z-scores that it began with, if its file is unchanged."""

    def are_stored(z: Floats) -> bool:
        assert settled
        return z.shape == settled.z.shape and np.allclose(z, settled.z, 0, 1e-6, equal_nan=True)

    if not settled or are_stored(stats.z) or not are_stored(z := format_2_z(rows)):
        return stats
    remarks.warn(
        "This run keeps the z-scores that an earlier release read, though the file's own tests "
        "disagree with some. A new run would correct them."
    )
    reasons = Reasons(len(z))
    for reason in stats.reasons.names[1:]:
        reasons.drop(reason, np.equal(settled.statuses, reason))
    return replace(stats, z=z, estimate=z, reasons=reasons)
