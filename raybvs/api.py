"""The Python interface."""

import os
import warnings
from typing import Any

from raybvs.jobs.console import Console
from raybvs.jobs.run.files import read_result
from raybvs.jobs.run.result import Result, split_data
from raybvs.jobs.run.running import resume_options, resume_run, start_run
from raybvs.jobs.scan.report import warnings_of
from raybvs.jobs.scan.result import Scan
from raybvs.jobs.scan.running import start_scan
from raybvs.settings import RUN_GROUPS, split
from raybvs.system.store.folder import MemoryFolder, open_folder

Path = str | os.PathLike[str]


class _WarningConsole(Console):
    """A console that raises Python warnings, and prints other messages only if it is enabled."""

    def warn(self, text: str) -> None:
        warnings.warn(text, stacklevel=2)


def _with_warnings(result: Result) -> Result:
    """Raise a result's warnings at the line that called the public function, and return it."""
    for warning in result._record.warnings:
        warnings.warn(warning, stacklevel=3)
    return result


def fit(
    X: Any,
    y: Any = None,
    *,
    covariates: Any = None,
    offset: Any = None,
    prior_weights: Any = None,
    kinship: Any = None,
    out: Path | None = None,
    progress: bool = False,
    **options: Any,
) -> Result:
    """Sample the posterior over which columns of ``X`` affect ``y``.

    Args:
        X: Individuals by variables: a NumPy, SciPy sparse or Zarr array, a pandas or Arrow
            table, or one or more paths that `raybvs run` takes. NaN is missing.
        y: The trait, or the name of its column. pandas objects are joined by their index.
        covariates: Columns that are always in the model, or their names.
        offset: Added to the linear predictor of a binary or count trait.
        prior_weights: Relative prior odds of inclusion, one per variable, or a file of them.
        kinship: The covariance of a polygenic background: a matrix, or a file of one. With
            ``background=True`` and no matrix, it is computed from ``X``.
        out: The run folder. The same call continues it. With None nothing is kept on disk.
        progress: Whether to report on standard error.
        **options: The flags of `raybvs run` with ``_`` for ``-``, such as ``g=0.25`` or
            ``precision=0.005``. Sampler options go in a dict: ``options={"adapt": "rm"}``.

    Raises:
        InputError: The data or an option cannot be used.
    """
    data = {"X": X, "y": y, "covariates": covariates, "offset": offset, "kinship": kinship}
    return _with_warnings(_run(data | {"prior_weights": prior_weights}, options, out, progress))


def fit_summary(
    data: Any,
    sumstats: Any,
    *,
    n: float | None = None,
    in_sample: bool = False,
    panel_size: int | None = None,
    covariates: Any = None,
    prior_weights: Any = None,
    out: Path | None = None,
    progress: bool = False,
    **options: Any,
) -> Result:
    """Fine-map summary statistics. The result has a row for each row of ``sumstats``.

    Args:
        data: The LD: genotypes in any form that :func:`fit` takes, or a matrix of correlations.
        sumstats: A file; a pandas or Arrow table with a file's columns; or z-scores in the order
            of ``data``.
        n: The size of the study, if ``sumstats`` does not give it.
        in_sample: Whether the LD is that of the study's own individuals.
        panel_size: The number of people behind an LD matrix that is not the study's own.
        covariates: Columns to project out of the genotypes, as the study did.

    The other arguments are those of :func:`fit`.
    """
    given = {"X": data, "sumstats": sumstats, "covariates": covariates}
    options |= {"n": n, "in_sample": in_sample, "panel_size": panel_size}
    return _with_warnings(_run(given | {"prior_weights": prior_weights}, options, out, progress))


def _run(data: dict[str, Any], options: dict[str, Any], out: Path | None, progress: bool) -> Result:
    """Start a run from the data arguments and keywords of `fit` or `fit_summary`."""
    named, objects = split_data(data)
    groups = split(named | options, *RUN_GROUPS)
    folder = None if out is None else open_folder(out)
    with _WarningConsole(progress) as console:
        return start_run(groups, objects, folder, console)


def scan(
    X: Any,
    y: Any = None,
    *,
    covariates: Any = None,
    sumstats: Any = None,
    out: Path | None = None,
    progress: bool = False,
    **options: Any,
) -> Scan:
    """Run one analysis for each trait and region.

    The arguments are those of :func:`fit` and :func:`fit_summary`, but ``y`` may have a column for
    each trait, and ``options`` are the flags of `raybvs scan`, such as ``traits`` and ``regions``.
    """
    data = {name: options.pop(name, None) for name in ("offset", "prior_weights", "kinship")}
    data |= {"X": X, "y": y, "covariates": covariates, "sumstats": sumstats}
    named, objects = split_data(data)
    folder = MemoryFolder() if out is None else open_folder(out)
    with _WarningConsole(progress) as console:
        start_scan(named | options, objects, folder, console)
    result = Scan(folder)
    for warning in warnings_of(result._record, result.analyses):
        warnings.warn(warning, stacklevel=2)
    return result


def open_scan(directory: Path) -> Scan:
    """Read a scan, also one that is live or was stopped."""
    return Scan(open_folder(directory))


def resume(directory: Path, *, progress: bool = False, **options: Any) -> Result:
    """Continue or extend a run. ``options`` are the flags of `raybvs resume`."""
    goal, resources, reporting = resume_options(options)
    with _WarningConsole(progress) as console:
        result = resume_run(open_folder(directory), goal, resources, reporting, console)
    return _with_warnings(result)


def open_run(directory: Path) -> Result:
    """Read a run. One that is live or was stopped is read as of its last checkpoint."""
    return read_result(open_folder(directory), _WarningConsole(False).warn)
