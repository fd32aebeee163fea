"""The sentence that says how a run ended, and why a likely variable has no set."""

from raybvs.jobs.run.manifest import Manifest


def headline(record: Manifest) -> str:
    """Say how a run ended, with a caution if its LD came from a reference panel."""
    text = _convergence(record)
    if (summary := record.account.summary) and summary.panel_size:
        text += " With a panel's LD, this is a generalised posterior."
        if summary.fits_badly:
            text += " The panel fits badly: only the strongest signal can be trusted."
    return text


def _convergence(record: Manifest) -> str:
    if record.state != "finished":
        return f"Not finished: {record.iterations:,} iterations per chain are saved so far."
    found, goal = record.diagnostics, record.goal
    if record.sampler.enumerates:
        return "Exact: every model was enumerated, so the PIPs have no Monte Carlo error."
    error = "unknown" if found["max_pip_mcse"] is None else f"{found['max_pip_mcse']:.2g}"
    stop = {
        "precision": f"Reached the precision {goal.error:g} after",
        "iterations": "Ran the requested",
        "max_time": f"Stopped by the time limit of {goal.seconds:g} s after",
        None: "",
    }[record.stopped_by]
    agree = " and the chains agree" if record.converged and record.settings.chains > 1 else ""
    return (
        f"{'Converged' if record.converged else 'Not converged'}. {stop} {record.iterations:,} "
        f"iterations per chain. The largest Monte Carlo error of a PIP is {error}{agree}."
    )


def unplaced_reason(coverage: float, record: Manifest) -> str:
    """Say why a likely variable is in no credible set, given the ``coverage`` that it reached."""
    reporting = record.reporting
    return (
        f"with the variables correlated with it at {reporting.min_purity:g} or more, it reaches "
        f"a coverage of only {coverage:.2f}, short of {reporting.coverage:g}"
    )
