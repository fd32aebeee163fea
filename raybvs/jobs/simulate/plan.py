"""The options of a simulation, and how its trait is drawn."""

from typing import Annotated, Literal

import numpy as np
from msgspec import Meta
from numpy.random import Generator
from numpy.typing import NDArray

from raybvs.settings import Count, Options

Vector = NDArray[np.float64]
Causal = list[tuple[int, str, float]]  # The index, name and effect of each causal variable.
Share = Annotated[float, Meta(ge=0, lt=1)]

Family = Literal["gaussian", "binomial", "poisson", "negative-binomial"]

# The negative binomial's φ. A count with mean μ has the variance μ + μ²/φ, so this small value
# makes the counts clearly overdispersed.
_DISPERSION = 2.0


class Simulation(Options, frozen=True):
    """What to simulate. The fields are the flags of `raybvs simulate`."""

    design: Literal["genotypes", "linear", "glm"] = "genotypes"
    n: Annotated[int, Meta(ge=2, le=50_000_000)] = 1000
    p: Count = 10_000
    causal: Annotated[int, Meta(ge=0, le=100_000)] = 10
    family: Family = "gaussian"
    heritability: Share = 0.4
    missing: Share = 0.0
    rho: Annotated[float, Meta(gt=-1, lt=1)] = 0.6
    snr: Annotated[float, Meta(ge=0, le=1e6)] = 2.0
    seed: Annotated[int, Meta(ge=0)] = 0


def draw_trait(predictor: Vector, family: Family, rng: Generator) -> Vector:
    """Draw a trait of the given family from its linear predictor."""
    if family == "binomial":
        return (predictor + rng.logistic(size=len(predictor)) > 0).astype(float)
    if family == "negative-binomial":
        predictor = predictor + np.log(rng.gamma(_DISPERSION, 1 / _DISPERSION, len(predictor)))
    if family != "gaussian":
        return rng.poisson(np.exp(np.minimum(predictor, 40))).astype(float)
    return predictor + rng.standard_normal(len(predictor))
