"""What the driver, the samplers and the results ask of a likelihood."""

import functools
import math
from abc import ABC, abstractmethod
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from raybvs.data.matrices.source import Source
from raybvs.models.scoring.gram import Regression
from raybvs.system.native.structs import Floats, Floats2D, Ints, Ints2D

# An empty expansion, which stands for the linear predictor of the empty model.
NO_EXPANSION = np.zeros(0)


class Joint(NamedTuple):
    """Stored draws in the source's own numbering. Unused slots have the variable −1."""

    variables: Ints2D
    beta: Floats2D  # The variables' effects, in users' units.
    fixed: Floats2D  # The intercept and the covariates' effects, in users' units.
    hyper: Floats2D
    weight: Floats  # The draws' weights, which sum to one.


class Likelihood(ABC):
    """A trait's dependence on a source's variables, in units that suit a sampler.

    Models are always scored as a least-squares problem. If the likelihood is ``linear`` those
    scores are its exact marginal likelihood. Otherwise they come from expanding it about a linear
    predictor, the *expansion*, and only guide proposals.
    """

    name: ClassVar[str]  # The value of --family.
    linear: ClassVar[bool]
    trait_kind: ClassVar[Literal["continuous", "binary", "count"]] = "continuous"
    # The statistics of the trace that only this likelihood has.
    parameters: ClassVar[tuple[str, ...]] = ()

    source: Source
    # The regression of the trait on the variables, with the covariates projected out. Its
    # `evidence` is all that the scorer knows of this likelihood.
    least_squares: Regression
    unit: float = 1.0  # What a coefficient of one comes to in the trait's own units.
    largest_working_set: float = math.inf
    # Whether the likelihood discounts LD, so that swaps must look further for partners.
    weak_ld: bool = False
    # Whether chains may move two variables at once. Scoring that needs a Gram matrix that is exact
    # and does not depend on the background's share h.
    moves_pairs: bool = True
    # A factor on the least rate at which a variable is proposed. It is below one where scoring an
    # unlikely variable is costly.
    exploration: float = 1.0

    @functools.cached_property
    def n(self) -> int:
        """The size of the study."""
        return self.source.n

    def default_g(self, slab: str) -> float:
        """The slab's variance g if the user gives none, or its first value if it is learnt."""
        return float({"zellner": self.n, "mixture": 0.01}.get(slab, 1))

    def explored_at(self, hyper: Floats) -> Floats:
        """The hyperparameters at which warm-up surveys a model that has ``hyper``."""
        return hyper

    def hyperparameters(self) -> dict[str, float]:
        """The name and first value of each hyperparameter, besides g, that chains carry."""
        return {}

    @staticmethod
    def mean(eta: Floats) -> Floats:
        """The expected trait at a linear predictor."""
        return eta

    @property
    def fixed_count(self) -> int:
        """How many coefficients are in every model: the intercept's and the covariates'."""
        return len(self.least_squares.basis_cross)

    def regression(self, expansion: Floats, threads: int) -> Regression:
        """The least-squares problem that scores models."""
        return self.least_squares

    def next_expansion(self, expansion: Floats, by_chain: list[Floats2D], is_late: bool) -> Floats:
        """Keep or improve the expansion, given what each chain saw in a stage of warm-up."""
        return expansion

    def effect_scale(self, variables: Ints | slice) -> Floats:
        """The factors that turn a sampler's coefficients into effects in users' units."""
        return self.least_squares.scale[variables] * self.unit

    def user_variance(self, variance: Floats) -> Floats:
        """σ² in users' units, or NaN if the family has none."""
        return variance * (self.unit**2 if "sigma2" in self.parameters else np.nan)

    @abstractmethod
    def user_fixed_effects(self, fixed: Floats2D, variables: Ints2D, beta: Floats2D) -> Floats2D:
        """The intercept and the covariates' effects in users' units, with a row for each draw.

        ``fixed`` is as the sampler drew it, and ``beta`` is in users' units already.
        """

    def mean_fixed_effects(self, beta: Floats, draws: Joint) -> Floats | None:
        """The posterior means of the fixed effects, or None if they have no closed form.

        ``beta`` holds the posterior mean effect of every variable.
        """
        return None

    def marginal_scores(self, variables: Ints, draws: Joint) -> Floats:
        """Each variable's χ² statistic, with one degree of freedom, when it is tested alone."""
        regression = self.least_squares
        return np.square(regression.cross[variables]) / regression.norm[variables]
