"""A round of one regional chain. Its bits do not depend on where the columns are."""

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

_CANDIDATE_BYTES = 1 << 24  # Drawn and fetched at a time, unless one pass needs more.


def _new_chain(
    problem: Problem[Gaussian],
    tuning: RegionalTuning,
    effort: Effort,
    plan: RoundPlan,
    state: State,
    halt: Ints,
    rng: Generator,
) -> RegionalChain:
    (layout, rates), p, slab = tuning, problem.p, state.slab(problem)
    effect, component, outside = np.zeros(p), np.full(p, INACTIVE), np.empty(p, np.int64)
    effect[state.active], component[state.active] = state.effect, state.component
    others = state.active[rates[state.active] > 0]
    outside[: len(others)] = others
    columns = problem.likelihood.matrix.holding(layout.members).columns
    first_batch = plan.first // plan.batch_length
    batches = (plan.first + plan.iterations - 1) // plan.batch_length - first_batch + 1
    most = int(np.diff(layout.starts).max())
    return RegionalChain(
        residual=problem.likelihood.residual(state.active, state.effect, columns),
        regression=problem.likelihood.least_squares,
        layout=layout,
        effort=effort,
        order=rng.permutation(len(layout.is_wide)),
        rates=rates,
        slab=slab,
        region=new_region(slab, problem.prior, most),
        halt=halt,
        effect=effect,
        component=component,
        log_odds=np.empty(p),
        size=len(state.active),
        outside=outside,
        outside_count=len(others),
        spare=np.empty(p, np.int64),
        batch_length=plan.batch_length,
        first_batch=first_batch,
        first_pass=plan.first,
        latest=np.zeros((3, len(layout.members))),
        inclusion=np.zeros((batches, len(layout.members))),
        effects=np.zeros((2, len(layout.members))),
    )


def _candidates(cumulative: Floats, passes: int, rng: Generator) -> tuple[Ints, Ints]:
    """Those of some passes, and their bounds. They are a Poisson process, whatever the state."""
    p, count = len(cumulative), rng.poisson(passes * cumulative[-1])
    variables = cumulative.searchsorted(rng.random(count) * cumulative[-1], side="right")
    places = np.unique(rng.integers(passes, size=count) * p + variables)
    return places % p, places.searchsorted(np.arange(passes + 1) * p)


def _active(chain: RegionalChain) -> Ints:
    members = chain.layout.members
    inside = members[chain.component[members] != INACTIVE]
    return np.sort(np.concatenate([inside, chain.outside[: chain.outside_count]]))


class _Recorder:
    def __init__(self, problem: Problem[Gaussian], chain: RegionalChain) -> None:
        self.problem, self.chain = problem, chain
        self.by_slot: list[tuple[Ints, Floats, np.ndarray]] = []
        self.along, self.stats, self.counts = list[Floats](), list[list[float]](), (0.0, 0.0)

    def record(self, iteration: int) -> None:
        chain, active, slab = self.chain, _active(self.chain), self.chain.slab
        effect, freedom = chain.effect[active], chain.regression.evidence.freedom
        counted = (chain.rates[active] > 0) & (
            chain.log_odds[active] >= np.log(SMALL / (1 - SMALL))
        )
        along_y = float(effect @ chain.regression.cross[active])
        signal = max(chain.residual_ss - freedom + 2 * along_y, 0.0)
        accepted, proposed = chain.accepted - self.counts[0], chain.proposed - self.counts[1]
        self.counts = chain.accepted, chain.proposed
        self.by_slot.append((active, effect, counted))
        self.along.append(chain.residual.along_covariates.copy())
        self.stats.append(  # In the order of STATISTICS.
            [
                *(iteration, len(active), chain.log_posterior, 1.0, slab.variance),
                signal / (signal + freedom * slab.variance),
                *(slab.g, accepted / proposed if proposed else np.nan),
                *slab.weights[: slab.count * (slab.count > 1)],
            ]
        )

    def draws(self, rng: Generator) -> tuple[Draws, np.ndarray]:
        """In users' units, and which of their slots are counted."""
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
        fixed = (
            rng.standard_normal((len(stats), likelihood.fixed_count)) * np.sqrt(variance)[:, None]
        )
        fixed += likelihood.least_squares.basis_cross
        fixed[:, 1:] += np.reshape(self.along, fixed[:, 1:].shape)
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
    problem, rng = worker.job.analysis.problem, worker.job.analysis.stream(plan.round, index)
    if worker.halt[0]:
        raise HaltedError
    chain = _new_chain(problem, tuning, effort, plan, State(**opened(state)), worker.halt, rng)
    matrix, members, recorder = (
        problem.likelihood.matrix,
        tuning.layout.members,
        _Recorder(problem, chain),
    )
    cumulative, done = np.cumsum(tuning.rates), 0
    most = max(
        int(_CANDIDATE_BYTES / column_bytes(matrix.kind, matrix.n) / (cumulative[-1] + 1)), 1
    )
    for start in range(0, plan.iterations, most):
        stop = min(start + most, plan.iterations)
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

    (draws, counted), active = recorder.draws(rng), _active(chain)
    if plan.chunk is not None:
        trace.write_chunk(worker.job.folder, index, plan.chunk, draws)
    batches = np.arange(plan.first, plan.first + done) // plan.batch_length - chain.first_batch
    scale = problem.likelihood.effect_scale(members)
    left = State(active, chain.component[active], chain.effect[active], parameters_of(chain.slab))
    sums = chain.inclusion, np.bincount(batches).astype(float), chain.effects * [scale, scale**2]
    return new_report(
        problem,
        index,
        plan.thin,
        left._asdict(),
        sums,
        (draws, counted),
        {"proposed": chain.proposed, "accepted": chain.accepted},
        Feedback(),
    )
