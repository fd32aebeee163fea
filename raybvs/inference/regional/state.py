"""A regional chain between rounds."""

from typing import NamedTuple

import numpy as np

from raybvs.inference.regional.slab import Slab, new_slab
from raybvs.models.linear.gaussian import Gaussian
from raybvs.models.prior import MIXTURE_RATIOS
from raybvs.models.problem import Problem
from raybvs.system.native.structs import Floats, Ints


class State(NamedTuple):
    """Field names are part of the stored format."""

    active: Ints  # Ascending.
    component: Ints
    effect: Floats
    parameters: Floats  # σ², g and the components' weights.

    def slab(self, problem: Problem[Gaussian]) -> Slab:
        is_mixture = problem.settings.slab == "mixture"
        return new_slab(problem.prior, is_mixture, problem.settings.learns_g, self.parameters)

    def without(self, dropped: slice) -> "State":
        kept = np.delete(np.arange(len(self.active)), dropped)
        return State(self.active[kept], self.component[kept], self.effect[kept], self.parameters)


def empty_state(problem: Problem) -> State:
    count = len(MIXTURE_RATIOS) if problem.settings.slab == "mixture" else 1
    none, parameters = np.zeros(0, np.int64), [1.0, problem.prior.g, *[1 / count] * count]
    return State(none, none, np.zeros(0), np.array(parameters))
