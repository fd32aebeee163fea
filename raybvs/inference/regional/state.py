"""The state of a regional chain between rounds, as it is stored in a checkpoint."""

from typing import NamedTuple

import numpy as np

from raybvs.inference.regional.slab import Slab, new_slab
from raybvs.models.linear.gaussian import Gaussian
from raybvs.models.prior import MIXTURE_RATIOS
from raybvs.models.problem import Problem
from raybvs.system.native.structs import Floats, Ints


class State(NamedTuple):
    """The active variables and the parameters. Field names are part of the stored format."""

    active: Ints  # The active variables, in ascending order.
    component: Ints  # The slab's component that each active variable is in.
    effect: Floats  # The effect of each active variable.
    parameters: Floats  # σ², g and the components' weights.

    def slab(self, problem: Problem[Gaussian]) -> Slab:
        """The slab at this state's parameters."""
        return new_slab(problem.prior, problem.settings.learns_g, self.parameters)

    def without(self, dropped: slice) -> "State":
        """This state with a slice of its active variables removed."""
        kept = np.delete(np.arange(len(self.active)), dropped)
        return State(self.active[kept], self.component[kept], self.effect[kept], self.parameters)


def component_count(problem: Problem) -> int:
    """The number of normal components in the slab."""
    return len(MIXTURE_RATIOS) if problem.settings.slab == "mixture" else 1


def empty_state(problem: Problem) -> State:
    """The state with no active variables, σ² = 1, the prior's g and equal weights."""
    count = component_count(problem)
    none = np.zeros(0, np.int64)
    return State(none, none, np.zeros(0), np.array([1.0, problem.prior.g, *[1 / count] * count]))
