"""Rivals of a model in which two variables take the place of one.

A strong variant may only tag two others, of which neither does as well alone. Stepwise selection
never finds those, and a chain seldom does. So all pairs among the likeliest variables are tried.
"""

from collections.abc import Iterator

import numpy as np

from raybvs.models.prior import Prior
from raybvs.models.scoring.gram import Regression
from raybvs.models.scoring.working import WorkingSet
from raybvs.system.native.structs import Ints

# Pairs are sought among this many variables with the best marginal scores, and the active ones.
# Time and memory grow as the square of the number.
_MOST_TRIED = 384

# Only this many of a model's strongest variables are replaced, as each costs a search of all pairs.
_MOST_REPLACED = 6


def best_splits(
    model: Ints, regression: Regression, prior: Prior, working: WorkingSet
) -> Iterator[Ints]:
    """For each of a model's strongest variables, the model with the best pair in its place."""
    cross, norm = regression.cross[working.members], regression.norm[working.members]
    order = np.argsort(-(cross**2) / norm, kind="stable")
    places = working.position[model]
    tried = np.union1d(order[:_MOST_TRIED], places)
    ridge = 1e-6 * norm[tried] + (0.0 if prior.zellner else 1 / prior.g)
    gram = working.gram[np.ix_(tried, tried)] + np.diag(ridge)
    cross = cross[tried]
    active = tried.searchsorted(order[np.isin(order, places)])
    for replaced in active[:_MOST_REPLACED]:
        rest = active[active != replaced]
        # Project the rest of the model out of the candidates and the trait.
        weights = np.linalg.solve(gram[np.ix_(rest, rest)], gram[rest])
        left = gram - gram[rest].T @ weights
        left_cross = cross - cross[rest] @ weights
        scale = np.maximum(left.diagonal(), ridge) ** -0.5
        z, r = left_cross * scale, left * np.outer(scale, scale)
        # A pair explains what the first does alone, plus what the second does given the first.
        gain = z[:, None] ** 2 + (z - r * z[:, None]) ** 2 / np.maximum(1 - r * r, 1e-6)
        gain[active], gain[:, active] = 0.0, 0.0
        np.fill_diagonal(gain, 0.0)
        yield working.members[tried[[*rest, *divmod(int(gain.argmax()), len(tried))]]]
