"""Stochastic approximation of scalars in (0, 1), on the logit scale.

The papers adapt after every iteration. We adapt once a round, from its averages, so steps are large
and shrink with the number of rounds. They are also bounded, or a scalar such as PARNI's ω would
stick at 1.
"""

import math

# Values stay this far from 0 and 1, so that their logits are finite and a few steps can undo them.
_MARGIN = 1e-4


def shifted(value: float, step: float) -> float:
    """The number whose logit is ``step`` above that of ``value``."""
    odds = value / (1.0 - value) * math.exp(step) if value < 1.0 else 1.0 / _MARGIN
    return min(max(odds / (1.0 + odds), _MARGIN), 1.0 - _MARGIN)


def _step(value: float, gradient: float, stage: int) -> float:
    """Move the logit along the gradient, by a bounded step that shrinks as warm-up goes on."""
    return shifted(value, min(max(gradient * stage**-0.5, -1.5), 1.5))


def robbins_monro(value: float, excess: float, stage: int) -> float:
    """Raise ``value`` while ``excess``, such as an acceptance rate less its target, is positive."""
    return _step(value, 6.0 * excess, stage)


def perturbation(stage: int) -> float:
    """The distance on either side of the current logit at which Kiefer-Wolfowitz tries values."""
    return 0.75 * stage**-0.25


def kiefer_wolfowitz(value: float, contrast: float, stage: int) -> float:
    """Climb the log of an objective J, given (J₊ − J₋) / (J₊ + J₋) at the two perturbed values."""
    return _step(value, 4.0 * contrast / perturbation(stage), stage)
