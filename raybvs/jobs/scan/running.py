"""Start or continue a scan, and see its analyses through."""

import math
import os
import shlex
import signal
import time
from typing import Any

import msgspec
import pyarrow as pa
from threadpoolctl import threadpool_limits

from raybvs.data.preview import preview, roles_by_name
from raybvs.data.study import Objects
from raybvs.data.tables.pipes import with_local_copies
from raybvs.errors import InputError, Interrupted, RunError
from raybvs.jobs.compiling import with_help
from raybvs.jobs.console import Console, duration
from raybvs.jobs.execution.signals import Signals
from raybvs.jobs.scan import parts, tables
from raybvs.jobs.scan.account import by_kind
from raybvs.jobs.scan.dispatch import dispatch
from raybvs.jobs.scan.identity import PreparedScan, check_same
from raybvs.jobs.scan.plan import ScanPlan
from raybvs.jobs.scan.pools import open_pool
from raybvs.jobs.scan.prepare import DEFAULTS, plan_again, plan_scan
from raybvs.jobs.scan.record import ScanRecord, find_record, read_record, write_record
from raybvs.jobs.scan.report import write_report
from raybvs.jobs.scan.rows import Row, is_fault, may_pass_later
from raybvs.jobs.scan.scheduler import Scheduler
from raybvs.settings import Goal, Inputs, Reporting, Resources, Scope, Settings, split
from raybvs.system.machine import memory
from raybvs.system.store.folder import Folder
from raybvs.system.store.lease import Lease

_SAVE_SECONDS = 5.0  # A scan that is killed loses this much, and what was under way.


def _nothing_ran(record: ScanRecord, analyses: pa.Table) -> bool:
    """Such a folder holds nothing to lose, so the corrected command may take it over."""
    return record.state == "finished" and analyses["n"].null_count == len(analyses)


def _settled(folder: Folder, record: ScanRecord) -> set[str]:
    """The analyses that have been run, or that would only be refused again."""
    rows = parts.saved_analyses(folder, record).select(["analysis", "status"]).to_pylist()
    return {row["analysis"] for row in rows if not may_pass_later(row["status"])}


def _claim(folder: Folder, prepared: PreparedScan) -> ScanRecord:
    """The record to go on with: the new one, with the progress of the folder's if it has one."""
    earlier = find_record(folder)
    if earlier is None or _nothing_ran(earlier, parts.saved_analyses(folder, earlier)):
        return prepared.record
    check_same(folder.location, earlier, prepared)
    return msgspec.structs.replace(
        prepared.record, state=earlier.state, done=earlier.done, seconds=earlier.seconds
    )


def _work(
    prepared: PreparedScan,
    folder: Folder,
    lease: Lease,
    resources: Resources,
    seconds: float,
    console: Console,
) -> int:
    """Until all is done or time is up. Returns the number of a signal that stopped it, or 0."""
    record, unsaved = prepared.record, list[Row]()
    finished = _settled(folder, record)
    record.done = len(finished)
    began = saved = time.monotonic()
    earlier_seconds = record.seconds
    if finished:
        console.say(f"Continuing after {len(finished):,} analyses.")

    def save() -> None:
        lease.check()
        record.seconds = earlier_seconds + time.monotonic() - began
        if unsaved:
            parts.save(folder, unsaved)
        record.done += len(unsaved)
        write_record(folder, record)
        unsaved.clear()

    with (
        open_pool(resources, record.analyses - record.done) as pool,
        Signals(lambda: None) as signals,
    ):
        scheduler = Scheduler(prepared, pool, resources, console.progress)
        try:
            for rows in dispatch(scheduler.schedule(finished), pool):
                unsaved += map(prepared.plan.completed, rows)
                now, done = time.monotonic(), record.done + len(unsaved)
                if signals.received or now - began > seconds:
                    break
                if unsaved and now - saved >= min(_SAVE_SECONDS, resources.checkpoint_interval):
                    save()
                    saved = now
                left = (now - began) * (record.analyses - done) / max(done - len(finished), 1)
                more = f", about {duration(left)} left" * (done > len(finished))
                detail = f" of {record.analyses:,}{more}"
                console.progress("Scanning", done / record.analyses, detail)
        finally:
            save()
    return signals.received


def _execute(
    prepared: PreparedScan,
    folder: Folder,
    resources: Resources,
    max_time: float | None,
    console: Console,
) -> None:
    if resources.shards:
        console.warn("--shards has no effect on a scan, whose analyses each have one thread.")
    _claim(folder, prepared)  # A folder that is not ours is refused before a lease is put in it.
    with Lease(folder) as lease, threadpool_limits(1):
        record, stopped_by = _claim(folder, prepared), 0
        prepared = prepared._replace(record=record)
        folder.sweep()
        if record.state != "finished" or len(_settled(folder, record)) < record.analyses:
            if record.state == "finished":
                tables.reopen(folder)
            record.state = "running"
            parts.upgrade(folder)
            write_record(folder, record)
            stopped_by = _work(prepared, folder, lease, resources, max_time or math.inf, console)
            if record.done == record.analyses:
                names = [spec.name for spec in prepared.plan.specifications]
                tables.write_tables(folder, record, names)
            record.state = "finished" if record.done == record.analyses else "interrupted"
        write_report(folder, record)
        write_record(folder, record)
        if record.state == "finished":
            parts.remove(folder)
    if stopped_by and record.state != "finished":
        advice = f"Continue with: raybvs resume {shlex.quote(folder.location)}"
        raise Interrupted(stopped_by, f"Stopped by {signal.Signals(stopped_by).name}. {advice}")
    if _nothing_ran(record, analyses := parts.saved_analyses(folder, record)):
        kind = RunError if any(map(is_fault, analyses["status"].to_pylist())) else InputError
        raise kind("\n".join(["No analysis could be run.", *by_kind(analyses, "status", [])]))


def _preview(plan: ScanPlan, scope: Scope) -> list[str]:
    inputs, terms = plan.study.inputs, plan.adjustment.terms
    traits = (spec.trait for spec in plan.specifications)
    roles = roles_by_name(inputs, traits, (term.column for term in terms))
    is_file = scope.regions and scope.regions != "auto" and os.path.isfile(scope.regions)
    return preview(inputs, roles, scope.regions if is_file else None)


def start_scan(
    options: dict[str, Any], objects: Objects, folder: Folder | None, console: Console
) -> list[str]:
    """Start or continue the scan in ``folder``. With none, only read. Returns the account."""
    given = DEFAULTS | {name: value for name, value in options.items() if value is not None}
    inputs, scope, settings, goal, reporting, resources = split(
        given, Inputs, Scope, Settings, Goal, Reporting, Resources
    )
    with memory.limited(resources.memory_bytes), with_help(settings, resources):
        inputs = inputs if folder else with_local_copies(inputs)  # A dry run reads files twice.
        earlier = find_record(folder) if folder else None
        cuts_blocks = not earlier or earlier.cuts_blocks
        prepared = plan_scan(inputs, objects, scope, settings, goal, reporting, cuts_blocks)
        account = prepared.record.account + [f"Warning: {w}" for w in prepared.record.warnings]
        for line in account:
            console.say(line)
        if folder:
            _execute(prepared, folder, resources, goal.max_time, console)
            return account
    return [*_preview(prepared.plan, scope), "", *account]


def resume_scan(
    folder: Folder, goal: Goal, resources: Resources, reporting: dict[str, object], console: Console
) -> None:
    record = read_record(folder)
    if not goal.open_ended or any(value is not None for value in reporting.values()):
        raise InputError(
            "A scan keeps its goal and its sets. raybvs rerun takes one analysis further."
        )
    with memory.limited(resources.memory_bytes):
        _execute(plan_again(record, folder.location), folder, resources, goal.max_time, console)
