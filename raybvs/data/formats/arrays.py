"""Arrays and frames: .npy and Zarr on disk; NumPy, SciPy sparse, pandas and Arrow in memory."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from raybvs.data.formats.opened import OpenedData, variable_table
from raybvs.data.formats.tables import open_columnar
from raybvs.data.individuals.companions import Companions
from raybvs.data.individuals.ids import find_ids
from raybvs.data.individuals.sheet import Sheet, sheet_of
from raybvs.data.matrices.builder import batches
from raybvs.data.matrices.columns import DOUBLE, SINGLE
from raybvs.data.tables.column import Column
from raybvs.data.tables.columnar import columnar_grid, plain_cells
from raybvs.data.tables.grid import Grid
from raybvs.data.tables.individuals import Individuals
from raybvs.data.tables.layout import id_header
from raybvs.data.tables.pipes import on_disk
from raybvs.errors import InputError
from raybvs.settings import Inputs
from raybvs.system.native.structs import Floats2D, Mask


def is_pandas(value: Any) -> bool:
    return hasattr(value, "iloc")


def _as_array(value: Any, name: str) -> Any:
    """Convert to a NumPy array, in which any masked entries become NaN."""
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(np.float64), np.nan)
    try:
        return np.asarray(value)
    except ValueError as error:
        raise InputError(f"{name} is not a rectangular array: {error}") from None


def _arrow(values: Any, what: str) -> pa.Array:
    """Convert to a plain Arrow array. ``what`` names the values in error messages."""
    try:
        cells = values if isinstance(values, pa.Array | pa.ChunkedArray) else pa.array(values)
    except (pa.ArrowException, TypeError) as error:
        raise InputError(f"{what} mixes kinds of value: {error}") from None
    return plain_cells(cells, what)


def individuals_of(value: Any, name: str) -> Individuals:
    """The individuals in the rows of an object in memory.

    A pandas index is taken for their IDs, unless it has repeats or only counts the rows.
    """
    if is_pandas(value) and value.index.is_unique:
        ids = [str(label) for label in value.index]
        if ids != [str(row) for row in range(len(ids))]:
            return Individuals(name, len(ids), ids)
        return Individuals(name, len(ids), row_numbers=ids, in_memory=True)
    return Individuals(name, len(value))


def open_array(array: Any, name: str) -> OpenedData:
    """Open anything that can be sliced like an individuals-by-variables array."""
    if len(array.shape) != 2 or 0 in array.shape:
        raise InputError(f"{name} must be individuals by variables, not of shape {array.shape}.")
    if array.dtype.kind not in "biufO":
        raise InputError(f"{name} holds {array.dtype} values, not real numbers.")
    n, p = array.shape

    def read(wanted: Mask) -> Iterator[Floats2D]:
        for part in batches(p, n):
            if wanted[part].any():
                try:
                    block = array[:, part]
                    block = block.toarray() if hasattr(block, "toarray") else block
                    values = np.asarray(block, np.float64)
                except (ValueError, TypeError, RuntimeError, OSError) as error:
                    raise InputError(f"{name} cannot be read as numbers: {error}") from None
                yield values.T if wanted[part].all() else values.T[wanted[part]]

    kind = SINGLE if array.dtype.kind == "f" and array.dtype.itemsize <= 4 else DOUBLE
    variables = variable_table([f"x{j}" for j in range(p)])
    return OpenedData(Individuals(name, n), variables, read, dense_kind=kind, ploidy=None)


def load_npy(path: str) -> Any:
    """Map a .npy file into memory without reading its values."""
    try:
        return np.load(on_disk(path), mmap_mode="r", allow_pickle=False)
    except Exception as error:  # A damaged header fails in NumPy's parser in many ways.
        raise InputError(f"{path} is not a readable .npy file: {error}") from None


def open_npy(path: str) -> OpenedData:
    return open_array(load_npy(path), path)


def open_zarr(path: str) -> OpenedData:
    import zarr

    try:
        array = zarr.open_array(zarr.storage.LocalStore(path, read_only=True), mode="r")
    except (ValueError, OSError, TypeError, KeyError) as error:
        raise InputError(f"{path} is not a readable Zarr array: {error}") from None
    return open_array(array, path)


def frame_grid(value: Any, name: str) -> Grid | None:
    """View an Arrow table or a pandas data frame as a grid. Anything else gives None."""
    if isinstance(value, pa.Table | pa.RecordBatch):
        names = value.schema.names
        return columnar_grid(name, names, lambda chosen: list(map(value.column, chosen)))
    if not (is_pandas(value) and value.ndim == 2):
        return None
    names = [str(label) for label in value.columns]

    def fetch(chosen: list[int]) -> list[pa.Array]:
        return [_arrow(value.iloc[:, i], f"Column {names[i]!r} of {name}") for i in chosen]

    return columnar_grid(name, names, fetch)


def open_object(value: Any, companions: Companions) -> OpenedData:
    """Open the ``X`` that was passed to a Python function."""
    if grid := frame_grid(value, "X"):
        return open_columnar(grid, companions, individuals_of(value, "X"))
    if hasattr(value, "tocsc"):
        return open_array(value.tocsc(), "X")
    return open_array(value if hasattr(value, "chunks") else _as_array(value, "X"), "X")


def columns_of(value: Any, name: str) -> list[Column]:
    """Split a trait, covariates or an offset given in memory into named columns."""
    if isinstance(value, pa.Table):
        named = list(zip(value.column_names, value.columns, strict=True))
    elif is_pandas(value):
        named = list(value.items()) if value.ndim == 2 else [(value.name or name, value)]
    elif isinstance(value, pa.Array | pa.ChunkedArray):
        named = [(name, value)]
    else:
        value = _as_array(value, name)
        if value.ndim not in (1, 2):
            raise InputError(f"{name} must have a row per individual, not shape {value.shape}.")
        columns = [value] if value.ndim == 1 else list(value.T)
        labels = [name] if len(columns) == 1 else [f"{name}{i}" for i in range(len(columns))]
        named = list(zip(labels, columns, strict=True))
    return [Column(str(key), name, _arrow(cells, f"{key!r} in {name}")) for key, cells in named]


def sheet_from(value: Any, name: str, genotyped: Individuals, inputs: Inputs) -> Sheet:
    """Make a sheet of a trait or covariates given in memory.

    A table is joined to the ``genotyped`` individuals by its index. If the index names none of
    them, a column of IDs is used, provided that there is one.
    """
    columns = columns_of(value, name)
    individuals = individuals_of(value, name)
    shares_no_ids = genotyped.iid and genotyped.spellings.isdisjoint(individuals.spellings)
    needs_id_column = shares_no_ids or individuals.iid is None
    if needs_id_column and len(columns) > 1 and (grid := frame_grid(value, name)):
        has_iid_heading = "iid" in map(id_header, grid.header or ())
        if find_ids(grid, [genotyped], inputs).matched or has_iid_heading:
            return sheet_of(grid, [genotyped], inputs, from_file=False)
    if is_pandas(value) and not value.index.is_unique and genotyped.iid:
        labels = list(map(str, value.index))
        if labels != genotyped.iid and not genotyped.spellings.isdisjoint(labels):
            repeated = value.index[value.index.duplicated()][0]
            raise InputError(f"The index of {name} has {repeated!r} twice, so it cannot be joined.")
    return Sheet(individuals, columns)
