"""The options of the regional sampler, and the test by which `auto` chooses it.

Unlike the other samplers, it is run by a scheme of its own:
:mod:`raybvs.inference.regional.scheme`.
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

# From about this many signals on, the regional sampler is quicker than `parni`.
_MANY_SIGNALS = 60
# With fewer individuals than this, chance correlations tie distant regions together, and updating
# one at a time mixes slowly.
_MANY_INDIVIDUALS = 5000
# A χ² above this counts as a signal. It is a z-score of 5, which noise very seldom reaches.
_SIGNIFICANT = 25.0
# Only the best variable in each stretch of this many, its peak, may count as a signal. That drops
# most tags without computing their LD. A longer stretch would also drop distinct signals.
_STRETCH = 25
# Only this many of the highest peaks are examined, which bounds the correlations to compute.
_MOST_PEAKS = 2000
# With g below this, the model can hold many signals that are too weak to be significant.
_SMALL_G = 0.01
# The median of χ² with one degree of freedom, which is what noise alone gives.
_NULL_MEDIAN = 0.455
# A trait counts as polygenic if its median χ² is this multiple of the null's. The margin keeps
# sampling error in the median from deciding.
_INFLATION = 1.2
# The regional sampler refuses any other of the options that samplers have in common.
_OWN_OPTIONS = ("tempering", "thin", "region_size", "least_pip")


class Regions(Sampler, frozen=True):
    """Gibbs sampling by region, for models with very many signals."""

    can_temper: ClassVar[bool] = True
    by_region: ClassVar[bool] = True

    tempering: Literal["off", "on", "auto"] = "auto"
    region_size: Annotated[int, Meta(ge=1, le=2048)] = 256  # The most variables in a region.
    least_pip: Probability = 0.04  # The rough PIP that earns a place in the working set.

    def check_options(self, name: str, family: str) -> None:
        for field in msgspec.structs.fields(self):
            if field.name not in _OWN_OPTIONS and getattr(self, field.name) != field.default:
                raise InputError(f"--sampler {name} has no use for the option {field.name!r}.")

    def scheme(self) -> type:
        # The scheme needs SciPy, which is slow to import.
        from raybvs.inference.regional.scheme import ByRegion

        return ByRegion

    def retarget(self, problem: Problem) -> Problem:
        """Lift the default cap on the model's size, which this sampler does not need."""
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
    is_polygenic = np.median(scores) > _NULL_MEDIAN * _INFLATION and p > _STRETCH * _MOST_PEAKS
    admits_weak_signals = problem.prior.g_varies or problem.prior.g < _SMALL_G
    if problem.prior.expected_size >= _MANY_SIGNALS or (is_polygenic and admits_weak_signals):
        return True

    # Count the peaks that are still significant after allowing for LD with a stronger signal.
    stretches = np.pad(scores, (0, -p % _STRETCH)).reshape(-1, _STRETCH)
    peaks = stretches.argmax(axis=1) + _STRETCH * np.arange(len(stretches))
    peaks = peaks[largest(scores[peaks], _MOST_PEAKS)]
    z = np.sqrt(scores)
    signals: list[int] = []
    for j in peaks[scores[peaks] > _SIGNIFICANT].tolist():
        by_ld = np.abs(problem.source.correlations(j, np.array(signals, np.int64))) * z[signals]
        if z[j] - by_ld.max(initial=0) > _SIGNIFICANT**0.5:
            signals.append(j)
        if len(signals) >= _MANY_SIGNALS:
            return True
    return False
