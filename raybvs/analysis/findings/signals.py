"""Signals: a row for everything that an analysis found, and for what it should have found.

A *signal* is a group of variables in LD of which at least one is probably in the model.

    resolved      It has a credible set.
    doubtful      It has one, but a variant that was left out is about as strong as its lead.
    unresolved    It is nearly sure, but no pure set covers it.
    unexplained   It is a significant association that no signal accounts for.
"""

from collections import Counter
from collections.abc import Iterable
from typing import Literal

import msgspec
import numpy as np
import pyarrow as pa

from raybvs.analysis.findings import clumps, rivals
from raybvs.analysis.findings.credible import CredibleSet
from raybvs.analysis.findings.loci import minus_log10_p
from raybvs.analysis.findings.sample import Sample
from raybvs.data.dataset import Dataset
from raybvs.data.matrices.matrix import Matrix
from raybvs.data.sumstats.losses import SIGNIFICANT_Z
from raybvs.models.likelihood import Joint
from raybvs.models.problem import Problem
from raybvs.system.native.arrays import largest
from raybvs.system.native.structs import Floats, Ints

Status = Literal["resolved", "doubtful", "unresolved", "unexplained"]
STATUSES: tuple[Status, ...] = ("resolved", "doubtful", "unresolved", "unexplained")
SIGNAL_SCHEMA = pa.schema(
    {"signal": pa.int64(), "chrom": pa.string(), "start": pa.int64(), "end": pa.int64()}
    | {"lead": pa.string(), "log10_p": pa.float64(), "probability": pa.float64()}
    | {"set": pa.int64(), "status": pa.string(), "note": pa.string()}
)

# A group with no credible set is a signal from this probability on.
_NEARLY_SURE = 0.9
# Such a group is made of at most this many of the likeliest variables outside the sets, and only
# of those with this PIP. Smaller ones would add little, and each costs correlations.
_CANDIDATES, _LEAST_PIP = 5000, 0.001
# It is gathered round a lead with at least this PIP.
_LEAST_LEAD_PIP = 0.01
# Its extent is that of the likeliest members that hold this share of its PIP.
_CORE = 0.95


class Signal(msgspec.Struct):
    """A row of signals.tsv, but for its number."""

    chrom: str | None
    start: int | None
    end: int | None
    lead: str
    log10_p: float | None  # That of the lead, when it is tested alone.
    probability: float  # That at least one of its variables is in the model.
    set: int | None
    status: Status
    note: str | None = None


def signal_of(
    variables: pa.Table, rows: Ints, chi_square: float, probability: float, status: Status
) -> Signal:
    """The signal of some rows of the summary, of which the first is its lead."""
    members = variables.select(["variable", "chrom", "pos"]).take(rows).to_pylist()
    lead = members[0]
    sites = [m["pos"] for m in members if m["pos"] and m["chrom"] == lead["chrom"]]
    log_p = round(minus_log10_p(chi_square), 2) if np.isfinite(chi_square) else None
    start, end = min(sites, default=None), max(sites, default=None)
    return Signal(lead["chrom"], start, end, lead["variable"], log_p, probability, None, status)


def _sure_groups(
    problem: Problem, pip: Floats, sample: Sample, in_sets: Ints
) -> list[tuple[Ints, float]]:
    """The nearly sure groups among the variables in no set: their columns, and probabilities."""
    free = pip.copy()
    free[in_sets] = 0.0
    columns = largest(free, _CANDIDATES)
    columns = columns[free[columns] >= _LEAST_PIP]
    if free[columns].sum() < _NEARLY_SURE or not len(sample):
        return []
    source = problem.source
    source = source.holding(columns) if isinstance(source, Matrix) else source
    is_free, groups = np.ones(len(columns), bool), []
    for lead in range(int((pip[columns] >= _LEAST_LEAD_PIP).sum())):
        near = np.flatnonzero(is_free & (np.abs(columns - columns[lead]) <= clumps.REACH))
        if not is_free[lead] or pip[columns[near]].sum() < _NEARLY_SURE:
            continue
        near = near[source.correlations(columns[lead], columns[near]) ** 2 >= clumps.TAGGING_R2]
        mass = np.cumsum(pip[columns[near]])
        if mass[-1] < _CORE * _NEARLY_SURE:
            continue
        if (probability := sample.probability_of_any(problem.kept[columns[near]])) >= _NEARLY_SURE:
            groups.append((columns[near[: mass.searchsorted(_CORE * mass[-1]) + 1]], probability))
            is_free[near] = False
    return groups


def _why_unexplained(clump: clumps.Clump, dataset: Dataset, has_signals: bool) -> str:
    if not has_signals:
        return "No group of its variables is nearly sure to be in the model."
    beside = f"Beside the signals' leads its |z| is {clump.conditional_z:.1f}"
    if clump.conditional_z <= SIGNIFICANT_Z:
        return f"{beside}, which is not significant."
    summary = dataset.account.summary
    if summary and summary.panel_size:
        return f"{beside}, which a panel's LD discounts. Try it alone, with --region."
    return f"{beside}, but no group of its variables is nearly sure to be in the model."


def find_signals(
    problem: Problem,
    dataset: Dataset,
    pip: Floats,
    sample: Sample,
    draws: Joint,
    sets: list[CredibleSet],
    has_background: bool,
) -> tuple[list[Signal], list[str]]:
    """The signals with sets, in the order of those, then the unresolved and the unexplained.

    Also returns the leads of the unexplained ones that stay significant beside all the others.
    """
    variables, kept = dataset.variables, problem.kept
    groups = [(kept.searchsorted(found.members), found.coverage) for found in sets]
    in_sets = np.concatenate([np.zeros(0, np.int64), *(columns for columns, _ in groups)])
    groups += _sure_groups(problem, pip, sample, in_sets)
    leads = np.array([columns[0] for columns, _ in groups], np.int64)
    scores = problem.likelihood.marginal_scores(leads, draws) if groups else np.zeros(0)
    signals = []
    for number, (columns, probability) in enumerate(groups, 1):
        signal = signal_of(variables, kept[columns], scores[number - 1], probability, "unresolved")
        if number <= len(sets):
            signal.set, signal.status = number, "resolved"
        else:
            signal.note = "No set of its variables is both pure enough and likely enough."
        signals.append(signal)

    lead_rows, missed = kept[leads].tolist(), []
    for clump in [] if has_background else clumps.unexplained_clumps(problem, draws, leads):
        rows = kept[clump.columns]
        signal = signal_of(
            variables, rows, clump.z**2, sample.probability_of_any(rows), "unexplained"
        )
        signal.note = _why_unexplained(clump, dataset, bool(groups))
        signals.append(signal)
        lead_rows.append(rows[0])
        missed += [signal.lead] if clump.conditional_z > SIGNIFICANT_Z else []
    if dataset.account.summary:
        rival_of, alone = rivals.left_out(variables, lead_rows)
        for index, rival in rival_of.items():
            if signals[index].set:
                signals[index].status = "doubtful"
                signals[index].note = f"{rival} It is about as strong as the lead, or stronger."
        for rival in alone:
            signal = signal_of(variables, np.array([rival.row]), rival.z**2, 0.0, "unexplained")
            signal.note = str(rival)
            signals.append(signal)
    return signals, missed


def signals_table(signals: list[Signal]) -> pa.Table:
    rows = [{"signal": k, **msgspec.structs.asdict(each)} for k, each in enumerate(signals, 1)]
    return pa.Table.from_pylist(rows, SIGNAL_SCHEMA)


def signals_of_sets(members: pa.Table) -> list[Signal]:
    """The signals of an older result, which has only sets. ``members`` has their sites."""
    numbers, signals = members["set"].to_numpy(), []
    for number in np.unique(numbers).tolist():
        rows = np.flatnonzero(numbers == number)
        signal = signal_of(members, rows, np.nan, members["coverage"][rows[0]].as_py(), "resolved")
        signal.set, signal.note = number, "An earlier release found this, and looked only for sets."
        signals.append(signal)
    return signals


def tally(statuses: Iterable[str] | dict[str, int]) -> str:
    """A sentence that counts signals by their status."""
    counts = Counter(statuses)
    kinds = ", ".join(f"{counts[status]:,} {status}" for status in STATUSES if counts[status])
    return f"Signals: {counts.total():,}{f' ({kinds})' if kinds else ''}."
