"""Deal the analyses out in bundles, reading the genotypes one stretch at a time."""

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
from raybvs.readers.kinship import read_kinship
from raybvs.readers.load import usable
from raybvs.readers.phenotype import Adjustment
from raybvs.scans.bundles import Bundle, Done, Task, Title
from raybvs.scans.crews import Crew
from raybvs.scans.folder import ScanRecord
from raybvs.scans.genotypes import Held, hold
from raybvs.scans.plan import Plan
from raybvs.scans.sampling import Finding

_BUNDLE = 8  # Analyses, if there are enough to keep every worker busy.
_STRETCH_VALUES = 1 << 28  # Genotypes held at a time, unless one analysis needs more.


class Ready(NamedTuple):
    bundle: Bundle
    held: Any  # These two are handles.
    spectrum: Any


def stretches(plan: Plan, whole: bool) -> Iterator[tuple[list[Title], Ints]]:
    """Neighbouring analyses, and the variables that they need."""
    n = plan.study.individuals.count
    titles = sorted(plan.titles, key=lambda title: title.region[:3] if title.region else ())
    group, needed, count = list[Title](), np.zeros(len(plan.study.opened.variables), bool), 0
    for region, alike in itertools.groupby(titles, lambda title: title.region):
        rows = plan.rows(region)
        new = int((~needed[rows]).sum())
        moves = group and region and group[-1].region and group[-1].region.chrom != region.chrom
        if group and not whole and (moves or (new and n * (count + new) > _STRETCH_VALUES)):
            yield group, np.flatnonzero(needed)
            group, needed, count, new = [], np.zeros_like(needed), 0, len(rows)
        group += alike
        needed[rows], count = True, count + new
    yield group, np.flatnonzero(needed)


class Dealer:
    """Yields bundles that are ready to run, and analyses that turn out to have nothing to run."""

    def __init__(
        self, plan: Plan, record: ScanRecord, crew: Crew, threads: int, progress: Progress
    ) -> None:
        self.plan, self.record, self.crew = plan, record, crew
        self.threads, self.progress = threads, progress
        self.genome: Held | None = None

    def deal(self, finished: set[str]) -> Iterator[Ready | Done]:
        left, whole = len(self.plan.titles) - len(finished), self.record.settings.background
        size = int(np.clip(left // (2 * self.crew.room()), 1, _BUNDLE))
        for index, (titles, rows) in enumerate(stretches(self.plan, whole)):
            titles = [title for title in titles if title.analysis not in finished]
            if titles:
                yield from self._bundles(titles, rows, self._share(index, rows), size)

    def _share(self, index: int, rows: Ints) -> Any:
        if not len(rows):
            return None
        held = hold(self.plan.study, rows)
        if self.record.fingerprint.setdefault(f"genotypes {index}", held.digest()) != held.digest():
            raise InputError(
                "The genotypes are not those that the scan began with. Choose another --out."
            )
        return self.crew.share(held)

    def _bundles(
        self, titles: list[Title], rows: Ints, held: Any, size: int
    ) -> Iterator[Ready | Done]:
        plan, record = self.plan, self.record
        titles = sorted(titles, key=lambda title: plan.groups.get(title.trait, ""))
        tasks, last, spectrum = list[Task](), None, None

        def ready(adjustment: Adjustment) -> Ready:
            offset = plan.offset[adjustment.used]
            shared = adjustment, offset, plan.inputs, record.settings, record.goal
            return Ready(Bundle(tasks, *shared, record.reporting), held, spectrum)

        for title in titles:
            try:
                if not len(plan.rows(title.region)):
                    raise InputError("The region has no variables.")
                task, adjustment = plan.task(title)
                is_same = last is not None and np.array_equal(last.used, adjustment.used)
                new_spectrum = spectrum if is_same else self.crew.share(self._spectrum(adjustment))
            except InputError as error:
                yield Done(title, Finding(str(error)), 0.0)
                continue
            if last is not None and tasks and (not is_same or len(tasks) == size):
                yield ready(last)
                tasks = []
            last, spectrum = adjustment, new_spectrum
            tasks.append(task._replace(rows=rows.searchsorted(task.rows)))
        if last is not None:
            yield ready(last)

    def _spectrum(self, adjustment: Adjustment) -> Spectrum | None:
        if not self.record.settings.background:
            return None
        study, used = self.plan.study, adjustment.used
        kinship.check_size(len(used))
        if study.inputs.kinship or study.objects.kinship is not None:
            given = read_kinship(study, used)
            name, values = given.name, given.values
        else:
            name, values = "The kinship matrix", self._genomic_kinship(used)
        assert values is not None
        kinship.normalise(values, name)
        fixed = np.vstack(
            [np.full(len(used), len(used) ** -0.5), covariate_basis(adjustment.fixed)]
        )
        return kinship.decompose(values, fixed, name)

    def _genomic_kinship(self, used: Ints) -> np.ndarray:
        study = self.plan.study
        if self.genome is None:
            uncut = msgspec.structs.replace(study.inputs, chr=(), region=None, extract=None)
            self.genome = hold(study, np.flatnonzero(usable(study, uncut).kept))
        count = len(self.genome.variables)
        matrix = (
            self.genome.study(np.arange(count), study.inputs).read(used, Reasons(count), 0).matrix
        )
        return kinship.genomic_kinship(matrix, self.threads, self.progress)
