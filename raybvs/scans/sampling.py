"""One analysis of a scan, from its problem to its rows, on one thread and with no files."""

import hashlib
from dataclasses import dataclass, field

import msgspec
import numpy as np
import pyarrow as pa

from raybvs.analysis import Analysis
from raybvs.likelihoods.problem import Problem
from raybvs.readers.formats.opened import VARIABLES
from raybvs.results import plots, verdict
from raybvs.results.credible import CredibleSet, find_sets, sets_table
from raybvs.results.loci import Locus, find_loci
from raybvs.results.overdispersion import overdispersion
from raybvs.results.polygenic import background_evidence
from raybvs.results.sample import Sample
from raybvs.results.summary import summary_table
from raybvs.samplers import choose_sampler
from raybvs.scans import one_thread
from raybvs.settings import Goal, Reporting, Settings

CONVERGED, UNCONVERGED = "ok", "not converged within its budget of work"
LEAST_PIP = 1e-4


@dataclass
class Finding:
    """What an analysis leaves behind. It has no tables if it could not be run."""

    status: str
    n: int | None = None
    p: int | None = None
    error: float | None = None
    pips: pa.Table | None = None
    sets: pa.Table | None = None
    log_p: float | None = None  # −log₁₀ p of the strongest set's lead.
    plots: str | None = None  # Of that set, as JSON.
    warnings: list[str] = field(default_factory=list)


def seeded(settings: Settings, name: str) -> Settings:
    digest = hashlib.sha256(f"{settings.seed} {name}".encode()).digest()
    return msgspec.structs.replace(settings, seed=int.from_bytes(digest[:6]))


def _strongest(summary: pa.Table, sets: list[CredibleSet], loci: list[Locus]) -> tuple[float, str]:
    """The −log₁₀ p of the strongest set's lead, and the plots of that set."""
    leads = zip(loci, (found.members[0] for found in sets), strict=False)
    heights = [locus.log_p[locus.rows.index(lead)] for locus, lead in leads]
    genome, best = plots.Genome(summary.select([*VARIABLES.names, "pip"])), np.argmax(heights)
    drawn = [vars(plot) for plot in genome.locus(sets[best].members, loci[best], 0)]
    return heights[best], msgspec.json.encode(drawn, enc_hook=lambda value: value.item()).decode()


def analyse(problem: Problem, variables: pa.Table, goal: Goal, reporting: Reporting) -> Finding:
    """``variables`` has a row for each variable of the region, with its status."""
    name, sampler = choose_sampler(problem)
    analysis = Analysis(problem := sampler.retarget(problem), sampler, brief=True)
    outcome, stored = one_thread.sample(analysis, goal)
    sample = Sample(stored)
    summary, error = summary_table(variables, outcome.estimates), outcome.status.error
    sets = find_sets(problem, outcome.estimates.pip, sample, reporting, outcome.clusters)[0]
    listed = summary["pip"].to_numpy() >= LEAST_PIP
    listed[[row for found in sets for row in found.members]] = True
    finding = Finding(
        status=CONVERGED if outcome.converged else UNCONVERGED,
        n=problem.n,
        p=problem.p,
        error=None if np.isnan(error) else error,
        pips=summary.filter(listed),
        sets=sets_table(sets, summary),
    )
    freedom, settings = problem.n - problem.likelihood.fixed_count, problem.settings
    finding.warnings = [verdict.APPROXIMATE.format(name)] * sampler.is_approximate(problem)
    finding.warnings += verdict.size_warnings(
        settings, problem.p, problem.prior.cap, freedom, outcome, sample.sizes()
    )
    if sets:
        draws = sample.joint(problem)
        finding.warnings += verdict.overdispersion_warnings(overdispersion(problem, draws))
        finding.log_p, finding.plots = _strongest(summary, sets, find_loci(problem, sets, draws))
        if not settings.background:
            z = background_evidence(analysis, draws, outcome.status.work, 1)
            finding.warnings += verdict.background_warnings(settings, problem.n, z)
    return finding
