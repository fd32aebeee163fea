"""A run from its inputs to its files: what `raybvs run`, `resume` and `fit` all do."""

import contextlib
import math
import shlex
import tempfile
import time
from dataclasses import dataclass, replace
from typing import Any, Protocol

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from threadpoolctl import threadpool_limits

from raybvs._version import __version__
from raybvs.adaptation import starts
from raybvs.analysis import Analysis
from raybvs.engine.driver import Status
from raybvs.engine.pool import Job
from raybvs.engine.state import DriverState
from raybvs.errors import InputError, Interrupted
from raybvs.execution.session import Session
from raybvs.execution.signals import Signals
from raybvs.execution.team import open_team
from raybvs.likelihoods.lasso import scikit_learn
from raybvs.likelihoods.problem import build_problem
from raybvs.machine import memory
from raybvs.machine.cpus import local_workers
from raybvs.native.structs import Ints
from raybvs.readers.dataset import Dataset
from raybvs.readers.load import load
from raybvs.readers.study import Objects
from raybvs.results import files
from raybvs.results.result import Result
from raybvs.samplers import build_sampler, resolve_auto
from raybvs.settings import Goal, Inputs, Reporting, Resources, Settings, parse, split
from raybvs.store import checkpoints, codec, manifest, tables
from raybvs.store.data import store_design, stored_dataset
from raybvs.store.folder import Folder, open_folder
from raybvs.store.lease import Lease
from raybvs.store.manifest import Choice, Manifest
from raybvs.store.upgrade import FORMAT_VERSION


class Audience(Protocol):
    def say(self, text: str) -> None: ...

    def warn(self, text: str) -> None: ...

    def watch(self, status: Status, seconds_left: float) -> None: ...


@dataclass(frozen=True)
class Prepared:
    """Input that has passed every check. Nothing has been written yet."""

    dataset: Dataset
    analysis: Analysis
    record: Manifest
    checked_against: dict[str, str] | None  # The fingerprint of the run that it continues.
    read_again: bool = True  # False if the data are the folder's own copy.


def _named_start(dataset: Dataset, start: str | None) -> Ints | None:
    if start == "lasso":
        scikit_learn()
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


def _prepare(
    dataset: Dataset,
    inputs: Inputs | None,
    settings: Settings,
    earlier: Manifest | None,
) -> Prepared:
    problem = build_problem(dataset.design, settings, earlier.prior if earlier else None)
    prior, account = problem.prior, dataset.account
    name, options = (
        (earlier.sampler.name, earlier.sampler.options) if earlier else resolve_auto(problem)
    )
    sampler = build_sampler(name, options, settings.family)
    sampler.check(problem)
    note = f"--expected-size is not below p, so {prior.expected_size:g} is used."
    if (settings.expected_size or 0) > prior.expected_size and not earlier:
        account.notes.append(note)
    problem = sampler.retarget(problem)
    prior = problem.prior
    account.allow_for(
        min(math.ceil(2 * prior.expected_size), prior.cap), problem.source.storage.nbytes
    )
    record = Manifest(
        raybvs_version=__version__,
        n=problem.n,
        p=problem.p,
        settings=settings,
        sampler=Choice(name, msgspec.structs.asdict(sampler), sampler.is_approximate(problem)),
        prior=problem.resolved,
        hyperparameters=problem.hyperparameters,
        goal=Goal(),
        reporting=Reporting(),
        inputs=inputs and inputs.absolute(),
        fingerprint=dataset.fingerprint,
        account=account,
    )
    start, checked = _named_start(dataset, settings.start), earlier.fingerprint if earlier else None
    return Prepared(dataset, Analysis(problem, sampler, start), record, checked)


def prepare(
    inputs: Inputs,
    objects: Objects,
    settings: Settings,
    resources: Resources,
    folder: Folder | None,
    audience: Audience,
) -> Prepared:
    """Read and check everything, the cheap things first."""
    began, earlier = time.perf_counter(), manifest.find(folder) if folder else None
    if folder and earlier:
        manifest.check_settings(folder, earlier, settings)
    elif settings.sampler != "auto":
        build_sampler(settings.sampler, settings.options, settings.family)
    threads = local_workers(resources.workers)
    with threadpool_limits(1):
        dataset = load(inputs, objects, settings.family, threads)
        if folder and earlier:  # Before its prior is laid over these data.
            manifest.check_data(folder, earlier, dataset)
        prepared = _prepare(dataset, None if objects else inputs, settings, earlier)
    memory.release()
    prepared.record.timings["reading"] = time.perf_counter() - began
    for line in dataset.account.lines():
        audience.say(line)
    return prepared


def _claim(folder: Folder, prepared: Prepared) -> Manifest:
    """The folder's manifest, new or as an earlier command left it."""
    fresh = prepared.record
    if (record := manifest.find(folder)) is None:
        return fresh
    manifest.check_settings(folder, record, fresh.settings)
    if record.fingerprint != prepared.checked_against:  # Another command got there meanwhile.
        manifest.check_data(folder, record, prepared.dataset)
    if prepared.read_again:
        record.fingerprint, record.fingerprint_version = fresh.fingerprint, FORMAT_VERSION
    record.inputs = fresh.inputs
    return record


def execute(
    prepared: Prepared,
    goal: Goal,
    resources: Resources,
    reporting: Reporting,
    folder: Folder | None,
    audience: Audience,
) -> Result:
    """Start or continue the run in ``folder``. With none, nothing is kept."""
    variables = tables.with_means(prepared.dataset)
    with contextlib.ExitStack() as stack:
        stack.enter_context(threadpool_limits(1))  # BLAS may sum differently on more threads.
        kept = folder is not None
        folder = folder or open_folder(stack.enter_context(tempfile.TemporaryDirectory()))
        _claim(folder, prepared)
        lease = stack.enter_context(Lease(folder))
        record = _claim(folder, prepared)
        state = checkpoints.load(folder, DriverState, audience.warn)
        if goal.iterations and record.stopped_by != "max_time":
            goal = msgspec.structs.replace(goal, iterations=max(goal.iterations, record.iterations))
        record.goal, record.reporting = goal, reporting
        session = Session(folder, lease if kept else None, record)
        if state:
            audience.say(f"Continuing from {state.iterations:,} iterations per chain.")
        if kept:
            folder.sweep()
            session.rewind(state)
            tables.write_parquet(folder, tables.VARIABLES, variables)
            if record.inputs is None:
                store_design(folder, prepared.dataset.design)
        job = Job(prepared.analysis, folder)
        snapshot = bytes(codec.encode(state)) if state else None
        try:
            storage = job.analysis.problem.source.storage
            with open_team(storage, resources, audience.say) as team, Signals(team.halt) as signals:
                interval = resources.checkpoint_interval
                outcome = session.run(team, signals, job, snapshot, interval, audience.watch)
        except Interrupted as stop:
            advice = f" Continue with: raybvs resume {shlex.quote(folder.location)}" * kept
            raise Interrupted(stop.signal_number, f"{stop}{advice}") from None
        del team, signals, snapshot, state  # Caches and sums that the results have no use for.
        memory.release()
        with session.timed("results"):
            result = files.conclude(folder, record, prepared.analysis, variables, outcome, kept)
            if kept:
                lease.check()
                files.write_outputs(folder, result)
        if kept:
            manifest.write(folder, record)
            folder.delete(manifest.PROGRESS_KEY)
    return result


def resume_options(given: dict[str, Any]) -> tuple[Goal, Resources, dict[str, Any]]:
    """The reporting options stay unparsed, because their defaults are the stored run's."""
    rest = dict(given)
    reporting = {name: rest.pop(name, None) for name in Reporting.__struct_fields__}
    goal, resources = split(rest, Goal, Resources)
    return goal, resources, reporting


def resume(
    folder: Folder, goal: Goal, resources: Resources, reporting: dict[str, Any], audience: Audience
) -> Result:
    """Whatever is not given stays as the run last had it."""
    record = manifest.read(folder)
    if record.inputs:
        prepared = prepare(record.inputs, Objects(), record.settings, resources, folder, audience)
    else:
        threads = local_workers(resources.workers)
        with threadpool_limits(1):
            dataset = stored_dataset(folder, record, threads)
            prepared = replace(_prepare(dataset, None, record.settings, record), read_again=False)
    if goal.open_ended:
        goal = msgspec.structs.replace(record.goal, max_time=goal.max_time or record.goal.max_time)
    given = {name: value for name, value in reporting.items() if value is not None}
    sets = parse(Reporting, msgspec.structs.asdict(record.reporting) | given)
    return execute(prepared, goal, resources, sets, folder, audience)
