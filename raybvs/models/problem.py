"""A likelihood and a prior: the posterior that a sampler is asked for."""

from dataclasses import dataclass
from typing import Generic, TypeVar

from raybvs.data.matrices.source import Source
from raybvs.models.likelihood import Likelihood
from raybvs.models.prior import MIXTURE_WEIGHTS, Prior, ResolvedPrior, build_prior, resolve_prior
from raybvs.settings import Settings
from raybvs.system.native.structs import Floats, Ints

L = TypeVar("L", bound=Likelihood, covariant=True)


@dataclass(frozen=True)
class Problem(Generic[L]):
    """The posterior over models of one trait, with the settings that define it."""

    likelihood: L
    prior: Prior
    resolved: ResolvedPrior  # What `prior` was built from.
    settings: Settings
    prior_weights: Floats
    kept: Ints  # Each variable's row of the summary.

    @property
    def source(self) -> Source:
        return self.likelihood.source

    @property
    def n(self) -> int:
        return self.likelihood.n

    @property
    def p(self) -> int:
        return self.source.p

    @property
    def hyperparameters(self) -> tuple[str, ...]:
        """The names of the hyperparameters, in the order of ``Model.hyper``."""
        weights = MIXTURE_WEIGHTS if self.settings.slab == "mixture" else ()
        return ("g", *self.likelihood.hyperparameters(), *weights)

    @property
    def has_free_hyperparameters(self) -> bool:
        """Whether g or the background's share h is learnt."""
        return self.prior.g_varies or len(self.likelihood.least_squares.background.shares) > 1

    def under(self, resolved: ResolvedPrior) -> "Problem":
        """The same problem under another prior."""
        return new_problem(self.likelihood, self.settings, self.prior_weights, self.kept, resolved)


def new_problem(
    likelihood: Likelihood,
    settings: Settings,
    prior_weights: Floats,
    kept: Ints,
    stored: ResolvedPrior | None = None,
) -> Problem:
    """Give a likelihood its prior. A run that resumes passes the prior that it has ``stored``."""
    freedom = likelihood.least_squares.evidence.freedom
    default_g = likelihood.default_g(settings.slab)
    resolved = stored or resolve_prior(settings, default_g, freedom, likelihood.source.p)
    prior = build_prior(settings, resolved, prior_weights, likelihood.hyperparameters().values())
    return Problem(likelihood, prior, resolved, settings, prior_weights, kept)
