"""Build a :class:`Result` at the end of a run or from its folder, and write its files."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import msgspec
import numpy as np
import pyarrow as pa

from raybvs.analysis import Analysis
from raybvs.engine.driver import Outcome
from raybvs.engine.estimates import Estimates, estimates_of
from raybvs.engine.state import DriverState
from raybvs.errors import InputError
from raybvs.likelihoods.mixed import Mixed
from raybvs.readers.kinship import GenomicKinship, GivenKinship
from raybvs.results import posterior as joint
from raybvs.results import verdict
from raybvs.results.credible import find_sets
from raybvs.results.loci import find_loci
from raybvs.results.overdispersion import overdispersion
from raybvs.results.polygenic import background_evidence
from raybvs.results.report import render
from raybvs.results.result import Result
from raybvs.results.sample import Sample, read_draws
from raybvs.results.summary import summary_table
from raybvs.results.tsv import to_tsv
from raybvs.store import checkpoints, manifest, records, tables, trace
from raybvs.store.folder import Folder
from raybvs.store.manifest import Manifest

REPORT = "report.html"
_SUMMARY = "summary.parquet"
_BACKGROUND_EFFECTS = "background/effects.parquet"


def _draws(folder: Folder, record: Manifest) -> trace.Draws:
    extent = trace.Extent(record.settings.chains, record.draws, record.slots)
    return read_draws(folder, extent, record.trace_labels)


def _assemble(
    folder: Folder, record: Manifest, variables: pa.Table, estimates: Estimates
) -> Result:
    summary = summary_table(variables, estimates)
    draws, names = _draws(folder, record), [term.name for term in record.account.covariates]
    posterior = joint.summarise(Sample(draws), summary["pip"].to_numpy(), names)
    if record.settings.slab == "mixture":
        posterior.slab = joint.estimates(Sample(draws), record.hyperparameters)
    return Result(record, summary, variables["mean"].to_numpy(), posterior, draws)


def conclude(
    folder: Folder,
    record: Manifest,
    analysis: Analysis,
    variables: pa.Table,
    outcome: Outcome,
    kept: bool,
    kinship: GenomicKinship | GivenKinship | None,
    threads: int,
) -> Result:
    """The result of a finished run. Completes ``record``, but writes nothing."""
    result = _assemble(folder, record, variables, outcome.estimates)
    problem, posterior, estimates = analysis.problem, result._posterior, outcome.estimates
    posterior.credible_sets, posterior.unplaced = find_sets(
        problem, estimates.pip, Sample(result._draws), record.reporting, outcome.clusters
    )
    draws = Sample(result._draws).joint(problem)
    if (means := problem.likelihood.mean_fixed_effects(estimates.beta, draws)) is not None:
        for effect, mean in zip(posterior.covariate_effects.values(), means.tolist(), strict=True):
            effect.mean = mean
    posterior.loci = find_loci(problem, posterior.credible_sets, draws)
    if isinstance(problem.likelihood, Mixed) and isinstance(kinship, GenomicKinship):
        result._background = np.zeros(len(variables))
        result._background[kinship.rows] = problem.likelihood.background_effects(
            kinship.matrix, draws, threads
        )
    record.state, record.converged = "finished", outcome.converged
    record.sampler.enumerates = outcome.enumerated
    record.diagnostics = verdict.diagnostics(outcome)
    if outcome.clusters:
        slow = verdict.slow_regions(outcome, record.goal.error)
        record.diagnostics["slow_regions"] = [
            result._names(problem.kept[[cluster[0], cluster[-1]]]) for cluster in slow
        ]
    if not record.settings.background and not record.account.summary:
        began = time.perf_counter()
        record.diagnostics["background_z"] = background_evidence(
            analysis, draws, outcome.status.work, threads
        )
        record.diagnostics["background_check_seconds"] = time.perf_counter() - began
    if factor := overdispersion(problem, draws):
        record.diagnostics["overdispersion"] = factor
    record.warnings = verdict.warnings(
        record, outcome, analysis.sampler, posterior, folder.location if kept else None
    )
    return result


def write_report(folder: Folder, result: Result) -> None:
    folder.write(REPORT, render(result).encode(), durable=True)


def write_outputs(folder: Folder, result: Result) -> None:
    """Everything but run.json, which the caller writes last."""
    writers: list[Callable[[], None]] = [
        lambda: folder.write("summary.tsv", to_tsv(result.summary), durable=True),
        lambda: tables.write_parquet(folder, _SUMMARY, result.summary),
        lambda: folder.write("credible_sets.tsv", to_tsv(result.credible_sets), durable=True),
        lambda: folder.write(joint.KEY, records.to_json(result._posterior), durable=True),
        lambda: write_report(folder, result),
    ]
    if result._background is not None:
        table = pa.table({"effect": result._background})
        writers.append(lambda: tables.write_parquet(folder, _BACKGROUND_EFFECTS, table))
    with ThreadPoolExecutor(2) as pool:  # Arrow and the disk release the GIL.
        list(pool.map(lambda write: write(), writers))


def read_result(folder: Folder, warn: Callable[[str], None]) -> Result:
    """A finished run's results, or an unfinished one's as of its last checkpoint."""
    record = manifest.read(folder)
    if record.state == "finished":
        variables = tables.read_parquet(folder, tables.VARIABLES)
        try:
            posterior = msgspec.json.decode(
                folder.read(joint.KEY) or b"", type=joint.PosteriorSummary
            )
        except msgspec.DecodeError:
            raise InputError(
                f"{folder.location}/{joint.KEY} is missing or damaged. "
                "raybvs resume writes it again."
            ) from None
        summary, means = tables.read_parquet(folder, _SUMMARY), variables["mean"].to_numpy()
        background = None
        if record.kinship == "genotypes":
            background = tables.read_parquet(folder, _BACKGROUND_EFFECTS)["effect"].to_numpy()
        return Result(record, summary, means, posterior, _draws(folder, record), background)
    if (state := checkpoints.load(folder, DriverState, warn)) is None:
        raise InputError(f"{folder.location} has no checkpoint yet, and so no results.")
    record.iterations, record.draws, record.slots = state.iterations, state.draws, state.slots
    record.diagnostics, record.warnings = {"adaptation": state.adaptive.history}, []
    variables = tables.read_parquet(folder, tables.VARIABLES)
    return _assemble(folder, record, variables, estimates_of(state, record.p))
