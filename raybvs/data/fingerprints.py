"""Hashes of the data, by which a resumed run checks that its data have not changed."""

import hashlib

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raybvs.data.design import Design
from raybvs.data.kinship.reading import GenomicKinship, GivenKinship
from raybvs.data.sumstats.design import SummaryDesign
from raybvs.system.native.structs import Floats


def _as_bytes(*arrays: np.ndarray) -> bytes:
    """Arrays as little-endian doubles. Adding 0.0 gives −0.0 the same bytes as 0.0."""
    return b"".join((array + 0.0).astype("<f8").tobytes() for array in arrays)


def joined_text(names: pa.ChunkedArray) -> bytes:
    """The names as UTF-8, one to a line."""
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

    The hashes must survive changes of memory layout and of libraries, so they cover values as they
    were read, and nothing computed from them. For a rank-normalised trait, pass its ranks.
    """
    parts = {
        "variables": joined_text(names) + _as_bytes(design.kept),
        "trait": _as_bytes(trait),
        "covariates": _as_bytes(design.trait.covariates, design.trait.offset),
        "genotypes": design.matrix.digest(threads),
        "prior weights": _as_bytes(design.prior_weights),
    }
    if isinstance(kinship, GenomicKinship):
        # A kinship from the design's own variables is covered by the hash of the genotypes.
        parts["kinship"] = b""
        if kinship.matrix.p != design.matrix.p:
            parts["kinship"] = _as_bytes(kinship.rows) + kinship.matrix.digest(threads)
    elif kinship and kinship.values is not None:
        row_hashes = (hashlib.sha256(_as_bytes(row)).digest() for row in kinship.values)
        parts["kinship"] = b"".join(row_hashes)
    return _hashes(parts)


def summary_fingerprint(
    design: SummaryDesign, names: pa.ChunkedArray, panel_size: float, by_variant: bool, threads: int
) -> dict[str, str]:
    """A hash of each part of an analysis of summary statistics.

    The z-scores are rounded, because they may come from p-values by way of a library whose last
    digits can change. Each variant's own n is covered if the analysis completes ``by_variant``.
    """
    unexplained = design.projected_squares / design.source.sum_of_squares
    parts = {
        "variables": joined_text(names) + _as_bytes(design.kept),
        "z-scores": _as_bytes(design.z.round(4)),
        "sample sizes": _as_bytes(np.array([design.n, panel_size]), *[design.sizes] * by_variant),
        "LD": design.source.digest(threads),
        "covariates": _as_bytes(unexplained.round(4)),
        "prior weights": _as_bytes(design.prior_weights),
    }
    return _hashes(parts)
