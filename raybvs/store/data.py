"""data/: a copy of data that came from memory or a pipe, so that their run can be resumed."""

from typing import Literal

import msgspec
import numpy as np

from raybvs.errors import InputError
from raybvs.likelihoods.design import new_design, new_trait
from raybvs.readers.dataset import Dataset
from raybvs.readers.kinship import GenomicKinship, GivenKinship
from raybvs.sources.builder import batches, rebuild
from raybvs.sources.matrix import ENCODINGS
from raybvs.store import codec, tables
from raybvs.store.folder import Folder
from raybvs.store.manifest import Manifest

_DESIGN = "data/design"
_BLOCK_VALUES = 1 << 24


class StoredDesign(msgspec.Struct):
    """With the ``blocks`` of :meth:`Matrix.unpadded` columns beside it. The rest is derived."""

    encoding: Literal["calls", "dosages", "float32", "float64"]
    blocks: int
    mean: np.ndarray
    sum_of_squares: np.ndarray
    missing: np.ndarray
    trait: np.ndarray
    offset: np.ndarray
    covariates: np.ndarray
    prior_weights: np.ndarray
    kept: np.ndarray
    genome: np.ndarray | None = None  # The stored columns' rows, if kinship needs more than `kept`.
    denominators: np.ndarray | None = None


def store_design(folder: Folder, dataset: Dataset) -> None:
    if "design" in folder.names("data"):
        return
    design, genome = (
        dataset.design,
        dataset.kinship if isinstance(dataset.kinship, GenomicKinship) else None,
    )
    matrix = genome.matrix if genome else design.matrix
    parts = list(batches(matrix.p, matrix.n, _BLOCK_VALUES))
    for index, part in enumerate(parts):
        folder.write(f"data/block-{index}", codec.encode(matrix.unpadded(part)), durable=True)
    stored = StoredDesign(
        encoding=ENCODINGS[matrix.kind],  # type: ignore[arg-type]
        blocks=len(parts),
        mean=matrix.mean,
        sum_of_squares=matrix.sum_of_squares,
        missing=matrix.missing,
        trait=design.trait.values,
        offset=design.trait.offset,
        covariates=design.trait.covariates,
        prior_weights=design.prior_weights,
        kept=design.kept,
        genome=genome.rows if genome else None,
        denominators=matrix.denominators,
    )
    folder.write(_DESIGN, codec.encode(stored), durable=True)


def stored_dataset(folder: Folder, record: Manifest, threads: int) -> Dataset:
    try:
        stored = codec.decode(folder.read(_DESIGN) or b"", "design", StoredDesign)
        kind = next(kind for kind, name in ENCODINGS.items() if name == stored.encoding)
        keys = [f"data/block-{index}" for index in range(stored.blocks)]
        parts = (codec.decode_array(folder.read(key) or b"") for key in keys)
        scales = np.ones(len(stored.mean)) if stored.denominators is None else stored.denominators
        moments = stored.mean, stored.sum_of_squares, stored.missing
        matrix = rebuild(kind, record.n, parts, *moments, scales)
    except codec.DamagedError:
        raise InputError(
            f"The data stored in {folder.location} are missing or damaged. Call fit again with "
            "the same data and this folder as out."
        ) from None
    kinship: GenomicKinship | GivenKinship | None = None
    if stored.genome is not None:
        kinship, matrix = (
            GenomicKinship(matrix, stored.genome),
            matrix.select(np.isin(stored.genome, stored.kept)),
        )
    elif record.settings.background:
        kinship = GivenKinship("kinship", None)
    trait = new_trait(stored.trait, stored.offset, stored.covariates)
    design = new_design(matrix, trait, stored.prior_weights, stored.kept, threads)
    variables = tables.read_parquet(folder, tables.VARIABLES).drop_columns("mean")
    return Dataset(design, variables, record.account, record.fingerprint, kinship)
