"""Choose the sampler, and say whatever the choice changes or leaves out."""

from typing import Any

from raybvs.analysis import support
from raybvs.errors import InputError
from raybvs.inference.chains.sampler import Sampler
from raybvs.inference.lasso import scikit_learn
from raybvs.inference.moves.pairs import search_reach
from raybvs.inference.regional.sampler import has_many_signals
from raybvs.inference.samplers import build_sampler
from raybvs.inference.samplers.exact import enumeration_cost
from raybvs.models.individuals import IndividualLikelihood
from raybvs.models.linear.mixed import LARGEST_WORKING_SET
from raybvs.models.problem import Problem
from raybvs.settings import Settings

_QUICK_ENUMERATION = 2**18  # Scoring this many models takes no longer than a warm-up would.
_REGIONS = {"--sampler regions"}

NamedOptions = tuple[str, dict[str, Any]]  # A sampler's name and options.


def check_request(asked: set[str], settings: Settings) -> None:
    """Refuse features that do not go together, and options that no possible sampler takes."""
    support.check(asked)
    if settings.start == "lasso":
        scikit_learn()
    name = settings.sampler
    if name == "auto":
        name = "regions" if settings.slab == "mixture" else "parni"
    try:
        build_sampler(name, settings.options, settings.family)
    except InputError as error:
        # Under auto, the options may be for the sampler that genotypes on disk would call for.
        if settings.sampler != "auto" or support.conflict(asked | {support.BEYOND_MEMORY}):
            raise
        try:
            build_sampler("regions", settings.options, settings.family)
        except InputError:
            raise error from None


def choose(problem: Problem) -> tuple[NamedOptions, list[str]]:
    """The sampler that the settings ask for or that suits the problem, and notes on why."""
    settings, options = problem.settings, problem.settings.options
    if settings.sampler != "auto":
        return (settings.sampler, options), []
    if settings.slab == "mixture":
        return ("regions", options), []
    if problem.source.storage.elsewhere:
        note = (
            "The genotypes do not fit in the memory allowed, so the sampler is regions, which "
            "reads them from disk as it needs them. It puts no cap on the model's size."
        )
        return ("regions", options), [note]
    may_go_by_region = isinstance(problem.likelihood, IndividualLikelihood)
    may_go_by_region &= not support.conflict(support.model_features(settings) | _REGIONS)
    parni = "parni", {"tempering": "auto"} | options
    if may_go_by_region and has_many_signals(problem):
        if not options:
            return ("regions", {}), ["The trait has many signals, so the sampler is regions."]
        note = (
            "The trait has many signals, which --sampler regions is made for. Since --option is "
            f"given, the sampler is parni, with models of up to {problem.prior.cap:,} variables."
        )
        return parni, [note]
    if not options and enumeration_cost(problem) <= _QUICK_ENUMERATION:
        return ("exact", {}), []
    return parni, []


def _why_no_pairs(problem: Problem, sampler: Sampler) -> str | None:
    """Why a sampler that usually looks for pairs of variants will not."""
    if sampler.by_region:
        return "by the regional sampler"
    if not sampler.swaps:
        return None
    if problem.settings.background:
        return "under a background"
    if not problem.likelihood.linear:
        return "for a binary or count trait"
    if not problem.likelihood.moves_pairs:
        return "with a panel's LD"
    return None if search_reach(problem) else "among so many individuals and variables"


def limits_of(problem: Problem, sampler: Sampler) -> list[str]:
    """Where the analysis departs from what was asked for, or from what the sampler usually does."""
    settings, prior, notes = problem.settings, problem.resolved, []
    if prior.u is not None:
        notes.append("The option u takes the place of --size-prior and --expected-size.")
    elif (settings.expected_size or 0) > prior.expected_size:
        notes.append(f"--expected-size is not below p, so {prior.expected_size:g} is used.")
    if prior.max_size < min(settings.max_size or 0, problem.p):
        notes.append(f"--slab zellner allows models of {prior.max_size:,}, and not of --max-size.")
    is_asked = {"working_set", "working-set"} & settings.options.keys()
    if is_asked and settings.background and sampler.working_set > LARGEST_WORKING_SET:
        notes.append(f"Under a background, the working set is cut to {LARGEST_WORKING_SET:,}.")
    if where := _why_no_pairs(problem, sampler):
        notes.append(f"Pairs of variants that matter only together are not searched for {where}.")
    return notes
