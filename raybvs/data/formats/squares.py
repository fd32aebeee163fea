"""Symmetric matrices, of kinship or LD, as text, raw bytes or arrays.

Their rows are named as :class:`Individuals` are, whatever they stand for.
"""

import functools
import itertools
import os
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from raybvs.data.formats import arrays
from raybvs.data.tables import numbers
from raybvs.data.tables.individuals import Individuals, individuals_from
from raybvs.data.tables.text import TextTable
from raybvs.data.tables.textfile import TextFile, reading
from raybvs.errors import InputError
from raybvs.settings import Inputs
from raybvs.system.native.structs import Floats, Floats2D, Ints


@dataclass(frozen=True)
class Square:
    """An opened symmetric matrix, whose ``rows`` streams it in order.

    If it is ``triangular``, only the lower triangle is given and each row ends at the diagonal.
    """

    individuals: Individuals
    rows: Callable[[], Iterable[Floats]]
    triangular: bool = False

    def cut(self, rows: Ints) -> Floats2D:
        """Read the submatrix of the given rows and the same columns, in that order."""
        values = np.zeros((len(rows), len(rows)))
        count = 0
        place = {row: index for index, row in enumerate(rows.tolist())}
        for count, row in enumerate(self.rows(), 1):
            if count - 1 in place:
                given = rows < len(row)
                values[place[count - 1], given] = row[rows[given]]
        if count != self.individuals.count:
            raise InputError(
                f"{self.individuals.source} has {count:,} rows, where {self.individuals.count:,} "
                "were expected."
            )
        above = rows[:, None] < rows
        if self.triangular or not values[above].any():  # PLINK may fill a triangle up with zeros.
            values[above] = values.T[above]
        return values


def open_object(value: Any, name: str) -> Square:
    """Open an array, or a pandas table whose index and columns name the individuals."""
    individuals = arrays.individuals_of(value, name) if np.ndim(value) == 2 else None
    if individuals and individuals.iid and set(map(str, value.columns)) == set(individuals.iid):
        value = value.rename(columns=str)[individuals.iid]
    array = np.asarray(value)
    if individuals is None or array.shape[0] != array.shape[1] or array.dtype.kind not in "biuf":
        raise InputError(
            f"{name} must be a square matrix of numbers, not {array.dtype} of shape {array.shape}."
        )
    return Square(individuals, lambda: array)


def words_by_line(path: str, inputs: Inputs) -> Iterator[tuple[int, list[str]]]:
    """Stream the number and the words of each line that is not blank."""
    for first, chunk in TextFile(path, inputs.encoding).chunks():
        for number, line in enumerate(chunk.split("\n"), first):
            if fields := line.split():
                yield number, fields


def open_binary(path: str, individuals: Individuals) -> Square:
    """Open a matrix of raw floats.

    The file's size tells a triangle from a square, and single from double precision.
    """
    n = individuals.count
    with reading(path):
        size = os.path.getsize(path)
    for triangular, dtype in itertools.product((True, False), ("<f4", "<f8")):
        lengths = np.arange(1, n + 1) if triangular else np.full(n, n)
        if size == lengths.sum() * np.dtype(dtype).itemsize:
            rows = functools.partial(_binary_rows, path, dtype, lengths)
            return Square(individuals, rows, triangular)
    raise InputError(
        f"{path} has {size:,} bytes, which does not fit the {n:,} rows that are named beside it."
    )


def _binary_rows(path: str, dtype: str, lengths: Ints) -> Iterator[Floats]:
    with reading(path), open(path, "rb") as file:
        for length in lengths:
            yield np.fromfile(file, dtype, length)


def starts_as_triangle(path: str, inputs: Inputs) -> bool:
    """Whether a text file's first line has one entry, as a lower triangle's does."""
    _, first = next(words_by_line(path, inputs), (0, []))
    return len(first) == 1


def open_rows(path: str, individuals: Individuals, inputs: Inputs) -> Square:
    """Open PLINK's text: a lower triangle, a square, or a triangle filled up with zeros."""
    n = individuals.count
    triangular = starts_as_triangle(path, inputs)

    def rows() -> Iterator[Floats]:
        for row, (line, fields) in enumerate(words_by_line(path, inputs)):
            if len(fields) != (expected := row + 1 if triangular else n):
                raise InputError(
                    f"{path}, line {line}: found {len(fields):,} numbers where {expected:,} were "
                    f"expected, for the {n:,} rows that are named beside it."
                )
            yield numbers.parse(pa.array(fields), ".", lambda _, line=line: f"{path}, line {line}")  # type: ignore[misc]

    return Square(individuals, rows, triangular)


def _refuse_entries_as_ids(table: TextTable, margin: list[pa.Array]) -> None:
    """Refuse a table whose supposed columns of IDs hold entries of the matrix.

    That happens if it has a stray column, or if a bad cell made its first row look like a header.
    """
    for column, cells in enumerate(margin, 1):
        if all(re.fullmatch(r"\D?\d[.,]\d\S*", cell) for cell in cells.to_pylist()):
            words = [field for field in table.header or () if not numbers.is_value(field)]
            taken = (
                f" Its first row was taken for a header, as it has {words[0]!r}." if words else ""
            )
            raise InputError(
                f"{table.path} has more columns than rows, but column {column} holds entries and "
                f"not IDs.{taken} The matrix must be square, with any IDs above it or to its left."
            )


def open_table(table: TextTable) -> Square:
    """Open a square table, with or without IDs above it and in up to two columns at its left."""
    lines, cells = table.columns(list(range(min(table.width, 2))))
    header, skipped = table.header, 0
    if header is None and len(lines) > 2:  # IDs that are numbers look like a row of data.
        top = next(table.batches()).fields[: table.width].to_pylist()
        labels = cells[0][1:].to_pylist()
        if len(set(labels)) == len(labels) and set(top[-len(labels) :]) == set(labels):
            is_symmetric_square = len(lines) == table.width and numbers.is_value(top[0]) and top[0]
            header, skipped = (None, 0) if is_symmetric_square else (top, 1)
        elif len(lines) == table.width + 1 and len(set(top)) == len(top):
            header, skipped = top, 1
    n = len(lines) - skipped
    if not 0 <= (margin := table.width - n) <= 2:
        raise InputError(
            f"{table.path} has {n:,} rows of {table.width:,} fields, and the matrix must be square."
        )
    _refuse_entries_as_ids(table, cells[:margin])
    columns = np.arange(margin, table.width)
    if margin:
        individuals = individuals_from(table.path, n, [ids[skipped:] for ids in cells[:margin]])
        place = {name: index for index, name in enumerate(header or ()) if index >= margin}
        if set(place) == set(individuals.iid or ()) and len(place) == n:
            columns = np.array([place[name] for name in individuals.iid or ()])
        elif set(place) & set(individuals.iid or ()):
            raise InputError(f"{table.path}: the IDs of its columns are not those of its rows.")
    else:
        default_headers = [f"V{i + 1}" for i in range(n)], list(map(str, range(n)))
        individuals = Individuals(table.path, n, None if header in default_headers else header)

    def rows() -> Iterator[Floats]:
        batches = (batch.numbers(columns) for batch in table.batches())
        return itertools.islice(itertools.chain.from_iterable(batches), skipped, None)

    return Square(individuals, rows)
