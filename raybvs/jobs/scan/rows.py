"""What a scan keeps of each analysis: a row of analyses.tsv, with its own tables inside it."""

import io
from collections import Counter
from collections.abc import Sequence
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa

from raybvs.analysis.build import Specification
from raybvs.analysis.conclude import Findings
from raybvs.analysis.findings.credible import SET_SCHEMA, sets_table
from raybvs.analysis.findings.loci import minus_log10_p
from raybvs.analysis.findings.signals import STATUSES, Signal, signals_table
from raybvs.data.dataset import Dataset
from raybvs.data.formats.opened import VARIABLES
from raybvs.errors import InputError
from raybvs.inference.analysis import Analysis
from raybvs.jobs.output import plots
from raybvs.system.machine import memory

CONVERGED = "ok"
UNCONVERGED = "not converged within its budget of work"
_FAILED = "failed: "  # Begins the status of an analysis that ended with an exception.
SEPARATOR = " | "  # Between the notes, or the warnings, of one analysis.
_LEAST_PIP = 1e-4  # Most PIPs are smaller. They would swell the tables, and are not kept.

SITE = VARIABLES.remove(0)  # The columns that say where a variant is, and its alleles.
SET_ROWS = pa.schema([*SET_SCHEMA, *SITE])
ROWS = pa.schema(
    dict.fromkeys(("analysis", "trait", "region"), pa.string())
    | {"n": pa.int64(), "p": pa.int64(), "status": pa.string(), "converged": pa.bool_()}
    | {"max_pip_mcse": pa.float64(), "sets": pa.int64(), "seconds": pa.float64()}
    | {"lead": pa.string(), "lead_pip": pa.float64(), "log10_p": pa.float64()}
    | {"warnings": pa.string(), "notes": pa.string(), "lead_log10_p": pa.float64()}
    | {f"lead_{column.name}": column.type for column in SITE}
    | dict.fromkeys(STATUSES[1:], pa.int64())
    | {"panel_misfits": pa.bool_()}
    | {"plots": pa.string(), "pips": pa.binary(), "members": pa.binary(), "signals": pa.binary()}
)

Row = dict[str, Any]  # By the columns of ROWS. Those that it lacks are missing values.


def packed(table: pa.Table) -> bytes | None:
    if not len(table):
        return None
    sink = io.BytesIO()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue()


def unpacked(data: bytes) -> pa.Table:
    return pa.ipc.open_stream(data).read_all()


def _named(spec: Specification) -> Row:
    return {"analysis": spec.name, "trait": spec.trait, "region": spec.region and str(spec.region)}


def failed_row(spec: Specification, error: BaseException, warnings: Sequence[str] = ()) -> Row:
    """The row of an analysis that could not be run. Its status says why."""
    status = str(error) if isinstance(error, InputError) else f"{_FAILED}{error!r}"
    nothing = {"converged": False, "sets": 0, "seconds": 0.0}
    return _named(spec) | nothing | {"status": status, "warnings": SEPARATOR.join(warnings) or None}


def is_fault(status: str) -> bool:
    """Whether an analysis ended in a crash or with its worker, and not in a refusal."""
    return status.startswith(_FAILED)


def may_pass_later(status: str) -> bool:
    """Whether an analysis failed for want of memory or a worker, and not because of its data."""
    return is_fault(status) or memory.is_shortage(status)


def placed(sets: pa.Table, members: pa.Table) -> pa.Table:
    """The table of credible sets, with the sites from each member's row of the summary."""
    return pa.table([*sets.columns, *members.select(SITE.names).columns], schema=SET_ROWS)


def with_signals(signals: list[Signal]) -> Row:
    """The table of signals, and the count of each kind. `sets` counts the resolved and doubtful."""
    counts = Counter(signal.status for signal in signals)
    return {"signals": packed(signals_table(signals))} | {
        kind: counts[kind] for kind in STATUSES[1:]
    }


def lead_of(pips: pa.Table) -> Row:
    """The columns that describe the likeliest variable."""
    lead = pips.take([pips["pip"].to_numpy().argmax()]).to_pylist()[0]
    return {"lead": lead["variable"]} | {f"lead_{key}": lead[key] for key in ("pip", *SITE.names)}


def _strongest_set(found: Findings) -> Row:
    """The largest −log₁₀ p among the sets' leads, and the plots of that set as JSON."""
    leads = zip(found.loci, (each.members[0] for each in found.sets), strict=False)
    heights = [locus.log_p[locus.rows.index(lead)] for locus, lead in leads]
    best = int(np.argmax(heights))
    genome = plots.Genome(found.summary.select([*VARIABLES.names, "pip"]))
    drawn = [vars(plot) for plot in genome.locus(found.sets[best].members, found.loci[best], 0)]
    as_json = msgspec.json.encode(drawn, enc_hook=lambda value: value.item()).decode()
    return {"log10_p": heights[best], "plots": as_json}


def finished_row(
    spec: Specification, analysis: Analysis, dataset: Dataset, found: Findings, converged: bool
) -> Row:
    problem, summary = analysis.problem, found.summary
    sets = sets_table(found.sets, summary)
    pip = summary["pip"].to_numpy()
    is_listed = pip >= _LEAST_PIP
    is_listed[sets["index"].to_numpy()] = True
    lead = np.array([pip[problem.kept].argmax()])
    notes = [*dataset.account.data_lines(), *dataset.account.notes, *analysis.notes]
    row = _named(spec) | lead_of(summary.take(problem.kept[lead]))
    row |= with_signals(found.signals)
    if (ld := dataset.account.summary) and ld.panel_size:
        row["panel_misfits"] = ld.fits_badly or ld.effective_size < ld.panel_size
    return (row | _strongest_set(found) if found.sets else row) | {
        "n": problem.n,
        "p": problem.p,
        "status": CONVERGED if converged else UNCONVERGED,
        "converged": converged,
        "max_pip_mcse": found.diagnostics["max_pip_mcse"],
        "sets": len(found.sets),
        "lead_log10_p": round(
            minus_log10_p(problem.likelihood.marginal_scores(lead, found.draws)[0]), 2
        ),
        "warnings": SEPARATOR.join(found.warnings) or None,
        "notes": SEPARATOR.join(notes),
        "pips": packed(summary.filter(is_listed)),
        "members": packed(placed(sets, summary.take(sets["index"]))),
    }
