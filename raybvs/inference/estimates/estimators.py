"""Where a run's results come from, and when they are good enough: the tally, or an enumeration."""

import math
from typing import Protocol

import numpy as np

from raybvs.inference.analysis import Analysis
from raybvs.inference.chains.chain import Arrays
from raybvs.inference.chains.sampler import Answer
from raybvs.inference.estimates import pips
from raybvs.inference.estimates.convergence import Check
from raybvs.inference.estimates.pips import Estimates
from raybvs.inference.rounds.state import DriverState


class Estimator(Protocol):
    """Gives a run's results, and judges whether they are precise enough."""

    def quick_error(self, state: DriverState) -> float:
        """Nearly the largest Monte Carlo error, with no work in proportion to p. NaN if unknown."""

    def has_converged(self, state: DriverState, checks: list[Check], precision: float) -> bool: ...

    def estimates(self, state: DriverState) -> Estimates: ...


class MonteCarlo:
    """Estimates from the tally of the chains' sums."""

    def __init__(self, analysis: Analysis) -> None:
        self._p = analysis.problem.p
        self._least_iterations = analysis.sampler.least_iterations(analysis.problem)

    def quick_error(self, state: DriverState) -> float:
        return pips.largest_error(state.tally) if state.tally else math.nan

    def has_converged(self, state: DriverState, checks: list[Check], precision: float) -> bool:
        if state.tally is None or not checks or not all(check.passed for check in checks):
            return False
        if state.iterations * len(state.chains) < self._least_iterations:
            return False
        errors = pips.errors(state.tally, state.adaptive.members, self._p)
        return bool(errors.max() <= precision)

    def estimates(self, state: DriverState) -> Estimates:
        return pips.estimates_of(state, self._p)


class Known:
    """Results that the sampler found exactly. Draws serve only for credible sets and intervals."""

    def __init__(self, analysis: Analysis, answer: Answer) -> None:
        self._answer = answer
        self._scale = analysis.problem.likelihood.effect_scale(slice(None))

    def quick_error(self, state: DriverState) -> float:
        return 0.0 if state.tally else math.nan

    def has_converged(self, state: DriverState, checks: list[Check], precision: float) -> bool:
        return True

    def estimates(self, state: DriverState) -> Estimates:
        pip, effect, square = self._answer
        effect, square = effect * self._scale, square * self._scale**2
        return pips.from_moments(pip.copy(), np.zeros(len(pip)), effect, square)


def estimator_for(analysis: Analysis, shared: Arrays) -> Estimator:
    answer = analysis.sampler.answer(shared)
    return Known(analysis, answer) if answer else MonteCarlo(analysis)
