"""The data of one analysis, aligned and cleaned, and the account of how they came to be."""

import hashlib
from dataclasses import dataclass

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raybvs.errors import InputError
from raybvs.likelihoods.design import Design
from raybvs.machine import memory
from raybvs.native.structs import Floats
from raybvs.readers.covariates import Term
from raybvs.readers.filters import Reasons
from raybvs.readers.kinship import GenomicKinship, GivenKinship

STATISTICS = ("frequency", "missing_rate")  # The last columns of the summary.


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

    def describe(self) -> str:
        dropped = ", ".join(f"{count:,} {reason}" for reason, count in self.dropped.items())
        return f"{self.found:,} found, {self.used:,} used" + (dropped and f"; dropped {dropped}")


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
    model_size: int = 0  # That `memory_bytes` allows for.

    def allow_for(self, model_size: int, matrix_bytes: int, other_bytes: int) -> None:
        p, self.model_size = self.variables.used, model_size
        self.memory_bytes = other_bytes + memory.needed(
            matrix_bytes, p, len(self.covariates), model_size
        )

    def _larger_models(self) -> str:
        hundred = 100 * memory.gram_row_bytes(self.variables.used)
        more = f"; each 100 more take up to {memory.describe(hundred)}" * (hundred >= 10**7)
        return f" and models of up to {self.model_size:,} variables{more}"

    def lines(self) -> list[str]:
        names = [term.name for term in self.covariates]
        covariates = ", ".join(["intercept", *names[:12]]) + (", …" if len(names) > 12 else "")
        return [
            f"Individuals: {self.individuals.describe()}",
            f"Variables: {self.variables.describe()}",
            f"Trait: {self.trait}",
            f"Covariates: {covariates}",
            f"Memory needed: about {memory.describe(self.memory_bytes)}, with {self.storage}"
            + (self._larger_models() if self.model_size else ""),
            *self.notes,
            *(f"Warning: {text}" for text in self.warnings),
        ]


@dataclass(frozen=True)
class Dataset:
    """A design with its names. ``variables`` has a row per input variable."""

    design: Design
    variables: pa.Table
    account: Account
    fingerprint: dict[str, str]
    kinship: GenomicKinship | GivenKinship | None = None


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

    def numbers(*arrays: np.ndarray) -> bytes:
        return b"".join((array + 0.0).astype("<f8").tobytes() for array in arrays)

    listed = pa.ListArray.from_arrays([0, len(names)], names.combine_chunks())
    parts = {
        "variables": pc.binary_join(listed, "\n")[0].as_buffer().to_pybytes()
        + numbers(design.kept),
        "trait": numbers(trait),
        "covariates": numbers(design.trait.covariates, design.trait.offset),
        "genotypes": design.matrix.digest(threads),
        "prior weights": numbers(design.prior_weights),
    }
    if isinstance(kinship, GenomicKinship):
        is_design = kinship.matrix.p == design.matrix.p
        parts["kinship"] = (
            b"" if is_design else numbers(kinship.rows) + kinship.matrix.digest(threads)
        )
    elif kinship and kinship.values is not None:
        parts["kinship"] = b"".join(hashlib.sha256(numbers(row)).digest() for row in kinship.values)
    return {name: hashlib.sha256(part).hexdigest()[:32] for name, part in parts.items()}
