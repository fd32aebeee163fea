"""Make batches of a scan's analyses, reading the genotypes one stretch at a time."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from raybvs.analysis.build import Specification
from raybvs.data.design import covariate_basis
from raybvs.data.kinship import spectrum as kinship
from raybvs.data.kinship.reading import GenomicKinship, read_kinship
from raybvs.data.kinship.spectrum import Progress, Spectrum
from raybvs.data.reasons import Reasons
from raybvs.data.traits.phenotype import Adjustment
from raybvs.errors import InputError
from raybvs.jobs.scan.genotypes import stretch_values
from raybvs.jobs.scan.identity import PreparedScan
from raybvs.jobs.scan.plan import ScanPlan
from raybvs.jobs.scan.pools import WorkerPool
from raybvs.jobs.scan.rows import Row, failed_row
from raybvs.jobs.scan.tasks import Task, TaskBatch
from raybvs.settings import Resources
from raybvs.system.machine.cpus import local_workers
from raybvs.system.native.structs import Ints

# The most analyses in a batch. More share more work, but leave workers idle at the end of a scan.
_BATCH_SIZE = 8


class Ready(NamedTuple):
    """A batch, with the pool's handles on the large things that it needs."""

    batch: TaskBatch
    stretch: Any
    spectrum: Any


def _stretches(plan: ScanPlan, whole: bool) -> Iterator[tuple[list[Specification], Ints]]:
    """Neighbouring analyses of one chromosome, and the variables that they need."""
    most = stretch_values() // plan.study.individuals.count
    specs = sorted(plan.specifications, key=lambda spec: spec.region[:3] if spec.region else ())
    group, needed, count = list[Specification](), np.zeros(plan.places.count, bool), 0
    for region, alike in itertools.groupby(specs, lambda spec: spec.region):
        rows = plan.rows(region)
        new = int((~needed[rows]).sum())
        moves = group and region and group[-1].region and group[-1].region.chrom != region.chrom
        if group and not whole and (moves or (new and count + new > most)):
            yield group, np.flatnonzero(needed)
            group, needed, count, new = [], np.zeros_like(needed), 0, len(rows)
        group += alike
        needed[rows] = True
        count += new
    yield group, np.flatnonzero(needed)


class Scheduler:
    """Yields batches that are ready to run, and the rows of analyses that cannot be run."""

    def __init__(
        self, prepared: PreparedScan, pool: WorkerPool, resources: Resources, progress: Progress
    ) -> None:
        self.plan, self.genotypes, self.record = prepared
        self.pool, self.resources, self.progress = pool, resources, progress

    def schedule(self, finished: set[str]) -> Iterator[Ready | Row]:
        left = len(self.plan.specifications) - len(finished)
        size = int(np.clip(left // (2 * self.pool.room()), 1, _BATCH_SIZE))
        # Under a background there is one stretch, so that each kinship matrix is decomposed once.
        for specs, rows in _stretches(self.plan, whole=self.record.settings.background):
            if specs := [spec for spec in specs if spec.name not in finished]:
                stretch = self.pool.share(self.genotypes.hold(rows)) if len(rows) else None
                yield from self._batches(specs, rows, stretch, size)

    def _batches(
        self, specs: list[Specification], rows: Ints, stretch: Any, size: int
    ) -> Iterator[Ready | Row]:
        plan, record = self.plan, self.record
        tasks, spectrum = list[Task](), None

        def ready() -> Ready:
            limit = self.resources.memory_bytes
            batch = TaskBatch(tasks, plan.worker_inputs, record.goal, record.reporting, limit)
            return Ready(batch, stretch, spectrum)

        for spec in sorted(specs, key=plan.group):
            try:
                if not len(plan.rows(spec.region)):
                    raise InputError("The region has no variables.")
                task = plan.task(spec)
                is_same = tasks and np.array_equal(tasks[0].adjustment.used, task.adjustment.used)
                its_spectrum = (
                    spectrum if is_same else self.pool.share(self._spectrum(task.adjustment))
                )
            except (InputError, MemoryError) as error:
                yield failed_row(spec, error)
                continue
            if tasks and (not is_same or len(tasks) == size):
                yield ready()
                tasks = []
            spectrum = its_spectrum
            tasks.append(task._replace(rows=rows.searchsorted(task.rows)))
        if tasks:
            yield ready()

    def _spectrum(self, adjustment: Adjustment) -> Spectrum | None:
        """The eigenvectors of kinship among some individuals, if the scan has a background."""
        if not self.record.settings.background:
            return None
        study, used = self.plan.study, adjustment.used
        kinship.check_size(len(used))
        if given := read_kinship(study, used):
            name, values = given.name, given.values
        else:
            name, values = GenomicKinship.name, self._genomic_kinship(used)
        assert values is not None
        kinship.normalise(values, name)
        return kinship.decompose(values, covariate_basis(adjustment.fixed), name)

    def _genomic_kinship(self, used: Ints) -> np.ndarray:
        rows = self.genotypes.genome
        genome = self.genotypes.hold(rows).study(np.arange(len(rows)), self.plan.study.inputs)
        matrix = genome.read(used, Reasons(len(rows)), 0).matrix
        return kinship.genomic_kinship(matrix, local_workers(self.resources.workers), self.progress)
