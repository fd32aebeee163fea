"""Exact PG(1, z) draws by the alternating series method of Polson, Scott and Windle (2013)."""

import math

from numpy.random import Generator

from raybvs.system.native.jit import helper, inline

# The paper's truncation point t. The proposal is an inverse Gaussian below it and an exponential
# above, and each side has its own form of the series, whose terms decrease there.
_CUT = 0.64


@inline
def _term(n: int, x: float) -> float:
    """The n-th term of the alternating series for the density at ``x``, without its sign."""
    half = n + 0.5
    if x > _CUT:
        return math.pi * half * math.exp(-0.5 * (half * math.pi) ** 2 * x)
    return math.pi * half * (2.0 / (math.pi * x)) ** 1.5 * math.exp(-2.0 * half * half / x)


@helper
def _truncated_inverse_gaussian(z: float, rng: Generator) -> float:
    """Draw from the inverse Gaussian IG(1 / z, 1), truncated to lie below the cut.

    The first loop serves if the mean is above the cut, where the second would seldom succeed.
    """
    while z * _CUT < 1.0:
        first = rng.standard_exponential()
        if first * first <= 2.0 * rng.standard_exponential() / _CUT:
            x = _CUT / (1.0 + _CUT * first) ** 2
            if rng.random() <= math.exp(-0.5 * z * z * x):
                return x
    while True:
        scaled = rng.standard_normal() ** 2 / z
        x = 2.0 / (z * (2.0 + scaled + math.sqrt(scaled * (4.0 + scaled))))
        if rng.random() * (1.0 + x * z) > 1.0:
            x = 1.0 / (z * z * x)
        if x <= _CUT:
            return x


@helper
def polya_gamma(tilt: float, rng: Generator) -> float:
    """Draw from PG(1, ``tilt``) by rejection, summing the series only until it decides."""
    z = 0.5 * abs(tilt)
    rate = math.pi**2 / 8.0 + 0.5 * z * z
    # The masses of the proposal's two pieces, both times e^z.
    right = 0.5 * math.pi / rate * math.exp(z - rate * _CUT)
    root = math.sqrt(2.0 * _CUT)
    left = math.erfc((1.0 - _CUT * z) / root)
    left += math.exp(min(2.0 * z, 700.0)) * math.erfc((1.0 + _CUT * z) / root)
    while True:
        if rng.random() * (left + right) < right:
            x = _CUT + rng.standard_exponential() / rate
        else:
            x = _truncated_inverse_gaussian(z, rng)
        series, n = _term(0, x), 1
        level = rng.random() * series
        while True:
            series -= _term(n, x)
            if level <= series:
                return 0.25 * x
            series += _term(n + 1, x)
            if level > series:
                break
            n += 2
