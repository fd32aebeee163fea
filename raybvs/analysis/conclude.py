"""From a sampled analysis to its findings. Runs, scans and reruns all come this way."""

import time
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa

from raybvs.analysis.findings import warnings
from raybvs.analysis.findings.credible import CredibleSet, Unplaced, find_sets
from raybvs.analysis.findings.loci import Locus, find_loci
from raybvs.analysis.findings.overdispersion import overdispersion
from raybvs.analysis.findings.polygenic import background_evidence
from raybvs.analysis.findings.sample import Sample
from raybvs.analysis.findings.signals import Signal, find_signals
from raybvs.analysis.findings.summary import summary_table
from raybvs.data.dataset import Dataset
from raybvs.inference.analysis import Analysis
from raybvs.inference.driver.driver import Outcome
from raybvs.inference.warmup.duration import SMALL_PROBLEM
from raybvs.models.likelihood import Joint
from raybvs.settings import Goal, Reporting


@dataclass(frozen=True)
class Findings:
    """What an analysis found, and how far it can be trusted."""

    summary: pa.Table  # A row for each input variable.
    sets: list[CredibleSet]
    unplaced: list[Unplaced]
    signals: list[Signal]
    loci: list[Locus]
    draws: Joint
    diagnostics: dict[str, Any]
    warnings: list[str]


def _sampling_diagnostics(outcome: Outcome) -> dict[str, Any]:
    rhats = [check.rhat for check in outcome.checks]
    error = outcome.status.error
    return {
        "max_pip_mcse": None if np.isnan(error) else error,
        "max_rhat": None if None in rhats else max(filter(None, rhats), default=None),
        "min_ess": min((check.ess for check in outcome.checks), default=None),
        "acceptance_rate": outcome.acceptance_rate,
        "share_at_size_cap": outcome.capped_share,
        "heats": outcome.inverse_temperatures,
        "trial_iterations": outcome.trial_iterations,
        "checks": msgspec.to_builtins(outcome.checks),
        "adaptation": outcome.status.history,
    }


def _slow_regions(outcome: Outcome, dataset: Dataset, precision: float) -> list[list[str]]:
    """The first and last variables of each cluster whose error is too large, the worst first."""
    clusters, names = outcome.clusters or [], dataset.variables["variable"]
    errors = [outcome.estimates.pip_mcse[cluster].max() for cluster in clusters]
    slow = [clusters[at] for at in np.argsort(errors, kind="stable") if errors[at] > precision]
    return [names.take(dataset.design.kept[cluster[[0, -1]]]).to_pylist() for cluster in slow[::-1]]


def conclude(
    analysis: Analysis,
    dataset: Dataset,
    outcome: Outcome,
    sample: Sample,
    goal: Goal,
    reporting: Reporting,
    how_to_continue: str,
    threads: int = 1,
) -> Findings:
    """Find the sets and signals, check the model against the data, and gather every warning."""
    problem, pip = analysis.problem, outcome.estimates.pip
    sets, unplaced = find_sets(problem, pip, sample, reporting, outcome.clusters)
    draws = sample.joint(problem)
    signals, missed = find_signals(
        problem, dataset, pip, sample, draws, sets, analysis.settings.background
    )
    diagnostics = _sampling_diagnostics(outcome)
    if outcome.clusters:
        diagnostics["slow_regions"] = _slow_regions(outcome, dataset, goal.error)
    # In a scan's small analyses this check would double the time, so it is made only where there
    # is a set that a background could have made false.
    is_worth_checking = sets or not analysis.brief or problem.p >= SMALL_PROBLEM
    if is_worth_checking and not analysis.settings.background and not dataset.account.summary:
        began, work = time.perf_counter(), outcome.status.work
        diagnostics["background_z"] = background_evidence(analysis, draws, work, threads)
        diagnostics["background_check_seconds"] = time.perf_counter() - began
    if factor := overdispersion(problem, draws):
        diagnostics["overdispersion"] = factor

    found = []
    if not outcome.converged:
        found += [
            warnings.why_unconverged(analysis, outcome, diagnostics, goal.error, how_to_continue)
        ]
    found += warnings.of_slow_regions(diagnostics.get("slow_regions", []))
    found += dataset.account.warnings
    if dataset.account.summary:
        found += warnings.of_unexplained(missed)
    found += warnings.of_model_size(analysis, outcome, sample.sizes())
    found += warnings.of_model_fit(analysis, diagnostics)
    found += warnings.of_sampler(analysis, outcome)
    summary = summary_table(dataset.variables, outcome.estimates)
    loci = find_loci(problem, sets, draws)
    return Findings(summary, sets, unplaced, signals, loci, draws, diagnostics, found)
