"""posterior.json: what the joint draws say beyond the PIPs. Intervals are central 95% ones."""

from collections.abc import Sequence

import msgspec
import numpy as np

from raybvs.analysis.findings.credible import CredibleSet, Unplaced
from raybvs.analysis.findings.loci import Locus
from raybvs.analysis.findings.sample import Sample, quantiles
from raybvs.system.native.arrays import largest
from raybvs.system.native.structs import Floats

KEY = "posterior.json"

_LEVELS = (0.025, 0.975)
_MODELS = 20
_EFFECTS = 1000
_LEAST_PIP = 0.01
_OPTIONAL = ("background_share", "dispersion")

Number = float | None  # JSON has no NaN.


class Estimate(msgspec.Struct):
    mean: Number
    sd: Number
    lower: Number
    upper: Number


class Effect(msgspec.Struct):
    """The interval over all models, and the effect in those that include the variable."""

    index: int
    lower: Number
    upper: Number
    if_included: Estimate


class LikelyModel(msgspec.Struct):
    members: list[int]
    probability: float


class PosteriorSummary(msgspec.Struct):
    credible_sets: list[CredibleSet]
    unplaced: list[Unplaced]
    top_models: list[LikelyModel]
    median_model: list[int]
    model_size: list[float]  # The probability of each size from 0 up.
    variance_explained: Estimate
    covariate_effects: dict[str, Estimate]
    effects: list[Effect]
    background_share: Estimate | None = None
    dispersion: Estimate | None = None  # The negative binomial's φ.
    loci: list[Locus] = []  # Of the first credible sets.
    slab: dict[str, Estimate] = {}  # Under --slab mixture: g, and the components' weights.


def _estimate(values: Floats, weights: Floats) -> Estimate:
    if not len(values):
        return Estimate(None, None, None, None)
    mean = float(np.average(values, weights=weights))
    sd = float(np.average((values - mean) ** 2, weights=weights) ** 0.5)
    return Estimate(mean, sd, *quantiles(values, weights, _LEVELS))


def estimates(sample: Sample, names: Sequence[str]) -> dict[str, Estimate]:
    return {name: _estimate(sample.stat(name), sample.weight) for name in names}


def _effect(sample: Sample, j: int) -> Effect:
    values, weights = sample.effects_of(j), sample.weight[sample.draws_with(j)]
    with_zero = np.append(values, 0.0), np.append(weights, max(1 - weights.sum(), 0.0))
    lower, upper = quantiles(*with_zero, _LEVELS)
    return Effect(j, lower, upper, _estimate(values, weights))


def _top_models(sample: Sample) -> list[LikelyModel]:
    mass: dict[bytes, float] = {}
    for model, weight in zip(np.sort(sample.variable, axis=1), sample.weight.tolist(), strict=True):
        mass[model.tobytes()] = mass.get(model.tobytes(), 0.0) + weight
    top = []
    for key in sorted(mass, key=lambda key: -mass[key])[:_MODELS]:
        slots = np.frombuffer(key, sample.variable.dtype)
        top.append(LikelyModel(slots[slots >= 0].tolist(), mass[key]))
    return top


def summarise(sample: Sample, pip: Floats, covariates: list[str]) -> PosteriorSummary:
    """``pip`` is by row of the summary. Credible sets need the data, and are added later."""
    effects = zip(["intercept", *covariates], sample.covariate_effect.T, strict=True)
    optional = estimates(sample, [name for name in _OPTIONAL if name in sample.statistics])
    return PosteriorSummary(
        credible_sets=[],
        unplaced=[],
        top_models=_top_models(sample),
        median_model=np.flatnonzero(pip > 0.5).tolist(),
        model_size=sample.sizes(),
        variance_explained=_estimate(sample.stat("variance_explained"), sample.weight),
        background_share=optional.get("background_share"),
        dispersion=optional.get("dispersion"),
        covariate_effects={name: _estimate(values, sample.weight) for name, values in effects},
        effects=[_effect(sample, int(j)) for j in largest(pip, _EFFECTS) if pip[j] >= _LEAST_PIP],
    )
