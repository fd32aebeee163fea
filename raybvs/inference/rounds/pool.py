"""The workers that the driver commands, wherever they run."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from raybvs.inference.analysis import Analysis
from raybvs.inference.chains.chain import Arrays
from raybvs.inference.chains.sampler import Tuning
from raybvs.inference.lines.surveys import Fit, survey_fits
from raybvs.inference.rounds.report import Report
from raybvs.inference.rounds.round import Rescorer, RoundPlan, run_chain
from raybvs.models.scoring.blocks import Block, BlockSweeper, RowCache, WeightedStates
from raybvs.models.scoring.gram import Regression
from raybvs.models.scoring.sweep import SweepOutput
from raybvs.system.native.structs import Floats, Floats2D, Ints, Singles2D
from raybvs.system.store import trace
from raybvs.system.store.folder import Folder

T = TypeVar("T")
Surveys = list[Floats2D]  # The sums of a survey, for each block of columns.


@dataclass(frozen=True)
class Job:
    """An analysis, and the folder that its chains write to."""

    analysis: Analysis
    folder: Folder


class Pool(Protocol):
    """What the driver asks of its workers, be they threads or Ray actors."""

    threads: int  # How many threads the driver may use for its own work.
    halt: Ints  # A flag that is set while the driver's work should be given up.

    def advance(self, tuning: Tuning, plan: RoundPlan, states: list[Arrays]) -> list[Report]:
        """Run a round of every chain."""

    def survey(
        self, regression: Regression, states: WeightedStates, small_odds: float | None
    ) -> Surveys:
        """:meth:`BlockSweeper.survey` of each block of columns, in order."""

    def map(self, function: Callable[..., T], shared: Any, items: list[tuple[Any, ...]]) -> list[T]:
        """``function(worker, shared, *item)`` for each item. ``shared`` is sent only once."""

    def multiply(self, vectors: Floats2D) -> Singles2D:
        """:meth:`Matrix.multiply_roughly`, done where the columns are."""


class Worker:
    """Runs chains and sweeps. It keeps nothing between calls but a cache."""

    def __init__(self, job: Job, halt: Ints) -> None:
        self.job, self.halt = job, halt
        self.problem = job.analysis.problem
        self.cache = RowCache(self.problem.source)

    def sweeper(
        self,
        regression: Regression,
        block: Block,
        reference: Floats | None = None,
        output: SweepOutput | None = None,
    ) -> BlockSweeper:
        """A sweeper of one block of columns, which shares this worker's cache of Gram rows."""
        source, prior = self.problem.source, self.problem.prior
        return BlockSweeper(source, regression, prior, self.cache, block, reference, output)

    def survey(
        self, regression: Regression, block: Block, states: WeightedStates, small_odds: float | None
    ) -> Floats2D:
        """Survey one block of columns: along lines if the states have coefficients."""
        if isinstance(states[0][0], Fit):
            return survey_fits(self.problem, regression, block, states, small_odds, self.halt)
        return self.sweeper(regression, block).survey(states, small_odds, self.halt)

    def multiply(self, vectors: Floats2D, block: Block) -> Singles2D:
        """The rough inner products of one block of columns with the vectors."""
        return self.problem.likelihood.matrix.take(slice(*block)).multiply_roughly(vectors)

    def run_round(
        self,
        tuning: Tuning,
        plan: RoundPlan,
        index: int,
        state: Arrays,
        make_rescorer: Callable[[SweepOutput], Rescorer],
    ) -> Report:
        """Run a round of chain ``index``, and write its draws to the trace if the plan says so."""
        job = self.job
        report = run_chain(job.analysis, tuning, plan, index, state, make_rescorer, self.halt)
        if plan.chunk is not None:
            trace.write_chunk(job.folder, index, plan.chunk, report.draws)
        return report
