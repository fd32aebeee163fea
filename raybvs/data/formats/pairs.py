"""Symmetric matrices that are written as a list, with a row for each pair of individuals."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raybvs.data.remarks import Remarks, counted
from raybvs.data.tables.individuals import Individuals
from raybvs.data.tables.text import TextTable
from raybvs.errors import InputError
from raybvs.system.native.structs import Floats, Floats2D, Ints

# A batch of pairs: the row of each, its column, and its value.
Entries = tuple[Ints, Ints, Floats]


@dataclass(frozen=True)
class PairList:
    """An opened list of pairs, each of which may be given in either order or in both.

    ``unlisted`` is called with the number of pairs that the list lacks, which are taken to be 0.
    """

    individuals: Individuals
    entries: Callable[[], Iterator[Entries]]
    unlisted: Callable[[int], None]

    def cut(self, rows: Ints) -> Floats2D:
        """Read the submatrix of the given rows and the same columns, in that order.

        An individual that is not paired with itself has NaN on the diagonal.
        """
        place = np.full(self.individuals.count, -1)
        place[rows] = np.arange(len(rows))
        values = np.zeros((len(rows), len(rows)))
        listed = np.zeros(values.shape, bool)
        for first, second, numbers in self.entries():
            wanted = (place[first] >= 0) & (place[second] >= 0)
            cells, given = (place[first[wanted]], place[second[wanted]]), numbers[wanted]
            earlier = np.where(listed[cells], values[cells], given)
            values[cells], listed[cells] = given, True
            if (
                differs := ((earlier != given) | (values[cells] != given)) & ~np.isnan(given)
            ).any():
                one, other = (self.individuals.labels[rows[c[differs.argmax()]]] for c in cells)
                raise InputError(
                    f"{self.individuals.source} gives two values for {one!r} and {other!r}."
                )
        values = np.where(listed, values, values.T)
        np.fill_diagonal(values, np.where(listed.diagonal(), values.diagonal(), np.nan))
        np.fill_diagonal(listed, True)
        if lacking := int((~(listed | listed.T)).sum()) // 2:
            self.unlisted(lacking)
        return values


def open_numbered(table: TextTable, individuals: Individuals, sparse: bool) -> PairList:
    """Open GCTA's text, whose rows have two numbers of individuals first and the value last.

    The full list counts from 1 and has every pair. The ``sparse`` one counts from 0.
    """
    start = 0 if sparse else 1

    def entries() -> Iterator[Entries]:
        for rows in table.batches():
            numbers = rows.numbers(np.array([0, 1, table.width - 1]))
            ends = numbers[:, :2] - start
            valid = ((ends >= 0) & (ends < individuals.count) & (ends == np.rint(ends))).all(axis=1)
            if not valid.all():
                raise InputError(
                    f"{table.path}, line {rows.lines[valid.argmin()]}: the pair is not among the "
                    f"{individuals.count:,} individuals that are named beside it, counted from "
                    f"{start}."
                )
            yield ends[:, 0].astype(np.int64), ends[:, 1].astype(np.int64), numbers[:, 2]

    def unlisted(count: int) -> None:
        if not sparse:
            raise InputError(f"{table.path} lacks {counted(count, 'pair')}. It may be cut short.")

    return PairList(individuals, entries, unlisted)


def open_named(table: TextTable, remarks: Remarks) -> PairList:
    """Open GEMMA's list, whose rows end with two IDs and a value."""
    ends = (table.width - 3, table.width - 2)
    found = [pc.unique(rows.column(end)) for rows in table.batches() for end in ends]
    ids = pc.unique(pa.concat_arrays(found))

    def entries() -> Iterator[Entries]:
        for rows in table.batches():
            first, second = (pc.index_in(rows.column(end), ids).to_numpy() for end in ends)
            yield first, second, rows.numbers(np.array([table.width - 1]))[:, 0]

    def unlisted(count: int) -> None:
        remarks.warn(f"{table.path} lacks {counted(count, 'pair')}, whose kinship is taken as 0.")

    return PairList(Individuals(table.path, len(ids), ids.to_pylist()), entries, unlisted)
