"""Group the working set into clusters in LD, and cut those into regions that are updated whole."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from raybvs.data.matrices import residuals
from raybvs.data.matrices.builder import batches
from raybvs.data.matrices.matrix import Matrix
from raybvs.inference.warmup.state import Adaptive
from raybvs.models.problem import Problem
from raybvs.models.scoring.gram import Gram, entry, new_gram
from raybvs.system.machine.cpus import in_parallel
from raybvs.system.native.arrays import pad
from raybvs.system.native.jit import kernel
from raybvs.system.native.simd import LANES, padded
from raybvs.system.native.structs import Floats, Ints, Mask, Singles2D, Struct

# A column is sketched by this many random sums, which give a correlation to about 1 / √256 = 0.06.
# Halving that error would take four times the memory and work.
_SKETCH = 256
# Two members are near each other if they are at most this far apart in the sorted working set. Each
# further place costs one more comparison for every member.
_NEAR_MEMBERS = 48
# Near members are linked from this absolute correlation on. It is about five times the error of a
# sketch, so that noise seldom links them.
_NEAR_CORRELATION = 0.3
# Distant members need this much more, because far more pairs are compared and one false link joins
# two whole clusters.
_FAR_CORRELATION = 0.7
# A variable with this rough PIP counts as a signal, whose partners in LD are sought. A lower value
# would repeat that search for many more variables, and enlarge the working set.
SIGNAL_PIP = 0.2


class RegionLayout(Struct):
    """The regions that cover the working set, and their Gram matrices.

    A cluster has a *narrow* region of its likely members, which is visited often. If it has
    unlikely members, which may serve in a rare rival model, it also has a *wide* region of all its
    members, which is visited seldom. A region that would be too large is replaced by several that
    overlap. So a member may be in several regions, but exactly one of them *reports* its PIP.
    """

    members: Ints  # The working set, cluster by cluster.
    starts: Ints  # Where each region starts in `variables` and in `report_places`.
    variables: Ints  # The variables of every region, one region after another.
    report_places: Ints  # A variable's place in `members`, or −1 if another region reports it.
    is_wide: Ints  # Whether each region is a wide one.
    offsets: Ints  # Where each region's Gram matrix starts in `tables`.
    tables: Floats  # The Gram matrices, with rows padded to whole vectors.


def _sketches(matrix: Matrix, members: Ints, threads: int) -> Singles2D:
    """A short unit vector for each column, whose inner products are rough correlations."""
    signs = pad(np.random.default_rng(0).choice([-1.0, 1.0], matrix.n))
    out = np.empty((len(members), _SKETCH), np.float32)

    def fill(part: slice) -> None:
        sums = np.zeros((part.stop - part.start, _SKETCH))
        residuals.fold(matrix.columns, members[part], signs, np.empty(len(signs)), sums)
        out[part] = sums / (np.linalg.norm(sums, axis=1, keepdims=True) + 1e-300)

    in_parallel(fill, batches(len(members), _SKETCH, 1 << 17), threads)
    return out


def find_clusters(
    matrix: Matrix, members: Ints, inclusion: Floats, stuck: Ints, threads: int
) -> tuple[Ints, Ints]:
    """Group the sorted ``members``. Returns them cluster by cluster, and the clusters' bounds.

    Members are linked by modest LD if they are near each other, and by tight LD with a signal
    wherever they are. Those at the places ``stuck`` are all linked, since they may be able to move
    only together.
    """
    sketches = _sketches(matrix.holding(members), members, threads)
    links = [np.array([stuck[:-1], stuck[1:]])]
    for gap in range(1, min(_NEAR_MEMBERS + 1, len(members))):
        correlations = np.vecdot(sketches[:-gap], sketches[gap:])
        near = np.flatnonzero(np.abs(correlations) >= _NEAR_CORRELATION)
        links.append(np.array([near, near + gap]))
    signals = np.flatnonzero(inclusion[members] >= SIGNAL_PIP)
    for part in batches(len(signals), len(members)):
        first, second = np.nonzero(np.abs(sketches[signals[part]] @ sketches.T) >= _FAR_CORRELATION)
        links.append(np.array([signals[part][first], second]))
    pairs = np.hstack(links)
    graph = coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (len(members),) * 2)
    labels = connected_components(graph, directed=False)[1]
    return members[np.argsort(labels, kind="stable")], np.append(0, np.cumsum(np.bincount(labels)))


def _windows(places: Ints, wanted: Mask, most: int) -> Iterator[tuple[Ints, Ints]]:
    """Cover some places in the working set with overlapping regions of at most ``most``.

    Yields each region's places, and the same with −1 for those that it does not report. A region
    reports the ``wanted`` places outside its margins, and is left out if there are none.
    """
    margin = (most + 1) // 4
    step = most if len(places) <= most else most - 2 * margin
    for start in range(0, len(places), step):
        at = np.arange(max(start - margin, 0), min(start + step + margin, len(places)))
        if (is_reported := wanted[at] & (start <= at) & (at < start + step)).any():
            yield places[at], np.where(is_reported, places[at], -1)


@kernel
def _fill_tables(gram: Gram, layout: RegionLayout, first: int, step: int) -> None:
    """Compute the Gram matrix of every ``step``-th region, starting with ``first``."""
    for index in range(first, len(layout.is_wide), step):
        members = layout.variables[layout.starts[index] : layout.starts[index + 1]]
        table = layout.tables[layout.offsets[index] :]
        width = (len(members) + LANES - 1) & -LANES
        for a in range(len(members)):
            for b in range(a + 1):
                table[a * width + b] = table[b * width + a] = entry(gram, members[a], members[b])


def build_layout(problem: Problem, adaptive: Adaptive, most: int, threads: int) -> RegionLayout:
    """Cut warm-up's clusters into regions of at most ``most`` variables."""
    members, is_likely = adaptive.members, adaptive.shared["core"]
    matrix = problem.likelihood.matrix.holding(members)
    regions = []
    for places in np.split(np.arange(len(members)), adaptive.bounds[1:-1]):
        likely = places[is_likely[places]]
        regions += [(*window, False) for window in _windows(likely, is_likely[likely], most)]
        regions += [(*window, True) for window in _windows(places, ~is_likely[places], most)]
    covered, report_places, is_wide = zip(*regions, strict=True)
    counts = list(map(len, covered))
    offsets = np.cumsum([0, *(count * padded(count) for count in counts)])
    layout = RegionLayout(
        members=members,
        starts=np.cumsum([0, *counts]),
        variables=members[np.concatenate(covered)],
        report_places=np.concatenate(report_places),
        is_wide=np.array(is_wide, np.int64),
        offsets=offsets,
        tables=np.zeros(offsets[-1]),
    )

    def fill(first: int) -> None:
        _fill_tables(new_gram(matrix, problem.likelihood.least_squares), layout, first, threads)

    in_parallel(fill, range(threads), threads)
    return layout
