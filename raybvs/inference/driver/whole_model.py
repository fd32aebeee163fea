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

# A run to a given precision stores at least this many draws over all chains. PIPs may be precise
# sooner, but credible sets and intervals rest on the draws alone.
_LEAST_DRAWS = 4096

# An analysis in a scan stores at least this many draws, which trades rougher sets for speed.
_LEAST_BRIEF_DRAWS = 1024


class WholeModel(Adapter):
    """The :class:`Scheme` of every sampler but the regional one."""

    def __init__(self, analysis: Analysis, pool: Pool) -> None:
        super().__init__(analysis, pool.threads)
        self.pool = pool
        self.least_draws = _LEAST_BRIEF_DRAWS if analysis.brief else _LEAST_DRAWS

    def begin(self) -> DriverState:
        adaptive, starts = self.first_estimates(self.pool.halt)
        hyper = self.analysis.problem.prior.hyper
        chains = [pack_models([ModelState(start, hyper)]) for start in starts]
        return DriverState(chains, adaptive, round=1)

    def warm_up(self, state: DriverState, tuning: Tuning) -> None:
        recording = self.analysis.sampler.recording(warming_up=True)
        plan = schedule.plan_warmup(state, recording, self.analysis.settings.warmup)
        reports = self.pool.advance(tuning, plan, state.chains)
        summary = stage.gather(self.analysis.problem, self.pool, tuning, plan, reports)

        state.chains = [report.state for report in reports]
        state.round += 1
        schedule.measure_work(state.adaptive, plan, reports)
        self.learn(state.adaptive, summary, tuning.working)

    def sample(
        self, state: DriverState, tuning: Tuning, plan: RoundPlan
    ) -> tuple[list[Report], Survey | None]:
        reports = self.pool.advance(tuning, plan, state.chains)
        survey = None
        if plan.conditional and len(state.adaptive.members) < self.analysis.problem.p:
            survey = surveys.survey_draws(self.analysis, self.pool, tuning, state, plan, reports)
        if not state.adaptive.step_work:  # There was no warm-up to measure it.
            schedule.measure_work(state.adaptive, plan, reports)
        return reports, survey

    def clusters(self, adaptive: Adaptive) -> None:
        """None, because this scheme's clusters cover only the working set."""
