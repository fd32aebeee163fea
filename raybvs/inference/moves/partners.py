"""For each variable of the working set, the correlated ones that may take its place."""

import numpy as np
from numpy.random import Generator

from raybvs.inference.moves.pick import bisect
from raybvs.models.scoring.factor import Model, slot_of
from raybvs.models.scoring.scorer import Scorer
from raybvs.models.scoring.working import WorkingSet
from raybvs.system.native.jit import helper, inline, int64, kernel
from raybvs.system.native.structs import Floats, Floats2D, Int32s, Ints, Struct

# Two variables are partners from this r² up. A lower value lengthens the lists with variables that
# can seldom stand in for each other.
_LEAST_R2 = 0.1
# This is added to each inclusion estimate, so that any partner can be proposed. A much larger value
# would drown the estimates.
_LEAST_INCLUSION = 1e-4


class Partners(Struct):
    """For each member of the working set, the members correlated with it, in sparse rows.

    Partner b of a has the weight r²(a, b) × ``appeal[b]``.
    """

    starts: Ints  # Member a's row runs from `starts[a]` to `starts[a + 1]`.
    partner: Int32s  # Each partner's place in the working set.
    cumulative: Floats  # The running total of the weights within each row.
    appeal: Floats  # The square root of each member's inclusion estimate.
    inverse_norm: Floats  # The reciprocal of the Gram matrix's diagonal.


@inline
def _weight(partners: Partners, gram: Floats2D, a: int, b: int) -> float:
    """The weight of ``b`` as a partner of ``a``, which is 0 if they are not partners."""
    r2 = gram[a, b] * gram[a, b] * (partners.inverse_norm[a] * partners.inverse_norm[b])
    return r2 * partners.appeal[b] if r2 >= _LEAST_R2 and a != b else 0.0


@kernel
def _list_partners(gram: Floats2D, partners: Partners) -> None:
    """Count each member's partners, and list them too if there is room."""
    count = 0
    for a in range(len(gram)):
        total = 0.0
        for b in range(len(gram)):
            weight = _weight(partners, gram, a, b)
            if weight > 0.0:
                if count < len(partners.partner):
                    total += weight
                    partners.partner[count], partners.cumulative[count] = b, total
                count += 1
        partners.starts[a + 1] = count


def find_partners(working: WorkingSet, inclusion: Floats, wanted: bool) -> Partners:
    """Build the table of partners, in one pass to count them and another to list them.

    Unless partners are ``wanted``, every row is left empty.
    """
    partners = Partners(
        starts=np.zeros(len(working.members) + 1, np.int64),
        partner=np.zeros(0, np.int32),
        cumulative=np.zeros(0),
        appeal=np.sqrt(inclusion[working.members] + _LEAST_INCLUSION),
        inverse_norm=1.0 / working.gram.diagonal(),
    )
    if wanted:
        _list_partners(working.gram, partners)
        partners.partner = np.empty(partners.starts[-1], np.int32)
        partners.cumulative = np.empty(partners.starts[-1])
        _list_partners(working.gram, partners)
    return partners


@inline
def total_weight(partners: Partners, a: int) -> float:
    """The summed weights of the partners of ``a``, which must have at least one."""
    return partners.cumulative[partners.starts[a + 1] - 1]


@helper
def draw_free_partner(
    partners: Partners, scorer: Scorer, model: Model, a: int, rng: Generator
) -> int:
    """Draw a partner of the member ``a`` by weight, and return its place in the working set.

    Returns −1 if ``a`` has no partners, or if the one drawn is already active.
    """
    start, stop = partners.starts[a], partners.starts[a + 1]
    if start == stop:
        return -1
    at = bisect(partners.cumulative, start, stop, total_weight(partners, a) * rng.random())
    b = int64(partners.partner[at])
    return b if slot_of(model, scorer.working.members[b]) < 0 else -1


@inline
def proposal_chance(partners: Partners, scorer: Scorer, a: int, b: int) -> float:
    """The probability q(b | a) of drawing ``b`` as the partner of ``a``.

    Both are places in the working set. ``b`` may be −1, for a variable outside it.
    """
    if b < 0:
        return 0.0
    return _weight(partners, scorer.working.gram, a, b) / total_weight(partners, a)


@inline
def return_ratio(partners: Partners, a: int, b: int) -> float:
    """The Hastings ratio q(a | b) / q(b | a) of two partners, in which r² cancels."""
    forward = partners.appeal[b] / total_weight(partners, a)
    return partners.appeal[a] / total_weight(partners, b) / forward
