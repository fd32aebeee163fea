"""The working set: the likeliest variables, with their Gram matrix and their LD clusters."""

import numpy as np

from raybvs.machine.cpus import in_parallel
from raybvs.native.jit import kernel
from raybvs.native.simd import LANES, padded
from raybvs.native.structs import Floats, Floats2D, Int32s, Ints, Struct
from raybvs.scoring.gram import Gram, Regression, entry, new_gram
from raybvs.sources.source import Source


class WorkingSet(Struct):
    """Cluster c is ``members[bounds[c] : bounds[c + 1]]``; ``position`` inverts ``members``."""

    members: Ints
    bounds: Ints
    cluster: Ints
    position: Int32s
    gram: Floats2D


def padded_width(count: int) -> int:
    """Room to load a whole vector from any position, in an odd number of cache lines."""
    return (padded(count) + LANES) | LANES


def no_working_set() -> WorkingSet:
    """For code that looks nothing up."""
    none = np.zeros(0, np.int64)
    position = none.astype(np.int32)
    return WorkingSet(
        members=none, bounds=none, cluster=none, position=position, gram=np.zeros((0, 0))
    )


@kernel
def _fill_gram(
    gram: Gram, members: Ints, known: Ints, earlier: Floats2D, first: int, step: int, out: Floats2D
) -> None:
    """Every ``step``-th row, copied from ``earlier`` where both variables were ``known`` there."""
    for a in range(first, len(members), step):
        if known[a] >= 0:
            source = earlier[known[a]]
            for b in range(len(members)):
                if known[b] >= 0:
                    out[a, b] = source[known[b]]
        else:
            for b in range(len(members)):
                if known[b] >= 0 or b <= a:
                    out[a, b] = out[b, a] = entry(gram, members[a], members[b])


def build_working_set(
    source: Source,
    regression: Regression,
    members: Ints,
    bounds: Ints | None = None,
    earlier: WorkingSet | None = None,
    threads: int = 1,
) -> WorkingSet:
    """Without ``bounds`` each member is its own cluster. ``earlier`` only saves time."""
    count = len(members)
    bounds = np.arange(count + 1) if bounds is None else bounds
    known = earlier.position[members].astype(np.int64) if earlier else np.full(count, -1)
    out = np.zeros((count, padded_width(count)))

    def part(first: int) -> None:
        known_gram = earlier.gram if earlier else out
        _fill_gram(new_gram(source, regression), members, known, known_gram, first, threads, out)

    in_parallel(part, range(threads), threads)
    position = np.full(source.p, -1, np.int32)
    position[members] = np.arange(count)
    cluster = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
    return WorkingSet(members=members, bounds=bounds, cluster=cluster, position=position, gram=out)


@kernel
def _assign_leads(gram: Floats2D, norm: Floats, order: Ints, least: float, lead: Ints) -> None:
    for a in order:
        if lead[a] < 0:
            lead[a] = a
            for b in range(len(order)):
                if lead[b] < 0 and gram[a, b] ** 2 >= least * norm[a] * norm[b]:
                    lead[b] = a


def find_clusters(working: WorkingSet, inclusion: Floats, least: float) -> tuple[Ints, Ints]:
    """Members and bounds when each likeliest variable claims the free ones with r² ≥ ``least``."""
    order = np.argsort(-inclusion[working.members], kind="stable")
    lead = np.full(len(order), -1)
    _assign_leads(working.gram, working.gram.diagonal().copy(), order, least, lead)
    rank = np.argsort(order)[lead]
    grouped = np.argsort(rank, kind="stable")
    return working.members[grouped], np.flatnonzero(np.diff(rank[grouped], prepend=-1, append=-1))
