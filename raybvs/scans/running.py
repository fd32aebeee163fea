"""Start or continue a scan, and see its analyses through."""

import math
import shlex
import signal
import time

import msgspec
from threadpoolctl import threadpool_limits

from raybvs.console import Console, duration
from raybvs.errors import InputError, Interrupted
from raybvs.execution.signals import Signals
from raybvs.machine.cpus import local_workers
from raybvs.readers.study import Objects
from raybvs.scans import folder as stored
from raybvs.scans.crews import open_pool
from raybvs.scans.dealing import Scheduler
from raybvs.scans.dispatch import dispatch
from raybvs.scans.folder import ScanRecord
from raybvs.scans.plan import Plan
from raybvs.scans.prepare import plan_scan
from raybvs.scans.report import write_report
from raybvs.scans.rows import Row
from raybvs.settings import Goal, Resources, flag
from raybvs.store.folder import Folder
from raybvs.store.lease import Lease

_SAVE_SECONDS = 5.0


def _claim(folder: Folder, fresh: ScanRecord) -> ScanRecord:
    if (record := stored.find_record(folder)) is None:
        return fresh
    differences = [
        f"{flag(name)} was {value}"
        for part in ("settings", "goal", "reporting")
        for name, value in msgspec.structs.asdict(getattr(record, part)).items()
        if value != getattr(getattr(fresh, part), name)
    ]
    differences += [
        f"the {k} differ" for k, v in fresh.fingerprint.items() if record.fingerprint.get(k) != v
    ]
    if differences:
        raise InputError(
            f"{folder.location} holds another scan: {'; '.join(differences)}. Nothing was changed. "
            "Choose another --out."
        )
    record.inputs, record.scope = fresh.inputs, fresh.scope
    return record


def _work(
    plan: Plan,
    record: ScanRecord,
    folder: Folder,
    lease: Lease,
    resources: Resources,
    seconds: float,
    console: Console,
) -> int:
    """Until all is done or time is up. Returns the number of a signal that stopped it, or 0."""
    finished = set(stored.saved_analyses(folder, record)["analysis"].to_pylist())
    record.done, unsaved, began = len(finished), list[Row](), time.monotonic()
    saved, earlier = began, record.seconds
    if finished:
        console.say(f"Continuing after {len(finished):,} analyses.")

    def save() -> None:
        lease.check()
        record.seconds = earlier + time.monotonic() - began
        if unsaved:
            stored.save_part(folder, unsaved)
        record.done += len(unsaved)
        stored.write_record(folder, record)
        unsaved.clear()

    with (
        open_pool(resources, record.analyses - record.done) as pool,
        Signals(lambda: None) as signals,
    ):
        scheduler = Scheduler(
            plan, record, pool, local_workers(resources.workers), console.progress
        )
        try:
            for found in dispatch(scheduler.schedule(finished), pool):
                unsaved += found
                now, done = time.monotonic(), record.done + len(unsaved)
                if signals.received or now - began > seconds:
                    break
                if unsaved and now - saved >= min(_SAVE_SECONDS, resources.checkpoint_interval):
                    save()
                    saved = now
                left = (now - began) * (record.analyses - done) / max(done - len(finished), 1)
                more = f", about {duration(left)} left" * (done > len(finished))
                console.progress(
                    "Scanning", done / record.analyses, f" of {record.analyses:,}{more}"
                )
        finally:
            save()
    return signals.received


def execute_scan(
    plan: Plan,
    fresh: ScanRecord,
    folder: Folder,
    resources: Resources,
    max_time: float | None,
    console: Console,
) -> None:
    _claim(folder, fresh)
    with Lease(folder) as lease, threadpool_limits(1):
        record, stopped_by = _claim(folder, fresh), 0
        folder.sweep()
        if record.state != "finished":
            record.state = "running"
            stored.upgrade_parts(folder)
            stored.write_record(folder, record)
            stopped_by = _work(
                plan, record, folder, lease, resources, max_time or math.inf, console
            )
            if record.done == record.analyses:
                stored.write_tables(folder, record, [spec.name for spec in plan.specifications])
            record.state = "finished" if record.done == record.analyses else "interrupted"
            record.warnings = list(dict.fromkeys(record.warnings + plan.study.remarks.warnings))
        write_report(folder, record)
        stored.write_record(folder, record)
        if record.state == "finished":
            stored.remove_parts(folder)
    if stopped_by and record.state != "finished":
        name = signal.Signals(stopped_by).name
        raise Interrupted(
            stopped_by,
            f"Stopped by {name}. Continue with: raybvs resume {shlex.quote(folder.location)}",
        )


def resume_scan(
    folder: Folder, goal: Goal, resources: Resources, reporting: dict[str, object], console: Console
) -> None:
    record = stored.read_record(folder)
    if not goal.open_ended or any(value is not None for value in reporting.values()):
        raise InputError(
            "A scan keeps its goal and its sets. raybvs rerun takes one analysis further."
        )
    if record.inputs is None:
        raise InputError(
            f"The data of {folder.location} came from memory or a pipe. Start the same scan again "
            "to continue it."
        )
    planned = plan_scan(
        record.inputs, Objects(), record.scope, record.settings, record.goal, record.reporting
    )
    execute_scan(*planned, folder, resources, goal.max_time, console)
