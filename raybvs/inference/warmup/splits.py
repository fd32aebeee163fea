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

_MOST_TRIED, _MOST_REPLACED = 384, 6


def best_splits(
    model: Ints, regression: Regression, prior: Prior, working: WorkingSet
) -> Iterator[Ints]:
    """For each of a model's strongest variables, the model with the best pair in its place."""
    cross, norm = regression.cross[working.members], regression.norm[working.members]
    order, places = np.argsort(-(cross**2) / norm, kind="stable"), working.position[model]
    tried = np.union1d(order[:_MOST_TRIED], places)
    ridge = 1e-6 * norm[tried] + (0.0 if prior.zellner else 1 / prior.g)
    gram, cross = working.gram[np.ix_(tried, tried)] + np.diag(ridge), cross[tried]
    active = tried.searchsorted(order[np.isin(order, places)])
    for replaced in active[:_MOST_REPLACED]:
        rest = active[active != replaced]
        weights = np.linalg.solve(gram[np.ix_(rest, rest)], gram[rest])
        left, left_cross = gram - gram[rest].T @ weights, cross - cross[rest] @ weights
        scale = np.maximum(left.diagonal(), ridge) ** -0.5
        z, r = left_cross * scale, left * np.outer(scale, scale)
        gain = z[:, None] ** 2 + (z - r * z[:, None]) ** 2 / np.maximum(1 - r * r, 1e-6)
        gain[active], gain[:, active] = 0.0, 0.0
        np.fill_diagonal(gain, 0.0)
        yield working.members[tried[[*rest, *divmod(int(gain.argmax()), len(tried))]]]
