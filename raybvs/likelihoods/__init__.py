"""How a trait depends on the variables: one file per family, and their registry."""

from raybvs.errors import InputError
from raybvs.likelihoods.binomial import Binomial
from raybvs.likelihoods.design import Design
from raybvs.likelihoods.gaussian import Gaussian
from raybvs.likelihoods.individuals import IndividualLikelihood
from raybvs.likelihoods.likelihood import Likelihood
from raybvs.likelihoods.negative_binomial import NegativeBinomial
from raybvs.likelihoods.poisson import Poisson
from raybvs.likelihoods.summary import InSample, PanelScore
from raybvs.likelihoods.summary_design import SummaryDesign
from raybvs.settings import Settings

FAMILIES: dict[str, type[IndividualLikelihood]] = {
    family.name: family for family in (Gaussian, Binomial, Poisson, NegativeBinomial)
}


def family_named(name: str) -> type[IndividualLikelihood]:
    if name not in FAMILIES:
        raise InputError(f"--family must be {' or '.join(map(repr, FAMILIES))}, not {name!r}.")
    return FAMILIES[name]


def likelihood_for(design: Design | SummaryDesign, settings: Settings) -> Likelihood:
    """The likelihood that suits the data and the family, with no background."""
    if isinstance(design, SummaryDesign):
        return PanelScore(design) if design.panel_size else InSample(design)
    return family_named(settings.family)(design, settings)
