"""Format 1 of the run folder, as commit b98b5f2 wrote it. This file never changes.

It shares nothing with the live classes, so that they are free to change. Only
:mod:`.upgrade` reads with it. The trace, the Parquet tables and posterior.json are not
here, because the current format has them unchanged.
"""

import hashlib
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from msgspec import Struct

Array = np.ndarray

CHUNK_DRAWS, CHUNK_SLOTS = 128, 64
NOTABLE = 0.01  # The conditional probability that divides `Tally.faint` from `Tally.seen`.
STATISTICS = (
    "iteration",
    "size",
    "log_posterior",
    "weight",
    "sigma2",
    "variance_explained",
    "g",
    "acceptance_rate",
)

# run.json


class Settings(Struct):
    family: Literal["gaussian", "binomial", "poisson"]
    slab: Literal["independent", "zellner"]
    g: float | Literal["auto"] | None
    size_prior: Literal["beta-binomial", "bernoulli"]
    expected_size: float | None
    max_size: int | None
    sigma_prior: tuple[float, float] | None
    standardize: bool
    sampler: str
    options: dict[str, Any]
    start: str | None
    chains: int
    warmup: int | None
    seed: int


class Inputs(Struct):
    data: list[str]
    pheno: str | None
    trait: str | None
    covar: str | None
    covariates: list[str]
    categorical: list[str]
    offset: str | None
    prior_weights: str | None
    keep: str | None
    remove: str | None
    extract: str | None
    exclude: str | None
    chr: list[str]
    region: str | None
    maf: float | None
    geno: float | None
    rank_normal: bool
    dosage: bool
    minus_nine: str | None
    decimal: str | None
    encoding: str | None


class Goal(Struct):
    iterations: int | None
    precision: float | None
    max_time: float | None


class Reporting(Struct):
    coverage: float
    min_purity: float


class Choice(Struct):
    name: str
    options: dict[str, Any]
    approximate: bool


class Prior(Struct):
    g: float
    expected_size: float
    max_size: int


class Counts(Struct):
    found: int
    used: int
    dropped: dict[str, int]


class Term(Struct):
    column: str
    level: str | None
    mean: float
    known_levels: list[str]


class Account(Struct):
    individuals: Counts
    variables: Counts
    trait: str
    covariates: list[Term]
    has_offset: bool
    storage: str
    memory_bytes: int
    notes: list[str]


class Progress(Struct):
    time: float
    warming_up: bool
    warmup: int
    iterations: int
    error: float | None
    iterations_per_second: float


class Manifest(Struct):
    format_version: Literal[1]
    raybvs_version: str
    state: Literal["running", "interrupted", "finished"]
    stopped_by: Literal["precision", "iterations", "max_time"] | None
    converged: bool
    n: int
    p: int
    iterations: int
    warmup: int
    draws: int
    slots: int
    settings: Settings
    sampler: Choice
    prior: Prior
    goal: Goal
    reporting: Reporting
    inputs: Inputs | None
    fingerprint: dict[str, str]
    account: Account
    diagnostics: dict[str, Any]
    warnings: list[str]
    timings: dict[str, float]
    last_checkpoint: Progress | None


# checkpoints/ROUND.ckpt


class Replica(Struct):
    active: Array
    g: float


class ChainState(Struct):
    replicas: list[Replica]
    carried: dict[str, Array]


class Adaptive(Struct):
    inclusion: Array
    members: Array
    bounds: Array
    scales: dict[str, float]
    heats: Array
    shared: dict[str, Array]
    stages: int
    stage: int
    iterations: int
    tempered_at: int | None
    step_work: float
    observe_work: float
    history: list[dict[str, float]]


class Tally(Struct):
    batch_length: int
    inclusion: Array
    mass: Array
    effects: Array
    seen: Array
    seen_inclusion: Array
    seen_effects: Array
    draw_mass: Array
    faint: Array
    draw_square_mass: float
    survey_mass: float
    survey_square_mass: float
    survey_credit: float
    proposed: float
    accepted: float
    capped_mass: float


class Monitor(Struct):
    leading: Array
    times: Array
    values: Array


class Checkpoint(Struct):
    chains: list[ChainState]
    adaptive: Adaptive
    tally: Tally | None
    monitor: Monitor | None
    round: int
    iterations: int
    chunks: int
    draws: int
    slots: int


# data/design. Each data/block-N is one array, with a row per variable: two bit planes of 64-bit
# words, or centred values, each padded with zeros to a multiple of eight elements.

KINDS = ("calls", "float32", "float64")
_BLOCK_BYTES = 1 << 25


class Shape(Struct):
    kind: int
    n: int
    shift: int


class Moments(Struct):
    mean: Array
    sum_of_squares: Array
    missing: Array
    lows: Array


class Arrays(Struct):
    trait: Array
    offset: Array
    covariates: Array
    basis: Array
    residual: Array
    loadings: Array
    cross: Array
    prior_weights: Array
    kept: Array


class Design(Struct):
    shape: Shape
    blocks: int
    moments: Moments
    arrays: Arrays


def _padded(columns: Array) -> Array:
    unit = 64 if columns.dtype == np.uint8 else 8
    widths = [(0, 0)] * (columns.ndim - 1) + [(0, -columns.shape[-1] % unit)]
    return np.pad(columns, widths)


def fingerprint(
    *,
    names: list[str],
    kept: Array,
    trait: Array,
    covariates: Array,
    offset: Array,
    prior_weights: Array,
    mean: Array,
    columns: Callable[[slice], Array],
) -> dict[str, str]:
    """Format 1 hashed its blocks of memory, so this lays ``columns`` out in those blocks again.

    ``columns`` gives some variables without padding: bit planes as bytes, or centred values.
    """
    per_block = 1 << max((_BLOCK_BYTES // _padded(columns(slice(0, 1))).nbytes).bit_length() - 1, 0)
    blocks = b"".join(
        hashlib.sha256(_padded(columns(slice(start, start + per_block))).data).digest()
        for start in range(0, len(mean), per_block)
    )
    parts = {
        "variables": "\n".join(names).encode() + kept.astype("<i8").tobytes(),
        "trait": trait.tobytes(),
        "covariates": covariates.tobytes() + offset.tobytes(),
        "genotypes": hashlib.sha256(blocks + mean.tobytes()).digest(),
        "prior weights": prior_weights.tobytes(),
    }
    return {name: hashlib.sha256(part).hexdigest()[:32] for name, part in parts.items()}
