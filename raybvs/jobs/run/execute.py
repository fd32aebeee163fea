"""From prepared input to a result: claim the folder, sample, and write the files."""

import contextlib
import shlex
import tempfile

import msgspec
from threadpoolctl import threadpool_limits

from raybvs._version import FORMAT_VERSION
from raybvs.errors import Interrupted
from raybvs.inference.rounds.pool import Job
from raybvs.inference.rounds.state import DriverState
from raybvs.jobs.execution.signals import Signals
from raybvs.jobs.execution.team import open_team
from raybvs.jobs.run import background, files, manifest
from raybvs.jobs.run.data import store_design, with_means
from raybvs.jobs.run.manifest import Manifest
from raybvs.jobs.run.prepare import Audience, Prepared, complete
from raybvs.jobs.run.result import Result
from raybvs.jobs.run.session import Session
from raybvs.settings import Goal, Reporting, Resources
from raybvs.system.machine import memory
from raybvs.system.machine.cpus import local_workers
from raybvs.system.store import checkpoints, codec, tables
from raybvs.system.store.folder import Folder, MemoryFolder, open_folder
from raybvs.system.store.lease import Lease


def _checked_manifest(folder: Folder, prepared: Prepared) -> Manifest:
    """Return the manifest to go on with: a new one, or the folder's if it is of the same run."""
    fresh = prepared.record
    if (record := manifest.find(folder)) is None:
        return fresh
    manifest.check_settings(folder, record, fresh.settings)
    if record.fingerprint != prepared.checked_against:  # Another command got there meanwhile.
        manifest.check_data(folder, record, prepared.dataset)
    if prepared.read_again:
        record.fingerprint, record.fingerprint_version = fresh.fingerprint, FORMAT_VERSION
    record.inputs = fresh.inputs
    record.reading = fresh.reading or record.reading
    return record


def execute(
    prepared: Prepared,
    goal: Goal,
    resources: Resources,
    reporting: Reporting,
    folder: Folder | None,
    audience: Audience,
) -> Result:
    """Start or continue the run in ``folder``. With no folder, nothing is kept on disk."""
    complete(prepared, folder, resources, audience)
    dataset = prepared.dataset
    with contextlib.ExitStack() as stack:
        stack.enter_context(threadpool_limits(1))  # BLAS may sum differently on more threads.
        stack.enter_context(memory.limited(resources.memory_bytes))
        kept = folder is not None
        if resources.ray and not folder:
            folder = open_folder(stack.enter_context(tempfile.TemporaryDirectory()))
        folder = folder or MemoryFolder()
        # The first check refuses another run's folder before the lease is written there. The
        # second reads the manifest again, once no other command can change it.
        _checked_manifest(folder, prepared)
        lease = stack.enter_context(Lease(folder))
        record = _checked_manifest(folder, prepared)
        state = checkpoints.load(folder, DriverState, audience.warn)
        # Iterations cannot be taken back, so the goal is at least what the run has already made.
        if goal.iterations and record.stopped_by != "max_time":
            goal = msgspec.structs.replace(goal, iterations=max(goal.iterations, record.iterations))
        record.goal, record.reporting = goal, reporting
        interval = resources.checkpoint_interval
        session = Session(folder, lease if kept else None, record, interval, audience.watch)
        if state:
            audience.say(f"Continuing from {state.iterations:,} iterations per chain.")
        if kept:
            folder.sweep()
            session.rewind(state)
            tables.write_parquet(folder, tables.VARIABLES, with_means(dataset))
            if record.inputs is None:
                store_design(folder, dataset)
            if prepared.unsaved:
                background.save(folder, prepared.unsaved)
        prepared.unsaved = None
        job = Job(prepared.analysis, folder)
        snapshot = bytes(codec.encode(state)) if state else None
        storage = job.analysis.problem.source.storage
        team = stack.enter_context(open_team(storage, resources, audience.say))
        try:
            with Signals(team.interrupt) as signals:
                outcome = session.run(team, signals, job, snapshot)
        except Interrupted as stop:
            advice = f" Continue with: raybvs resume {shlex.quote(folder.location)}" if kept else ""
            raise Interrupted(stop.signal_number, f"{stop}{advice}") from None
        team.rest()
        del snapshot, state  # These hold large sums that the results do not need.
        memory.release()
        with session.timed("results"):
            threads = local_workers(resources.workers)
            result = files.finish(folder, record, job.analysis, dataset, outcome, kept, threads)
            if kept:
                lease.check()
                files.write_outputs(folder, result)
        if kept:
            manifest.write(folder, record)
            folder.delete(manifest.PROGRESS_KEY)
    return result
