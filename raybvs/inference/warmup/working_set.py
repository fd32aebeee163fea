"""Which variables are in the working set, and how they fall into LD clusters."""

import numpy as np

from raybvs.data.matrices.source import Source
from raybvs.models.scoring.gram import Regression
from raybvs.models.scoring.working import WorkingSet, build_working_set, find_clusters
from raybvs.system.native.arrays import largest
from raybvs.system.native.structs import Floats, Ints

# Variables are clustered at this r². It is low, so that even weak proxies of a signal share its
# cluster. A much lower one would join unrelated variables.
_CLUSTER_R2 = 0.15

# A variable with this inclusion estimate earns a place in the working set, if there is room. A
# lower threshold makes more scores into look-ups, at the cost of a larger Gram matrix.
_LEAST_INCLUSION = 2e-4

# The working set is filled up to this size with less likely variables, as so few cost little.
_FEWEST_MEMBERS = 256

# A variable with this inclusion estimate brings its neighbours into the working set. At a much
# lower threshold, the neighbours of noise would fill it.
_LIKELY = 0.2

# A variable's neighbours are this many on each side in the file. A longer reach finds more distant
# partners, but each likely variable takes up twice this many places.
_REACH = 32


def with_neighbours(inclusion: Floats) -> Floats:
    """Raise the estimates of variables that lie near a likely one, so that they earn a place.

    A variable that matters only along with another has a low estimate until the two are found
    together.
    """
    near = np.convolve(inclusion >= _LIKELY, np.ones(2 * _REACH + 1))[_REACH:-_REACH] > 0
    return np.maximum(inclusion, _LEAST_INCLUSION * near)


def choose_members(inclusion: Floats, most: int, pinned: Ints) -> Ints:
    """Up to ``most`` of the likeliest variables, and the ``pinned`` ones. If p is small, all."""
    if len(inclusion) <= most // 2:
        return np.arange(len(inclusion))
    count = np.clip((inclusion >= _LEAST_INCLUSION).sum(), min(_FEWEST_MEMBERS, most), most)
    return np.union1d(largest(inclusion, count), pinned)


class WorkingSets:
    """Builds the working sets of one regression, reusing the last one's inner products."""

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
