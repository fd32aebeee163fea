"""The options of the regional sampler, and when it can and should be used.

It is a :mod:`raybvs.inference.regional` chain, which the engine runs by a scheme of its own.
"""

from typing import Annotated, ClassVar, Literal

import msgspec
import numpy as np
from msgspec import Meta

from raybvs.errors import InputError
from raybvs.inference.chains.sampler import Recording, Sampler
from raybvs.models.problem import Problem
from raybvs.settings import Probability
from raybvs.system.native.arrays import largest

_MANY_SIGNALS, _MANY_INDIVIDUALS = 60, 5000  # From these on, it is quicker than `parni`.
_SIGNIFICANT = 25.0  # A χ² that counts as a signal.
_STRETCH, _MOST_PEAKS = 25, 2000  # Only the best of so many neighbours may be one.
_SMALL_G = 0.01  # Under this, many signals can be included that are not significant.
_INFLATED = 1.2  # The median χ², over that of noise.
_OWN_OPTIONS = ("tempering", "thin", "region_size", "least_pip")


class Regions(Sampler, frozen=True):
    can_temper: ClassVar[bool] = True
    by_region: ClassVar[bool] = True

    tempering: Literal["off", "on", "auto"] = "auto"
    region_size: Annotated[int, Meta(ge=1, le=2048)] = 256
    least_pip: Probability = 0.04  # The estimate that earns a place in a region.

    def check_options(self, name: str, family: str) -> None:
        for field in msgspec.structs.fields(self):
            if field.name not in _OWN_OPTIONS and getattr(self, field.name) != field.default:
                raise InputError(f"--sampler {name} has no use for the option {field.name!r}.")

    def scheme(self) -> type:
        from raybvs.inference.regional.scheme import (
            ByRegion,  # It needs SciPy, which is slow to import.
        )

        return ByRegion

    def retarget(self, problem: Problem) -> Problem:
        """It needs no cap."""
        if problem.settings.max_size:
            return problem
        return problem.under(msgspec.structs.replace(problem.resolved, max_size=problem.p))

    def recording(self, warming_up: bool) -> Recording:
        return Recording(thin=self.thin, every=1)

    def remedy(self, tempered: bool) -> str:
        return "--option tempering=on or a larger --option region_size"


def has_many_signals(problem: Problem) -> bool:
    """Whether the model will be large, and the study large enough to keep its regions apart."""
    if problem.n < _MANY_INDIVIDUALS or problem.p < _MANY_SIGNALS:
        return False
    regression, p = problem.likelihood.least_squares, problem.p
    scores = np.square(regression.cross[:p]) / regression.norm[:p]
    is_polygenic = np.median(scores) > 0.455 * _INFLATED and p > _STRETCH * _MOST_PEAKS
    if problem.prior.expected_size >= _MANY_SIGNALS or (
        is_polygenic and (problem.prior.g_varies or problem.prior.g < _SMALL_G)
    ):
        return True
    stretches = np.pad(scores, (0, -p % _STRETCH)).reshape(-1, _STRETCH)
    peaks = stretches.argmax(axis=1) + _STRETCH * np.arange(len(stretches))
    peaks, z, signals = peaks[largest(scores[peaks], _MOST_PEAKS)], np.sqrt(scores), list[int]()
    for j in peaks[scores[peaks] > _SIGNIFICANT].tolist():
        shared = np.abs(problem.source.correlations(j, np.array(signals, np.int64))) * z[signals]
        signals += [j] * bool(z[j] - shared.max(initial=0) > _SIGNIFICANT**0.5)
        if len(signals) >= _MANY_SIGNALS:
            return True
    return False
