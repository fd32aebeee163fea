"""Cut the working set into regions, so that variables in LD are updated together."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from raybvs.data.matrices import residuals
from raybvs.data.matrices.builder import batches
from raybvs.data.matrices.matrix import Matrix
from raybvs.models.scoring.gram import Gram, Regression, entry, new_gram
from raybvs.system.machine.cpus import in_parallel
from raybvs.system.native.arrays import pad
from raybvs.system.native.jit import kernel
from raybvs.system.native.simd import LANES, padded
from raybvs.system.native.structs import Floats, Ints, Mask, Singles2D, Struct

_SKETCH = 256  # Numbers that stand for a column. They give a correlation to about ±0.06.
_NEAR_MEMBERS, _NEAR_R = 48, 0.3
_FAR_R = 0.7
LIKELY = 0.2  # The estimate from which a variable's partners in LD are sought.


class RegionLayout(Struct):
    """Each cluster of ``members`` has a region for its *core*, and a wide one with its *fringe*.

    The fringe is what is unlikely, but may serve in a rare rival of the core's models. A cluster
    that is too large for one region is covered by several that overlap. Each member has its PIP
    estimated in one region, its *home*.
    """

    members: Ints
    starts: Ints  # Of the regions, in the next two.
    variables: Ints
    homes: Ints  # A variable's place in `members` if this is its home, or else −1.
    is_wide: Ints  # By region, as is the next.
    offsets: Ints  # Where its Gram matrix starts in `tables`.
    tables: Floats


def _sketches(matrix: Matrix, members: Ints, threads: int) -> Singles2D:
    """A unit vector for each column, whose products are their rough correlations."""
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
    """Sorted ``members``, cluster by cluster, and the bounds of those.

    Members are linked by any LD if they are near each other, and by tight LD wherever they are.
    Those at the places ``stuck`` are all linked, since they may be able to move only together.
    """
    sketches, links = _sketches(matrix, members, threads), [np.array([stuck[:-1], stuck[1:]])]
    for gap in range(1, min(_NEAR_MEMBERS + 1, len(members))):
        first = np.flatnonzero(np.abs(np.vecdot(sketches[:-gap], sketches[gap:])) >= _NEAR_R)
        links.append(np.array([first, first + gap]))
    likely = np.flatnonzero(inclusion[members] >= LIKELY)
    for part in batches(len(likely), len(members)):
        first, second = np.nonzero(np.abs(sketches[likely[part]] @ sketches.T) >= _FAR_R)
        links.append(np.array([likely[part][first], second]))
    pairs = np.hstack(links)
    graph = coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (len(members),) * 2)
    labels = connected_components(graph, directed=False)[1]
    return members[np.argsort(labels, kind="stable")], np.append(0, np.cumsum(np.bincount(labels)))


def _windows(places: Ints, wanted: Mask, most: int) -> Iterator[tuple[Ints, Ints]]:
    """Regions that cover the ``wanted`` ones among some places, each with its homes."""
    margin = (most + 1) // 4
    step = most if len(places) <= most else most - 2 * margin
    for start in range(0, len(places), step):
        at = np.arange(max(start - margin, 0), min(start + step + margin, len(places)))
        if (is_home := wanted[at] & (start <= at) & (at < start + step)).any():
            yield places[at], np.where(is_home, places[at], -1)


@kernel
def _fill_tables(gram: Gram, layout: RegionLayout, first: int, step: int) -> None:
    for index in range(first, len(layout.is_wide), step):
        members = layout.variables[layout.starts[index] : layout.starts[index + 1]]
        table, width = layout.tables[layout.offsets[index] :], (len(members) + LANES - 1) & -LANES
        for a in range(len(members)):
            for b in range(a + 1):
                table[a * width + b] = table[b * width + a] = entry(gram, members[a], members[b])


def build_layout(
    matrix: Matrix,
    regression: Regression,
    members: Ints,
    bounds: Ints,
    is_core: Mask,
    most: int,
    threads: int,
) -> RegionLayout:
    """No region has more than ``most`` variables."""
    regions = []
    for places in np.split(np.arange(len(members)), bounds[1:-1]):
        core = places[is_core[places]]
        regions += [(*window, False) for window in _windows(core, is_core[core], most)]
        regions += [(*window, True) for window in _windows(places, ~is_core[places], most)]
    covered, homes, is_wide = zip(*regions, strict=True)
    counts = list(map(len, covered))
    offsets = np.cumsum([0, *(count * padded(count) for count in counts)])
    layout = RegionLayout(
        members=members,
        starts=np.cumsum([0, *counts]),
        variables=members[np.concatenate(covered)],
        homes=np.concatenate(homes),
        is_wide=np.array(is_wide, np.int64),
        offsets=offsets,
        tables=np.zeros(offsets[-1]),
    )

    def fill(first: int) -> None:
        _fill_tables(new_gram(matrix, regression), layout, first, threads)

    in_parallel(fill, range(threads), threads)
    return layout
