"""Replace one variable by two of its partners, or two variables by a partner of both.

A signal is often tagged about as well by one variant as by a pair of its neighbours, and the
models between the two are poor. With k variables active, and q the partner proposal:

    split   choose an active a (1 / k); draw b, then c, from q(· | a); propose γ − a + b + c
    merge   choose an active b (1 / (k + 1)); draw a from q(· | b); choose c among the m other
            active partners of a (1 / m); propose γ − b − c + a

Each undoes the other, path by path, and the two are tried equally often. So a split of γ into γ′
is accepted with probability min(1, R), and the merge that undoes it with min(1, 1 / R):

    R = π(γ′) / π(γ) × q(a | b) / q(b | a) × k / ((k + 1) m q(c | a))

c is drawn from the partners of an *anchor*, which above is a. In the *chained* kind of move it is
b. That serves where b tags the signal along with something else, which c cancels.

The caller has chosen the first variable and drawn its partner, as for a plain swap. It passes
``threshold``, a uniform number divided by q(first | partner) / q(partner | first), so that the
functions here need only the other factors of the ratio.
"""

import math

from numpy.random import Generator

from raybvs.inference.moves.partners import Partners, draw_free_partner, proposal_chance
from raybvs.inference.moves.pick import below
from raybvs.models.scoring import costs
from raybvs.models.scoring.factor import Model, copy_model, slot_of, undo_append
from raybvs.models.scoring.scorer import (
    Scorer,
    add,
    addition_odds,
    delete,
    inclusion_odds,
    position_of,
    replace,
    swap_ratio,
)
from raybvs.system.native.jit import helper, inline


@inline
def _is_active_partner(partners: Partners, scorer: Scorer, model: Model, a: int, slot: int) -> bool:
    """Whether the variable in ``slot`` is a partner of the working set's member ``a``."""
    place = position_of(scorer.working, model.active[slot])
    return proposal_chance(partners, scorer, a, place) > 0.0


@helper
def split(
    partners: Partners,
    scorer: Scorer,
    model: Model,
    a_slot: int,
    b: int,
    chained: bool,
    threshold: float,
    rng: Generator,
) -> None:
    """Try to replace the variable in ``a_slot`` by ``b`` and a second one, c, drawn here."""
    size = model.size
    anchor = position_of(scorer.working, b if chained else model.active[a_slot])
    c_place = draw_free_partner(partners, scorer, model, anchor, rng)
    if c_place < 0 or scorer.working.members[c_place] == b:
        return
    c = scorer.working.members[c_place]
    log_ratio = addition_odds(scorer, model, b)
    if log_ratio == -math.inf:
        return
    choices = 1  # This is m for the reverse merge, which could always choose c itself.
    for slot in range(size):
        choices += slot != a_slot and _is_active_partner(partners, scorer, model, anchor, slot)
    forward = proposal_chance(partners, scorer, anchor, c_place) / size
    backward = 1.0 / ((size + 1) * choices)

    fit, log_det = model.fit, model.log_det
    add(scorer, model, b)
    log_ratio += swap_ratio(scorer, model, a_slot, c)
    if threshold < math.exp(log_ratio) * backward / forward:
        replace(scorer, model, a_slot, c)
    else:
        undo_append(model, fit, log_det)


@helper
def merge(
    partners: Partners,
    scorer: Scorer,
    model: Model,
    before: Model,
    b_slot: int,
    a: int,
    chained: bool,
    threshold: float,
    rng: Generator,
) -> None:
    """Try to replace the variable in ``b_slot`` and a second one, c, chosen here, by ``a``."""
    size, b = model.size, model.active[b_slot]
    anchor = position_of(scorer.working, b if chained else a)
    choices, c_slot = 0, -1
    for slot in range(size):  # Choose c uniformly in one pass, by reservoir sampling.
        if slot != b_slot and _is_active_partner(partners, scorer, model, anchor, slot):
            choices += 1
            c_slot = slot if below(choices, rng) == 0 else c_slot
    scorer.work += costs.MERGE_CHOICE * size
    log_ratio = swap_ratio(scorer, model, c_slot, a) if choices else -math.inf
    if log_ratio == -math.inf:
        return
    c_place = position_of(scorer.working, model.active[c_slot])
    forward = 1.0 / (size * choices)
    backward = proposal_chance(partners, scorer, anchor, c_place) / (size - 1)

    copy_model(before, model)
    replace(scorer, model, c_slot, a)
    log_ratio -= inclusion_odds(scorer, model, slot_of(model, b))
    if threshold < math.exp(log_ratio) * backward / forward:
        delete(scorer, model, slot_of(model, b))
    else:
        copy_model(model, before)
