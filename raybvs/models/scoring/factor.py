"""A model, and a factor of its Gram matrix that a flip updates in O(k²).

With A = G + ridge · I over the active variables, ``root`` is a matrix R with R R′ = A⁻¹, and
``projection`` is z = R′X′y. Scoring then takes products only, never triangular solves, and a
deletion is one Householder reflection, so that rounding errors do not amplify each other. R is
triangular until the first deletion. Columns past ``size`` are zero to the end of their vector.
"""

import math

import numpy as np

from raybvs.system.native import simd
from raybvs.system.native.jit import helper, inline
from raybvs.system.native.simd import LANES, load
from raybvs.system.native.structs import Floats, Floats2D, Ints, Struct

G = 0  # Where the slab's variance is among the hyperparameters.


class Subset(Struct):
    """The variables of a model are ``active[:size]``. A variable's place there is its *slot*."""

    size: int = 0
    active: Ints


class Model(Subset):
    """A set of variables with its hyperparameters and, from :func:`new_model`, its factor."""

    root: Floats2D = np.zeros((0, 0))
    projection: Floats = np.zeros(0)
    fit: float = 0.0  # z′z, the sum of squares that the active variables explain.
    log_det: float = 0.0  # log det A.
    updates: int = 0  # Deletions since the factor was built afresh.

    hyper: Floats  # The hyperparameters, padded to one SIMD vector.
    ridge: float = 1.0  # 1 / g, or 0 under Zellner's slab.
    shrink: float = 1.0  # g / (1 + g) under Zellner's slab, and otherwise 1.
    penalty: float = 0.0  # The part of each variable's Occam factor that depends on g alone.
    level: int = 0  # Where the background's share h lies on its grid.
    total: float = 1.0  # y′y at that level, plus what the prior on σ² adds to it.
    inverse_temperature: float = 1.0
    weight: float = 1.0  # The importance weight.

    # The variable j that was last scored for addition, or −1 if the model has changed since.
    candidate: int = -1
    overlap: Floats = np.zeros(0)  # R′G[:, j] for the candidate.
    left_norm: float = 0.0  # What the model leaves of the candidate's squared norm plus the ridge.
    left_cross: float = 0.0  # What the model leaves of the candidate's product with y.
    scratch: Floats = np.zeros(0)


def new_model(cap: int) -> Model:
    """An empty model with room for a factor of up to ``cap`` variables."""
    # Rows are an odd number of cache lines long, so that they do not collide in the cache.
    width = simd.padded(cap + 1) | LANES
    projection, overlap, scratch = np.zeros((3, width))
    return Model(
        active=np.zeros(cap + 1, np.int64),
        root=np.empty((cap + 1, width)),
        projection=projection,
        hyper=np.zeros(LANES),
        overlap=overlap,
        scratch=scratch,
    )


@inline
def slot_of(model: Subset, j: int) -> int:
    """Where variable ``j`` is in ``model.active``, or −1."""
    active, found = model.active, -1
    for slot in range(model.size):  # With no early exit, this is vectorised.
        found += (slot + 1) * (active[slot] == j)
    return found


@inline
def project(model: Model, column: Floats, out: Floats) -> None:
    """``out`` = R′ ``column``."""
    root, size = model.root, model.size
    for at in range(0, size, LANES):
        total = simd.spread(0.0)
        for slot in range(size):
            total = simd.fma(column[slot], load(root[slot], at), total)
        simd.store(out, at, total)


@helper
def unproject(model: Model, vector: Floats, out: Floats) -> None:
    """``out`` = R ``vector``."""
    root, size = model.root, model.size
    for slot in range(size):
        out[slot] = simd.dot(root[slot], vector, size)


@inline
def without(model: Model, slot: int) -> tuple[float, float]:
    """What the other active variables leave of one variable's norm and of its product with y."""
    row = model.root[slot]
    left_norm = 1.0 / simd.dot(row, row, model.size)
    return left_norm, simd.dot(row, model.projection, model.size) * left_norm


@helper
def append(model: Model) -> None:
    """Make the candidate active."""
    root, size, overlap = model.root, model.size, model.overlap
    inverse = 1.0 / math.sqrt(model.left_norm)
    if size % LANES == 0:
        simd.store(model.projection, size, simd.spread(0.0))
        for slot in range(size):
            simd.store(root[slot], size, simd.spread(0.0))
    for slot in range(size):
        root[slot, size] = -inverse * simd.dot(root[slot], overlap, size)
    simd.fill(root[size], 0.0, size + 1)
    root[size, size] = inverse
    model.projection[size] = model.left_cross * inverse
    model.fit += model.projection[size] ** 2
    model.log_det += math.log(model.left_norm)
    model.active[size] = model.candidate
    model.size, model.candidate = size + 1, -1


@helper
def undo_append(model: Model, fit: float, log_det: float) -> None:
    """Take back the last :func:`append` exactly, given the totals from before it."""
    model.size = last = model.size - 1
    model.fit, model.log_det = fit, log_det
    model.projection[last] = 0.0
    model.candidate = -1
    for slot in range(last):
        model.root[slot, last] = 0.0


@helper
def remove(model: Model, slot: int) -> None:
    """Delete a variable. The last one takes its slot."""
    root, size, normal, projection = model.root, model.size, model.scratch, model.projection
    last = size - 1
    # Reflect so that this variable's row is all in the last column, and drop that column.
    simd.copy(normal, root[slot], size)
    square = simd.dot(normal, normal, size)
    normal[last] += math.copysign(math.sqrt(square), normal[last])
    factor = -2.0 / simd.dot(normal, normal, size)
    simd.copy(root[slot], root[last], size)
    for other in range(last):
        row = root[other]
        simd.add_scaled(row, factor * simd.dot(row, normal, size), normal, size)
        row[last] = 0.0
    simd.add_scaled(projection, factor * simd.dot(projection, normal, size), normal, size)
    projection[last] = 0.0
    model.active[slot] = model.active[last]
    model.fit = simd.dot(projection, projection, size)
    model.log_det += math.log(square)
    model.size, model.candidate = last, -1
    model.updates += 1


@helper
def copy_model(target: Model, source: Model) -> None:
    """Copy a model with its factor, but not its candidate or its importance weight."""
    size = source.size
    for slot in range(size):
        target.active[slot] = source.active[slot]
        simd.copy(target.root[slot], source.root[slot], size)
    simd.copy(target.projection, source.projection, size)
    target.size, target.fit, target.log_det = size, source.fit, source.log_det
    simd.copy(target.hyper, source.hyper, LANES)
    target.level, target.total = source.level, source.total
    target.ridge, target.shrink = source.ridge, source.shrink
    target.penalty, target.inverse_temperature = source.penalty, source.inverse_temperature
    target.updates, target.candidate = source.updates, -1
