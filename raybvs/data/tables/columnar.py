"""Tables that are held by column: Parquet files, and Arrow and pandas tables."""

from typing import Any

import pyarrow as pa

from raybvs.data.tables.grid import Grid
from raybvs.data.tables.pipes import on_disk
from raybvs.data.tables.textfile import first_bytes
from raybvs.errors import InputError


def plain_cells(column: Any, what: str) -> pa.Array:
    """An Arrow column as text or as numbers."""
    cells = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    kind = cells.type
    if pa.types.is_dictionary(kind) or "string" in str(kind):
        return cells.cast(pa.string())
    kinds = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean)
    if not pa.types.is_null(kind) and not any(is_kind(kind) for is_kind in kinds):
        raise InputError(f"{what} holds {kind} values, not numbers or text.")
    return cells.cast(pa.int8()) if pa.types.is_boolean(kind) else cells


def is_parquet(path: str) -> bool:
    return path.lower().endswith(".parquet") or first_bytes(path, 4) == b"PAR1"


def parquet_grid(path: str) -> Grid:
    """A Parquet file as a grid, whose columns are read only when they are needed."""
    import pyarrow.parquet as pq

    def guarded(action: Any) -> Any:
        try:
            return action()
        except (pa.ArrowException, OSError, UnicodeError) as error:
            raise InputError(f"{path} is not a readable Parquet file: {error}") from None

    file = guarded(lambda: pq.ParquetFile(on_disk(path)))
    stored = guarded(lambda: file.schema_arrow.names)
    if file.metadata.num_columns != len(stored):
        raise InputError(f"{path} has nested columns. Each variable must be a plain column.")
    # pandas stores its index last. It is moved to the front, where IDs are expected.
    order = sorted(range(len(stored)), key=lambda i: stored[i] != "__index_level_0__")
    return columnar_grid(
        path,
        [stored[i] for i in order],
        lambda chosen: guarded(lambda: file.reader.read_all([order[i] for i in chosen]).columns),
    )


def columnar_grid(source: str, names: list[str], fetch: Any) -> Grid:
    """A grid over ``fetch``, which returns the columns at given indices as Arrow arrays."""

    def plain(chosen: list[int]) -> list[pa.Array]:
        pairs = zip(chosen, fetch(chosen), strict=True)
        return [plain_cells(cells, f"Column {names[i]!r} of {source}") for i, cells in pairs]

    grid = Grid(source, names, len(names), plain)
    if not names or not grid.count:
        raise InputError(f"{source} has no {'rows' if names else 'columns'}.")
    return grid
