"""The working set: the likeliest variables, with their Gram matrix and their LD clusters."""

import numpy as np

from raybvs.data.matrices.source import Source
from raybvs.models.scoring.background import TERMS, Background, gather_rotated, mix, product_terms
from raybvs.models.scoring.gram import Gram, Regression, entry, new_gram
from raybvs.system.machine.cpus import in_parallel
from raybvs.system.native import simd
from raybvs.system.native.jit import kernel
from raybvs.system.native.simd import LANES, load, padded
from raybvs.system.native.structs import Floats, Floats2D, Int32s, Ints, Singles2D, Struct

# How many new columns are multiplied by all the members in one pass. More need fewer passes, but
# they must all stay in the processor's cache.
_TILE = 24


class WorkingSet(Struct):
    """The likeliest variables, ordered by cluster, and their Gram matrix.

    Cluster c is ``members[bounds[c] : bounds[c + 1]]``, and ``cluster`` gives each member's c.
    ``position`` gives each variable's place in ``members``, or −1.
    """

    members: Ints = np.zeros(0, np.int64)
    bounds: Ints = np.zeros(0, np.int64)
    cluster: Ints = np.zeros(0, np.int64)
    position: Int32s = np.zeros(0, np.int32)
    # The members' Gram matrix. Under a background it is at a typical h, and serves only proposals.
    gram: Floats2D = np.zeros(
        (0, 0)
    )  # Under a background it is at a typical h, and serves only proposals.
    # Under a background, the terms of the entry (a, b) begin at `terms[a, TERMS * b]`.
    terms: Floats2D = np.zeros((0, 0))


def padded_width(count: int) -> int:
    """A row length of an odd number of cache lines, with room to load a vector anywhere."""
    return (padded(count) + LANES) | LANES


def no_working_set() -> WorkingSet:
    """An empty working set, for a scorer that computes every Gram entry."""
    return WorkingSet()


@kernel
def _fill_gram(
    gram: Gram,
    members: Ints,
    known: Ints,
    new: Ints,
    earlier: Floats2D,
    first: int,
    step: int,
    out: Floats2D,
) -> None:
    """Fill one thread's share of the members' Gram matrix: part ``first`` of ``step``.

    ``known`` gives each member's place in the ``earlier`` matrix, or −1 for the ``new`` ones.
    Entries of two known members are copied. The others are computed a few columns at a time, whose
    data then stay in the cache.
    """
    for a in range(first, len(members), step):
        if known[a] >= 0:
            source = earlier[known[a]]
            for b in range(len(members)):
                if known[b] >= 0:
                    out[a, b] = source[known[b]]
    for start in range(first * _TILE, len(new), step * _TILE):
        for a in range(len(members)):
            for b in new[start : start + _TILE]:
                if known[a] >= 0 or a <= b:
                    out[a, b] = out[b, a] = entry(gram, members[a], members[b])


@kernel
def _fill_terms(
    basis: Floats2D,
    columns: Singles2D,
    scale: Floats,
    known: Ints,
    earlier: Floats2D,
    first: int,
    step: int,
    scratch: Floats,
    out: Floats2D,
) -> None:
    """Fill one thread's share of the terms, as :func:`_fill_gram` does of the Gram matrix.

    ``columns`` holds the members' rotated columns.
    """
    for a in range(first, len(known), step):
        for b in range(len(known)):
            if known[a] >= 0 and known[b] >= 0:
                simd.store(out[a], TERMS * b, load(earlier[known[a]], TERMS * known[b]))
            elif known[a] < 0 and (known[b] >= 0 or b <= a):
                unscaled = product_terms(basis, columns[a], columns[b], scratch)
                terms = unscaled * (scale[a] * scale[b])
                simd.store(out[a], TERMS * b, terms)
                simd.store(out[b], TERMS * a, terms)


@kernel
def _mix_terms(background: Background, level: int, terms: Floats2D, out: Floats2D) -> None:
    """Fill ``out`` with the Gram matrix at one level, from its terms."""
    for a in range(len(terms)):
        for b in range(len(terms)):
            out[a, b] = mix(background, level, terms[a], TERMS * b)


def _background_terms(
    source: Source,
    regression: Regression,
    members: Ints,
    known: Ints,
    earlier: Floats2D,
    threads: int,
) -> Floats2D:
    """The terms of the members' Gram matrix, copied from ``earlier`` where they are ``known``."""
    background, count = regression.background, len(members)
    columns = np.empty((count, len(background.trait)), np.float32)
    out = np.empty((count, TERMS * count))

    def gather(part: slice) -> None:
        gather_rotated(new_gram(source, regression).rotator, members[part], columns[part])

    def fill(first: int) -> None:
        scale, scratch = regression.scale[members], np.empty(len(background.trait))
        _fill_terms(background.basis, columns, scale, known, earlier, first, threads, scratch, out)

    if (known < 0).any():
        in_parallel(gather, [slice(start, start + 64) for start in range(0, count, 64)], threads)
    in_parallel(fill, range(threads), threads)
    return out


def build_working_set(
    source: Source,
    regression: Regression,
    members: Ints,
    bounds: Ints | None = None,
    earlier: WorkingSet | None = None,
    threads: int = 1,
) -> WorkingSet:
    """Compute the Gram matrix of ``members``, reusing what an ``earlier`` working set has.

    Without ``bounds``, each member is its own cluster.
    """
    count = len(members)
    bounds = np.arange(count + 1) if bounds is None else bounds
    known = earlier.position[members].astype(np.int64) if earlier else np.full(count, -1)
    out = np.zeros((count, padded_width(count)))

    def part(first: int) -> None:
        known_gram = earlier.gram if earlier else out
        gram, new = new_gram(source, regression), np.flatnonzero(known < 0)
        _fill_gram(gram, members, known, new, known_gram, first, threads, out)

    terms, background = np.zeros((0, 0)), regression.background
    if regression.has_background:
        known_terms = earlier.terms if earlier else terms
        terms = _background_terms(source, regression, members, known, known_terms, threads)
        _mix_terms(background, background.typical, terms, out)
    else:
        in_parallel(part, range(threads), threads)
    position = np.full(source.p, -1, np.int32)
    position[members] = np.arange(count)
    cluster = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
    return WorkingSet(
        members=members, bounds=bounds, cluster=cluster, position=position, gram=out, terms=terms
    )


@kernel
def _clump(gram: Floats2D, norm: Floats, order: Ints, least: float, leader: Ints) -> None:
    """Set each member's ``leader``: the first in ``order`` to claim it by an r² ≥ ``least``."""
    for a in order:
        if leader[a] < 0:
            leader[a] = a
            for b in range(len(order)):
                if leader[b] < 0 and gram[a, b] ** 2 >= least * norm[a] * norm[b]:
                    leader[b] = a


def find_clusters(working: WorkingSet, inclusion: Floats, least: float) -> tuple[Ints, Ints]:
    """Clump the working set by LD, and return its reordered members and the clusters' bounds.

    In order of ``inclusion``, each variable that is still free starts a cluster, and claims the
    free variables with which it has r² ≥ ``least``.
    """
    order = np.argsort(-inclusion[working.members], kind="stable")
    leader = np.full(len(order), -1)
    _clump(working.gram, working.gram.diagonal().copy(), order, least, leader)
    rank = np.argsort(order)[leader]
    grouped = np.argsort(rank, kind="stable")
    return working.members[grouped], np.flatnonzero(np.diff(rank[grouped], prepend=-1, append=-1))
