"""Credible sets: groups of correlated variables of which at least one is in the model.

Coverage is counted in the joint draws. A sum of PIPs would overstate it whenever members are
in the model together.
"""

import msgspec
import numpy as np
import pyarrow as pa

from raybvs.analysis.findings.sample import Sample
from raybvs.data.matrices.matrix import Matrix
from raybvs.data.matrices.source import Source
from raybvs.models.problem import Problem
from raybvs.settings import Reporting
from raybvs.system.native.arrays import largest
from raybvs.system.native.structs import Floats, Ints

_CANDIDATES = 5000
_LEAST_LEAD_PIP = 0.003
_HIGH_PIP = 0.5
_SHORTFALL = 0.05  # By which a sum of PIPs may miss a coverage that the draws reach.
_IDENTICAL = 1 - 1e-9
SET_SCHEMA = pa.schema(
    {
        "set": pa.int64(),
        "variable": pa.string(),
        "index": pa.int64(),
        "pip": pa.float64(),
        "coverage": pa.float64(),
        "purity": pa.float64(),
    }
)


class CredibleSet(msgspec.Struct):
    members: list[int]  # Rows of the summary, likeliest first.
    coverage: float
    purity: float


class Unplaced(msgspec.Struct):
    """A likely variable that is in no set, and the best coverage that a set around it reaches."""

    index: int
    coverage: float


class _Finder:
    """Candidates are numbered by falling PIP."""

    def __init__(
        self,
        source: Source,
        columns: Ints,
        rows: Ints,
        pip: Floats,
        sample: Sample,
        reporting: Reporting,
    ) -> None:
        self.source, self.sample, self.reporting = source, sample, reporting
        self.columns, self.rows, self.pip = columns, rows[columns], pip[columns]
        self.free = np.ones(len(self.columns), bool)

    def _correlations(self, one: int, others: Ints) -> Floats:
        return np.abs(self.source.correlations(self.columns[one], self.columns[others]))

    def grow(self, lead: int) -> tuple[list[int], float, float]:
        """Add whichever eligible variable covers most of the draws not yet covered."""
        target, least = self.reporting.coverage, min(self.reporting.min_purity, _IDENTICAL)
        pool = np.flatnonzero(self.free)
        needed = 0.0 if self.pip[lead] >= _HIGH_PIP else target - _SHORTFALL
        if self.pip[pool].sum() < needed:
            return [lead], 0.0, 1.0
        closeness = self._correlations(lead, pool)
        pool, closeness = pool[closeness >= least], closeness[closeness >= least]
        if self.pip[pool].sum() < needed:
            return [lead], 0.0, 1.0
        draws = [self.sample.draws_with(row) for row in self.rows[pool]]
        owner, flat = np.repeat(np.arange(len(pool)), list(map(len, draws))), np.concatenate(draws)
        uncovered, members, purity = self.sample.weight.copy(), [], 1.0
        waiting, chosen = np.ones(len(pool), bool), int(pool.searchsorted(lead))
        while True:
            correlations = self._correlations(pool[chosen], pool)
            # Identical columns cannot be told apart, so they go in together.
            for twin in np.flatnonzero(waiting & (correlations >= _IDENTICAL)):
                members.append(int(pool[twin]))
                uncovered[draws[twin]], waiting[twin] = 0.0, False
            waiting[chosen] = False
            closeness = np.minimum(closeness, correlations)
            coverage = float(1 - uncovered.sum())
            gains = np.bincount(owner, uncovered[flat], len(pool)) * (
                waiting & (closeness >= least)
            )
            if coverage >= target or gains.max() <= 0:
                return sorted(members), coverage, purity
            chosen = int(gains.argmax())
            purity = min(purity, float(closeness[chosen]))


def find_sets(
    problem: Problem,
    pip: Floats,
    sample: Sample,
    reporting: Reporting,
    clusters: list[Ints] | None = None,
) -> tuple[list[CredibleSet], list[Unplaced]]:
    """Disjoint sets, each grown from the likeliest variable that is in none yet.

    Where the ``clusters`` of variables in LD are known, each set lies within one.
    """
    source, sets, unplaced = problem.source, list[CredibleSet](), list[Unplaced]()
    if clusters and isinstance(source, Matrix):
        source = source.holding(np.concatenate(clusters))
    for cluster in clusters or [np.arange(problem.p)]:
        columns = cluster[largest(pip[cluster], _CANDIDATES)]
        if pip[columns].sum() >= min(reporting.coverage - _SHORTFALL, _HIGH_PIP):
            found = _grow_all(_Finder(source, columns, problem.kept, pip, sample, reporting))
            sets, unplaced = sets + found[0], unplaced + found[1]
    if clusters:
        regression = problem.likelihood.least_squares

        def strength(found: CredibleSet) -> tuple[float, float]:
            j = problem.kept.searchsorted(found.members[0])
            return round(pip[j], 2), regression.cross[j] ** 2 / regression.norm[j]

        sets.sort(key=strength, reverse=True)
    return sets, unplaced


def _grow_all(finder: _Finder) -> tuple[list[CredibleSet], list[Unplaced]]:
    sample, reporting, sets, reached = finder.sample, finder.reporting, [], {}
    for lead in range(int((finder.pip >= _LEAST_LEAD_PIP).sum()) if len(sample) else 0):
        if finder.free[lead]:
            members, reached[lead], purity = finder.grow(lead)
            if reached[lead] >= reporting.coverage:
                finder.free[members] = False
                sets.append(CredibleSet(finder.rows[members].tolist(), reached[lead], purity))
    unplaced = [
        Unplaced(int(finder.rows[lead]), coverage)
        for lead, coverage in reached.items()
        if finder.free[lead] and finder.pip[lead] >= _HIGH_PIP
    ]
    return sets, unplaced


def sets_table(sets: list[CredibleSet], summary: pa.Table) -> pa.Table:
    """A row for each member."""
    rows = [
        {"set": number, "index": j, "coverage": found.coverage, "purity": found.purity} | member
        for number, found in enumerate(sets, 1)
        for j, member in zip(
            found.members,
            summary.select(["variable", "pip"]).take(found.members).to_pylist(),
            strict=True,
        )
    ]
    return pa.Table.from_pylist(rows, SET_SCHEMA)
