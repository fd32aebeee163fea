"""What the commands print on standard output. Users' text is never read as markup."""

import time
from collections.abc import Iterable, Sequence
from typing import Any

import rich.box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from raybvs.analysis.findings.signals import tally
from raybvs.jobs.console import duration
from raybvs.jobs.output.tsv import printable
from raybvs.jobs.run import manifest, verdict
from raybvs.jobs.run.files import REPORT
from raybvs.jobs.run.result import Result
from raybvs.system.store import lease
from raybvs.system.store.folder import Folder

# A summary lists up to this many credible sets even if --top is smaller. The sets are the main
# finding, but a polygenic trait can have too many to print.
_LEAST_SETS = 50


def lines(texts: Iterable[str]) -> None:
    """Print each text on a line, with its control characters escaped."""
    for text in texts:
        print(printable(text))


def _cell(value: Any) -> Text:
    text = "" if value is None else f"{value:.3g}" if isinstance(value, float) else str(value)
    return Text(printable(text))


def table(title: str, headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a table, unless it has no rows."""
    shown = Table(title=title, title_justify="left", box=rich.box.SIMPLE_HEAD, pad_edge=False)
    for index, heading in enumerate(headings):
        is_text = index == 0 or heading == "Variables"
        shown.add_column(heading, justify="left" if is_text else "right", overflow="fold")
    for row in rows:
        shown.add_row(*map(_cell, row))
    if shown.row_count:
        Console().print(shown)


def signals(rows: list[dict[str, Any]], count: int) -> None:
    """Print the first ``count`` of some rows of signals.tsv, and the notes on them."""
    shown = [
        (
            *(row["lead"], row["start"] and f"{row['chrom']}:{row['start']}-{row['end']}"),
            *(row["log10_p"], row["probability"], row["set"], row["status"]),
        )
        for row in rows[:count]
    ]
    table("Signals", ("Lead", "Extent", "−log10 p", "Probability", "Set", "Status"), shown)
    noted = [row for row in rows if row["status"] != "resolved"]
    lines(f"{row['lead']} is {row['status']}. {row['note']}" for row in noted[:count])
    if len(rows) > count:
        lines([f"All {len(rows):,} are in signals.tsv."])


def _top_variables(result: Result, count: int) -> None:
    rows = [
        (
            row["variable"],
            row["pos"] and f"{row['chrom']}:{row['pos']}",
            f"{row['pip']:.3f}",
            None if row["pip_mcse"] is None else f"{row['pip_mcse']:.4f}",
            row["beta"],
            row["set"],
        )
        for row in result._top(count)
    ]
    table("Top variables", ("Variable", "Position", "PIP", "± error", "Effect", "Set"), rows)


def _verdict(result: Result) -> None:
    record = result._record
    lines([verdict.headline(record), *(f"Warning: {text}" for text in record.warnings)])


def _global_estimates(result: Result) -> None:
    """Print the variance explained and the model's other parameters, with their intervals."""
    posterior = result._posterior
    estimates = {
        "Variance explained": posterior.variance_explained,
        "Background's share of the rest": posterior.background_share,
        "Dispersion φ": posterior.dispersion,
    } | {f"Slab's {name}": estimate for name, estimate in posterior.slab.items()}
    lines(
        f"{title}: {estimate.mean:.3g} (95%: {estimate.lower:.3g} to {estimate.upper:.3g})"
        for title, estimate in estimates.items()
        if estimate and estimate.mean is not None
    )


def closing(result: Result, folder: Folder) -> None:
    """Print the short summary with which a run ends."""
    signals(result.signals.to_pylist(), 10)
    _top_variables(result, 10)
    if result.background_share or result.dispersion or result.slab:
        _global_estimates(result)
    _verdict(result)
    count = len(result._posterior.credible_sets)
    lines([tally(result.signals["status"].to_pylist())])
    lines([f"Credible sets: {count}. See {folder.location}/{REPORT} and summary.tsv beside it."])


def summary(result: Result, count: int) -> None:
    """Print the ``count`` likeliest variables, the credible sets, top models and effects."""
    posterior, record = result._posterior, result._record

    def listed(rows: list[int]) -> str:
        more = f" and {len(rows) - 12} more" if len(rows) > 12 else ""
        return (", ".join(result._names(rows[:12])) or "(none)") + more

    signals(result.signals.to_pylist(), count)
    _top_variables(result, count)
    most = max(count, _LEAST_SETS)
    sets = [
        (i, s.coverage, s.purity, listed(s.members))
        for i, s in enumerate(posterior.credible_sets[:most], 1)
    ]
    table("Credible sets", ("Set", "Coverage", "Purity", "Variables"), sets)
    if (others := len(posterior.credible_sets) - most) > 0:
        lines([f"Another {others:,} sets are in credible_sets.tsv."])
    models = [(model.probability, listed(model.members)) for model in posterior.top_models[:3]]
    table("Most probable models", ("Probability", "Variables"), models)
    effects = [(k, e.mean, e.lower, e.upper) for k, e in posterior.covariate_effects.items()]
    if not record.account.summary:
        table("Covariates", ("Covariate", "Effect", "2.5%", "97.5%"), effects)
    lines(
        f"{listed([item.index])} is in no set: {verdict.unplaced_reason(item.coverage, record)}."
        for item in posterior.unplaced[:most]
    )
    lines([f"Median-probability model: {listed(posterior.median_model)}"])
    lines([f"Expected model size: {result.pip.sum():.1f}"])
    _global_estimates(result)
    if record.state == "finished":
        lines([tally(result.signals["status"].to_pylist())])
    _verdict(result)


def state_line(folder: Folder, state: str) -> str:
    """Describe the state of a run or scan. A running one whose lease nobody holds has died."""
    if state == "running" and not lease.is_held(folder):
        return "State: dead (the same command, or raybvs resume, continues it)"
    return f"State: {state}"


def status(folder: Folder) -> None:
    """Print how far a run has come, from its manifest and its latest record of progress."""
    record = manifest.read(folder)
    finished = record.state == "finished"
    shown = [
        state_line(folder, record.state),
        f"Data: {record.n:,} individuals, {record.p:,} variables",
        f"Sampler: {record.sampler.name}, {record.settings.chains} chains",
    ]
    if progress := manifest.read_progress(folder, record):
        error = record.diagnostics["max_pip_mcse"] if finished else progress.error
        iterations = record.iterations if finished else progress.iterations
        target = f" of {record.goal.iterations:,}" if record.goal.iterations else ""
        warming = " (still warming up)" if progress.warming_up and not finished else ""
        shown += [
            f"Progress: {iterations:,}{target} iterations per chain, after {progress.warmup:,} of "
            f"warm-up{warming}",
            f"Largest error: {'not yet known' if error is None else f'{error:.2g}'}"
            f" (target {record.goal.error:g})",
            f"Throughput: {progress.iterations_per_second:,.0f} iterations a second, all chains",
        ]
    last = "none yet"
    if saved := record.last_checkpoint:
        age = duration(max(time.time() - saved.time, 0))
        last = f"{age} ago, at {saved.iterations:,} iterations"
    shown.append(f"Last checkpoint: {last}")
    lines([*shown, verdict.headline(record)] if finished else shown)
