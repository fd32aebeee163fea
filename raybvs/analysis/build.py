"""From a specification and its data to an analysis. Runs, scans and reruns all come this way."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raybvs.analysis.choice import NamedOptions, choose, limits_of
from raybvs.data.dataset import Dataset
from raybvs.data.kinship.spectrum import Progress, unwatched
from raybvs.data.variants.regions import Region
from raybvs.errors import InputError
from raybvs.inference.analysis import Analysis
from raybvs.inference.samplers import build_sampler
from raybvs.inference.warmup import starts
from raybvs.models.families import likelihood_for
from raybvs.models.linear.mixed import Mixed
from raybvs.models.linear.rotation import Rotation
from raybvs.models.prior import ResolvedPrior
from raybvs.models.problem import new_problem
from raybvs.settings import Settings
from raybvs.system.native.structs import Ints


@dataclass(frozen=True)
class Specification:
    """One analysis, as it is asked for. A run has one of these, and a scan is a list of them."""

    settings: Settings

    # In a scan: the analysis's name, and the part of the data that it takes.
    name: str = ""
    trait: str = ""
    region: Region | None = None

    # In a run that resumes: the prior, and the sampler with its options, that it began with.
    prior: ResolvedPrior | None = None
    sampler: NamedOptions | None = None


def _named_start(dataset: Dataset, start: str | None) -> Ints | None:
    """The variables that --start names, or None if it names a rule."""
    if start is None or start in starts.RULES:
        return None
    names = [name.strip() for name in start.split(",")]
    analysed = dataset.variables["variable"].take(dataset.design.kept).combine_chunks()
    found = pc.index_in(pa.array(names), analysed).to_pylist()
    if None in found:
        raise InputError(
            f"--start must be {', '.join(starts.RULES)} or analysed variables, and "
            f"{names[found.index(None)]!r} is none of them."
        )
    return np.array(found, np.int64)


def build(
    spec: Specification,
    dataset: Dataset,
    rotation: Rotation | None = None,
    threads: int = 1,
    progress: Progress = unwatched,
) -> Analysis:
    """Choose the likelihood, the prior and the sampler.

    A background needs the ``rotation`` by its kinship matrix, which takes long to compute. Without
    it the analysis lacks its background, and serves only to check a request before that wait.
    """
    design, settings = dataset.design, spec.settings
    if rotation is None:
        likelihood = likelihood_for(design, settings)
    else:
        likelihood = Mixed(design, settings, rotation, threads, progress)
    problem = new_problem(likelihood, settings, design.prior_weights, design.kept, spec.prior)
    (name, options), notes = (spec.sampler, []) if spec.sampler else choose(problem)
    sampler = build_sampler(name, options, settings.family)
    sampler.check(problem)
    problem = sampler.retarget(problem)
    notes += limits_of(problem, sampler)
    start = _named_start(dataset, settings.start)
    return Analysis(problem, sampler, start, bool(spec.name), name, tuple(notes))
