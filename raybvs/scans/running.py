"""Start or continue a scan, and see its analyses through."""

import math
import os
import shlex
import signal
import time
from collections import Counter

import msgspec
from threadpoolctl import threadpool_limits

from raybvs._version import __version__
from raybvs.adaptation.starts import RULES
from raybvs.console import Console, duration
from raybvs.errors import InputError, Interrupted
from raybvs.execution.signals import Signals
from raybvs.machine.cpus import local_workers
from raybvs.readers.pipes import is_pipe
from raybvs.readers.remarks import counted
from raybvs.readers.study import Objects
from raybvs.samplers import build_sampler
from raybvs.scans import folder as stored
from raybvs.scans.bundles import Done
from raybvs.scans.crews import open_crew
from raybvs.scans.dealing import Dealer
from raybvs.scans.dispatch import dispatch
from raybvs.scans.folder import ScanRecord
from raybvs.scans.gwas import plan_gwas
from raybvs.scans.plan import Plan, digest, plan_individuals
from raybvs.scans.report import write_report
from raybvs.settings import Goal, Inputs, Reporting, Resources, Scope, Settings, flag
from raybvs.store.folder import Folder
from raybvs.store.lease import Lease
from raybvs.workflow import background, summary

DEFAULTS = {"chains": 4}
_PRECISION = 0.02
# The flags that change results in ways that the other fingerprints do not show.
_MEANING: tuple[str, ...] = ("maf", "geno", "ploidy", "rank_normal", "minus_nine", "missing_codes")
_MEANING += ("n", "in_sample", "panel_size", "keep_flagged")
_SAVE_SECONDS = 5.0


def plan_scan(
    inputs: Inputs,
    objects: Objects,
    scope: Scope,
    settings: Settings,
    goal: Goal,
    reporting: Reporting,
) -> tuple[Plan, ScanRecord]:
    """Everything but the genotypes is read and checked, and nothing is written."""
    settings = background.implied(settings, inputs, objects)
    build_sampler(settings.sampler.replace("auto", "parni"), settings.options, settings.family)
    if settings.start and settings.start not in RULES:
        raise InputError(f"In a scan, --start must be one of {', '.join(RULES)}.")
    with threadpool_limits(1):
        is_gwas = summary.is_asked_for(inputs, objects, settings)
        plan = (
            plan_gwas(inputs, objects, scope)
            if is_gwas
            else plan_individuals(inputs, objects, scope, settings)
        )
    names = [title.analysis for title in plan.titles]
    if not names:
        raise InputError("No trait or region is inside --chr and --region.")
    for name, count in Counter(names).most_common(1):
        if count > 1:
            raise InputError(
                f"{count} analyses would be called {name!r}. Give the regions other names."
            )
    is_listed = scope.regions not in (None, "auto")
    fleeting = objects or any(map(is_pipe, [*inputs.paths, *[scope.regions or ""] * is_listed]))
    reading = [getattr(inputs, name) for name in _MEANING]
    record = ScanRecord(
        raybvs_version=__version__,
        analyses=len(names),
        inputs=None if fleeting else inputs.with_paths(os.path.abspath),
        scope=msgspec.structs.replace(scope, regions=os.path.abspath(scope.regions or ""))
        if is_listed
        else scope,
        settings=settings,
        goal=Goal(goal.iterations, goal.precision or (None if goal.iterations else _PRECISION)),
        reporting=reporting,
        fingerprint=plan.fingerprint
        | {"analyses": digest(plan.titles), "filters": digest(reading)},
    )
    traits, study = len({title.trait for title in plan.titles}), plan.study
    record.account = [
        f"Analyses: {len(names):,}, of {counted(traits, 'trait')}",
        f"Data: {study.individuals.count:,} individuals, {len(study.opened.variables):,} variables",
        *study.remarks.notes,
    ]
    record.warnings = study.remarks.warnings
    return plan, record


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
    record.done, unsaved, began = len(finished), list[Done](), time.monotonic()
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
        open_crew(resources, record.analyses - record.done) as crew,
        Signals(lambda _: None) as signals,
    ):
        dealer = Dealer(plan, record, crew, local_workers(resources.workers), console.progress)
        try:
            for found in dispatch(dealer.deal(finished), crew):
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
            stored.write_record(folder, record)
            stopped_by = _work(
                plan, record, folder, lease, resources, max_time or math.inf, console
            )
            if record.done == record.analyses:
                stored.write_tables(folder, record, [title.analysis for title in plan.titles])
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
