"""The scheme of chains that score the whole model at every move."""

from raybvs.inference.analysis import Analysis
from raybvs.inference.chains.chain import pack_models
from raybvs.inference.chains.sampler import Tuning
from raybvs.inference.driver import stage
from raybvs.inference.rounds import schedule, surveys
from raybvs.inference.rounds.pool import Pool
from raybvs.inference.rounds.report import Report
from raybvs.inference.rounds.round import RoundPlan
from raybvs.inference.rounds.state import DriverState
from raybvs.inference.rounds.surveys import Survey
from raybvs.inference.warmup.adapter import Adapter
from raybvs.inference.warmup.state import Adaptive
from raybvs.models.scoring.scorer import ModelState

_LEAST_DRAWS, _LEAST_BRIEF_DRAWS = 4096, 1024


class WholeModel(Adapter):
    def __init__(self, analysis: Analysis, pool: Pool) -> None:
        super().__init__(analysis, pool.threads)
        self.pool, self.least_draws = pool, _LEAST_BRIEF_DRAWS if analysis.brief else _LEAST_DRAWS

    def begin(self) -> DriverState:
        adaptive, starts = self.first_estimates(self.pool.halt)
        hyper = self.analysis.problem.prior.hyper
        chains = [pack_models([ModelState(start, hyper)]) for start in starts]
        return DriverState(chains, adaptive, round=1)

    def warm_up(self, state: DriverState, tuning: Tuning) -> None:
        recording = self.analysis.sampler.recording(warming_up=True)
        plan = schedule.plan_warmup(state, recording, self.analysis.settings.warmup)
        reports = self.pool.advance(tuning, plan, state.chains)
        found = stage.gather(self.analysis.problem, self.pool, tuning, plan, reports)

        state.chains, state.round = [report.state for report in reports], state.round + 1
        schedule.measure_work(state.adaptive, plan, reports)
        self.learn(state.adaptive, found, tuning.working)

    def sample(
        self, state: DriverState, tuning: Tuning, plan: RoundPlan
    ) -> tuple[list[Report], Survey | None]:
        reports, survey = self.pool.advance(tuning, plan, state.chains), None
        if plan.conditional and len(state.adaptive.members) < self.analysis.problem.p:
            survey = surveys.survey_draws(self.analysis, self.pool, tuning, state, plan, reports)
        if not state.adaptive.step_work:
            schedule.measure_work(state.adaptive, plan, reports)
        return reports, survey

    def clusters(self, adaptive: Adaptive) -> None:
        """Its own cover only the working set."""
