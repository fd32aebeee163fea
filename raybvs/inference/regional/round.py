"""One round of one regional chain. Its result does not depend on where the columns are stored."""

import numpy as np
from numpy.random import Generator

from raybvs.data.matrices.matrix import column_bytes
from raybvs.errors import HaltedError
from raybvs.inference.chains.chain import Arrays, Feedback
from raybvs.inference.regional.chain import INACTIVE, Effort, RegionalChain, run_passes
from raybvs.inference.regional.region import new_region
from raybvs.inference.regional.slab import parameters_of
from raybvs.inference.regional.state import State
from raybvs.inference.regional.tuning import RegionalTuning
from raybvs.inference.rounds.pool import Worker
from raybvs.inference.rounds.report import Report, new_report, opened
from raybvs.inference.rounds.round import RoundPlan
from raybvs.models.linear.gaussian import Gaussian
from raybvs.models.problem import Problem
from raybvs.models.scoring.rao_blackwell import SMALL
from raybvs.system.native.structs import Floats, Ints
from raybvs.system.store import trace
from raybvs.system.store.trace import Draws

# Candidates are drawn for as many passes at a time as need about this many bytes of columns. More
# would hold more memory, and less would fetch from a disk or a shard more often.
_CANDIDATE_BYTES = 1 << 24


def _new_chain(
    problem: Problem[Gaussian],
    tuning: RegionalTuning,
    effort: Effort,
    plan: RoundPlan,
    state: State,
    halt: Ints,
    rng: Generator,
) -> RegionalChain:
    """Expand a stored state into a chain that is ready to run a round."""
    layout, rates = tuning
    p = problem.p
    slab = state.slab(problem)
    effect, component, outside = np.zeros(p), np.full(p, INACTIVE), np.empty(p, np.int64)
    effect[state.active], component[state.active] = state.effect, state.component
    others = state.active[rates[state.active] > 0]
    outside[: len(others)] = others
    columns = problem.likelihood.matrix.holding(layout.members).columns
    first_batch = plan.first // plan.batch_length
    batches = (plan.first + plan.iterations - 1) // plan.batch_length - first_batch + 1
    return RegionalChain(
        residual=problem.likelihood.residual(state.active, state.effect, columns),
        regression=problem.likelihood.least_squares,
        layout=layout,
        effort=effort,
        order=rng.permutation(len(layout.is_wide)),
        rates=rates,
        slab=slab,
        region=new_region(slab, problem.prior, int(np.diff(layout.starts).max())),
        halt=halt,
        effect=effect,
        component=component,
        log_odds=np.empty(p),
        size=len(state.active),
        outside=outside,
        outside_count=len(others),
        next_outside=np.empty(p, np.int64),
        batch_length=plan.batch_length,
        first_batch=first_batch,
        first_pass=plan.first,
        latest=np.zeros((3, len(layout.members))),
        inclusion=np.zeros((batches, len(layout.members))),
        effects=np.zeros((2, len(layout.members))),
    )


def _candidates(cumulative: Floats, passes: int, rng: Generator) -> tuple[Ints, Ints]:
    """Draw the candidates of some passes, given the ``cumulative`` sums of the rates.

    Returns them sorted within each pass, and the bounds of the passes. They are a Poisson process
    that does not depend on the state, so their columns can be fetched in advance.
    """
    p, count = len(cumulative), rng.poisson(passes * cumulative[-1])
    variables = cumulative.searchsorted(rng.random(count) * cumulative[-1], side="right")
    places = np.unique(rng.integers(passes, size=count) * p + variables)
    return places % p, places.searchsorted(np.arange(passes + 1) * p)


def _active(chain: RegionalChain) -> Ints:
    """All of a chain's active variables, in ascending order."""
    members = chain.layout.members
    inside = members[chain.component[members] != INACTIVE]
    return np.sort(np.concatenate([inside, chain.outside[: chain.outside_count]]))


class _Recorder:
    """Collects the draws that a round stores."""

    def __init__(self, problem: Problem[Gaussian], chain: RegionalChain) -> None:
        self.problem, self.chain = problem, chain
        # Each draw's active variables, their effects, and which of them are counted.
        self.by_slot: list[tuple[Ints, Floats, np.ndarray]] = []
        self.along_covariates: list[Floats] = []
        self.stats: list[list[float]] = []
        self.accepted = self.proposed = 0.0  # The chain's totals at the last draw.

    def record(self, iteration: int) -> None:
        """Store the chain's present state as a draw."""
        chain, slab = self.chain, self.chain.slab
        active = _active(chain)
        effect = chain.effect[active]
        # Outside the regions, an inclusion is counted if its odds are too large for the surveys.
        is_large = chain.log_odds[active] >= np.log(SMALL / (1 - SMALL))
        self.by_slot.append((active, effect, (chain.rates[active] > 0) & is_large))
        self.along_covariates.append(chain.residual.along_covariates.copy())

        # ‖Xβ‖² follows from the residual sum of squares, since y is scaled to ‖y‖² = `freedom`.
        freedom = chain.regression.evidence.freedom
        along_y = float(effect @ chain.regression.cross[active])
        signal = max(chain.residual_ss - freedom + 2 * along_y, 0.0)
        explained = signal / (signal + freedom * slab.variance)
        accepted, proposed = chain.accepted - self.accepted, chain.proposed - self.proposed
        self.accepted, self.proposed = chain.accepted, chain.proposed
        acceptance = accepted / proposed if proposed else np.nan
        weights = slab.weights[: slab.count] if slab.count > 1 else ()
        # The order is that of `trace.statistics`.
        common = iteration, len(active), chain.log_posterior, 1.0, slab.variance, explained
        self.stats.append([*common, slab.g, acceptance, *weights])

    def draws(self, rng: Generator) -> tuple[Draws, np.ndarray]:
        """The draws in users' units, and which of their slots are counted.

        The chain integrates out the fixed effects, so they are drawn here.
        """
        problem, likelihood = self.problem, self.problem.likelihood
        shape = len(self.stats), max([1, *(len(active) for active, _, _ in self.by_slot)])
        variable, beta, counted = np.full(shape, -1), np.zeros(shape), np.zeros(shape, bool)
        for row, drawn in enumerate(self.by_slot):
            for array, values in zip((variable, beta, counted), drawn, strict=True):
                array[row, : len(values)] = values
        beta *= likelihood.effect_scale(variable)
        names = trace.statistics(problem.hyperparameters)
        stats = np.array(self.stats).reshape(-1, len(names))
        variance = stats[:, names.index("sigma2")]
        noise = rng.standard_normal((len(stats), likelihood.fixed_count))
        fixed = noise * np.sqrt(variance)[:, None] + likelihood.least_squares.basis_cross
        fixed[:, 1:] += np.reshape(self.along_covariates, fixed[:, 1:].shape)
        variance[:] = likelihood.user_variance(variance)
        rows = np.where(variable >= 0, problem.kept[variable], -1).astype(np.int32)
        fixed = likelihood.user_fixed_effects(fixed, variable, beta)
        return Draws(rows, beta.astype(np.float32), fixed, stats, names), counted


def run_regional_chain(
    worker: Worker,
    tuning: RegionalTuning,
    effort: Effort,
    plan: RoundPlan,
    index: int,
    state: Arrays,
) -> Report:
    """Run chain ``index`` for one round from its stored ``state``, and report its sums."""
    problem = worker.job.analysis.problem
    rng = worker.job.analysis.stream(plan.round, index)
    if worker.halt[0]:
        raise HaltedError
    chain = _new_chain(problem, tuning, effort, plan, State(**opened(state)), worker.halt, rng)
    recorder = _Recorder(problem, chain)
    matrix, members = problem.likelihood.matrix, tuning.layout.members
    cumulative = np.cumsum(tuning.rates)
    columns_per_fetch = _CANDIDATE_BYTES / column_bytes(matrix.kind, matrix.n)
    passes_per_fetch = max(int(columns_per_fetch / (cumulative[-1] + 1)), 1)
    done = 0
    for start in range(0, plan.iterations, passes_per_fetch):
        stop = min(start + passes_per_fetch, plan.iterations)
        candidates, bounds = _candidates(cumulative, stop - start, rng)
        if not matrix.in_memory:
            wanted = np.union1d(candidates, chain.outside[: chain.outside_count])
            held = matrix.holding(members, wanted)  # This keeps the columns alive.
            chain.residual.columns = held.columns
        while done < stop:
            reached = min(stop, done + plan.thin - done % plan.thin)
            own = bounds[done - start : reached - start + 1]
            run_passes(chain, plan.first + done, candidates, own, rng)
            if worker.halt[0]:
                raise HaltedError
            if (done := reached) % plan.thin == 0:
                recorder.record(plan.first + done)

    draws, counted = recorder.draws(rng)
    active = _active(chain)
    if plan.chunk is not None:
        trace.write_chunk(worker.job.folder, index, plan.chunk, draws)
    batches = np.arange(plan.first, plan.first + done) // plan.batch_length - chain.first_batch
    scale = problem.likelihood.effect_scale(members)
    last = State(active, chain.component[active], chain.effect[active], parameters_of(chain.slab))
    sums = chain.inclusion, np.bincount(batches).astype(float), chain.effects * [scale, scale**2]
    totals = {"proposed": chain.proposed, "accepted": chain.accepted}
    drawn = draws, counted
    return new_report(problem, index, plan.thin, last._asdict(), sums, drawn, totals, Feedback())
