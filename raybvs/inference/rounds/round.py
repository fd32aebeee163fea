"""A round of one chain: a pure function of its state, the tuning and the plan."""

import ctypes
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from raybvs.errors import HaltedError
from raybvs.inference.analysis import Analysis
from raybvs.inference.chains.chain import Arrays
from raybvs.inference.chains.sampler import ChainInputs, Tuning
from raybvs.inference.rounds.loop import Recorder, run_iterations
from raybvs.inference.rounds.report import Report, Sealed, new_report, opened
from raybvs.models.problem import Problem
from raybvs.models.scoring.additions import Weighing
from raybvs.models.scoring.draw import new_draw
from raybvs.models.scoring.gram import new_gram
from raybvs.models.scoring.scorer import ModelState, Scorer, new_scorer, state_of
from raybvs.models.scoring.sums import new_sums
from raybvs.models.scoring.sweep import (
    Scores,
    SweepOutput,
    new_scores,
    new_sweep_output,
    working_scores,
)
from raybvs.system.native.structs import Ints
from raybvs.system.store import trace
from raybvs.system.store.trace import STATISTICS, Draws

# A rescorer brings the output of a sweep up to date with a model; see `BlockSweeper.score`.
Rescorer = Callable[[ModelState, int], None]


class RoundPlan(NamedTuple):
    """How long a round is and how it is recorded, which is the same for every chain.

    :class:`Recorder` describes the fields that it shares with this class.
    """

    round: int
    first: int
    iterations: int
    every: int
    thin: int
    batch_length: int
    conditional: bool  # Whether the sums take conditional probabilities, rather than counts.
    chunk: int | None  # Where in the trace the chain writes its draws, if it does.
    group: int = 1  # How many chains' reports are merged.


class _Delegate:
    """Lets a kernel call back to Python for sweeps over all p."""

    def __init__(self, scorer: Scorer, make: Callable[[SweepOutput], Rescorer]) -> None:
        self.scorer, self.make = scorer, make
        self.callback: object = None  # Keeps the function alive while a kernel has its address.
        self.error: BaseException | None = None

    def scores(self, weighing: Weighing) -> Scores:
        """The scores of all p variables, with a callback unless all are in the working set."""
        p = self.scorer.prior.p
        if len(self.scorer.working.members) == p:
            return working_scores(self.scorer, weighing)
        output = new_sweep_output(p, weighing)
        scores = new_scores(self.scorer, 0, p, output)
        rescore = self.make(output)

        def callback() -> None:
            # An exception cannot cross the kernel, so it waits until the iteration has ended.
            try:
                if self.error is None:
                    rescore(state_of(scores.scored), scores.flipped)
            except BaseException as error:
                self.error = error
                self.scorer.halt = np.ones(1, np.int64)  # Stops this chain alone.

        self.callback = pointer = ctypes.CFUNCTYPE(None)(callback)
        scores.delegate = ctypes.cast(pointer, ctypes.c_void_p).value or 0
        return scores


def _new_recorder(problem: Problem, scorer: Scorer, plan: RoundPlan) -> Recorder:
    last = plan.first + plan.iterations - 1
    batches = last // plan.batch_length - plan.first // plan.batch_length + 1
    shape = (plan.iterations // plan.thin, problem.prior.cap)
    fixed = problem.likelihood.fixed_count
    return Recorder(
        first=plan.first,
        iterations=plan.iterations,
        every=plan.every,
        batch_length=plan.batch_length,
        sums=new_sums(scorer.working.gram.shape[1], batches),
        thin=plan.thin,
        draw=new_draw(problem.prior, fixed),
        variable=np.empty(shape, np.int64),
        effect=np.empty(shape),
        counted=np.empty(shape, np.int64),
        fixed=np.empty((shape[0], fixed)),
        stats=np.empty((shape[0], len(trace.statistics(problem.hyperparameters)))),
    )


def _draws(problem: Problem, recorder: Recorder) -> tuple[Draws, NDArray[np.bool_]]:
    """The stored draws in users' units, and which of their slots are counted."""
    stats = recorder.stats
    likelihood = problem.likelihood
    sizes = stats[:, STATISTICS.index("size"), None]
    slots = int(sizes.max(initial=1))
    used = np.arange(slots) < sizes
    variable = np.where(used, recorder.variable[:, :slots], 0)
    beta = np.where(used, recorder.effect[:, :slots], 0.0) * likelihood.effect_scale(variable)
    fixed = likelihood.user_fixed_effects(recorder.fixed, variable, beta)
    variance = stats[:, STATISTICS.index("sigma2")]
    variance[:] = likelihood.user_variance(variance)
    rows = np.where(used, problem.kept[variable], -1).astype(np.int32)
    counted = used & (recorder.counted[:, :slots] == 1)
    names = trace.statistics(problem.hyperparameters)
    return Draws(rows, beta.astype(np.float32), fixed, stats, names), counted


def run_chain(
    analysis: Analysis,
    tuning: Tuning,
    plan: RoundPlan,
    index: int,
    state: Arrays | Sealed,
    make_rescorer: Callable[[SweepOutput], Rescorer],
    halt: Ints,
) -> Report:
    """Run a round of chain ``index`` from ``state``. Raises HaltedError if ``halt`` is set."""
    if halt[0]:
        raise HaltedError
    problem = analysis.problem
    gram = new_gram(problem.source, tuning.regression)
    scorer = new_scorer(gram, problem.prior, tuning.working, tuning.reference, halt)
    recorder = _new_recorder(problem, scorer, plan)
    delegate = _Delegate(scorer, make_rescorer)
    inputs = ChainInputs(problem, tuning, scorer, opened(state), plan.conditional, delegate.scores)
    chain = analysis.sampler.chain(inputs)

    run_iterations(chain, recorder, analysis.stream(plan.round, index))
    delegate.callback = None  # Frees its p-vectors now, not at the next collection.
    if delegate.error is not None:
        raise delegate.error
    if halt[0]:
        raise HaltedError

    sums, count = recorder.sums, len(tuning.working.members)
    scale = problem.likelihood.effect_scale(tuning.working.members)
    effects = np.array([sums.effect[:count] * scale, sums.effect_square[:count] * scale**2])
    summed = sums.inclusion[:, :count], sums.mass, effects
    end = chain.state()
    drawn = _draws(problem, recorder)
    totals = chain.totals() | {
        "observations": recorder.observations,
        "observing_work": recorder.observing_work,
        "moving_work": scorer.work - recorder.observing_work,
    }
    return new_report(problem, index, plan.thin, end, summed, drawn, totals, chain.feedback())
