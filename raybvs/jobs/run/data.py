"""data/: a copy of data that came from memory or a pipe, so that their run can be resumed."""

from typing import Literal

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raybvs.data.dataset import Dataset
from raybvs.data.design import Design, new_design, new_trait
from raybvs.data.kinship.reading import GenomicKinship, GivenKinship
from raybvs.data.matrices.builder import batches, rebuild
from raybvs.data.matrices.matrix import ENCODINGS, Matrix
from raybvs.data.matrices.storage import Storage
from raybvs.data.matrices.table import CorrelationTable
from raybvs.data.sumstats.design import SummaryDesign
from raybvs.errors import InputError
from raybvs.jobs.run.manifest import Manifest
from raybvs.system.store import codec, tables
from raybvs.system.store.folder import Folder

_DESIGN = "data/design"
# The matrix is stored in blocks of about this many values. Larger blocks need more memory while
# they are copied, and smaller ones make more files.
_BLOCK_VALUES = 1 << 24


class StoredColumns(msgspec.Struct):
    """What is stored about a matrix, apart from its values.

    Those are in ``blocks`` files of :meth:`Matrix.unpadded` columns. All else is derived.
    """

    encoding: Literal["calls", "dosages", "float32", "float64"]
    blocks: int
    mean: np.ndarray
    sum_of_squares: np.ndarray
    missing: np.ndarray
    denominators: np.ndarray | None = None


class StoredDesign(StoredColumns, kw_only=True):
    """What is stored about individuals' data: their matrix, trait and covariates."""

    trait: np.ndarray
    offset: np.ndarray
    covariates: np.ndarray
    prior_weights: np.ndarray
    kept: np.ndarray
    # If kinship comes from the genotypes, all the columns that it uses are stored, which may be
    # more than `kept`. These are their rows in the summary.
    genome: np.ndarray | None = None


class StoredSummary(msgspec.Struct):
    """The fields of a :class:`SummaryDesign`. Its source is a table, or else a panel's columns."""

    arrays: dict[str, np.ndarray]
    n: int
    panel_size: float
    individuals: int
    columns: StoredColumns | None


def _store_columns(folder: Folder, matrix: Matrix) -> StoredColumns:
    """Write a matrix's blocks, and return the record that is needed to read them."""
    parts = list(batches(matrix.p, matrix.n, _BLOCK_VALUES))
    for index, part in enumerate(parts):
        folder.write(f"data/block-{index}", codec.encode(matrix.unpadded(part)), durable=True)
    moments = matrix.mean, matrix.sum_of_squares, matrix.missing, matrix.denominators
    return StoredColumns(ENCODINGS[matrix.kind], len(parts), *moments)  # type: ignore[arg-type]


def _read_columns(folder: Folder, stored: StoredColumns, n: int) -> Matrix:
    kind = next(kind for kind, name in ENCODINGS.items() if name == stored.encoding)
    parts = (_read_block(folder, index) for index in range(stored.blocks))
    scales = np.ones(len(stored.mean)) if stored.denominators is None else stored.denominators
    return rebuild(kind, n, parts, stored.mean, stored.sum_of_squares, stored.missing, scales)


def _read_block(folder: Folder, index: int) -> np.ndarray:
    return codec.decode_array(folder.read(f"data/block-{index}") or b"")


def _store_summary(folder: Folder, design: SummaryDesign) -> StoredSummary:
    source = design.source
    columns = None
    if isinstance(source, Matrix):
        columns = _store_columns(folder, source)
    else:
        folder.write("data/block-0", codec.encode(source.values), durable=True)
    arrays = {name: value for name, value in vars(design).items() if isinstance(value, np.ndarray)}
    return StoredSummary(arrays, design.n, design.panel_size, source.n, columns)


def _read_summary(folder: Folder) -> SummaryDesign:
    stored = codec.decode(folder.read(_DESIGN) or b"", "summary", StoredSummary)
    source: Matrix | CorrelationTable
    if stored.columns:
        source = _read_columns(folder, stored.columns, stored.individuals)
    else:
        values = _read_block(folder, 0)
        source = CorrelationTable(stored.individuals, len(values), Storage([values]))
    return SummaryDesign(source, **stored.arrays, n=stored.n, panel_size=stored.panel_size)


def _store_individuals(folder: Folder, dataset: Dataset[Design]) -> StoredDesign:
    design = dataset.design
    genome = dataset.kinship if isinstance(dataset.kinship, GenomicKinship) else None
    columns = _store_columns(folder, genome.matrix if genome else design.matrix)
    return StoredDesign(
        **msgspec.structs.asdict(columns),
        trait=design.trait.values,
        offset=design.trait.offset,
        covariates=design.trait.covariates,
        prior_weights=design.prior_weights,
        kept=design.kept,
        genome=genome.rows if genome else None,
    )


def store_design(folder: Folder, dataset: Dataset) -> None:
    """Copy the data into the folder, unless they are there already.

    The file data/design is written last, so its presence shows that the copy is whole.
    """
    if "design" in folder.names("data"):
        return
    stored: StoredSummary | StoredDesign
    if isinstance(dataset.design, SummaryDesign):
        stored = _store_summary(folder, dataset.design)
    else:
        stored = _store_individuals(folder, dataset)
    folder.write(_DESIGN, codec.encode(stored), durable=True)


def stored_dataset(folder: Folder, record: Manifest, threads: int) -> Dataset:
    """Rebuild the dataset from the folder's own copy of it."""
    variables = tables.read_parquet(folder, tables.VARIABLES).drop_columns("mean")
    try:
        if record.account.summary:
            summary = _read_summary(folder)
            return Dataset(summary, variables, record.account, record.fingerprint.copy)
        stored = codec.decode(folder.read(_DESIGN) or b"", "design", StoredDesign)
        matrix = _read_columns(folder, stored, record.n)
    except codec.DamagedError:
        raise InputError(
            f"The data stored in {folder.location} are missing or damaged. Call fit again with "
            "the same data and this folder as out."
        ) from None
    kinship: GenomicKinship | GivenKinship | None = None
    if stored.genome is not None:
        kinship = GenomicKinship(matrix, stored.genome)
        matrix = matrix.select(np.isin(stored.genome, stored.kept))
    elif record.settings.background:
        kinship = GivenKinship("kinship", None)
    trait = new_trait(stored.trait, stored.offset, stored.covariates)
    design = new_design(matrix, trait, stored.prior_weights, stored.kept, threads)
    return Dataset(design, variables, record.account, record.fingerprint.copy, kinship)


def with_means(dataset: Dataset) -> pa.Table:
    """The table of variables, with the training means that prediction uses for missing values."""
    if dataset.account.summary:
        copies = pc.multiply(dataset.variables["frequency"], dataset.account.ploidy or 2)
        return dataset.variables.append_column("mean", copies)
    means = np.full(len(dataset.variables), np.nan)
    if isinstance(dataset.kinship, GenomicKinship):
        means[dataset.kinship.rows] = dataset.kinship.matrix.mean
    means[dataset.design.kept] = dataset.design.matrix.mean
    return dataset.variables.append_column("mean", pa.array(means))
