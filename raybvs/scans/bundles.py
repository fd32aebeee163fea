"""What a worker is given: a few analyses of the same individuals and neighbouring variables."""

import functools
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from threadpoolctl import threadpool_limits

from raybvs.errors import InputError
from raybvs.likelihoods.design import covariate_basis, new_design, new_trait
from raybvs.likelihoods.kinship import Spectrum
from raybvs.likelihoods.mixed import Mixed
from raybvs.likelihoods.problem import Problem, build_problem, new_problem
from raybvs.likelihoods.rotation import new_rotation
from raybvs.native.structs import Floats, Ints
from raybvs.readers.dataset import Counts
from raybvs.readers.filters import Reasons
from raybvs.readers.load import variables_table
from raybvs.readers.phenotype import Adjustment
from raybvs.readers.regions import Region
from raybvs.readers.sumstats.load import summary_dataset
from raybvs.readers.sumstats.panel import GenotypePanel
from raybvs.readers.sumstats.rows import SummaryRows
from raybvs.scans.genotypes import Held
from raybvs.scans.sampling import Finding, analyse, seeded
from raybvs.settings import Goal, Inputs, Reporting, Settings


class Title(NamedTuple):
    analysis: str
    trait: str
    region: Region | None


class Task(NamedTuple):
    title: Title
    rows: Ints  # Of the held variables.
    values: Floats | SummaryRows  # The trait, or the statistics of the region.
    weights: Floats | None  # The prior weights of those variables, or of those statistics.
    warnings: list[str]


class Done(NamedTuple):
    title: Title
    finding: Finding
    seconds: float


@dataclass(frozen=True)
class Bundle:
    tasks: list[Task]
    adjustment: Adjustment
    offset: Floats
    inputs: Inputs
    settings: Settings
    goal: Goal
    reporting: Reporting


def _unwatched(task: str, share: float) -> None:
    """A worker has nobody to show its progress to."""


class _Individuals:
    """The matrix and the covariates' loadings, which are made once for the whole bundle."""

    def __init__(self, bundle: Bundle, held: Held, spectrum: Spectrum | None) -> None:
        self.bundle, self.spectrum, (used, _, terms, fixed) = bundle, spectrum, bundle.adjustment
        self.rows = np.unique(np.concatenate([task.rows for task in bundle.tasks]))
        study, self.reasons = held.study(self.rows, bundle.inputs), Reasons(len(self.rows))
        loaded = study.read(used, self.reasons, len(terms))
        self.matrix, self.table = loaded.matrix, variables_table(study, loaded)
        has_loadings = len(terms) and self.matrix.p
        self.loadings = (
            self.matrix.multiply(covariate_basis(fixed))
            if has_loadings
            else np.zeros((self.matrix.p, 0))
        )

    def problem(self, task: Task, settings: Settings) -> tuple[Problem, pa.Table, list[str]]:
        assert isinstance(task.values, np.ndarray) and task.weights is not None
        bundle, places = self.bundle, self.rows.searchsorted(task.rows)
        reasons = self.reasons.take(places)
        Counts.of(reasons, "variables")
        kept = np.flatnonzero(reasons.kept)
        columns = np.flatnonzero(self.reasons.kept).searchsorted(places[kept])
        trait = new_trait(task.values, bundle.offset, bundle.adjustment.fixed)
        design = new_design(
            self.matrix.take(columns), trait, task.weights[kept], kept, 1, self.loadings[columns]
        )
        reasons.drop("explained by covariates", ~np.isin(np.arange(len(places)), design.kept))
        Counts.of(reasons, "variables")
        table = self.table.take(places).append_column("status", reasons.statuses())
        if self.spectrum is None:
            return build_problem(design, settings), table, []
        share = settings.background_share
        rotation = new_rotation(design.matrix, trait.residual, self.spectrum, share, 1, _unwatched)
        likelihood = Mixed(design, settings, rotation, 1, _unwatched)
        return new_problem(likelihood, settings, design.prior_weights, design.kept), table, []


def _of_summary(
    bundle: Bundle, held: Held, task: Task, settings: Settings
) -> tuple[Problem, pa.Table, list[str]]:
    assert isinstance(task.values, SummaryRows)
    study = held.study(task.rows, bundle.inputs)
    panel = GenotypePanel(study, bundle.adjustment)
    dataset = summary_dataset(task.values, panel, bundle.inputs, task.weights, study.remarks, 1)
    return build_problem(dataset.design, settings), dataset.variables, dataset.account.warnings


def _attempt(
    task: Task,
    bundle: Bundle,
    build: Callable[[Task, Settings], tuple[Problem, pa.Table, list[str]]],
) -> Done:
    began = time.perf_counter()
    try:
        problem, variables, warnings = build(task, seeded(bundle.settings, task.title.analysis))
        finding = analyse(problem, variables, bundle.goal, bundle.reporting)
        finding.warnings += warnings
    except InputError as error:
        finding = Finding(str(error))
    except Exception as error:  # One analysis must not stop the others.
        finding = Finding(f"failed: {error!r}")
    finding.warnings = task.warnings + finding.warnings
    return Done(task.title, finding, time.perf_counter() - began)


def run_bundle(bundle: Bundle, held: Held, spectrum: Spectrum | None) -> list[Done]:
    shared = functools.cache(lambda: _Individuals(bundle, held, spectrum))

    def build(task: Task, settings: Settings) -> tuple[Problem, pa.Table, list[str]]:
        if isinstance(task.values, SummaryRows):
            return _of_summary(bundle, held, task, settings)
        return shared().problem(task, settings)

    with threadpool_limits(1):
        return [_attempt(task, bundle, build) for task in bundle.tasks]
