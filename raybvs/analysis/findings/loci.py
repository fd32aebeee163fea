"""What a credible set is checked against: its neighbours' marginal p-values, and LD with it."""

import math

import msgspec
import numpy as np

from raybvs.analysis.findings.credible import CredibleSet
from raybvs.models.likelihood import Joint
from raybvs.models.problem import Problem

MOST_LOCI = 120
_NEIGHBOURS = 100  # On either side of the lead, in input order.
_MOST_MEMBERS = 100


class Locus(msgspec.Struct):
    rows: list[int]  # Of the summary.
    log_p: list[float]  # −log₁₀ p, of each variable on its own.
    r2: list[float]  # With the set's likeliest variable.


def minus_log10_p(chi_square: float) -> float:
    """With one degree of freedom, and beyond the range of a double."""
    x = math.sqrt(max(chi_square, 0.0) / 2)
    log_p = math.log(math.erfc(x)) if x < 25 else -x * x - math.log(x * math.sqrt(math.pi))
    return abs(log_p) / math.log(10)


def find_loci(problem: Problem, sets: list[CredibleSet], draws: Joint) -> list[Locus]:
    leads, windows = [], []
    for found in sets[:MOST_LOCI]:
        members = problem.kept.searchsorted(found.members[:_MOST_MEMBERS])
        lead = members[0]
        near = np.arange(max(lead - _NEIGHBOURS, 0), min(lead + _NEIGHBOURS + 1, problem.p))
        leads.append(lead)
        windows.append(np.union1d(near, members))
    if not windows:
        return []
    shown = np.unique(np.concatenate(windows))
    scores = problem.likelihood.marginal_scores(shown, draws)
    log_p = np.array(list(map(minus_log10_p, scores.tolist()))).round(2)
    return [
        Locus(
            problem.kept[window].tolist(),
            log_p[shown.searchsorted(window)].tolist(),
            np.square(problem.source.correlations(lead, window)).round(2).tolist(),
        )
        for lead, window in zip(leads, windows, strict=True)
    ]
