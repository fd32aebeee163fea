"""Hashes of the data, by which a run knows that it is continued on those that it began with."""

import hashlib

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raybvs.data.design import Design
from raybvs.data.kinship.reading import GenomicKinship, GivenKinship
from raybvs.data.sumstats.design import SummaryDesign
from raybvs.system.native.structs import Floats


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
        parts["kinship"] = b""
        if kinship.matrix.p != design.matrix.p:
            parts["kinship"] = _numbers(kinship.rows) + kinship.matrix.digest(threads)
    elif kinship and kinship.values is not None:
        row_hashes = (hashlib.sha256(_numbers(row)).digest() for row in kinship.values)
        parts["kinship"] = b"".join(row_hashes)
    return _hashes(parts)


def summary_fingerprint(
    design: SummaryDesign, names: pa.ChunkedArray, panel_size: float, threads: int
) -> dict[str, str]:
    """z is rounded, since it may come from a p-value by way of a library."""
    unexplained = design.projected_squares / design.source.sum_of_squares
    parts = {
        "variables": joined_text(names) + _numbers(design.kept),
        "z-scores": _numbers(design.z.round(4)),
        "sample sizes": _numbers(np.array([design.n, panel_size])),
        "LD": design.source.digest(threads),
        "covariates": _numbers(unexplained.round(4)),
        "prior weights": _numbers(design.prior_weights),
    }
    return _hashes(parts)
