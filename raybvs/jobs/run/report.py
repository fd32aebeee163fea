"""report.html: one page with no scripts and nothing to fetch."""

from typing import Any

import jinja2
import msgspec
import numpy as np
import pyarrow as pa

from raybvs.analysis.findings.loci import MOST_LOCI
from raybvs.analysis.findings.signals import tally
from raybvs.jobs.output import plots
from raybvs.jobs.output.tsv import printable
from raybvs.jobs.run import verdict
from raybvs.jobs.run.result import Result
from raybvs.settings import flag

# A trace plot shows this many chains, which is the number of colours in the style sheet.
_MOST_CHAINS = 8
# The table of top variables has about a screenful of rows. The rest are in summary.tsv.
_TOP_VARIABLES = 25
# With more than MOST_LOCI credible sets, only this many are plotted, to keep the page small.
_PLOTS_AMONG_MANY = 24
# Sets that are not plotted are listed in a table, up to this number, which bounds the page's size.
_MOST_LISTED = 25_000
# The quantities in the history of warm-up that are plotted, and their titles.
_ADAPTED = {
    "omega": "ω",
    "zeta": "ζ",
    "xi": "ξ",
    "step": "Step size",
    "acceptance_rate": "Acceptance rate",
    "expected_size": "Model size",
}


def _number(value: Any, digits: int = 3) -> str:
    """Format a number for the page, with a dash for None or NaN."""
    return "–" if value is None or value != value else f"{value:.{digits}g}"


def _name(text: Any) -> str:
    """Escape the control characters in a name from the data, and shorten it if it is long."""
    text = printable("" if text is None else str(text))
    return text if len(text) <= 60 else text[:59] + "…"


def template(path: str) -> jinja2.Template:
    """Load a template by its path in the package, with the filters that the reports use."""
    loader = jinja2.PackageLoader("raybvs", ".")
    environment = jinja2.Environment(
        loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"number": _number, "name": _name, "count": "{:,}".format}
    return environment.get_template(path)


def _traces(result: Result) -> list[plots.Plot]:
    """Plot the chains' traces, if there are enough draws for a line."""
    draws = result._draws
    if draws.stats.shape[1] < 2:
        return []
    iterations = draws.stat("iteration")[0]
    titles = {"log_posterior": "Log posterior", "size": "Model size"}
    titles |= {"background_share": "Background share"} if result.background_share else {}
    return [
        plots.lines(iterations, draws.stat(name)[:_MOST_CHAINS], "Iteration", title)
        for name, title in titles.items()
    ]


def _adaptation(history: list[dict[str, float]]) -> list[plots.Plot]:
    """Plot how each adapted quantity moved during warm-up."""
    rounds = np.arange(1.0, len(history) + 1)
    return [
        plots.lines(rounds, np.array([[row[name] for row in history]]), "Warm-up round", title, 300)
        for name, title in _ADAPTED.items()
        if len(history) > 1 and name in history[0]
    ]


def _settings(result: Result) -> dict[str, Any]:
    """List the run's inputs and settings by flag, with the values that the defaults came to."""
    record = result._record
    asked = msgspec.structs.asdict(record.inputs) if record.inputs else {}
    settings = msgspec.structs.asdict(record.settings) | msgspec.structs.asdict(record.prior)
    settings.update(u=None, sampler=record.sampler.name, options=None, warmup=record.warmup)
    if record.settings.learns_g:
        settings["g"] = "auto"
    shown = {
        flag(k): v
        for k, v in (asked | settings).items()
        if v is not None and v != () and (v is not False or k in settings)
    }
    options = [f"{k}={v}" for k, v in record.sampler.options.items() if v is not None]
    return {
        k.replace("--data", "Data"): ", ".join(map(str, v)) if isinstance(v, tuple) else v
        for k, v in shown.items()
    } | {"--option": ", ".join(options)}


def render(result: Result) -> str:
    """Make the HTML of a run's report."""
    record, posterior = result._record, result._posterior
    genome = plots.Genome(result.summary)
    plotted = MOST_LOCI if len(posterior.credible_sets) <= MOST_LOCI else _PLOTS_AMONG_MANY
    sets = []
    for number, found in enumerate(posterior.credible_sets[:plotted]):
        members = result.summary.take(found.members[:6]).to_pylist()
        locus = posterior.loci[number] if posterior.loci else None
        sets.append((found, members, genome.locus(found.members, locus, number)))
    listed = posterior.credible_sets[plotted:_MOST_LISTED]
    leads = result.summary.take(pa.array([found.members[0] for found in listed], pa.int64()))
    unplaced = [(u.index, verdict.unplaced_reason(u.coverage, record)) for u in posterior.unplaced]
    sizes = posterior.model_size
    return template("jobs/run/report.html.jinja").render(
        record=record,
        posterior=posterior,
        headline=verdict.headline(record),
        names=result._names,
        expected_size=genome.pip.sum(),
        manhattan=genome.manhattan(posterior),
        signals=result.signals.to_pylist(),
        signal_tally=tally(result.signals["status"].to_pylist()),
        sets=sets,
        listed=list(zip(listed, leads.to_pylist(), strict=True)),
        mismatch=record.account.summary and plots.against_expected(result.summary),
        unplaced=unplaced,
        top=result._top(_TOP_VARIABLES),
        effects={effect.index: effect for effect in posterior.effects},
        sizes=sizes and plots.histogram(sizes, "Variables in the model"),
        traces=_traces(result),
        adaptation=_adaptation(record.diagnostics.get("adaptation", [])),
        settings=_settings(result),
    )
