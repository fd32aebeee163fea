"""posterior.json: what the joint draws say beyond the PIPs. Intervals are central 95% ones."""

from collections.abc import Sequence

import msgspec
import numpy as np

from raybvs.analysis.findings.credible import CredibleSet, Unplaced
from raybvs.analysis.findings.loci import Locus
from raybvs.analysis.findings.sample import Sample, quantiles
from raybvs.analysis.findings.signals import Signal
from raybvs.system.native.arrays import largest
from raybvs.system.native.structs import Floats

KEY = "posterior.json"

_LEVELS = (0.025, 0.975)  # The quantiles at the ends of an interval.
# This many of the most probable models are kept. Later ones are seldom drawn often enough to rank.
_MOST_MODELS = 20
# At most this many variables get intervals for their effects, which bounds the file's size.
_MOST_EFFECTS = 1000
# A variable with a lower PIP gets no interval, since few of the draws include it.
_LEAST_PIP = 0.01
# The statistics that the trace has only under some models.
_OPTIONAL = ("background_share", "dispersion")

Number = float | None  # JSON has no NaN.


class Estimate(msgspec.Struct):
    """A quantity's posterior mean, standard deviation and interval. With no draws they are None."""

    mean: Number
    sd: Number
    lower: Number
    upper: Number


class Effect(msgspec.Struct):
    """A variable's effect: its interval over all models, and its estimate where it is included."""

    index: int
    lower: Number
    upper: Number
    if_included: Estimate


class LikelyModel(msgspec.Struct):
    """A model, as rows of the summary, and its weighted share of the draws."""

    members: list[int]
    probability: float


class PosteriorSummary(msgspec.Struct):
    """The contents of posterior.json. Variables are given by their rows in the summary."""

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
    loci: list[Locus] = []  # There is one for each of the first credible sets.
    signals: list[Signal] | None = None  # Formats 1 and 2 did not look for them.
    slab: dict[str, Estimate] = {}  # Under --slab mixture: g, and the components' weights.


def _estimate(values: Floats, weights: Floats) -> Estimate:
    if not len(values):
        return Estimate(None, None, None, None)
    mean = float(np.average(values, weights=weights))
    sd = float(np.average((values - mean) ** 2, weights=weights) ** 0.5)
    return Estimate(mean, sd, *quantiles(values, weights, _LEVELS))


def estimates(sample: Sample, names: Sequence[str]) -> dict[str, Estimate]:
    """Estimate each of the named statistics of the trace."""
    return {name: _estimate(sample.stat(name), sample.weight) for name in names}


def _effect(sample: Sample, j: int) -> Effect:
    values, weights = sample.effects_of(j), sample.weight[sample.draws_with(j)]
    # The draws that leave the variable out count as one effect of zero, with all their weight.
    with_zero = np.append(values, 0.0), np.append(weights, max(1 - weights.sum(), 0.0))
    lower, upper = quantiles(*with_zero, _LEVELS)
    return Effect(j, lower, upper, _estimate(values, weights))


def _top_models(sample: Sample) -> list[LikelyModel]:
    """Find the models with the most weight in the sample, heaviest first."""
    mass: dict[bytes, float] = {}
    for model, weight in zip(np.sort(sample.variable, axis=1), sample.weight.tolist(), strict=True):
        mass[model.tobytes()] = mass.get(model.tobytes(), 0.0) + weight
    top = []
    for key in sorted(mass, key=lambda key: -mass[key])[:_MOST_MODELS]:
        slots = np.frombuffer(key, sample.variable.dtype)
        top.append(LikelyModel(slots[slots >= 0].tolist(), mass[key]))
    return top


def summarise(sample: Sample, pip: Floats, covariates: list[str]) -> PosteriorSummary:
    """Summarise the draws. ``pip`` has an entry for each row of the summary.

    Credible sets need the data, and are added later.
    """
    effects = zip(["intercept", *covariates], sample.covariate_effect.T, strict=True)
    optional = estimates(sample, [name for name in _OPTIONAL if name in sample.statistics])
    likeliest = largest(pip, _MOST_EFFECTS).tolist()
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
        effects=[_effect(sample, j) for j in likeliest if pip[j] >= _LEAST_PIP],
    )
