"""Gibbs sampling for the spike-and-slab posterior under a random Gaussian design.

Algorithm 2.3 of Jiang, "From estimation to sampling for Bayesian linear regression with
spike-and-slab prior". X is integrated out, so y ~ N(0, (σ² + ‖β‖²) I): the posterior depends on
β only through its length, and cannot rank variables.
"""

import math
from typing import Annotated, Any, NamedTuple

import numpy as np
from msgspec import Meta
from numpy.random import Generator
from numpy.typing import NDArray

from raybvs.errors import InputError
from raybvs.settings import Count, Options, Positive, Probability, parse
from raybvs.system.native.jit import helper, random_kernel
from raybvs.system.native.logspace import log_sum
from raybvs.system.native.structs import Floats, Floats2D, Struct


class RandomDesignDraws(NamedTuple):
    """The draws of β and of the indicators z, with a row for each draw."""

    beta: Floats2D
    inclusion: NDArray[np.bool_]


class _Options(Options, frozen=True):
    """The arguments of :func:`random_design_gibbs`, for validation."""

    p: Count
    q: Probability
    tau0: Positive
    tau1: Positive
    sigma: Positive
    draws: Count
    steps: Count
    particles: Annotated[int, Meta(ge=2)]
    seed: Annotated[int, Meta(ge=0)]


class _Bridge(Struct):
    """A Schrödinger bridge that carries the origin to a draw of β given z.

    Its Brownian motion has the variances of the prior given z, so the density ratio f is the
    likelihood alone, which is bounded. One variance γ for all coordinates would need γ ≥ τ₁², and
    would leave the Monte Carlo drift to find the narrow spike.
    """

    n: int
    y_squared: float  # ‖y‖².
    noise_variance: float
    steps: int
    scale: Floats  # Each coefficient's prior standard deviation, given z.
    particles: Floats2D  # The random displacements from which the drift is estimated.
    log_f: Floats  # The log likelihood at each particle.


@helper
def _draw_beta(bridge: _Bridge, beta: Floats, rng: Generator) -> None:
    """Draw β by Euler steps of the Föllmer drift, eq. 2.20, with antithetic particles."""
    particles = bridge.particles
    length = 1.0 / bridge.steps
    for j in range(len(beta)):
        beta[j] = 0.0
    for step in range(bridge.steps):
        reach = math.sqrt(1.0 - step * length)
        for i in range(len(particles)):
            variance = bridge.noise_variance
            for j in range(len(beta)):
                if i % 2 == 0:
                    particles[i, j] = bridge.scale[j] * rng.standard_normal()
                else:
                    particles[i, j] = -particles[i - 1, j]
                variance += (beta[j] + reach * particles[i, j]) ** 2
            bridge.log_f[i] = -0.5 * (bridge.n * math.log(variance) + bridge.y_squared / variance)
        total = log_sum(bridge.log_f, len(particles))
        for i in range(len(particles)):
            pull = length / reach * math.exp(bridge.log_f[i] - total)
            for j in range(len(beta)):
                beta[j] += pull * particles[i, j]
        for j in range(len(beta)):
            beta[j] += math.sqrt(length) * bridge.scale[j] * rng.standard_normal()


@random_kernel
def _gibbs(
    bridge: _Bridge, q: float, tau0: float, tau1: float, beta: Floats2D, z: Any, rng: Generator
) -> None:
    """Fill every row but the first, by drawing z given the last β and then β given z."""
    for draw in range(1, len(beta)):
        for j in range(beta.shape[1]):
            gap = 0.5 * (tau1**-2 - tau0**-2) * beta[draw - 1, j] ** 2
            z[draw, j] = rng.random() * (1.0 + (1.0 - q) / q * tau1 / tau0 * math.exp(gap)) < 1.0
            bridge.scale[j] = tau1 if z[draw, j] else tau0
        _draw_beta(bridge, beta[draw], rng)


def random_design_gibbs(
    y: Any,
    p: int,
    *,
    q: float,
    tau0: float,
    tau1: float,
    sigma: float = 1.0,
    draws: int = 1000,
    steps: int = 100,
    particles: int = 200,
    seed: int = 0,
) -> RandomDesignDraws:
    """Draw (β, z) from a chain that starts at β = 0.

    Each z is Bernoulli(``q``), and β is N(0, ``tau1``²) or N(0, ``tau0``²) as z is 1 or 0. The
    bridge's error falls with its time ``steps`` and with the ``particles`` that estimate its drift.
    """
    given = {name: value for name, value in locals().items() if name != "y"}
    parse(_Options, given, str)
    values = np.asarray(y, np.float64)
    if values.ndim != 1 or not np.isfinite(values).all():
        raise InputError("y must be a vector of finite numbers.")
    bridge = _Bridge(
        n=len(values),
        y_squared=float(values @ values),
        noise_variance=sigma**2,
        steps=steps,
        scale=np.zeros(p),
        particles=np.zeros((particles, p)),
        log_f=np.zeros(particles),
    )
    beta, z = np.zeros((draws + 1, p)), np.zeros((draws + 1, p), bool)
    _gibbs(bridge, float(q), float(tau0), float(tau1), beta, z, np.random.default_rng(seed))
    return RandomDesignDraws(beta[1:], z[1:])
