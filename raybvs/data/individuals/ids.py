"""Find the columns of a table that hold its IDs.

The user's --id-column decides first. Failing that, the IDs are the column whose values overlap
another file's IDs, and failing that, one whose heading or values look like IDs.

A table's *key* is the list of its ID columns: none, the IID alone, or the FID and the IID.
``is_list`` says that the table is a list of individuals, such as that of --keep, and so needs no
columns of data.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from raybvs.data.tables import headings
from raybvs.data.tables.grid import Grid
from raybvs.data.tables.headings import heading, is_measured, is_worded, looks_like_ids
from raybvs.data.tables.individuals import Individuals
from raybvs.data.tables.names import column_named
from raybvs.errors import InputError
from raybvs.settings import Inputs
from raybvs.system.native.structs import Ints

IN_ORDER = "none"  # This value of --id-column joins rows in order, ignoring any IDs.


@dataclass(frozen=True)
class Ids:
    """A table's columns, divided into IDs and data."""

    key: list[int]  # The ID columns: none, the IID, or the FID and the IID.
    others: list[int]  # The columns of data, which exclude row numbers and redundant IDs.
    individuals: Individuals
    matched: int  # How many rows match another file. With --id-column, all are assumed to.
    doubtful: list[int]  # The columns that are taken for data, though they could be IDs.
    declared: list[str]  # The values of --id-column that this table has.


class _Match(NamedTuple):
    """The result of joining a table to another file by one candidate key."""

    key: list[int]
    rows: Ints  # The table's row for each individual of the other file, or −1.
    found: int  # The number of distinct rows that were matched.

    def differs(self, other: "_Match") -> bool:
        """Whether the two keys give some individual different rows."""
        return bool((self.rows != other.rows)[(self.rows >= 0) & (other.rows >= 0)].any())


def _searched(grid: Grid) -> list[int]:
    """The columns that may hold IDs."""
    return list(range(grid.width)) if grid.searched is None else grid.searched


def _declared(grid: Grid, inputs: Inputs) -> dict[str, int]:
    """The column of each value of --id-column that this table has.

    Names come first. A number counts only if no name is found, and its column has no heading.
    """
    found = {name: column_named(name, grid.header or [], grid.source) for name in inputs.id_column}
    named = {name: index for name, index in found.items() if index is not None}
    numbered = {name: int(name) - 1 for name in found if name.isdecimal() and len(name) < 9}
    return named or {
        name: index
        for name, index in numbered.items()
        if 0 <= index < grid.width and (not grid.header or headings.is_unnamed(grid, index))
    }


def _with_family(grid: Grid, index: int, other: Individuals | None, is_list: bool) -> list[int]:
    """The key whose IID is column ``index``, with the FID's column first if there is one."""
    before = index - 1
    names = [heading(grid, column) for column in _searched(grid)]
    if heading(grid, index) == "iid" and "fid" in names:
        return [_searched(grid)[names.index("fid")], index]
    if before not in _searched(grid) or headings.is_unnamed(grid, before):
        return [index]
    if not grid.header:
        leads = index < 3 and (is_list or index + 1 < grid.width)
        return [before, index] if leads and not is_measured(grid.head(before)) else [index]
    pairs = set(zip(grid.text(before), grid.text(index), strict=True))
    known = other.spellings if other else set()
    agree = sum(a == b or f"{a} {b}" in known or f"{a}_{b}" in known for a, b in pairs)
    is_family = headings.is_family_name(heading(grid, before)) or 2 * agree > len(pairs)
    return [before, index] if is_family else [index]


def _match(grid: Grid, index: int, other: Individuals, is_list: bool) -> _Match | None:
    """Join by column ``index``, or return None if the overlap is no evidence that it holds IDs.

    Numbers such as ages can equal numeric IDs by chance. So a column of numbers needs a heading
    that means ID, or a broad overlap.
    """
    head = grid.head(index)
    named = headings.is_id_name(heading(grid, index))
    is_measurement = is_measured(head) and other.spellings.isdisjoint(head)
    if not named and index > 2 and (5 * len(set(head)) < len(head) or is_measurement):
        return None
    key = _with_family(grid, index, other, is_list)
    theirs = grid.individuals(key)
    if len(key) == 1 and other.spellings.isdisjoint(theirs.spellings):
        return None
    rows = other.find_in(theirs)[0]
    hits = np.unique(rows[rows >= 0])
    if not (found := len(hits)):
        return None
    distinct = len(set(theirs.labels))
    broad = distinct > 0.9 * grid.count and 2 * found >= min(grid.count, other.count)
    # IDs that repeat must still be recognised, so that the repeats can be reported.
    repeated = found >= max(5, 0.5 * min(distinct, other.count)) and (
        grid.count != other.count or (index == 0 and found == distinct >= grid.count / 5)
    )
    worded = is_worded([grid.text(index)[row] for row in hits[:20]])
    listed = is_list and index < 2
    return _Match(key, rows, found) if named or worded or broad or repeated or listed else None


def _best_match(grid: Grid, matches: list[_Match], other: Individuals) -> _Match:
    """Choose among keys that all match the other file, and refuse to guess if they disagree."""

    def is_expected(match: _Match) -> bool:
        if not grid.header:
            # Without a header, a pair of columns is likely to be PLINK's FID and IID.
            return len(match.key) == 2
        name = heading(grid, match.key[-1])
        return headings.is_id_name(name) and not headings.counts_rows(grid, match.key[-1])

    best = max(matches, key=lambda match: (is_expected(match), match.found, len(match.key)))
    rivals = [m for m in matches if m.found > best.found * (1 if is_expected(best) else 0.9)]
    labels = grid.individuals(best.key).labels
    paired = len(best.key) == 2 and not set(other.labels).isdisjoint(labels)
    for rival in rivals:
        if rival.differs(best) and not paired:
            first, second = (grid.name(m.key[-1]) or m.key[-1] + 1 for m in (best, rival))
            raise InputError(
                f"{grid.source}: the columns {first!r} and {second!r} both hold IDs of "
                f"{other.source}, in different rows. Say which with --id-column."
            )
    best = max([best, *rivals], key=lambda match: match.found * (not match.differs(best)))
    index = best.key[-1]
    from_zero = grid.head(index)[0] == "0" and "0" not in other.spellings
    if from_zero and not grid.header and headings.counts_rows(grid, index):
        raise InputError(
            f"{grid.source}: column {index + 1} counts the rows from 0, so it may not hold IDs. "
            f"Remove it, or give --id-column {index + 1}."
        )
    return best


def _by_overlap(
    grid: Grid, columns: list[int], others: list[Individuals], is_list: bool
) -> tuple[list[int], list[int], int]:
    """Find the key by its overlap with the first of the ``others`` that it matches at all.

    Returns the key, all the columns that give the same join, and the number of rows matched.
    """
    for other in others:
        certain = [index for index in columns if heading(grid, index) == "iid"]
        for chosen in (certain, columns):
            if matches := [m for i in chosen if (m := _match(grid, i, other, is_list))]:
                best = _best_match(grid, matches, other)
                return best.key, [m.key[-1] for m in matches if not m.differs(best)], best.found
    return [], [], 0


def _by_looks(grid: Grid, columns: list[int], wanted: set[str], is_list: bool) -> list[int]:
    """Find the key by its heading or its values alone.

    This ensures that IDs which match nobody are reported as such, and never taken for data.
    ``wanted`` holds the names that the user gave to traits and covariates.
    """
    named = [index for index in columns if heading(grid, index) == "iid"]
    if named := named or [i for i in columns if headings.is_id_name(heading(grid, i))]:
        return _with_family(grid, named[0], None, is_list)
    if is_list:
        return columns[:2]
    if not grid.header and grid.searched is None:
        leading = [i for i in (1, 0) if i + 1 < grid.width and looks_like_ids(grid, i)]
        return list(range(leading[0] + 1)) if leading else []
    for index in columns[: 2 if grid.searched is None else 1]:
        is_free = grid.name(index).casefold() not in wanted
        if is_free and is_worded(grid.head(index)) and looks_like_ids(grid, index):
            return _with_family(grid, index, None, is_list)
    return []


def _likeliest_key(grid: Grid, doubtful: list[int], columns: list[int]) -> list[int]:
    """The ``doubtful`` column that is most like IDs, as a key, which may be empty.

    A column of words is preferred. One of numbers must stand at an edge of the table.
    """
    ends = [] if len(columns) < 2 else [columns[0], columns[-1]] if grid.header else columns[:1]
    worded = [index for index in doubtful if is_worded(grid.head(index))]
    return (worded or [index for index in doubtful if index in ends and len(doubtful) < 3])[:1]


def find_ids(grid: Grid, others: list[Individuals], inputs: Inputs, is_list: bool = False) -> Ids:
    """Divide a table's columns into IDs and data.

    ``others`` are the plausible readings of other files' IDs, in order of preference.
    """
    others = [other for other in others if other.iid]
    wanted = {name.casefold() for name in inputs.named_columns}
    others_have_ids = any(not is_measured(other.labels[:20]) for other in others)
    free = [index for index in _searched(grid) if grid.name(index).casefold() not in wanted]
    row_numbers = [index for index in free if headings.is_row_numbers(grid, index)]
    row_names = [
        index
        for index in free
        if index not in row_numbers
        if headings.is_unnamed(grid, index)
        or (headings.was_row_numbers(grid, index) and (others or grid.searched is None))
    ]
    numbered = [index for index in row_names if headings.is_whole(grid.head(index))]
    columns = [index for index in _searched(grid) if index not in row_numbers + numbered]
    # Spare columns are not data, whether or not they end up in the key.
    spare: list[int] = []
    if declared := _declared(grid, inputs):
        key = list(declared.values())[:2]
        matched = grid.count
        if len(key) == 1:
            key = _with_family(grid, key[0], next(iter(others), None), is_list)
    else:
        key, spare, matched = _by_overlap(grid, columns, others, is_list)
    key = key or _by_looks(grid, columns, wanted, is_list)

    spare += row_numbers + row_names + key
    if key and not grid.header:
        spare += [i for i in range(key[0]) if i < 2 and not is_measured(grid.head(i))]
    candidates = [i for i in columns if i in free and grid.width > 1]
    if key:
        candidates = [i for i in candidates if headings.is_id_name(heading(grid, i))]
    doubtful = [i for i in candidates if looks_like_ids(grid, i)]
    if key:
        spare, doubtful = spare + doubtful, []
    elif others_have_ids:
        key = _likeliest_key(grid, doubtful, columns)
    # Row names are the last resort, since they may be row numbers that were sorted or filtered.
    key = key or row_names[:1]

    individuals = grid.individuals(key)
    if IN_ORDER in inputs.id_column and not declared and not is_list:
        # Rows are joined in order, so numbers that merely looked like IDs are data after all.
        is_data = not grid.header or set(key) <= set(doubtful)
        spare = [i for i in spare if not (is_data and i in key and not is_worded(grid.head(i)))]
        key, doubtful = [], []
        individuals = grid.individuals([])
    elif not key and row_numbers:
        individuals = replace(individuals, row_numbers=grid.text(row_numbers[0]))
    data = np.setdiff1d(np.arange(grid.width), spare + key).tolist()
    return Ids(key, data, individuals, matched, [i for i in doubtful if i in data], list(declared))


def possible_individuals(grid: Grid, inputs: Inputs) -> list[Individuals]:
    """Every plausible reading of a file's IDs, judged without any other file."""
    ids = find_ids(grid, [], inputs)
    keys = [[index] for index in ids.doubtful[:4]] + ([ids.key] if ids.key else [])
    if not keys and grid.header and grid.width > 1 and grid.source not in inputs.data:
        # IDs such as 3.1 look like measurements, so the first and last columns are tried too.
        ends = [i for i in (ids.others[:1] + ids.others[-1:]) if headings.is_distinct(grid.text(i))]
        keys = [[i] for i in ends if grid.name(i) not in inputs.named_columns]
    return [grid.individuals(key) for key in keys]


def lists_individuals_across(grid: Grid, other: Individuals) -> bool:
    """Whether a table plainly has another file's IDs along its top, and other names down its side.

    This is asked before any column is searched, since values can equal IDs that are numbers.
    """
    if not other.iid or 2 * grid.width < other.count:
        return False
    top, side = grid.top()[1:], grid.head(0)
    found = len(other.spellings.intersection(top))
    is_across = found >= max(3, other.count / 2, len(top) / 2) and headings.is_distinct(top)
    if not is_across or (is_worded(side) and other.spellings.isdisjoint(side)):
        return is_across
    # Numbers down the side may be IDs too. Then the top must name far more individuals.
    is_better = found >= max(0.9 * len(top), 2 * len(other.spellings.intersection(grid.text(0))))
    return is_better and heading(grid, 0) not in ("fid", "iid") and not is_measured(side)


def has_column_per_individual(top: list[str], ids: Ids, other: Individuals) -> bool:
    """Whether a table's first row names another file's individuals, better than its ``ids`` do."""
    names = set(top[1:])
    rows = ids.individuals.count
    numbered = all(name == str(k) for k, name in enumerate(top[1:], 1)) or top[:2] == ["0", "1"]
    if not other.iid or len(names) < 0.9 * (len(top) - 1) or (numbered and rows == other.count):
        return False
    # A few numbered columns are traits if the rows are numbered like most of the individuals.
    side = ids.individuals.row_numbers or ids.individuals.spellings
    are_few = 2 * len(names) < other.count and headings.is_whole(top[1:])
    if are_few and 2 * len(other.spellings.intersection(side)) >= other.count:
        return False
    if ids.matched >= min(len(names), other.count, max(0.9 * rows, 3)):
        return False
    found = (other.find_in(Individuals("", len(top) - 1, top[1:]))[0] >= 0).sum()
    return found >= max(3, 2 * ids.matched, min(len(names), other.count) / 2)
