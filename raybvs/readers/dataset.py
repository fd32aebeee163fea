"""The data of one analysis, aligned and cleaned, and the account of how they came to be."""

import functools
import hashlib
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Literal, TypeVar

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raybvs.errors import InputError
from raybvs.likelihoods.design import Design
from raybvs.likelihoods.summary import SummaryDesign
from raybvs.machine import memory
from raybvs.native.structs import Floats
from raybvs.readers.covariates import Term
from raybvs.readers.filters import Reasons
from raybvs.readers.kinship import GenomicKinship, GivenKinship

STATISTICS = ("frequency", "missing_rate")  # The last columns of the summary,
SUMMARY_STATISTICS = ("z", "expected_z")  # but for these.

D = TypeVar("D", bound=Design | SummaryDesign, covariant=True)


class Counts(msgspec.Struct):
    found: int
    used: int
    dropped: dict[str, int]

    @classmethod
    def of(cls, reasons: Reasons, what: str) -> "Counts":
        if not reasons.kept.any():
            raise InputError(
                f"No {what} are left to analyse: {reasons.describe() or 'none found'}."
            )
        return cls(len(reasons.codes), int(reasons.kept.sum()), reasons.counts())

    def add_dropped(self, earlier: dict[str, int]) -> None:
        """Also count items that were left out before these were, by the reason."""
        self.found += sum(earlier.values())
        self.dropped = dict(Counter(earlier) + Counter(self.dropped))

    def describe(self) -> str:
        dropped = ", ".join(f"{count:,} {reason}" for reason, count in self.dropped.items())
        return f"{self.found:,} found, {self.used:,} used" + (dropped and f"; dropped {dropped}")


def listed_terms(terms: list[Term]) -> str:
    names = [term.name for term in terms]
    return ", ".join(["intercept", *names[:12]]) + (", …" if len(names) > 12 else "")


class SummaryAccount(msgspec.Struct):
    """What is particular to summary statistics."""

    format: str
    n: int
    panel_size: float  # 0 if the LD is the study's own.
    effective_size: float  # B: less than the panel's size if it fits worse than that explains.
    fits_badly: bool
    units: Literal["file", "allele", "sd"]  # Of the effects.

    def lines(self) -> list[str]:
        ld = f"a panel of {self.panel_size:,.0f}" if self.panel_size else "the study's own"
        if self.effective_size < self.panel_size:
            ld += f", which fits no better than one of {self.effective_size:,.0f} would"
        units = {
            "file": "in the file's units, per copy of the effect allele",
            "allele": "in standard deviations of the trait, per copy of the effect allele",
            "sd": "in standard deviations of the trait, per standard deviation of the variant",
        }
        return [
            f"Summary statistics: {self.format}; n = {self.n:,}",
            f"LD: {ld}",
            f"Effects: {units[self.units]}",
        ]


class Account(msgspec.Struct):
    """What was read, what was used, and why the rest was not."""

    individuals: Counts
    variables: Counts
    trait: str
    covariates: list[Term]
    has_offset: bool
    storage: str
    memory_bytes: int
    notes: list[str]
    warnings: list[str] = []
    ploidy: int | None = 2  # None if the variables are not genotypes.
    summary: SummaryAccount | None = None
    model_size: int = 0  # That `memory_bytes` allows for.
    disk_bytes: int = 0  # Of the scratch file, if the matrix does not fit in memory.
    bytes_per_signal: int = 0  # Under the regional sampler.

    def allow_for(self, model_size: int, matrix_bytes: int, other_bytes: int) -> None:
        p, self.model_size = self.variables.used, model_size
        self.memory_bytes = other_bytes + memory.needed(
            matrix_bytes, p, len(self.covariates), model_size
        )

    def allow_for_regions(self, matrix_bytes: int, column_bytes: int, chains: int) -> None:
        p, self.model_size = self.variables.used, 1000
        self.bytes_per_signal = memory.signal_bytes(column_bytes * bool(self.disk_bytes), chains)
        self.memory_bytes = matrix_bytes + memory.needed_beside(p, len(self.covariates))
        self.memory_bytes += min(self.model_size, p) * self.bytes_per_signal

    def _larger_models(self) -> str:
        if self.bytes_per_signal:
            more = memory.describe(self.model_size * self.bytes_per_signal)
            return (
                f" and {self.model_size:,} signals; each {self.model_size:,} more take about {more}"
            )
        hundred = 100 * memory.gram_row_bytes(self.variables.used)
        more = f"; each 100 more take up to {memory.describe(hundred)}" * (hundred >= 10**7)
        return f" and models of up to {self.model_size:,} variables{more}"

    def data_lines(self) -> list[str]:
        study = [f"Trait: {self.trait}", f"Covariates: {listed_terms(self.covariates)}"]
        return [
            f"Individuals{' with LD' * bool(self.summary)}: {self.individuals.describe()}",
            f"Variables: {self.variables.describe()}",
            *(self.summary.lines() if self.summary else study),
        ]

    def lines(self) -> list[str]:
        return [
            *self.data_lines(),
            f"Memory needed: about {memory.describe(self.memory_bytes)}, with {self.storage}"
            + (self._larger_models() if self.model_size else ""),
            *[
                f"Disk needed: {memory.describe(self.disk_bytes)} in TMPDIR, since the genotypes "
                "do not fit in memory"
            ]
            * bool(self.disk_bytes),
            *self.notes,
            *(f"Warning: {text}" for text in self.warnings),
        ]


@dataclass(frozen=True)
class Dataset(Generic[D]):
    """A design with its names. ``variables`` has a row per input variable."""

    design: D
    variables: pa.Table
    account: Account
    take_fingerprint: Callable[[], dict[str, str]]
    kinship: GenomicKinship | GivenKinship | None = None

    @functools.cached_property
    def fingerprint(self) -> dict[str, str]:
        """A hash of each part of the data. A scan hashes its data as a whole, and never asks."""
        return self.take_fingerprint()


def _numbers(*arrays: np.ndarray) -> bytes:
    return b"".join((array + 0.0).astype("<f8").tobytes() for array in arrays)


def joined_text(names: pa.ChunkedArray) -> bytes:
    listed = pa.ListArray.from_arrays([0, len(names)], names.combine_chunks())
    return pc.binary_join(listed, "\n")[0].as_buffer().to_pybytes()


def _hashes(parts: dict[str, bytes]) -> dict[str, str]:
    return {name: hashlib.sha256(part).hexdigest()[:32] for name, part in parts.items()}


def take_fingerprint(
    design: Design,
    names: pa.ChunkedArray,
    trait: Floats,
    kinship: GenomicKinship | GivenKinship | None,
    threads: int,
) -> dict[str, str]:
    """A hash of each part of the data, so that a change can be named.

    It must outlive changes of memory layout and of libraries, so it covers values as they were
    read and nothing that was rounded since. A ``trait`` that is rank-normalised gives its ranks.
    """
    parts = {
        "variables": joined_text(names) + _numbers(design.kept),
        "trait": _numbers(trait),
        "covariates": _numbers(design.trait.covariates, design.trait.offset),
        "genotypes": design.matrix.digest(threads),
        "prior weights": _numbers(design.prior_weights),
    }
    if isinstance(kinship, GenomicKinship):
        is_design = kinship.matrix.p == design.matrix.p
        parts["kinship"] = (
            b"" if is_design else _numbers(kinship.rows) + kinship.matrix.digest(threads)
        )
    elif kinship and kinship.values is not None:
        parts["kinship"] = b"".join(
            hashlib.sha256(_numbers(row)).digest() for row in kinship.values
        )
    return _hashes(parts)


def summary_fingerprint(
    design: SummaryDesign, names: pa.ChunkedArray, panel_size: float, threads: int
) -> dict[str, str]:
    """z is rounded, since it may come from a p-value by way of a library."""
    source = design.source
    return _hashes(
        {
            "variables": joined_text(names) + _numbers(design.kept),
            "z-scores": _numbers(design.z.round(4)),
            "sample sizes": _numbers(np.array([design.n, panel_size])),
            "LD": source.digest(threads),
            "covariates": _numbers((design.projected_squares / source.sum_of_squares).round(4)),
            "prior weights": _numbers(design.prior_weights),
        }
    )
