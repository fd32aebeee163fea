"""Format 2 of run and scan folders, as commit 75a784b wrote it. This file never changes.

It shares nothing with the live classes, so that they are free to change, and builds only on the
frozen format 1. A field has a default here if files that were upgraded from format 1 lack it. The
trace, a run's Parquet tables and posterior.json are not here, because the current format has them
unchanged.
"""

import hashlib
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Literal

import numpy as np
from msgspec import Struct

from raybvs.system.store import format1

Array = np.ndarray
Several = str | list[str] | None

# run.json


class Settings(format1.Settings):
    family: str  # type: ignore[assignment]
    slab: Literal["independent", "zellner", "mixture"]  # type: ignore[assignment]
    background: bool = False
    background_share: float | None = None


class Inputs(format1.Inputs):
    pheno: Several  # type: ignore[assignment]
    covar: Several  # type: ignore[assignment]
    keep: Several  # type: ignore[assignment]
    remove: Several  # type: ignore[assignment]
    extract: Several  # type: ignore[assignment]
    exclude: Several  # type: ignore[assignment]
    region: Several  # type: ignore[assignment]
    missing_codes: list[str]
    kinship: str | None = None
    id_column: list[str] = []
    ploidy: int | None = None
    sample: str | None = None
    sumstats: str | None = None
    columns: list[str] = []
    n: float | None = None
    in_sample: bool = False
    panel_size: int | None = None
    ld_variants: str | None = None
    keep_flagged: bool = False


class Choice(format1.Choice):
    enumerates: bool


class Prior(format1.Prior):
    size_prior: Literal["beta-binomial", "bernoulli"]
    u: float | None = None


class SummaryAccount(Struct):
    format: str
    n: int
    panel_size: float
    effective_size: float
    fits_badly: bool
    units: Literal["file", "allele", "sd"]


class Account(format1.Account):
    warnings: list[str] = []
    ploidy: int | None = 2
    summary: SummaryAccount | None = None
    model_size: int = 0
    disk_bytes: int = 0
    bytes_per_signal: int = 0


class Manifest(format1.Manifest):
    format_version: Literal[2]  # type: ignore[assignment]
    settings: Settings
    sampler: Choice
    prior: Prior
    inputs: Inputs | None
    account: Account
    hyperparameters: list[str]
    fingerprint_version: int
    kinship: Literal["genotypes", "given"] | None = None
    reading: dict[str, Any] = {}


# checkpoints/ROUND.ckpt


class Adaptive(Struct):
    inclusion: Array
    members: Array
    bounds: Array
    scales: dict[str, float]
    inverse_temperatures: Array
    shared: dict[str, Array]
    expansion: Array
    small: float
    stages: int
    stage: int
    iterations: int
    tempered_at: int | None
    step_work: float
    observe_work: float
    history: list[dict[str, float]]
    trial_stage: int | None = None
    trial_iterations: int = 0
    pairs: Any = None


class Tally(Struct):
    batch_length: int
    inclusion: Array
    mass: Array
    effects: Array
    counted: Array
    counted_inclusion: Array
    counted_effects: Array
    draw_mass: Array
    surveyed: Array
    draw_square_mass: float
    survey_mass: float
    survey_square_mass: float
    survey_credit: float
    proposed: float
    accepted: float
    capped_mass: float
    unseen_share: float = 0.0
    unseen_member_share: float = 0.0


class Checkpoint(format1.Checkpoint):
    chains: list[dict[str, Array]]  # type: ignore[assignment]
    adaptive: Adaptive  # type: ignore[assignment]
    tally: Tally | None  # type: ignore[assignment]


# data/design, which is a Design for individuals and a Summary for summary statistics. Each
# data/block-N is one array, with a row per variable.


class Columns(Struct):
    encoding: Literal["calls", "dosages", "float32", "float64"]
    blocks: int
    mean: Array
    sum_of_squares: Array
    missing: Array
    denominators: Array | None = None


class Design(Columns, kw_only=True):
    trait: Array
    offset: Array
    covariates: Array
    prior_weights: Array
    kept: Array
    genome: Array | None = None


class Summary(Struct):
    arrays: dict[str, Array]
    n: int
    panel_size: float
    individuals: int
    columns: Columns | None


# background/rotation


class Spectrum(Struct):
    eigenvalues: Array
    eigenvectors: Array
    coupling: Array
    covariate_kinship: Array


class Rotation(Struct):
    spectrum: Spectrum
    shares: Array
    log_prior: Array
    mixing: Array
    basis: Array
    typical: int
    norm: Array
    cross: Array


# scan.json. Each parts/TIME.parquet has a row for each of some analyses: the columns of
# analyses.parquet, and the analysis's own tables as Arrow streams in `pips` and `members`.


class Scope(Struct):
    traits: list[str]
    regions: str | None
    window: int


class Scan(Struct):
    format_version: Literal[2]
    raybvs_version: str
    state: Literal["running", "interrupted", "finished"]
    analyses: int
    done: int
    seconds: float
    inputs: Inputs | None
    scope: Scope
    settings: Settings
    goal: format1.Goal
    reporting: format1.Reporting
    fingerprint: dict[str, str]
    account: list[str]
    warnings: list[str]


_STRETCH_VALUES = 1 << 28


def _stretches(
    regions: Iterable[Any], rows_of: Callable[[Any], Array], individuals: int, whole: bool
) -> Iterator[Array]:
    """The rows of the variables that a scan read together."""
    ordered = sorted(regions, key=lambda region: region[:3] if region else ())
    needed: set[int] = set()
    last = None
    for region, _ in itertools.groupby(ordered):
        rows = set(rows_of(region).tolist())
        new = len(rows - needed)
        is_full = new and individuals * (len(needed) + new) > _STRETCH_VALUES
        if last and not whole and (last[0] != region[0] or is_full):
            yield np.array(sorted(needed), np.int64)
            needed = set()
        needed |= rows
        last = region
    yield np.array(sorted(needed), np.int64)


def genotypes_match(
    fingerprint: dict[str, str],
    regions: Iterable[Any],
    rows_of: Callable[[Any], Array],
    values_of: Callable[[Array], Array],
    individuals: int,
    whole: bool,
) -> bool:
    """Whether the genotypes are those that a scan has used. It hashed each stretch as it began it.

    ``values_of`` gives some variables of all individuals: as the rows of a .bed and eight rows of
    zeros if they are all hard calls, and otherwise as numbers.
    """
    return all(
        hashlib.sha256(np.ascontiguousarray(values_of(rows)).data).hexdigest()[:32] == stored
        for index, rows in enumerate(_stretches(regions, rows_of, individuals, whole))
        if (stored := fingerprint.get(f"genotypes {index}"))
    )
