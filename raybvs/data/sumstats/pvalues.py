"""The |z| that each row's own test implies, from its χ² or its p-value."""

import math
import re
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from raybvs.data.sumstats.rows import SummaryRows
from raybvs.system.native.structs import Floats, Mask

ROLES = frozenset({"p", "log10_p", "chi_square"})

_SCIENTIFIC = re.compile(r"([0-9]+[.,]?[0-9]*)[eE]([-+]?[0-9]{1,9})")
# Programs write these in place of any smaller p-value: the limits of doubles and of floats, and
# their precisions. Powers of ten serve too.
_FLOORS = np.log([4.94e-324, 2.225e-308, 1.4e-45, 1.175e-38, 1.11e-16, 2e-16, 2.22e-16])
# A floor is at least this small. A larger smallest p-value is that of an ordinary weak signal.
_HIGHEST_FLOOR = math.log(1e-9)
# Tied p-values are at a floor only if their effects differ by more than this share. Variants in
# perfect LD tie too, but with the same effect.
_DIFFERENT_EFFECTS = 0.02


class Tests(NamedTuple):
    """Each row's |z|, and the range of it that the rounding of the test allows."""

    z: Floats
    least: Floats
    most: Floats
    at_floor: Mask  # Where the p-value is only an upper bound, so that |z| may be any larger.


def z_of(log_p: Floats) -> Floats:
    """The |z| of two-sided p-values, which are given as natural logarithms."""
    from scipy.special import ndtri_exp

    return -ndtri_exp(np.minimum(log_p, 0.0) - math.log(2))


def as_t(z: Floats, freedom: Floats | float) -> Floats:
    """The |t| with the same p-value as a normal z, by Wallace's approximation."""
    return np.sqrt(freedom * np.expm1(np.minimum(z**2 / (freedom - 0.5), 50.0)))


def rounding(log_values: Floats) -> Floats:
    """Half a unit in each value's last digit, as a share of it. It is 0 beyond four digits."""
    mantissa = 10 ** (log_values / math.log(10) % 1)
    share = np.zeros(len(mantissa))
    for digits in (4, 3, 2, 1):
        scaled = mantissa * 10 ** (digits - 1)
        share = np.where(np.abs(scaled - np.rint(scaled)) < 1e-6, 0.5 / scaled, share)
    return share


def log_p_of(rows: SummaryRows) -> Floats:
    """The natural logarithms of the column of p-values, even of those too small for a double."""
    p = rows.numbers("p")
    rows.check("p", (p < 0) | (p > 1), "a p-value lies between 0 and 1")
    log_p = np.log(p)
    for row in np.flatnonzero(p < 1e-300):
        if match := _SCIENTIFIC.fullmatch(str(rows.cells["p"][row].as_py())):
            mantissa = float(match[1].replace(",", "."))
            log_p[row] = np.log(mantissa) + int(match[2]) * math.log(10)
    return log_p


def _tied_at_floor(log_p: Floats, z: Floats, beta: Floats, estimate: Floats) -> Mask:
    """Mark the smallest p-values if they stand for smaller ones. ``estimate`` is |β| / se."""
    smallest = np.min(log_p, initial=0.0, where=np.isfinite(log_p))
    tied = log_p == smallest
    if smallest > _HIGHEST_FLOOR:
        return np.zeros(len(log_p), bool)
    power = smallest / math.log(10)
    is_usual = abs(power - round(power)) < 1e-9 or np.abs(_FLOORS - smallest).min() < 0.02
    effects = np.abs(beta[tied])
    differ = np.ptp(effects) > _DIFFERENT_EFFECTS * effects.max()
    exceed = estimate[tied] > z[tied]
    is_floor = (is_usual and (differ or exceed.any())) or (exceed.sum() > 2 and exceed.all())
    return tied & is_floor


def read_tests(rows: SummaryRows, beta: Floats, estimate: Floats) -> Tests:
    """Read the tests: a row's χ² if it has one, else its logarithm of p, and else its p."""
    minus_log_p = np.abs(rows.numbers("log10_p")) * math.log(10)
    log_p = log_p_of(rows)
    slack = np.log1p(2 * rounding(log_p))
    is_logged = ~np.isnan(minus_log_p)
    if is_logged.any():
        log_p = np.where(is_logged, -minus_log_p, log_p)
        in_logs = minus_log_p * rounding(np.log(minus_log_p / math.log(10)))
        slack = np.where(is_logged, np.nan_to_num(in_logs), slack)
    z = z_of(log_p)
    at_floor = np.isinf(z) | _tied_at_floor(log_p, z, beta, estimate)
    if "p" in rows.cells:
        at_floor |= ~is_logged & np.asarray(pc.starts_with(rows.text("p"), "<").fill_null(False))
    # The slope of |z| against −log p is Mills's ratio, of which this is a close upper bound.
    spread = np.nan_to_num(slack * 2 / (z + np.sqrt(z**2 + 8 / math.pi)))
    if "chi_square" in rows.cells:
        chi_square = rows.numbers("chi_square")
        has_own = np.isfinite(chi_square) & (chi_square >= 0)
        z = np.where(has_own, np.sqrt(chi_square), z)
        spread = np.where(has_own, z * rounding(np.log(chi_square)) / 2, spread)
        at_floor &= ~has_own
    return Tests(z, np.maximum(z - spread, 0.0), z + spread, at_floor)
