"""Tables with a row per individual: delimited text, PLINK .raw and Parquet."""

import functools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from raybvs.errors import InputError
from raybvs.machine import memory
from raybvs.native.structs import Floats2D, Ints
from raybvs.readers import numbers
from raybvs.readers.formats.opened import Mask, OpenedData, variable_table
from raybvs.readers.layout import id_header
from raybvs.readers.pipes import on_disk
from raybvs.readers.sheet import (
    Column,
    Sheet,
    find_column,
    individuals_from,
    looks_like_ids,
    named_id_columns,
)
from raybvs.readers.text import Rows, TextTable
from raybvs.settings import Inputs
from raybvs.sources.builder import batches
from raybvs.sources.columns import DOUBLE, SINGLE

_RAW_HEADER = ["fid", "iid", "pat", "mat", "sex", "phenotype"]
_RAW_NAME = re.compile(r"(.*)_([^_(]+)(?:\(/(.*)\))?", re.S)
_SUMMARY_ROWS = ("total", "totals", "grand total", "sum", "mean", "average")
_MISSING_CALL = 3


def _roles(
    names: list[str], ids: list[int], inputs: Inputs, source: str
) -> tuple[list[str], list[int], Ints]:
    """The names besides the IDs; the columns named as trait, covariate or offset; and the rest."""
    others = np.setdiff1d(np.arange(len(names)), ids)
    listed = [names[index] for index in others]
    wanted = [] if inputs.pheno else [inputs.trait]
    if not inputs.covar and not inputs.pheno:
        wanted += [*inputs.covariates, *inputs.categorical, inputs.offset]
    elif not inputs.covar:
        wanted += [name for name in (*inputs.covariates, inputs.offset) if name in names]
    own = sorted({int(others[find_column(name, listed, source)]) for name in wanted if name})
    return listed, own, np.setdiff1d(others, own)


class _OwnColumns(Sheet):
    """Some of a table's columns, which keep the numbers that they have in the whole table."""

    def __init__(self, whole: list[str], *args: Any) -> None:
        super().__init__(*args)
        self.whole = whole

    def column(self, wanted: str) -> Column:
        name = self.whole[find_column(wanted, self.whole, self.individuals.source)]
        return super().column(name)


def _compact(values: Floats2D) -> NDArray[Any]:
    """Hard calls as bytes, anything else as it is."""
    gaps = np.isnan(values)
    if (gaps | (values == 0) | (values == 1) | (values == 2)).all():
        return np.where(gaps, _MISSING_CALL, values).astype(np.uint8)
    return values


def _restored(part: NDArray[Any]) -> Floats2D:
    return np.array([0.0, 1.0, 2.0, np.nan])[part] if part.dtype == np.uint8 else part


def _read_text(table: TextTable, n: int, candidates: Ints, wanted: Mask) -> Iterator[Floats2D]:
    """Rows are individuals, so the whole table is held, compactly, to be turned on its side."""
    chosen, parts = candidates[wanted], []
    for rows in table.batches():
        parts.append(_compact(rows.numbers(chosen)))
        size = n * len(chosen) * parts[-1].itemsize
        memory.check(memory.needed(2 * size, len(chosen), 0), f"The values in {table.path}")
    for batch in batches(len(chosen), n):
        yield np.concatenate([_restored(part[:, batch]) for part in parts]).T


def open_text_table(table: TextTable, inputs: Inputs) -> OpenedData:
    names = table.header or [f"V{i + 1}" for i in range(table.width)]
    if [id_header(name) for name in names[:6]] == _RAW_HEADER:
        return _open_raw(table, names)
    first = next(table.batches())
    ids = named_id_columns(names) or _worded_ids(first.column(0))
    listed, own, candidates = _roles(names, ids, inputs, table.path)
    lines, cells = table.columns([*ids, *own])
    individuals = individuals_from(table.path, len(lines), cells[: len(ids)])
    for label in (column[-1].as_py() for column in cells[: len(ids)]):
        if label.lower().rstrip(":") in _SUMMARY_ROWS:
            raise InputError(f"{table.path}, line {lines[-1]}: remove the summary row {label!r}.")
    columns = [
        Column(names[index], table.path, column, lines, table.layout.decimal)
        for index, column in zip(own, cells[len(ids) :], strict=True)
    ]
    return OpenedData(
        individuals,
        variable_table([names[index] for index in candidates]),
        functools.partial(_read_text, table, len(lines), candidates),
        _OwnColumns(listed, individuals, columns) if columns else None,
        DOUBLE,
        table.file.notes,
        _worded_columns(first)[candidates],
    )


def _worded_columns(rows: Rows) -> Mask:
    """The columns, such as remarks, that hold words and not a single number."""
    width = rows.table.width
    fields = rows.fields[: 200 * width]
    numeric = np.asarray(pc.match_substring_regex(fields, r"^\W*\pN")).reshape(-1, width)
    missing = np.asarray(numbers.is_missing(fields)).reshape(-1, width)
    return np.asarray(~numeric.any(axis=0) & ~missing.all(axis=0))


def _worded_ids(first: pa.Array) -> list[int]:
    is_text = pa.types.is_string(first.type) and len(first) and not first.null_count
    return (
        [0] if is_text and not numbers.is_value(first[0].as_py()) and looks_like_ids(first) else []
    )


def _open_raw(table: TextTable, names: list[str]) -> OpenedData:
    """PLINK's --export A: variables are named ID_counted, or ID_counted(/other)."""
    lines, (fid, iid, trait) = table.columns([0, 1, 5])
    individuals = individuals_from(table.path, len(lines), [fid, iid])
    phenotype = Column(names[5], table.path, trait, lines, plink_style=True)
    matches = [(name, _RAW_NAME.fullmatch(name)) for name in names[6:]]
    parts = [match.groups() if match else (name, None, None) for name, match in matches]
    name, counted, other = ([part[i] for part in parts] for i in range(3))
    return OpenedData(
        individuals,
        variable_table(name, effect_allele=counted, other_allele=other),
        functools.partial(_read_text, table, len(lines), np.arange(6, len(names))),
        Sheet(individuals, [phenotype]),
        SINGLE,
    )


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


def open_columnar(name: str, names: list[str], n: int, fetch: Any, inputs: Inputs) -> OpenedData:
    """A table whose columns, by their numbers, ``fetch`` returns as Arrow arrays."""

    def columns(chosen: Any) -> list[Column]:
        return [
            Column(names[i], name, plain_cells(cells, f"Column {names[i]!r} of {name}"))
            for i, cells in zip(chosen, fetch(list(map(int, chosen))), strict=True)
        ]

    if not names:
        raise InputError(f"{name} has no columns.")
    ids = named_id_columns(names) or _worded_ids(columns([0])[0].cells)
    listed, own, candidates = _roles(names, ids, inputs, name)
    individuals = individuals_from(name, n, [column.cells for column in columns(ids)])

    def read(wanted: Mask) -> Iterator[Floats2D]:
        chosen = candidates[wanted]
        for part in batches(len(chosen), n):
            yield np.array([column.values() for column in columns(chosen[part])])

    sheet = _OwnColumns(listed, individuals, columns(own)) if own else None
    return OpenedData(
        individuals, variable_table([names[i] for i in candidates]), read, sheet, DOUBLE
    )


def open_parquet(path: str, inputs: Inputs) -> OpenedData:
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
    # pandas stores its index last.
    order = sorted(range(len(stored)), key=lambda i: stored[i] != "__index_level_0__")

    def fetch(chosen: list[int]) -> Any:
        return guarded(lambda: file.reader.read_all([order[i] for i in chosen]).columns)

    return open_columnar(path, [stored[i] for i in order], file.metadata.num_rows, fetch, inputs)
