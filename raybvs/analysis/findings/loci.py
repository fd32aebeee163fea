"""What a credible set is checked against: its neighbours' marginal p-values, and LD with it."""

import math

import msgspec
import numpy as np

from raybvs.analysis.findings.credible import CredibleSet
from raybvs.models.likelihood import Joint
from raybvs.models.problem import Problem

# Only this many credible sets get a locus. Each costs marginal tests, and a plot in the report.
MOST_LOCI = 120
# A locus has this many variables on either side of the lead, in input order. More would show more
# of the surrounding LD, and make posterior.json larger.
_NEIGHBOURS = 100
# A locus also has this many of the set's members, wherever they lie. The report marks no more.
_MOST_MEMBERS = 100


class Locus(msgspec.Struct):
    """The variables around a credible set, as the report plots them."""

    rows: list[int]  # The variables' rows in the summary.
    log_p: list[float]  # Each variable's −log₁₀ p when it is tested alone.
    r2: list[float]  # Each variable's r² with the lead, which is the set's likeliest member.


def minus_log10_p(chi_square: float) -> float:
    """The −log₁₀ p-value of a χ² statistic with one degree of freedom.

    Far in the tail, where p would underflow, it comes from the asymptotic form of erfc.
    """
    x = math.sqrt(max(chi_square, 0.0) / 2)
    log_p = math.log(math.erfc(x)) if x < 25 else -x * x - math.log(x * math.sqrt(math.pi))
    return abs(log_p) / math.log(10)


def find_loci(problem: Problem, sets: list[CredibleSet], draws: Joint) -> list[Locus]:
    """Make a locus for each of the first credible sets."""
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
