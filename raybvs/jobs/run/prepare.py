"""From what the user asked for to an analysis, with every check made and nothing written."""

import math
import time
from dataclasses import dataclass, replace
from typing import Protocol

import msgspec
import pyarrow.compute as pc
from threadpoolctl import threadpool_limits

from raybvs._version import __version__
from raybvs.analysis import support
from raybvs.analysis.build import Specification, build
from raybvs.analysis.choice import check_request
from raybvs.data.dataset import Dataset
from raybvs.data.kinship.spectrum import background_bytes
from raybvs.data.load import load
from raybvs.data.matrices.matrix import column_bytes
from raybvs.data.reasons import IMPUTED
from raybvs.data.study import Objects
from raybvs.data.sumstats.load import load_summary
from raybvs.data.sumstats.quality import Settled
from raybvs.data.tables.pipes import is_pipe
from raybvs.errors import InputError
from raybvs.inference.analysis import Analysis
from raybvs.inference.driver.driver import Status
from raybvs.jobs.run import background, manifest
from raybvs.jobs.run.data import stored_dataset
from raybvs.jobs.run.manifest import Choice, Manifest
from raybvs.models.families import family_named
from raybvs.settings import AS_GIVEN, Goal, Inputs, Reporting, Resources, Settings
from raybvs.system.cloud import absolute
from raybvs.system.machine import memory
from raybvs.system.machine.cpus import local_workers
from raybvs.system.store import tables
from raybvs.system.store.folder import Folder


class Audience(Protocol):
    """Whatever receives a run's messages and progress, such as a console."""

    def say(self, text: str) -> None: ...

    def warn(self, text: str) -> None: ...

    def progress(self, task: str, share: float) -> None: ...

    def watch(self, status: Status, seconds_left: float) -> None: ...


@dataclass
class Prepared:
    """Input that has passed every check. Nothing has been written yet."""

    spec: Specification
    dataset: Dataset
    analysis: Analysis
    record: Manifest
    checked_against: dict[str, str] | None  # The fingerprint of the run that it continues.
    unsaved: background.Unsaved | None = None
    read_again: bool = True  # False if the data are the folder's own copy.


def _choice(analysis: Analysis) -> Choice:
    """Record an analysis's sampler for the manifest."""
    sampler = analysis.sampler
    options = msgspec.structs.asdict(sampler)
    return Choice(analysis.sampler_name, options, sampler.is_approximate(analysis.problem))


def _prepare(
    dataset: Dataset, inputs: Inputs | None, settings: Settings, earlier: Manifest | None
) -> Prepared:
    """Build the analysis of a dataset, and a manifest for it.

    A run that continues an ``earlier`` one keeps its prior and sampler. ``inputs`` is None if the
    data cannot be read again.
    """
    spec = Specification(settings)
    if earlier:
        chosen = earlier.sampler.name, earlier.sampler.options
        spec = Specification(settings, prior=earlier.prior, sampler=chosen)
    analysis = build(spec, dataset)
    problem, account = analysis.problem, dataset.account
    account.notes += [note for note in analysis.notes if note not in account.notes]
    held = problem.source.storage.nbytes
    if analysis.sampler.by_region:
        per_column = column_bytes(problem.likelihood.matrix.kind, problem.n)
        account.allow_for_regions(held, per_column, settings.chains)
    else:
        others = background_bytes(problem.n, problem.p) if settings.background else 0
        likely_size = min(math.ceil(2 * problem.prior.expected_size), problem.prior.cap)
        account.allow_for(likely_size, held, others)
    record = Manifest(
        raybvs_version=__version__,
        n=problem.n,
        p=problem.p,
        settings=settings,
        sampler=_choice(analysis),
        prior=problem.resolved,
        hyperparameters=problem.hyperparameters,
        kinship=dataset.kinship.origin if dataset.kinship else None,
        goal=Goal(),
        reporting=Reporting(),
        inputs=inputs and inputs.with_paths(absolute),
        fingerprint=dataset.fingerprint,
        account=account,
    )
    return Prepared(spec, dataset, analysis, record, earlier.fingerprint if earlier else None)


def _took_values_as_given(earlier: Manifest) -> bool:
    """Whether a run was read as with `--missing-codes off`, as every run of format 1 was."""
    return earlier.fingerprint_version == 1 or AS_GIVEN in earlier.reading.get("missing_codes", ())


def _settled(folder: Folder | None, earlier: Manifest | None) -> Settled | None:
    """Recall what a run on summary statistics first decided about their mismatch with the LD."""
    if folder and earlier and earlier.account.summary and tables.VARIABLES in folder.names():
        variables = tables.read_parquet(folder, tables.VARIABLES)
        variables = variables.filter(pc.not_equal(variables["status"], IMPUTED))
        statuses, z = variables["status"].to_pylist(), variables["z"].to_numpy()
        summary = earlier.account.summary
        return Settled(statuses, z, earlier.n, summary.completed > 0, summary.effective_size)
    return None


def _load(
    inputs: Inputs,
    objects: Objects,
    settings: Settings,
    asked: set[str],
    threads: int,
    earlier: Manifest | None,
) -> Dataset:
    """Read individuals' data. They go to disk if they must, and if the request allows that."""
    compact = not earlier or earlier.fingerprint_version > 1  # Format 1 hashed its own storage.
    obstacle = support.conflict(asked | {support.BEYOND_MEMORY})
    family = family_named(settings.family)
    try:
        return load(inputs, objects, family, threads, settings.background, compact, not obstacle)
    except InputError as error:
        if obstacle and memory.is_shortage(str(error)):
            raise InputError(f"{error} {obstacle}") from None
        raise


def prepare(
    inputs: Inputs,
    objects: Objects,
    settings: Settings,
    resources: Resources,
    folder: Folder | None,
    audience: Audience,
) -> Prepared:
    """Read and check everything, the cheap things first."""
    began = time.perf_counter()
    earlier = manifest.find(folder) if folder else None
    settings = support.with_implied(settings, inputs, objects)
    asked = support.features(settings, inputs, objects)
    if folder and earlier:
        manifest.check_settings(folder, earlier, settings)
        asked.add(f"--sampler {earlier.sampler.name}")
    check_request(asked, settings)
    if earlier and not inputs.missing_codes and _took_values_as_given(earlier):
        inputs = msgspec.structs.replace(inputs, missing_codes=(AS_GIVEN,))
    threads = local_workers(resources.workers)
    with threadpool_limits(1), memory.limited(resources.memory_bytes):
        if support.SUMSTATS in asked:
            dataset = load_summary(inputs, objects, threads, _settled(folder, earlier))
        else:
            dataset = _load(inputs, objects, settings, asked, threads, earlier)
        # This comes first, since the earlier run's prior makes sense only for the same data.
        if folder and earlier:
            manifest.check_data(folder, earlier, dataset)
        # Objects and pipes cannot be read again, so the run will keep a copy of their data.
        is_read_once = objects or any(map(is_pipe, inputs.paths))
        prepared = _prepare(dataset, None if is_read_once else inputs, settings, earlier)
    memory.release()
    prepared.record.reading = inputs.reading
    prepared.record.timings["reading"] = time.perf_counter() - began
    for line in dataset.account.lines():
        audience.say(line)
    return prepared


def prepare_stored(folder: Folder, record: Manifest, resources: Resources) -> Prepared:
    """Prepare a run from its folder's copy of data that came from memory or a pipe."""
    with threadpool_limits(1):
        dataset = stored_dataset(folder, record, local_workers(resources.workers))
        return replace(_prepare(dataset, None, record.settings, record), read_again=False)


def complete(
    prepared: Prepared, folder: Folder | None, resources: Resources, audience: Audience
) -> None:
    """Rotate the data for a polygenic background, and rebuild the analysis with the rotation.

    This is slow, so it is apart from `prepare`: a dry run and a refused one never pay for it.
    """
    record, dataset = prepared.record, prepared.dataset
    if not record.settings.background:
        return
    began = time.perf_counter()
    threads = local_workers(resources.workers)
    rotation = background.read_rotation(folder) if folder and prepared.checked_against else None
    with threadpool_limits(1), memory.limited(resources.memory_bytes):
        if rotation is None:
            share = record.settings.background_share
            prepared.unsaved = background.compute(dataset, share, threads, audience.progress)
            rotation = prepared.unsaved.rotation
        prepared.analysis = build(prepared.spec, dataset, rotation, threads, audience.progress)
    # The sampler may have changed, since enumeration takes much longer under a background.
    record.sampler = _choice(prepared.analysis)
    record.hyperparameters = prepared.analysis.problem.hyperparameters
    record.timings["kinship"] = time.perf_counter() - began
    memory.release()
