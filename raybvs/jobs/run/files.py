"""Build a :class:`Result` at the end of a run or from its folder, and write its files."""

import shlex
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import msgspec
import numpy as np
import pyarrow as pa

from raybvs.analysis.conclude import conclude
from raybvs.analysis.findings import posterior as joint
from raybvs.analysis.findings.sample import Sample, read_draws
from raybvs.analysis.findings.summary import summary_table
from raybvs.data.dataset import Dataset
from raybvs.data.kinship.reading import GenomicKinship
from raybvs.errors import InputError
from raybvs.inference.analysis import Analysis
from raybvs.inference.driver.driver import Outcome
from raybvs.inference.estimates.pips import estimates_of
from raybvs.inference.rounds.state import DriverState
from raybvs.jobs.output.tsv import to_tsv
from raybvs.jobs.run import manifest
from raybvs.jobs.run.data import with_means
from raybvs.jobs.run.manifest import Manifest
from raybvs.jobs.run.report import render
from raybvs.jobs.run.result import Result
from raybvs.models.linear.mixed import Mixed
from raybvs.system.native.structs import Floats
from raybvs.system.store import checkpoints, records, tables, trace
from raybvs.system.store.folder import Folder

REPORT = "report.html"
_SUMMARY = "summary.parquet"
_BACKGROUND_EFFECTS = "background/effects.parquet"


def _draws(folder: Folder, record: Manifest) -> trace.Draws:
    extent = trace.Extent(record.settings.chains, record.draws, record.slots)
    return read_draws(folder, extent, record.trace_labels)


def _assemble(record: Manifest, summary: pa.Table, means: Floats, draws: trace.Draws) -> Result:
    """Build a result with everything that the draws alone can give, and so no credible sets."""
    sample = Sample(draws)
    names = [term.name for term in record.account.covariates]
    posterior = joint.summarise(sample, summary["pip"].to_numpy(), names)
    if record.settings.slab == "mixture":
        posterior.slab = joint.estimates(sample, record.hyperparameters)
    return Result(record, summary, means, posterior, draws)


def finish(
    folder: Folder,
    record: Manifest,
    analysis: Analysis,
    dataset: Dataset,
    outcome: Outcome,
    kept: bool,
    threads: int,
) -> Result:
    """Build the result of a run that has ended. This completes ``record``, but writes nothing.

    ``kept`` says whether the folder outlives the run, and so whether it can be resumed.
    """
    how = "with a longer --max-time or more --iterations"
    if kept:
        location = shlex.quote(folder.location)
        how = f"with: raybvs resume {location} --precision {record.goal.error:g}"
    draws = _draws(folder, record)
    dataset = replace(dataset, account=record.account)  # A run keeps the account it began with.
    goal, reporting = record.goal, record.reporting
    found = conclude(analysis, dataset, outcome, Sample(draws), goal, reporting, how, threads)
    record.state = "finished"
    record.converged = outcome.converged
    record.sampler.enumerates = outcome.enumerated
    record.diagnostics = found.diagnostics
    record.warnings = found.warnings

    result = _assemble(record, found.summary, with_means(dataset)["mean"].to_numpy(), draws)
    posterior = result._posterior
    posterior.credible_sets, posterior.unplaced = found.sets, found.unplaced
    posterior.loci, posterior.signals = found.loci, found.signals
    likelihood, kinship = analysis.problem.likelihood, dataset.kinship
    # Where the likelihood can give the covariates' mean effects, they replace those of the draws.
    if (means := likelihood.mean_fixed_effects(outcome.estimates.beta, found.draws)) is not None:
        for effect, mean in zip(posterior.covariate_effects.values(), means.tolist(), strict=True):
            effect.mean = mean
    if isinstance(likelihood, Mixed) and isinstance(kinship, GenomicKinship):
        effects = likelihood.background_effects(kinship.matrix, found.draws, threads)
        result._background = np.zeros(len(found.summary))
        result._background[kinship.rows] = effects
    return result


def write_report(folder: Folder, result: Result) -> None:
    folder.write(REPORT, render(result).encode(), durable=True)


def write_outputs(folder: Folder, result: Result) -> None:
    """Write every file of results but run.json, which the caller writes last."""
    writers: list[Callable[[], None]] = [
        lambda: folder.write("summary.tsv", to_tsv(result.summary), durable=True),
        lambda: tables.write_parquet(folder, _SUMMARY, result.summary),
        lambda: folder.write("credible_sets.tsv", to_tsv(result.credible_sets), durable=True),
        lambda: folder.write("signals.tsv", to_tsv(result.signals), durable=True),
        lambda: folder.write(joint.KEY, records.to_json(result._posterior), durable=True),
        lambda: write_report(folder, result),
    ]
    if result._background is not None:
        table = pa.table({"effect": result._background})
        writers.append(lambda: tables.write_parquet(folder, _BACKGROUND_EFFECTS, table))
    with ThreadPoolExecutor(2) as pool:  # Arrow and the disk release the GIL.
        list(pool.map(lambda write: write(), writers))


def read_result(folder: Folder, warn: Callable[[str], None]) -> Result:
    """Read a finished run's results, or an unfinished one's as of its last checkpoint."""
    record = manifest.read(folder)
    if record.state == "finished":
        variables = tables.read_parquet(folder, tables.VARIABLES)
        text = folder.read(joint.KEY) or b""
        try:
            posterior = msgspec.json.decode(text, type=joint.PosteriorSummary)
        except msgspec.DecodeError:
            raise InputError(
                f"{folder.location}/{joint.KEY} is missing or damaged. "
                "raybvs resume writes it again."
            ) from None
        summary = tables.read_parquet(folder, _SUMMARY)
        means = variables["mean"].to_numpy()
        background = None
        if record.kinship == "genotypes":
            background = tables.read_parquet(folder, _BACKGROUND_EFFECTS)["effect"].to_numpy()
        return Result(record, summary, means, posterior, _draws(folder, record), background)
    if (state := checkpoints.load(folder, DriverState, warn)) is None:
        raise InputError(f"{folder.location} has no checkpoint yet, and so no results.")
    record.iterations, record.draws, record.slots = state.iterations, state.draws, state.slots
    record.diagnostics = {"adaptation": state.adaptive.history}
    record.warnings = []
    variables = tables.read_parquet(folder, tables.VARIABLES)
    summary = summary_table(variables, estimates_of(state, record.p))
    return _assemble(record, summary, variables["mean"].to_numpy(), _draws(folder, record))
