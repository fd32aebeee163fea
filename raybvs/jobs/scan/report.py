"""A scan's report.html: an index of the analyses, and the strongest loci."""

import base64
import hashlib
from collections import Counter

import msgspec
import pyarrow as pa
import pyarrow.compute as pc

from raybvs.analysis.findings.signals import STATUSES, tally
from raybvs.jobs.run.files import REPORT
from raybvs.jobs.run.report import template
from raybvs.jobs.scan import parts, tables
from raybvs.jobs.scan.account import by_kind
from raybvs.jobs.scan.record import ScanRecord
from raybvs.jobs.scan.rows import CONVERGED, UNCONVERGED, Row, may_pass_later
from raybvs.system.store.folder import Folder

_MOST_ROWS = 25_000  # Enough for every gene of a genome, and few enough for a browser to sort.
# The panel itself is blamed if it misfits in this share of the analyses, and in at least so many.
# One of the right ancestry misfits in a few percent.
_MANY_MISFITS, _FEW_MISFITS = 0.2, 3
# The page's policy allows this script and no other.
_SORTING = """
for (const heading of document.querySelectorAll("#index th")) heading.onclick = () => {
  const body = document.querySelector("#index tbody"), at = heading.cellIndex;
  const sign = heading.sign = -(heading.sign || 1);
  const key = row => Number(row.cells[at].textContent.replaceAll(",", "")) || 0;
  const text = row => row.cells[at].textContent;
  const order = (a, b) => sign * (key(a) - key(b) || text(a).localeCompare(text(b)));
  for (const row of [...body.rows].sort(order)) body.append(row);
};
"""


def strongest_first(analyses: pa.Table) -> pa.Table:
    return analyses.sort_by(
        [("log10_p", "descending"), ("lead_pip", "descending"), ("analysis", "ascending")]
    )


def verdict(record: ScanRecord, analyses: pa.Table) -> str:
    """The sentence that says how far the scan has come, and how its analyses ended."""
    counts = Counter(analyses["status"].to_pylist())
    sets = [count for count in analyses["sets"].to_pylist() if count]
    begun = "Finished" if record.state == "finished" else "Not finished"
    failed = len(analyses) - counts[CONVERGED] - counts[UNCONVERGED]
    return (
        f"{begun}: {len(analyses):,} of {record.analyses:,} analyses. {counts[CONVERGED]:,} "
        f"converged, {counts[UNCONVERGED]:,} did not, and {failed:,} could not be run. "
        f"Credible sets: {sum(sets):,}, in {len(sets):,} analyses."
    )


def signal_tally(analyses: pa.Table) -> str:
    counts = {status: pc.sum(analyses[status]).as_py() or 0 for status in STATUSES[1:]}
    return tally(
        counts | {"resolved": (pc.sum(analyses["sets"]).as_py() or 0) - counts["doubtful"]}
    )


def strongest_signals(folder: Folder, record: ScanRecord) -> list[Row]:
    """The rows of signals.tsv by their p-values, or none if the scan has not finished."""
    if record.state != "finished":
        return []
    return tables.read_signals(folder).sort_by([("log10_p", "descending")]).to_pylist()


def _of_panel(analyses: pa.Table) -> list[str]:
    """Warn if the panel fits worse than its size explains in too many blocks for chance."""
    judged = analyses["panel_misfits"].drop_null().to_pylist()
    if sum(judged) < max(_FEW_MISFITS, _MANY_MISFITS * len(judged)):
        return []
    return [
        f"The panel's LD fits worse than its size explains in {sum(judged):,} of {len(judged):,} "
        "analyses. It may be of another ancestry, or the study may mix several. Sets may then be "
        "false in the other analyses too."
    ]


def warnings_of(record: ScanRecord, analyses: pa.Table) -> list[str]:
    """The warnings about the files, why any analyses could not be run, and their own warnings."""
    failed = analyses.filter(analyses["n"].is_null())
    reasons = [f"Not run. {line}" for line in by_kind(failed, "status", [])]
    if count := sum(map(may_pass_later, failed["status"].to_pylist())):
        reasons[-1] += f" raybvs resume tries again the {count:,} that lacked memory or a worker."
    own = by_kind(analyses, "warnings", record.warnings)
    return record.warnings + _of_panel(analyses) + reasons + own


def notes_of(record: ScanRecord, analyses: pa.Table) -> list[str]:
    """What the analyses' own accounts add to the scan's."""
    return by_kind(analyses, "notes", record.account)


def write_report(folder: Folder, record: ScanRecord) -> None:
    analyses = parts.saved_analyses(folder, record)
    rows = strongest_first(analyses).slice(0, _MOST_ROWS).to_pylist()
    page = template("jobs/scan/report.html.jinja").render(
        record=record,
        verdict=verdict(record, analyses),
        warnings=warnings_of(record, analyses),
        notes=notes_of(record, analyses),
        signals=strongest_signals(folder, record),
        signal_tally=signal_tally(analyses),
        rows=rows,
        loci=[(row, msgspec.json.decode(row["plots"])) for row in rows if row["plots"]],
        script=_SORTING,
        script_hash=base64.b64encode(hashlib.sha256(_SORTING.encode()).digest()).decode(),
    )
    folder.write(REPORT, page.encode(), durable=True)
