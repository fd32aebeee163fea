"""What a worker is given, and does: a few analyses of the same individuals and nearby variables."""

import functools
import shlex
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from raybvs.analysis.build import Specification, build
from raybvs.analysis.conclude import conclude
from raybvs.analysis.findings.sample import Sample
from raybvs.data.dataset import Dataset
from raybvs.data.design import covariate_basis
from raybvs.data.kinship.spectrum import Spectrum, unwatched
from raybvs.data.load import Variables, join, variables_table
from raybvs.data.reasons import Reasons
from raybvs.data.remarks import Remarks
from raybvs.data.sumstats.load import summary_dataset
from raybvs.data.sumstats.panel import GenotypePanel
from raybvs.data.sumstats.rows import SummaryRows
from raybvs.data.traits.phenotype import Adjustment, Phenotype
from raybvs.jobs.scan import sampling
from raybvs.jobs.scan.genotypes import Stretch
from raybvs.jobs.scan.rows import Row, failed_row, finished_row
from raybvs.models.linear.rotation import new_rotation
from raybvs.settings import Goal, Inputs, Reporting
from raybvs.system.machine import memory
from raybvs.system.native.structs import Floats, Ints


class Task(NamedTuple):
    """A specification, with all its data but the genotypes."""

    spec: Specification
    rows: Ints  # Its variables, as rows of the stretch of genotypes.
    observed: Phenotype | SummaryRows
    adjustment: Adjustment
    weights: Floats | None  # The prior weights of those variables, or of those statistics.
    dropped: dict[str, int]  # How many more its region has, by the reason they were left out.
    remarks: Remarks


@dataclass(frozen=True)
class TaskBatch:
    tasks: list[Task]
    inputs: Inputs  # Only the flags that matter once the files have been read.
    goal: Goal
    reporting: Reporting
    memory_bytes: int | None


class _Worker:
    """Runs the tasks of one batch."""

    def __init__(self, batch: TaskBatch, stretch: Stretch, spectrum: Spectrum | None) -> None:
        self.batch, self.stretch, self.spectrum = batch, stretch, spectrum
        self.rows = np.unique(np.concatenate([task.rows for task in batch.tasks]))

    @functools.cached_property
    def variables(self) -> Variables:
        """Those of all the tasks, which are packed and set against the covariates only once."""
        used, _, terms, fixed, *_ = self.batch.tasks[0].adjustment
        study = self.stretch.study(self.rows, self.batch.inputs)
        reasons = Reasons(len(self.rows))
        loaded = study.read(used, reasons, len(terms))
        matrix, table = loaded.matrix, variables_table(study, loaded)
        loadings = np.zeros((matrix.p, 0))
        if terms and matrix.p:
            loadings = matrix.multiply(covariate_basis(fixed))
        return Variables(matrix, table, reasons, np.ones(0), None, loaded.ploidy, loadings)

    def dataset(self, task: Task) -> Dataset:
        if isinstance(task.observed, Phenotype):
            assert task.weights is not None
            variables = self.variables.take(self.rows.searchsorted(task.rows), task.weights)
            return join(variables, task.observed, task.remarks, 1)
        inputs = self.batch.inputs
        study = self.stretch.study(task.rows, inputs)
        panel = GenotypePanel(study, task.adjustment)
        study.remarks.adopt(task.remarks)
        return summary_dataset(task.observed, panel, inputs, task.weights, study.remarks, 1)

    def analyse(self, task: Task) -> Row:
        spec, goal = task.spec, self.batch.goal
        dataset = self.dataset(task)
        dataset.account.variables.add_dropped(task.dropped)
        rotation = None
        if self.spectrum:
            matrix, residual = dataset.design.matrix, dataset.design.trait.residual
            share = spec.settings.background_share
            rotation = new_rotation(matrix, residual, self.spectrum, share, 1, unwatched)
        analysis = build(spec, dataset, rotation)
        outcome, draws = sampling.sample(analysis, goal)
        how = f"with: raybvs rerun DIR {shlex.quote(spec.name)} --out NEW"
        found = conclude(analysis, dataset, outcome, Sample(draws), goal, self.batch.reporting, how)
        return finished_row(spec, analysis, dataset, found, outcome.converged)

    def attempt(self, task: Task) -> Row:
        began = time.perf_counter()
        try:
            row = self.analyse(task)
        except Exception as error:  # One analysis must not stop the others.
            row = failed_row(task.spec, error, task.remarks.warnings)
        return row | {"seconds": round(time.perf_counter() - began, 3)}


def run_batch(batch: TaskBatch, stretch: Stretch, spectrum: Spectrum | None) -> list[Row]:
    with threadpool_limits(1), memory.limited(batch.memory_bytes):
        return list(map(_Worker(batch, stretch, spectrum).attempt, batch.tasks))
