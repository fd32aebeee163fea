"""What the commands do, and print, for a scan."""

from typing import Any

from raybvs.cli import show
from raybvs.data.study import Objects
from raybvs.jobs.console import Console, duration
from raybvs.jobs.run.files import REPORT
from raybvs.jobs.scan import rerun as rerunning
from raybvs.jobs.scan import running
from raybvs.jobs.scan.report import (
    notes_of,
    signal_tally,
    strongest_first,
    strongest_signals,
    verdict,
    warnings_of,
)
from raybvs.jobs.scan.result import Scan
from raybvs.settings import Goal, Resources, split
from raybvs.system.store.folder import Folder, open_folder


def start(out: str | None, given: dict[str, Any]) -> None:
    """Run a scan, or with no folder only print its account."""
    folder = open_folder(out) if out else None
    with Console(enabled=bool(out)) as console:
        account = running.start_scan(given, Objects(), folder, console)
    if folder:
        summary(folder, 10)
    else:
        show.lines(account)


def summary(folder: Folder, count: int) -> None:
    """Print the ``count`` strongest analyses, with the scan's notes and warnings."""
    scan = Scan(folder)
    rows = [
        (
            *(row["analysis"], row["sets"], row["lead"]),
            row["lead_pos"] and f"{row['lead_chrom']}:{row['lead_pos']}",
            *(row["lead_pip"], row["lead_log10_p"], row["converged"]),
        )
        for row in strongest_first(scan.analyses).slice(0, count).to_pylist()
    ]
    headings = ("Analysis", "Sets", "Likeliest", "Position", "PIP", "−log10 p", "Converged")
    show.lines(notes_of(scan._record, scan.analyses))
    show.signals(strongest_signals(folder, scan._record), count)
    show.table("Top analyses, each with its likeliest variable", headings, rows)
    show.lines([signal_tally(scan.analyses), verdict(scan._record, scan.analyses)])
    show.lines(f"Warning: {text}" for text in warnings_of(scan._record, scan.analyses))
    if scan._record.state == "finished":
        show.lines([f"See {folder.location}/{REPORT} and analyses.tsv beside it."])
    else:
        show.lines(["raybvs resume continues it."])


def status(folder: Folder) -> None:
    """Print how far a scan has come, and how long the rest should take at the same pace."""
    scan = Scan(folder)
    record = scan._record
    timing = f"Time: {duration(record.seconds)}"
    if 0 < record.done < record.analyses:
        timing += f"; about {duration(record.seconds * (record.analyses / record.done - 1))} left"
    show.lines([show.state_line(folder, record.state), timing, verdict(record, scan.analyses)])


def rerun(directory: str, analysis: str, out: str, given: dict[str, Any]) -> None:
    """Make a full run in ``out`` of one analysis of the scan in ``directory``."""
    goal, resources = split(given, Goal, Resources)
    folder = open_folder(out)
    with Console() as console:
        result = rerunning.rerun(open_folder(directory), analysis, folder, goal, resources, console)
    show.closing(result, folder)
