"""Say in plain words why an analysis may not be trusted, and what to do about it."""

from typing import Any

from raybvs.analysis.findings.polygenic import ALARM
from raybvs.data.kinship.spectrum import MAX_INDIVIDUALS
from raybvs.data.remarks import counted
from raybvs.inference.analysis import Analysis
from raybvs.inference.driver.driver import Outcome
from raybvs.inference.estimates.convergence import MAX_RHAT, MIN_EFFECTIVE_SIZE

# Chains are taken to be stuck apart, and not just slow, if R-hat and the error are both this large.
_STUCK_RHAT = 1.1
_STUCK_ERROR = 0.1
_NAMED_REGIONS = 5  # More would not fit in a readable sentence.
_PRESSING_SHARE = 0.001  # This share of draws at the size cap can change a PIP's third decimal.
_SATURATED_SHARE = 0.05  # Fewer draws than this lie outside any 95% statement.


def why_unconverged(
    analysis: Analysis, outcome: Outcome, diagnostics: dict[str, Any], precision: float, how: str
) -> str:
    """Say why an analysis has not converged.

    ``how`` completes the advice "Continue …", which differs between runs and scans.
    """
    error, rhat = outcome.status.error, diagnostics["max_rhat"]
    if outcome.cut_short or not outcome.checks:
        return f"The run was too short to judge, and its PIPs are rough. Continue {how}"
    if rhat is None or (rhat > _STUCK_RHAT and error > _STUCK_ERROR):
        remedy = analysis.sampler.remedy(tempered=len(outcome.inverse_temperatures) > 1)
        return (
            "The chains disagree, and may be stuck in different modes: do not trust these PIPs. "
            f"Continue {how} ; if that does not help, start a new run with {remedy}."
        )
    if not error <= precision:
        factor = (error / precision) ** 2  # This is NaN if the error is not yet known.
        longer = f", which needs about {factor:.1f} times the run" if error > 0 else ""
        return f"The Monte Carlo error is above {precision:g}{longer}. Continue {how}"
    if all(check.passed for check in outcome.checks):
        return f"This sampler has not yet visited each variable often enough. Continue {how}"
    return (
        f"The chains do not yet agree: R-hat is {rhat:.3f} (at most {MAX_RHAT} is needed) and the "
        f"effective sample size {diagnostics['min_ess']:.0f} (at least "
        f"{MIN_EFFECTIVE_SIZE:.0f}). Continue {how}"
    )


def of_slow_regions(regions: list[list[str]]) -> list[str]:
    """Warn of regions whose errors are too large. Each is named by its first and last variables."""
    named = "; ".join(" to ".join(dict.fromkeys(ends)) for ends in regions[:_NAMED_REGIONS])
    text = f"Errors are above the precision in {counted(len(regions), 'region')}: {named}."
    if len(regions) > _NAMED_REGIONS:
        text += " A run's run.json lists them all, as slow_regions."
    return [text] if regions else []


def of_unexplained(leads: list[str]) -> list[str]:
    """Warn of significant associations that no signal accounts for, given the names of leads."""
    named = ", ".join(map(repr, leads[:_NAMED_REGIONS]))
    text = (
        f"There is no credible set for {counted(len(leads), 'significant association')}: {named}."
    )
    return [text] if leads else []


def of_model_size(analysis: Analysis, outcome: Outcome, sizes: list[float]) -> list[str]:
    """Warn if the models press on the size cap, or use up much of the degrees of freedom.

    ``sizes`` has the probability of each size of model, from 0 up.
    """
    problem = analysis.problem
    found = []
    freedom = problem.n - problem.likelihood.fixed_count
    largest_possible = min(problem.p, freedom) if problem.prior.zellner else problem.p
    if problem.prior.cap < largest_possible and outcome.capped_share > _PRESSING_SHARE:
        found.append(
            f"The model presses on the size cap of {problem.prior.cap}: {outcome.capped_share:.1%} "
            "of the draws are that large. Raise --max-size, unless the cap is meant."
        )
    if (share := sum(sizes[(freedom + 1) // 2 :])) > _SATURATED_SHARE:
        found.append(
            f"The model nearly saturates the data: {share:.0%} of the draws use half or more of "
            f"the {freedom:,} degrees of freedom, so the PIPs rest on the prior. Consider "
            "--size-prior bernoulli, a smaller --expected-size or --max-size."
        )
    return found


def of_model_fit(analysis: Analysis, diagnostics: dict[str, Any]) -> list[str]:
    """Warn of overdispersed counts or a polygenic background, if the checks found either."""
    problem = analysis.problem
    found = []
    if factor := diagnostics.get("overdispersion"):
        found.append(
            f"The counts are overdispersed: their variance is about {factor:.3g} times what "
            "--family poisson allows, so variables with a high PIP may be false. Start a new run "
            "with --family negative-binomial."
        )
    if (z := diagnostics.get("background_z") or 0.0) > ALARM:
        remedy = "--background"
        if problem.n > MAX_INDIVIDUALS:
            is_mixture = analysis.settings.slab == "mixture"
            remedy = "principal components, without relatives" if is_mixture else "--slab mixture"
        how = "" if problem.likelihood.linear else " and no --family"
        found.append(
            "The trait shows a polygenic background or relatedness that the selected variables do "
            f"not explain (z = {z:.1f}), so credible sets may be false. Start a new run with "
            f"{remedy}{how}."
        )
    return found


def of_sampler(analysis: Analysis, outcome: Outcome) -> list[str]:
    """Warn if the sampler is approximate, or if there is no second chain to check the first."""
    found = []
    if analysis.sampler.is_approximate(analysis.problem):
        found.append(
            f"The results are approximate: {analysis.sampler_name} does not sample the exact "
            "posterior, and the Monte Carlo errors do not cover the difference."
        )
    if analysis.settings.chains == 1 and not outcome.enumerated:
        found.append("One chain cannot reveal a mode that it missed. Use more --chains to check.")
    return found
