"""Make batches of a scan's analyses, reading the genotypes one stretch at a time."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import msgspec
import numpy as np

from raybvs.errors import InputError
from raybvs.likelihoods import kinship
from raybvs.likelihoods.design import covariate_basis
from raybvs.likelihoods.kinship import Progress, Spectrum
from raybvs.native.structs import Ints
from raybvs.readers.filters import Reasons
from raybvs.readers.kinship import GenomicKinship, read_kinship
from raybvs.readers.load import usable
from raybvs.readers.phenotype import Adjustment
from raybvs.scans.bundles import Task, TaskBatch
from raybvs.scans.crews import WorkerPool
from raybvs.scans.folder import ScanRecord
from raybvs.scans.genotypes import Stretch, hold
from raybvs.scans.plan import Plan
from raybvs.scans.rows import Row, failed_row
from raybvs.workflow.build import Specification

# The most analyses in a batch. More share more work, but leave workers idle at the end of a scan.
_BATCH_SIZE = 8
_STRETCH_VALUES = 1 << 28  # Genotypes held at a time, unless one analysis needs more.


class Ready(NamedTuple):
    """A batch, with the pool's handles on the large things that it needs."""

    batch: TaskBatch
    stretch: Any
    spectrum: Any


def _stretches(plan: Plan, whole: bool) -> Iterator[tuple[list[Specification], Ints]]:
    """Neighbouring analyses of one chromosome, and the variables that they need."""
    n = plan.study.individuals.count
    specs = sorted(plan.specifications, key=lambda spec: spec.region[:3] if spec.region else ())
    group, needed, count = list[Specification](), np.zeros(plan.places.count, bool), 0
    for region, alike in itertools.groupby(specs, lambda spec: spec.region):
        rows = plan.rows(region)
        new = int((~needed[rows]).sum())
        moves = group and region and group[-1].region and group[-1].region.chrom != region.chrom
        if group and not whole and (moves or (new and n * (count + new) > _STRETCH_VALUES)):
            yield group, np.flatnonzero(needed)
            group, needed, count, new = [], np.zeros_like(needed), 0, len(rows)
        group += alike
        needed[rows] = True
        count += new
    yield group, np.flatnonzero(needed)


class Scheduler:
    """Yields batches that are ready to run, and the rows of analyses that cannot be run."""

    def __init__(
        self, plan: Plan, record: ScanRecord, pool: WorkerPool, threads: int, progress: Progress
    ) -> None:
        self.plan, self.record, self.pool = plan, record, pool
        self.threads, self.progress = threads, progress
        self.genome: Stretch | None = None

    def schedule(self, finished: set[str]) -> Iterator[Ready | Row]:
        left = len(self.plan.specifications) - len(finished)
        size = int(np.clip(left // (2 * self.pool.room()), 1, _BATCH_SIZE))
        # Under a background there is one stretch, so that each kinship matrix is decomposed once.
        stretches = _stretches(self.plan, whole=self.record.settings.background)
        for index, (specs, rows) in enumerate(stretches):
            if specs := [spec for spec in specs if spec.name not in finished]:
                yield from self._batches(specs, rows, self._share(index, rows), size)

    def _share(self, index: int, rows: Ints) -> Any:
        if not len(rows):
            return None
        held = hold(self.plan.study, rows)
        if self.record.fingerprint.setdefault(f"genotypes {index}", held.digest()) != held.digest():
            raise InputError(
                "The genotypes are not those that the scan began with. Choose another --out."
            )
        return self.pool.share(held)

    def _batches(
        self, specs: list[Specification], rows: Ints, stretch: Any, size: int
    ) -> Iterator[Ready | Row]:
        plan, record = self.plan, self.record
        tasks, spectrum = list[Task](), None

        def ready() -> Ready:
            batch = TaskBatch(tasks, plan.worker_inputs, record.goal, record.reporting)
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
            except InputError as error:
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
        if study.inputs.kinship or study.objects.kinship is not None:
            given = read_kinship(study, used)
            name, values = given.name, given.values
        else:
            name, values = GenomicKinship.name, self._genomic_kinship(used)
        assert values is not None
        kinship.normalise(values, name)
        return kinship.decompose(values, covariate_basis(adjustment.fixed), name)

    def _genomic_kinship(self, used: Ints) -> np.ndarray:
        study = self.plan.study
        if self.genome is None:
            uncut = msgspec.structs.replace(study.inputs, chr=(), region=None, extract=None)
            self.genome = hold(study, np.flatnonzero(usable(study, uncut).kept))
        count = len(self.genome.variables)
        loaded = self.genome.study(np.arange(count), study.inputs).read(used, Reasons(count), 0)
        return kinship.genomic_kinship(loaded.matrix, self.threads, self.progress)
