"""How a kind of chain is warmed up and run. The driver keeps the state and folds in reports."""

from typing import Any, Protocol

from raybvs.inference.rounds.report import Report
from raybvs.inference.rounds.round import RoundPlan
from raybvs.inference.rounds.state import DriverState
from raybvs.inference.rounds.surveys import Survey
from raybvs.inference.warmup.state import Adaptive
from raybvs.system.native.structs import Floats, Ints


class Scheme(Protocol):
    """The steps of a run that differ between the whole-model and the regional samplers.

    A method changes the state only once all its work is done, since work can be halted.
    """

    least_draws: int  # The draws, over all chains, that credible sets and intervals need.

    def begin(self) -> DriverState:
        """The state before the first stage, with each chain's start."""

    def tuning(self, adaptive: Adaptive) -> Any:
        """What the chains share during a round."""

    def warm_up(self, state: DriverState, tuning: Any) -> None:
        """Run one stage, and learn from it."""

    def reopen(self, adaptive: Adaptive, pip: Floats) -> None:
        """Go back to a warm-up that has ended, given the PIPs that sampling has found since."""

    def sample(
        self, state: DriverState, tuning: Any, plan: RoundPlan
    ) -> tuple[list[Report], Survey | None]:
        """Run one round after warm-up."""

    def clusters(self, adaptive: Adaptive) -> list[Ints] | None:
        """Groups of variables in LD, if the scheme has found them all and sets lie within them."""
