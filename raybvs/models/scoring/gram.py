"""Inner products of the scaled columns after the covariates are projected out."""

import numpy as np

from raybvs.data.matrices.columns import Columns, expand, inner, inner_row
from raybvs.data.matrices.source import (
    FROM_COLUMNS,
    FROM_ROTATED_COLUMNS,
    FROM_WEIGHTED_COLUMNS,
    Source,
)
from raybvs.models.scoring import costs
from raybvs.models.scoring.background import (
    Background,
    Rotator,
    mix,
    new_rotator,
    rotated_inner,
    rotated_products,
)
from raybvs.models.scoring.evidence import Evidence
from raybvs.system.native import simd
from raybvs.system.native.jit import helper, inline, kernel
from raybvs.system.native.simd import LANES, load
from raybvs.system.native.structs import Floats, Floats2D, Ints, Struct

# The most numbers (16 MB) that a thread keeps of weighted columns. More would save expanding a
# column again, at the cost of memory for every thread.
_EXPANDED_VALUES = 1 << 21


class Regression(Struct):
    """A least-squares problem in X, reduced to vectors over the variables.

    With W the optional ``weights`` and Q a W-orthonormal basis of the covariates, the Gram
    matrix is X′WX − loadings · loadings′. ``norm`` is its diagonal and ``cross`` is X′y.
    """

    version: int = 0  # It tells the regressions of one run apart, for caches.
    evidence: Evidence  # What the likelihood makes of a fit to this problem.
    scale: Floats
    loadings: Floats2D  # Each scaled variable's products with Q.
    norm: Floats
    cross: Floats
    basis_cross: Floats  # Q′y.
    basis_to_fixed: Floats2D  # Maps coefficients of Q to those of `IndividualLikelihood.fixed`.
    weights: Floats = np.zeros(0)
    # Whether `scale` shrinks the correlations. The diagonal is not shrunk, so it must then be read
    # from `norm`.
    shrunk: bool = False
    # With a background, `norm` and `cross` are those at its typical level.
    background: Background = Background()

    @property
    def has_background(self) -> bool:
        return len(self.background.shares) > 0


class Gram(Struct):
    """The Gram matrix, computed entry by entry. Each thread needs its own."""

    kind: int  # Where entries come from: one of the FROM_… constants of `Source.products`.
    columns: Columns
    table: Floats2D  # The source's raw products, if it has those and no columns.
    regression: Regression
    rotator: Rotator
    level: int = 0  # The background's level at which entries are computed.
    cost: float  # The work of one entry. Under a background it is that of the latest.
    # The square roots of the regression's weights, by which expanded columns are multiplied.
    roots: Floats
    left: Floats  # The weighted column of `left_variable`, the latest left operand.
    left_variable: int = -1
    expanded: Floats2D  # A cache of the weighted columns of right operands.
    expanded_variables: Ints  # The variable in each row of `expanded`, or −1.


def entry_cost(source: Source, regression: Regression) -> float:
    """The typical work of computing one entry of the Gram matrix."""
    if regression.has_background:
        return costs.rotated_row_entry(source.n)
    columns = source.products().columns
    product = costs.column_product(columns.stride, columns.has_missing)
    return costs.gram_entry(product, regression.loadings.shape[1], len(regression.weights))


def new_gram(source: Source, regression: Regression) -> Gram:
    width = len(regression.weights)
    rows = min(max(_EXPANDED_VALUES // width, 1), 256) if width else 0
    kind, columns, table = source.products()
    if width:
        kind = FROM_WEIGHTED_COLUMNS
    elif regression.has_background:
        kind = FROM_ROTATED_COLUMNS
    return Gram(
        kind=kind,
        rotator=new_rotator(regression.background, columns),
        columns=columns,
        table=table,
        regression=regression,
        cost=entry_cost(source, regression),
        roots=np.sqrt(regression.weights),
        left=np.empty(width),
        expanded=np.empty((rows, width)),
        expanded_variables=np.full(rows, -1),
    )


@helper
def _expand_weighted(gram: Gram, j: int, out: Floats) -> None:
    expand(gram.columns, j, 1.0, out)
    for at in range(0, len(out), LANES):
        simd.store(out, at, load(out, at) * load(gram.roots, at))


@helper
def _weighted_inner(gram: Gram, i: int, j: int, row: int) -> float:
    """The weighted product of two unscaled variables, with ``j`` cached in the given ``row``."""
    if gram.left_variable != i:
        _expand_weighted(gram, i, gram.left)
    if gram.expanded_variables[row] != j:
        _expand_weighted(gram, j, gram.expanded[row])
    gram.left_variable, gram.expanded_variables[row] = i, j
    return simd.dot(gram.left, gram.expanded[row], len(gram.left))


@inline
def _projected(value: float, loadings: Floats2D, i: int, j: int) -> float:
    """Project the covariates out of ``value``, the product of variables ``i`` and ``j``."""
    whole = loadings.shape[1] & -LANES
    if whole:
        value -= simd.dot(loadings[i], loadings[j], whole)
    for c in range(whole, loadings.shape[1]):
        value -= loadings[i, c] * loadings[j, c]
    return value


@helper
def entry(gram: Gram, i: int, j: int) -> float:
    """G[i, j]. The same bits come out of every row, cache and order of arguments."""
    regression, scale = gram.regression, gram.regression.scale
    if regression.shrunk and i == j:
        return regression.norm[i]
    if gram.kind == FROM_COLUMNS:
        product = inner(gram.columns, i, j)
    elif gram.kind == FROM_WEIGHTED_COLUMNS:
        product = _weighted_inner(gram, i, j, j % len(gram.expanded))
    elif gram.kind == FROM_ROTATED_COLUMNS:  # The rotation has taken the covariates out.
        rotator, before = gram.rotator, gram.rotator.rotations
        product = rotated_inner(rotator, gram.level, i, j)
        gram.cost = costs.rotated_entry(gram.columns.n, rotator.rotations - before)
        return product * (scale[i] * scale[j])
    else:
        product = gram.table[i, j]
    return _projected(product * (scale[i] * scale[j]), regression.loadings, i, j)


@inline
def norm_and_cross(gram: Gram, level: int, j: int) -> tuple[float, float]:
    """G[j, j] and X′y[j], at the given level if there is a background."""
    regression, background = gram.regression, gram.regression.background
    if gram.kind != FROM_ROTATED_COLUMNS:
        return regression.norm[j], regression.cross[j]
    norm = mix(background, level, background.norm[j], 0)
    return norm, mix(background, level, background.cross[j], 0)


@kernel
def fill_row(gram: Gram, i: int, start: int, out: Floats) -> None:
    """``out`` = G[i, start : start + len(out)]."""
    scale, loadings = gram.regression.scale, gram.regression.loadings
    if gram.kind == FROM_COLUMNS:
        inner_row(gram.columns, i, start, out)
    elif gram.kind == FROM_WEIGHTED_COLUMNS:
        for at in range(len(out)):
            out[at] = _weighted_inner(gram, i, start + at, 0)
    elif gram.kind == FROM_ROTATED_COLUMNS:
        rotated_products(gram.rotator, gram.level, i, start, gram.rotator.held[:0], out)
    else:
        for at in range(len(out)):
            out[at] = gram.table[i, start + at]
    own, others = scale[i], scale[start:]
    # This loop is kept apart from the projection, so that it is vectorised.
    for at in range(len(out)):
        out[at] *= own * others[at]
    if loadings.shape[1] and gram.kind != FROM_ROTATED_COLUMNS:
        for at in range(len(out)):
            out[at] = _projected(out[at], loadings, i, start + at)
    if gram.regression.shrunk and 0 <= i - start < len(out):
        out[i - start] = gram.regression.norm[i]


@helper
def row_over(gram: Gram, i: int, others: Ints, out: Floats) -> None:
    """``out`` = G[i, others]. ``gram.cost`` is left at the mean over them."""
    rotator, before, scale = gram.rotator, gram.rotator.rotations, gram.regression.scale
    if gram.kind != FROM_ROTATED_COLUMNS:
        for at, j in enumerate(others):
            out[at] = entry(gram, i, j)
        return
    rotated_products(rotator, gram.level, i, 0, others, out[: len(others)])
    for at, j in enumerate(others):
        out[at] *= scale[i] * scale[j]
    with_rotations = costs.rotated_entry(gram.columns.n, rotator.rotations - before)
    gram.cost = costs.rotated_entry(gram.columns.n, 0) + with_rotations / len(others)


@kernel
def fill_diagonal(gram: Gram, start: int, out: Floats) -> None:
    """Fill ``out`` with the diagonal of G, from the variable ``start`` on."""
    for at in range(len(out)):
        out[at] = entry(gram, start + at, start + at)
