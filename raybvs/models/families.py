"""The registry of the families, which say how a trait depends on the variables."""

from raybvs.data.design import Design
from raybvs.data.sumstats.design import SummaryDesign
from raybvs.errors import InputError
from raybvs.models.glm.binomial import Binomial
from raybvs.models.glm.negative_binomial import NegativeBinomial
from raybvs.models.glm.poisson import Poisson
from raybvs.models.individuals import IndividualLikelihood
from raybvs.models.likelihood import Likelihood
from raybvs.models.linear.gaussian import Gaussian
from raybvs.models.linear.summary import InSample, PanelScore
from raybvs.settings import Settings

FAMILIES: dict[str, type[IndividualLikelihood]] = {
    family.name: family for family in (Gaussian, Binomial, Poisson, NegativeBinomial)
}


def family_named(name: str) -> type[IndividualLikelihood]:
    """Return the likelihood class that a value of ``--family`` names."""
    if name not in FAMILIES:
        raise InputError(f"--family must be {' or '.join(map(repr, FAMILIES))}, not {name!r}.")
    return FAMILIES[name]


def likelihood_for(design: Design | SummaryDesign, settings: Settings) -> Likelihood:
    """The likelihood that suits the data and the family, with no background."""
    if isinstance(design, SummaryDesign):
        return PanelScore(design) if design.panel_size else InSample(design)
    return family_named(settings.family)(design, settings)
