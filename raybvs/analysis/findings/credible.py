"""Credible sets: groups of correlated variables of which at least one is in the model.

Coverage is counted in the joint draws. A sum of PIPs would overstate it whenever members are
in the model together.
"""

from dataclasses import dataclass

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

# Only this many of the likeliest variables, in each cluster if there are clusters, may join a set.
# Each lead is correlated with all of them, so more would cost time for very small PIPs.
_CANDIDATES = 5000
# A set is grown only from a lead variable with at least this PIP. Below it, a set would need
# hundreds of members to reach the usual coverage.
_LEAST_LEAD_PIP = 0.003
# A variable with this PIP is as likely in the model as not. If it is in no set, the user is told.
_HIGH_PIP = 0.5
# Variables whose PIPs sum to less than the coverage cannot form a set, and are skipped. The PIPs
# and the draws have different Monte Carlo errors, so the sum is allowed to fall this far short.
_SHORTFALL = 0.05
# Columns with this absolute correlation are identical but for rounding.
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
    """A set of variables of which at least one is in the model, with the probability ``coverage``.

    Its ``purity`` is the least absolute correlation between two members.
    """

    members: list[int]  # The members' rows in the summary, likeliest first.
    coverage: float
    purity: float


class Unplaced(msgspec.Struct):
    """A likely variable that is in no set, and the best coverage that a set around it reaches."""

    index: int
    coverage: float


@dataclass
class _Finder:
    """Grows credible sets among some candidate variables, which are numbered by falling PIP."""

    source: Source
    sample: Sample
    reporting: Reporting
    columns: Ints  # Each candidate's column in the source.
    rows: Ints  # Each candidate's row in the summary.
    pip: Floats  # Each candidate's PIP.

    def _correlations(self, one: int, others: Ints) -> Floats:
        """The absolute correlations of one candidate with some others."""
        return np.abs(self.source.correlations(self.columns[one], self.columns[others]))

    def grow_all(self) -> tuple[list[CredibleSet], list[Unplaced]]:
        """Grow a set from each candidate that is in none yet. Keep those with enough coverage."""
        free = np.ones(len(self.columns), bool)
        sets = []
        reached = {}  # The coverage that the set around each lead variable reached.
        for lead in range(int((self.pip >= _LEAST_LEAD_PIP).sum()) if len(self.sample) else 0):
            while free[lead]:  # A lead that its set did not need gets another try.
                members, reached[lead], purity = self._grow(lead, np.flatnonzero(free))
                if reached[lead] < self.reporting.coverage:
                    break
                without = self._grow_without_lead(members, np.flatnonzero(free))
                members, coverage, purity = without or (members, reached[lead], purity)
                free[members] = False
                sets.append(CredibleSet(self.rows[members].tolist(), coverage, purity))
        likely = [lead for lead in reached if free[lead] and self.pip[lead] >= _HIGH_PIP]
        return sets, [Unplaced(int(self.rows[lead]), reached[lead]) for lead in likely]

    def _grow_without_lead(
        self, members: list[int], pool: Ints
    ) -> tuple[list[int], float, float] | None:
        """The set that the other members make by themselves, if the lead is a second signal.

        It is one if it is mostly in the model together with them, and not in their place. At the
        head of their set, it would be mistaken for the cause of their signal.
        """
        everyone = np.array(members)
        is_lead = self._correlations(members[0], everyone) >= _IDENTICAL
        leads, rest = everyone[is_lead], everyone[~is_lead]
        of_lead, of_rest, of_all = (
            self.sample.probability_of_any(self.rows[some]) for some in (leads, rest, everyone)
        )
        together = of_lead + of_rest - of_all
        if not len(rest) or together < of_lead / 2:
            return None
        found = self._grow(int(rest[0]), np.setdiff1d(pool, leads))
        return found if found[1] >= self.reporting.coverage else None

    def _grow(self, lead: int, pool: Ints) -> tuple[list[int], float, float]:
        """Grow a set from ``lead`` within ``pool``, and return its members, coverage and purity.

        Each step adds the variable that covers most of the draws not yet covered, among those that
        keep the set pure enough. The set may end short of the coverage that was asked for.
        """
        target = self.reporting.coverage
        min_purity = min(self.reporting.min_purity, _IDENTICAL)
        # A likely lead is always grown, so that the coverage that it reaches can be reported.
        needed = 0.0 if self.pip[lead] >= _HIGH_PIP else target - _SHORTFALL
        if self.pip[pool].sum() < needed:
            return [lead], 0.0, 1.0
        # `closeness` is each variable's least absolute correlation with any member so far.
        closeness = self._correlations(lead, pool)
        pool, closeness = pool[closeness >= min_purity], closeness[closeness >= min_purity]
        if self.pip[pool].sum() < needed:
            return [lead], 0.0, 1.0
        draws = [self.sample.draws_with(row) for row in self.rows[pool]]
        # The pool's draws are laid end to end, and `owner` says whose each entry is.
        flat = np.concatenate(draws)
        owner = np.repeat(np.arange(len(pool)), list(map(len, draws)))
        uncovered = self.sample.weight.copy()  # A draw's weight is zeroed once it is covered.
        waiting = np.ones(len(pool), bool)  # The variables of the pool that are not yet members.
        chosen = int(pool.searchsorted(lead))
        members = []
        purity = 1.0
        while True:
            correlations = self._correlations(pool[chosen], pool)
            # Identical columns cannot be told apart, so they go in together.
            for twin in np.flatnonzero(waiting & (correlations >= _IDENTICAL)):
                members.append(int(pool[twin]))
                uncovered[draws[twin]] = 0.0
                waiting[twin] = False
            waiting[chosen] = False
            closeness = np.minimum(closeness, correlations)
            coverage = float(1 - uncovered.sum())
            eligible = waiting & (closeness >= min_purity)
            gains = np.bincount(owner, uncovered[flat], len(pool)) * eligible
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
    """Find disjoint credible sets, and the likely variables that are in none.

    Each set is grown from the likeliest variable that is in none yet. Where the ``clusters`` of
    variables in LD are known, each set lies within one.
    """
    source = problem.source
    sets, unplaced = list[CredibleSet](), list[Unplaced]()
    if clusters and isinstance(source, Matrix):
        source = source.holding(np.concatenate(clusters))
    for cluster in clusters or [np.arange(problem.p)]:
        columns = cluster[largest(pip[cluster], _CANDIDATES)]
        if pip[columns].sum() >= min(reporting.coverage - _SHORTFALL, _HIGH_PIP):
            rows = problem.kept[columns]
            found = _Finder(source, sample, reporting, columns, rows, pip[columns]).grow_all()
            sets, unplaced = sets + found[0], unplaced + found[1]
    if clusters:
        regression = problem.likelihood.least_squares

        def strength(found: CredibleSet) -> tuple[float, float]:
            """Rank a set by its lead's PIP, and break near ties by its marginal association."""
            j = problem.kept.searchsorted(found.members[0])
            return round(pip[j], 2), regression.cross[j] ** 2 / regression.norm[j]

        sets.sort(key=strength, reverse=True)
    return sets, unplaced


def sets_table(sets: list[CredibleSet], summary: pa.Table) -> pa.Table:
    """Tabulate the credible sets, with a row for each member."""
    rows = []
    for number, found in enumerate(sets, 1):
        shared = {"set": number, "coverage": found.coverage, "purity": found.purity}
        members = summary.select(["variable", "pip"]).take(found.members).to_pylist()
        rows += [shared | row | {"index": j} for j, row in zip(found.members, members, strict=True)]
    return pa.Table.from_pylist(rows, SET_SCHEMA)
