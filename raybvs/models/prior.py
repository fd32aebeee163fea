"""The priors on the model and its coefficients."""

import math
from collections.abc import Iterable
from typing import Literal

import msgspec
import numpy as np

from raybvs.settings import MAX_MODEL_SIZE, Settings
from raybvs.system.native.arrays import pad
from raybvs.system.native.jit import inline
from raybvs.system.native.structs import Floats, Struct

# The prior mean of the model's size if the user gives none. It assumes a sparse trait.
DEFAULT_EXPECTED_SIZE = 5.0
# The least default cap on the model's size. A higher cap truncates the prior less, but each model's
# factor takes memory in proportion to its square.
DEFAULT_SIZE_CAP = 500
# The variances of the mixture slab's components, as multiples of g σ². They are BayesR's.
MIXTURE_RATIOS = (1.0, 0.1, 0.01, 0.001)
# The names that the components' weights have among the hyperparameters.
MIXTURE_WEIGHTS = tuple(f"weight_{ratio:g}" for ratio in MIXTURE_RATIOS)
# A floor on the prior odds p ** −u, which keeps the expected size from underflowing to zero.
_LEAST_ODDS = 1e-200
# The range of log(g / its default) under the hyperprior. Each end cuts off a tail with less than
# 10⁻⁴ of the prior's mass.
LOWEST_LOG_G, HIGHEST_LOG_G = -14.0, 20.0


class Prior(Struct):
    """log p(γ) = ``log_size[k]`` + the sum of ``log_weight`` over γ, for k up to ``cap``."""

    p: int
    cap: int
    expected_size: float
    log_size: Floats
    log_weight: Floats
    zellner: bool
    g: float
    g_varies: bool
    hyper: Floats  # The first values of the hyperparameters, beginning with g.


class ResolvedPrior(msgspec.Struct, frozen=True):
    """The prior's settings with the defaults filled in. A run stores them, and resumes by them."""

    g: float  # With --g auto, the scale of its hyperprior.
    expected_size: float
    max_size: int
    size_prior: Literal["beta-binomial", "bernoulli"]
    # If this is set, the prior odds are p ** −u. The odds themselves may be too small for a float.
    u: float | None = None

    def with_odds_exponent(self, u: float, p: int) -> "ResolvedPrior":
        """A copy in which each variable is included independently, at the odds p ** −u."""
        odds = max(float(p) ** -u, _LEAST_ODDS)
        return msgspec.structs.replace(
            self, size_prior="bernoulli", u=u, expected_size=p * odds / (1 + odds)
        )


def _log_size(resolved: ResolvedPrior, p: int) -> Floats:
    """The log prior of one model of each size up to the cap + 1, relative to the empty one."""
    expected, cap = resolved.expected_size, resolved.max_size
    if resolved.u is not None:
        return np.arange(cap + 2, dtype=np.float64) * (-resolved.u * math.log(p))
    k = np.minimum(np.arange(cap + 1), p - 1)
    if resolved.size_prior == "bernoulli":
        odds = np.full(cap + 1, expected / (p - expected))
    else:
        odds = (k + 1) / (p - k - 1 + (p - expected) / expected)
    return np.concatenate([[0.0], np.cumsum(np.log(odds))])


def resolve_prior(settings: Settings, default_g: float, freedom: int, p: int) -> ResolvedPrior:
    """Fill in the defaults, which depend on p and on the residual degrees of ``freedom``."""
    expected = settings.expected_size or min(DEFAULT_EXPECTED_SIZE, p / 2)
    if expected >= p:
        expected = p / 2
    default_cap = min(max(DEFAULT_SIZE_CAP, math.ceil(5 * expected)), MAX_MODEL_SIZE)
    zellner = settings.slab == "zellner"
    return ResolvedPrior(
        g=settings.g if isinstance(settings.g, float) else default_g,
        expected_size=expected,
        max_size=min(settings.max_size or default_cap, p, freedom if zellner else p),
        size_prior=settings.size_prior,
    )


def build_prior(
    settings: Settings,
    resolved: ResolvedPrior,
    weights: Floats,
    hyper: Iterable[float],
) -> Prior:
    """Tabulate the prior for kernels, given each variable's prior weight.

    ``hyper`` holds the first values of the likelihood's own hyperparameters.
    """
    return Prior(
        p=len(weights),
        cap=resolved.max_size,
        expected_size=resolved.expected_size,
        log_size=_log_size(resolved, len(weights)),
        log_weight=pad(np.log(weights / weights.mean())),
        zellner=settings.slab == "zellner",
        g=resolved.g,
        g_varies=settings.g == "auto",
        hyper=np.array([resolved.g, *hyper]),
    )


@inline
def log_hyperprior(prior: Prior, g: float) -> float:
    """The density of log g under the hyper-g/n prior of Liang et al. (2008) with a = 3."""
    if not prior.g_varies:
        return 0.0
    ratio = g / prior.g
    return math.log(ratio) - 1.5 * math.log1p(ratio)
