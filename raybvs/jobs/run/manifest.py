"""run.json: what a run is, and how far it has come."""

from typing import Any, Literal

import msgspec

from raybvs._version import FORMAT_VERSION
from raybvs.data.account import Account
from raybvs.data.dataset import Dataset
from raybvs.errors import InputError
from raybvs.inference.samplers import build_sampler
from raybvs.models.prior import ResolvedPrior
from raybvs.settings import Goal, Inputs, Reporting, Settings, flag
from raybvs.system.store import format1, records, trace
from raybvs.system.store.folder import Folder

PROGRESS_KEY = "progress.json"


class Choice(msgspec.Struct):
    """The sampler with every option spelled out, so that later defaults cannot change a run."""

    name: str
    options: dict[str, Any]
    approximate: bool
    enumerates: bool = False  # Whether the PIPs have no Monte Carlo error.


class ProgressRecord(msgspec.Struct):
    """How far a run had come at one moment. ``error`` is the largest Monte Carlo error of a PIP."""

    time: float
    warming_up: bool
    warmup: int
    iterations: int
    error: float | None
    iterations_per_second: float


class Manifest(msgspec.Struct, kw_only=True):
    """The contents of run.json."""

    format_version: int = FORMAT_VERSION
    raybvs_version: str
    state: Literal["running", "interrupted", "finished"] = "running"
    stopped_by: Literal["precision", "iterations", "max_time"] | None = None
    converged: bool = False
    n: int
    p: int
    iterations: int = 0
    warmup: int = 0
    draws: int = 0  # The number of draws in each chain's trace.
    slots: int = 1  # The number of variables that a draw in the trace has room for.
    settings: Settings
    sampler: Choice
    prior: ResolvedPrior
    hyperparameters: tuple[str, ...]
    kinship: Literal["genotypes", "given"] | None = None
    goal: Goal
    reporting: Reporting
    inputs: Inputs | None  # None if the data are stored in the folder.
    reading: dict[str, Any] = {}  # The options that say what values mean, for prediction.
    fingerprint: dict[str, str]
    # The format in which the fingerprint was taken. In an upgraded run it lags behind
    # `format_version` until the data are read again.
    fingerprint_version: int = FORMAT_VERSION
    account: Account
    diagnostics: dict[str, Any] = {}
    warnings: list[str] = []
    timings: dict[str, float] = {}
    last_checkpoint: ProgressRecord | None = None

    @property
    def trace_labels(self) -> trace.Labels:
        """The names of the trace's covariates and statistics."""
        covariates = ("intercept", *(term.name for term in self.account.covariates))
        return trace.Labels(covariates, trace.statistics(self.hyperparameters))


def write(folder: Folder, manifest: Manifest) -> None:
    folder.write("run.json", records.to_json(manifest), durable=True)


def find(folder: Folder) -> Manifest | None:
    """The folder's manifest, or None if the folder is free to become a run."""
    return records.find(folder, "run", Manifest)


def read(folder: Folder) -> Manifest:
    return records.read(folder, "run", Manifest)


def read_progress(folder: Folder, manifest: Manifest) -> ProgressRecord | None:
    """Read a run's latest record of progress, which may be later than its last checkpoint."""
    try:
        return msgspec.json.decode(folder.read(PROGRESS_KEY) or b"", type=ProgressRecord)
    except msgspec.DecodeError:
        return manifest.last_checkpoint


def _refuse(folder: Folder, differences: list[str]) -> None:
    """Raise an error that lists the ``differences`` from the folder's run, if there are any."""
    if differences:
        raise InputError(
            f"{folder.location} holds another run: {'; '.join(differences)}. Nothing was changed. "
            "Choose another --out, or continue that run with raybvs resume."
        )


def check_settings(folder: Folder, manifest: Manifest, settings: Settings) -> None:
    """Refuse to continue the folder's run with settings other than its own."""

    def meaning(options: dict[str, Any]) -> dict[str, Any]:
        """Parse options as the run's sampler does, so that 2, "2" and 2.0 are one value."""
        try:
            sampler = build_sampler(manifest.sampler.name, options, manifest.settings.family)
        except InputError:
            return options
        return {key: getattr(sampler, key) for key in (key.replace("-", "_") for key in options)}

    def shown(value: Any) -> str:
        return "the default" if value in (None, {}) else str(value)

    stored, asked = map(msgspec.structs.asdict, (manifest.settings, settings))
    for values in (stored, asked):
        values["options"] = meaning(values["options"])
    spellings = {"options": "--option"}
    differences = [
        f"{spellings.get(name, flag(name))} was {shown(stored[name])} and is now {shown(value)}"
        for name, value in asked.items()
        if value != stored[name]
    ]
    _refuse(folder, differences)


def _fingerprint_like(manifest: Manifest, dataset: Dataset) -> dict[str, str]:
    """The data's fingerprint, taken in the way that the stored one was."""
    if manifest.fingerprint_version > 1:
        return dataset.fingerprint
    design = dataset.design
    return format1.fingerprint(
        names=dataset.variables["variable"].to_pylist(),
        kept=design.kept,
        trait=design.trait.values,
        covariates=design.trait.covariates,
        offset=design.trait.offset,
        prior_weights=design.prior_weights,
        mean=design.matrix.mean,
        columns=design.matrix.unpadded,
    )


def check_data(folder: Folder, manifest: Manifest, dataset: Dataset) -> None:
    """Refuse to continue the folder's run with data other than its own."""
    differences = _differences(manifest, dataset)
    if differences and manifest.fingerprint_version == 1:
        differences[0] += (
            " (if the files are unchanged, an earlier release read them otherwise: compare "
            "--dry-run with the account in run.json)"
        )
    _refuse(folder, differences)


def _differences(manifest: Manifest, dataset: Dataset) -> list[str]:
    """Describe how the data differ from the run's. The list is empty if they do not."""
    summary = dataset.account.summary
    if (was := manifest.n) != (now := summary.n if summary else dataset.account.individuals.used):
        return [f"its data had {was:,} individuals, and these have {now:,}"]
    if (was := manifest.p) != (now := dataset.account.variables.used):
        return [f"its data had {was:,} variables, and these have {now:,}"]
    hashes = _fingerprint_like(manifest, dataset)
    changed = [name for name, value in manifest.fingerprint.items() if hashes.get(name) != value]
    return [f"the data differ in the {' and the '.join(changed)}"] if changed else []
