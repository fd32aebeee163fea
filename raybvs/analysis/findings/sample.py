"""Stored draws as one weighted sample of models."""

import functools

import numpy as np
from numpy.typing import NDArray

from raybvs.models.likelihood import Joint
from raybvs.models.problem import Problem
from raybvs.system.native.structs import Floats, Ints
from raybvs.system.store import trace
from raybvs.system.store.folder import Folder
from raybvs.system.store.trace import Draws

# However long the run, no more draws than this are read into memory. That is enough to give a
# coverage to about two decimals unless the draws are strongly correlated.
_MOST_DRAWS = 32_768
# Where models are large, fewer draws are read, so that together they have at most this many slots.
# A slot holds a variable and its effect, so these take 64 MB.
_MOST_SLOTS = 8_000_000


def read_draws(folder: Folder, extent: trace.Extent, labels: trace.Labels) -> Draws:
    """Read as many of the stored draws as the limits on memory allow."""
    return trace.read(folder, extent, labels, min(_MOST_DRAWS, _MOST_SLOTS // extent.slots))


class Sample:
    """The draws of all chains together, with weights that sum to one.

    ``variable`` and ``beta`` have a row for each draw. Variables are rows of the summary, and an
    unused slot holds −1.
    """

    def __init__(self, draws: Draws) -> None:
        flat = draws.transformed(lambda array: array.reshape(-1, array.shape[-1]))
        self.variable, self.beta, self.covariate_effect = flat[:3]
        self.stat, self.statistics = flat.stat, flat.statistics
        weight = draws.mass().ravel() + 1e-300
        self.weight = weight / weight.sum() if len(weight) else weight

    def __len__(self) -> int:
        return len(self.weight)

    def sizes(self) -> list[float]:
        """The probability of each size of model, from 0 up."""
        return np.bincount(self.stat("size").astype(int), self.weight).tolist()

    def joint(self, problem: Problem) -> Joint:
        """The same draws, with variables numbered as the problem's columns."""
        variables = np.where(self.variable >= 0, problem.kept.searchsorted(self.variable), -1)
        hyper = np.column_stack([self.stat(name) for name in problem.hyperparameters])
        beta = self.beta.astype(np.float64)
        return Joint(variables, beta, self.covariate_effect, hyper, self.weight)

    @functools.cached_property
    def _index(self) -> tuple[NDArray[np.int32], Ints]:
        """The variable and the flat position of every used slot, sorted by variable."""
        cells = np.flatnonzero(self.variable >= 0)
        cells = cells[np.argsort(self.variable.flat[cells], kind="stable")]
        return self.variable.flat[cells], cells

    def _cells(self, j: int) -> Ints:
        """The flat positions of the slots that hold variable j."""
        variables, cells = self._index
        start, stop = variables.searchsorted(np.array([j, j + 1], np.int32))
        return cells[start:stop]

    def draws_with(self, j: int) -> Ints:
        """The indices of the draws that include variable j."""
        return self._cells(j) // self.variable.shape[1]

    def probability_of_any(self, variables: Ints) -> float:
        """The probability that at least one of the variables is in the model."""
        has_any = np.zeros(len(self), bool)
        for j in variables:
            has_any[self.draws_with(j)] = True
        return float(self.weight[has_any].sum())

    def effects_of(self, j: int) -> Floats:
        """Variable j's effect in the draws that include it."""
        return self.beta.flat[self._cells(j)].astype(np.float64)


def quantiles(values: Floats, weights: Floats, levels: tuple[float, ...]) -> list[float]:
    """The weighted quantiles of ``values`` at the given ``levels``, or NaN if there are none."""
    if not len(values):
        return [np.nan] * len(levels)
    order = np.argsort(values, kind="stable")
    cumulative = np.cumsum(weights[order])
    return values[order][cumulative.searchsorted(np.multiply(levels, cumulative[-1]))].tolist()
