"""Exact flips in a generalised linear model, along the lines of :mod:`raybvs.inference.lines.odds`.

A rare variant's effect has a skewed posterior with a long tail. When the chain is far out in that
tail, a proposal that draws all the coefficients afresh is hardly ever accepted, but a flip of that
variable alone is.
"""

from numpy.random import Generator

from raybvs.inference.lines.odds import INACTIVE, Line, line_odds, set_base
from raybvs.inference.moves.neighbourhood import Proposal, draw_neighbourhood, reverse_ratio
from raybvs.inference.moves.pick import by_log_weight, shuffle_step
from raybvs.models.scoring.factor import Model, copy_model, slot_of
from raybvs.models.scoring.scorer import Scorer, add
from raybvs.system.native.jit import helper
from raybvs.system.native.logspace import log_sum
from raybvs.system.native.structs import Floats, Ints

# This multiplies each variable's probability of being in the neighbourhood. A larger value tries
# more flips, and each costs passes over the individuals.
_NEIGHBOURHOOD_SCALE = 0.5


@helper
def flip_along_lines(
    line: Line,
    proposal: Proposal,
    scorer: Scorer,
    model: Model,
    theta: Floats,
    neighbours: Ints,
    rng: Generator,
) -> None:
    """Draw a neighbourhood, and try to flip each of its variables in random order.

    Each flip is accepted or rejected by itself, and updates ``model`` and ``theta`` in place.
    """
    scales = _NEIGHBOURHOOD_SCALE, _NEIGHBOURHOOD_SCALE
    count = draw_neighbourhood(proposal, scorer, model, scales, neighbours, rng)
    fixed = line.glm.fixed
    line.adjusts_effects = True
    base_is_state = False
    for done in range(count):
        j = shuffle_step(neighbours, done, count, rng)
        slot = slot_of(model, j)
        if slot >= 0 or not base_is_state:
            set_base(line, scorer, model, theta, slot)
        own_effect = INACTIVE if slot < 0 else theta[fixed + slot]
        odds = line_odds(line, scorer, j, own_effect, rng.random())
        log_ratio = (odds if slot < 0 else -odds) + reverse_ratio(proposal, model, j)
        flips = -rng.standard_exponential() < log_ratio
        # The base lacks j, so it is the chain's state whenever j ends up inactive.
        base_is_state = flips == (slot >= 0)
        if not flips:
            continue
        copy_model(model, line.context)
        effect, dimension = 0.0, fixed + model.size
        if slot < 0:
            total = log_sum(line.log_weights, line.count)
            effect = line.effects[by_log_weight(line.log_weights, line.count, total, rng)]
            add(scorer, model, j)
        for index in range(dimension):
            theta[index] = line.base[index] - effect * line.regression_coefs[index]
        theta[dimension] = effect
