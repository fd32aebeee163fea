"""Which variables are in the working set, and how they fall into LD clusters."""

import numpy as np

from raybvs.data.matrices.source import Source
from raybvs.models.scoring.gram import Regression
from raybvs.models.scoring.working import WorkingSet, build_working_set, find_clusters
from raybvs.system.native.arrays import largest
from raybvs.system.native.structs import Floats, Ints

_CLUSTER_R2 = 0.15
_LEAST_INCLUSION = 2e-4  # The estimate that earns a place.
_SMALLEST = 256
_LIKELY, _REACH = 0.2, 32


def with_neighbours(inclusion: Floats) -> Floats:
    """Raise the estimates of those that lie near a likely variable, so that they earn a place.

    One that matters only along with another has a low estimate until the two are found together.
    """
    near = np.convolve(inclusion >= _LIKELY, np.ones(2 * _REACH + 1))[_REACH:-_REACH] > 0
    return np.maximum(inclusion, _LEAST_INCLUSION * near)


def choose_members(inclusion: Floats, most: int, pinned: Ints) -> Ints:
    """The likeliest variables and the ``pinned`` ones. Of few variables, all."""
    if len(inclusion) <= most // 2:
        return np.arange(len(inclusion))
    count = np.clip((inclusion >= _LEAST_INCLUSION).sum(), min(_SMALLEST, most), most)
    return np.union1d(largest(inclusion, count), pinned)


class WorkingSets:
    """Builds one regression's working sets, each from what the last has in common with it."""

    def __init__(self, source: Source, regression: Regression, threads: int) -> None:
        self.source, self.regression, self.threads = source, regression, threads
        self._last: WorkingSet | None = None

    def build(self, members: Ints, bounds: Ints | None = None) -> WorkingSet:
        self._last = build_working_set(
            self.source, self.regression, members, bounds, self._last, self.threads
        )
        return self._last

    def clustered(self, members: Ints, inclusion: Floats) -> tuple[Ints, Ints]:
        """The members cluster by cluster, and the bounds of the clusters."""
        return find_clusters(self.build(members), inclusion, _CLUSTER_R2)
