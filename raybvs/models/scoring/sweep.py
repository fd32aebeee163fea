"""Score the flips of many variables at once, eight to an instruction."""

from typing import NamedTuple

import numpy as np

from raybvs.data.matrices.source import FROM_ROTATED_COLUMNS
from raybvs.models.scoring import costs
from raybvs.models.scoring.additions import (
    CHUNK,
    Additions,
    Weighing,
    chunks_in,
    new_additions,
    weigh_chunk,
)
from raybvs.models.scoring.background import TERMS, mix
from raybvs.models.scoring.evidence import Context
from raybvs.models.scoring.factor import Model, slot_of, unproject, without
from raybvs.models.scoring.gram import norm_and_cross, row_over
from raybvs.models.scoring.scorer import (
    Scorer,
    consider,
    context_of,
    inclusion_odds,
    log_odds,
    position_of,
    refactor,
)
from raybvs.system.native import simd
from raybvs.system.native.jit import helper, inline, kernel
from raybvs.system.native.pointers import address, call, floats_at
from raybvs.system.native.simd import LANES, Vector, fma, load
from raybvs.system.native.structs import Floats, Floats2D, Ints, Struct

# The most rank-one updates before the scores are computed afresh. An update is cheaper than a fresh
# sweep, but the rounding errors of updates add up.
_UPDATES_BETWEEN_SWEEPS = 64


class SweepOutput(NamedTuple):
    """What a sweep writes: see :class:`Scores` and :class:`Additions`."""

    vectors: Floats2D  # Its rows are `left_norm`, `left_cross` and `log_odds`.
    log_totals: Floats
    weighing: Weighing | None

    def part(self, start: int, stop: int) -> "SweepOutput":
        """A view of some columns, from the start of a chunk on."""
        vectors = self.vectors[:, start : simd.padded(stop)]
        log_totals = self.log_totals[start // CHUNK : chunks_in(stop)]
        return SweepOutput(vectors, log_totals, self.weighing)


def new_sweep_output(count: int, weighing: Weighing | None = None, width: int = 0) -> SweepOutput:
    """Allocate the output for ``count`` variables, in rows of ``width`` if that is given."""
    vectors = np.zeros((3, width or simd.padded(count)))
    return SweepOutput(vectors, np.zeros(chunks_in(count)), weighing)


class Scores(Struct):
    """The inclusion log odds of each variable in a domain, given the rest of a model.

    The domain is the working set if ``start`` is −1, and otherwise ``count`` variables from
    ``start`` on. ``rows`` holds the address of each active variable's Gram row over the domain,
    and after them that of a variable just deleted. If ``delegate`` is the address of a function,
    that function does the scoring, wherever it likes, and ``rows`` is not used.
    """

    start: int
    count: int
    norm: Floats
    cross: Floats
    log_weight: Floats
    reference: Floats
    rows: Ints
    left_norm: Floats  # What the model leaves of each variable's squared norm, without the ridge.
    left_cross: Floats  # What the model leaves of each variable's product with y.
    log_odds: Floats
    additions: Additions
    coefficients: Floats  # Scratch for the coefficients of a combination of `rows`.

    # Storage, by slot, for the Gram rows that cannot be read from the working set's matrix: those
    # of variables outside it, and all rows under a background.
    spill: Floats2D
    spilled: Ints  # The variable whose row is in each slot of `spill`, or −1.
    level: int = -1  # The background's level at which `norm`, `cross` and `spill` were computed.

    delegate: int = 0
    scored: Model  # The model that the scores are for. It has no factor.
    flipped: int = -1  # The variable by which `scored` differs from the model before it, or −1.
    updates: int = _UPDATES_BETWEEN_SWEEPS  # The rank-one updates since the last fresh sweep.
    version: int = 0  # It changes whenever the scores do.


def new_scores(scorer: Scorer, start: int, count: int, output: SweepOutput) -> Scores:
    """Set up scores over a domain, which are written to ``output``."""
    working, regression, cap = scorer.working, scorer.gram.regression, scorer.prior.cap
    vectors = [regression.norm, regression.cross, scorer.prior.log_weight, scorer.reference]
    left_norm, left_cross, odds = output.vectors
    width = len(odds)
    domain = np.resize(working.members, width) if start < 0 else slice(start, start + width)
    norm, cross, log_weight, reference = (vector[domain] for vector in vectors)
    # Under a background these are overwritten at each new level, so they must not be views.
    if regression.has_background:
        norm, cross = norm.copy(), cross.copy()
    return Scores(
        start=start,
        count=count,
        norm=norm,
        cross=cross,
        log_weight=log_weight,
        reference=reference,
        rows=np.zeros(cap + 2, np.int64),
        left_norm=left_norm,
        left_cross=left_cross,
        log_odds=odds,
        additions=new_additions(output.weighing, output.log_totals, cap),
        coefficients=np.zeros(simd.padded(cap + 2)),
        spill=np.empty((cap + 2, width if start < 0 else 0)),
        spilled=np.full(cap + 2, -1),
        scored=Model(active=np.zeros(cap + 1, np.int64), hyper=np.zeros(LANES)),
    )


def working_scores(scorer: Scorer, weighing: Weighing | None = None) -> Scores:
    """Set up scores whose domain is the working set."""
    count, width = scorer.working.gram.shape
    return new_scores(scorer, -1, count, new_sweep_output(count, weighing, width))


@inline
def index_of(scorer: Scorer, scores: Scores, j: int) -> int:
    """Where variable ``j`` is in the domain, or −1."""
    if scores.start < 0:
        return position_of(scorer.working, j)
    return j - scores.start if 0 <= j - scores.start < scores.count else -1


@inline
def variable_at(scorer: Scorer, scores: Scores, index: int) -> int:
    """The variable at some place in the domain."""
    return scorer.working.members[index] if scores.start < 0 else scores.start + index


@helper
def _set_level(scorer: Scorer, model: Model, scores: Scores) -> None:
    """Under a background, bring what depends on its share up to date."""
    gram = scorer.gram
    gram.level = model.level
    if gram.kind == FROM_ROTATED_COLUMNS and scores.level != model.level:
        scores.level = model.level
        for at in range(scores.count):
            j = variable_at(scorer, scores, at)
            scores.norm[at], scores.cross[at] = norm_and_cross(gram, model.level, j)
        for slot in range(len(scores.spilled)):
            scores.spilled[slot] = -1
        scorer.work += 2 * costs.MIXED_ENTRY * scores.count


@helper
def _find_row(scorer: Scorer, scores: Scores, slot: int, j: int) -> None:
    """Point ``scores.rows[slot]`` at variable ``j``'s Gram row, computing that if need be."""
    working, gram, row = scorer.working, scorer.gram, scores.spill[slot]
    position = position_of(working, j)
    if position >= 0 and gram.kind != FROM_ROTATED_COLUMNS:
        scores.rows[slot] = address(working.gram[position])
        return
    scores.rows[slot] = address(row)
    if scores.spilled[slot] == j:
        return
    scores.spilled[slot] = j
    for at in range(scores.count, len(row)):
        row[at] = 0.0
    if position >= 0:
        terms = working.terms[position]
        for at in range(scores.count):
            row[at] = mix(gram.regression.background, gram.level, terms, TERMS * at)
        scorer.work += scores.count * costs.MIXED_ENTRY
    else:
        row_over(gram, j, working.members, row)
        scorer.work += scores.count * gram.cost


@helper
def find_working_rows(scorer: Scorer, model: Model, scores: Scores) -> None:
    """Point ``scores.rows`` at the active variables' Gram rows over the working set."""
    _set_level(scorer, model, scores)
    for slot in range(model.size):
        _find_row(scorer, scores, slot, model.active[slot])


@inline
def combine_rows(scores: Scores, coefficients: Floats, count: int, at: int) -> Vector:
    """Σ coefficients[i] × row i, for eight variables."""
    total = simd.spread(0.0)
    for slot in range(count):
        total = fma(coefficients[slot], load(floats_at(scores.rows[slot], 0), at), total)
    return total


@helper
def residualise(model: Model, scores: Scores) -> None:
    """Set ``left_norm`` and ``left_cross`` over the domain. The factor must be triangular."""
    root, size, z, rows = model.root, model.size, model.projection, scores.rows
    for at in range(0, scores.count, LANES):
        left_norm, left_cross = load(scores.norm, at), load(scores.cross, at)
        for c in range(0, size, 4):
            u0 = u1 = u2 = u3 = simd.spread(0.0)
            for slot in range(min(c + 4, size)):
                column = load(floats_at(rows[slot], 0), at)
                r = floats_at(address(root[slot]) + 8 * c, 4)
                u0, u1 = fma(r[0], column, u0), fma(r[1], column, u1)
                u2, u3 = fma(r[2], column, u2), fma(r[3], column, u3)
            left_norm -= fma(u0, u0, u1 * u1) + fma(u2, u2, u3 * u3)
            left_cross -= fma(z[c], u0, z[c + 1] * u1) + fma(z[c + 2], u2, z[c + 3] * u3)
        simd.store(scores.left_norm, at, left_norm)
        simd.store(scores.left_cross, at, left_cross)


@helper
def _update(scorer: Scorer, model: Model, scores: Scores, j: int) -> None:
    """Account for the flip of ``j``, which the model has already made, by a rank-one update."""
    slot, count, coefficients = slot_of(model, j), model.size, scores.coefficients
    if slot >= 0:
        own_norm, own_cross = without(model, slot)
        unproject(model, model.root[slot], coefficients)
        norm_step, cross_step = -own_norm, -own_cross
    else:
        consider(scorer, model, j)
        unproject(model, model.overlap, coefficients)
        coefficients[count] = -1.0
        count += 1
        norm_step, cross_step = 1.0 / model.left_norm, -model.left_cross / model.left_norm
    for at in range(0, scores.count, LANES):
        shared = combine_rows(scores, coefficients, count, at)
        left_norm, left_cross = load(scores.left_norm, at), load(scores.left_cross, at)
        simd.store(scores.left_norm, at, fma(shared * shared, norm_step, left_norm))
        simd.store(scores.left_cross, at, fma(shared, cross_step, left_cross))


@inline
def odds_at(
    scorer: Scorer,
    model: Model,
    scores: Scores,
    at: int,
    context: Context,
    left: tuple[Vector, Vector],
) -> Vector:
    """:func:`log_odds` for eight variables of the domain."""
    norm, weight = load(scores.norm, at), load(scores.log_weight, at)
    cross, reference = load(scores.cross, at), load(scores.reference, at)
    return log_odds(scorer, model, context, left, norm, cross, weight, reference)


@inline
def left_at(model: Model, scores: Scores, at: int) -> tuple[Vector, Vector]:
    """What the model leaves of eight variables' norms, with the ridge, and products with y."""
    return load(scores.left_norm, at) + model.ridge, load(scores.left_cross, at)


@kernel
def score_domain(scorer: Scorer, model: Model, scores: Scores, flipped: int) -> None:
    """Score the domain from ``scores.rows``: afresh if ``flipped`` is −1, else by an update."""
    _set_level(scorer, model, scores)
    if flipped < 0:
        residualise(model, scores)
    else:
        _update(scorer, model, scores, flipped)
    context = context_of(scorer, model, -1, model.fit)
    for at in range(0, scores.count, LANES):
        left = left_at(model, scores, at)
        odds = odds_at(scorer, model, scores, at, context, left)
        simd.store(scores.log_odds, at, odds)
    for slot in range(model.size):
        index = index_of(scorer, scores, model.active[slot])
        if index >= 0:
            scores.log_odds[index] = inclusion_odds(scorer, model, slot)
        scores.additions.taken[slot] = index
    additions, domain = scores.additions, scores.log_odds[: scores.count]
    for chunk in range(len(additions.log_totals)):
        additions.log_totals[chunk] = weigh_chunk(additions, domain, model.size, chunk)


@inline
def _only_in(first: Model, second: Model) -> tuple[int, int]:
    """How many of the first model's variables the second lacks, and one of them."""
    count, variable = 0, -1
    for slot in range(first.size):
        if slot_of(second, first.active[slot]) < 0:
            count, variable = count + 1, first.active[slot]
    return count, variable


@inline
def _same_density(first: Model, second: Model) -> bool:
    """Whether two models have the same hyperparameters and temperature."""
    gap = load(first.hyper, 0) - load(second.hyper, 0)
    return simd.total(gap * gap) == 0.0 and first.inverse_temperature == second.inverse_temperature


@helper
def rescore(scorer: Scorer, model: Model, scores: Scores) -> None:
    """Bring the scores up to date with the model, by rank one if it has made one flip."""
    scored = scores.scored
    gained, added = _only_in(model, scored)
    lost, deleted = _only_in(scored, model)
    comparable = scores.version > 0 and _same_density(model, scored)
    if comparable and gained + lost == 0:
        return
    if comparable and gained + lost == 1 and scores.updates < _UPDATES_BETWEEN_SWEEPS:
        scores.flipped, scores.updates = max(added, deleted), scores.updates + 1
        scorer.work += costs.rank_one_sweep(scores.count, model.size)
    else:
        scores.flipped, scores.updates = -1, 0
        scorer.work += costs.fresh_sweep(scores.count, model.size)
    for slot in range(model.size):
        scored.active[slot] = model.active[slot]
    scored.size, scored.inverse_temperature = model.size, model.inverse_temperature
    simd.copy(scored.hyper, model.hyper, LANES)
    scores.version += 1
    if len(scores.additions.log_totals):
        scorer.work += costs.WEIGHING * scores.count
    if scores.delegate:
        scorer.work += costs.delegated_sweep(gained, scores.count, scorer.gram.cost)
        call(scores.delegate)
        return
    if scores.flipped < 0:
        refactor(scorer, model)
    elif lost:
        _set_level(scorer, model, scores)  # A rejected step on h leaves the Gram at its level.
        _find_row(scorer, scores, model.size, deleted)
    find_working_rows(scorer, model, scores)
    score_domain(scorer, model, scores, scores.flipped)
