"""Join a file's rows to the individuals of the data, and say how that was done."""

import numpy as np

from raybvs.data.remarks import Remarks, counted
from raybvs.data.tables.individuals import Individuals
from raybvs.errors import InputError
from raybvs.system.native.structs import Ints


def by_id(ours: Individuals, theirs: Individuals, remarks: Remarks) -> Ints:
    """The row in ``theirs`` of each of ``ours``, or −1. It is no error if nobody matches."""
    rows, ambiguous = ours.find_in(theirs)
    if ambiguous:
        raise InputError(
            f"{theirs.source} cannot be matched to {ours.source}: individual IDs repeat "
            "and family IDs do not tell them apart. Give the same FID and IID in both."
        )
    matched = int((rows >= 0).sum())
    if matched and (near := ours.near_misses(theirs, rows)):
        text = (
            f"{theirs.source} has {counted(len(near), 'row')} whose ID nearly matches one of "
            f"{ours.source}, such as {near[0][0]!r} and {near[0][1]!r}. IDs must be the same text."
        )
        if len(near) > matched:
            raise InputError(text)
        remarks.warn(text + " These are taken for different individuals.")
    remarks.note(
        f"{theirs.source}: joined by ID. {counted(matched, 'row')} matched, and "
        f"{theirs.count - matched:,} matched nobody."
    )
    return rows


def _in_order(ours: Individuals, theirs: Individuals, remarks: Remarks) -> Ints:
    """Match rows by position, after checking that counts and row numbers do not contradict it."""
    lacking = theirs if theirs.iid is None else ours
    if ours.count != theirs.count:
        raise InputError(
            f"{theirs.source} has {theirs.count:,} rows but {ours.source} has {ours.count:,} "
            f"individuals. No IDs were found in {lacking.source} (see --id-column), so rows are "
            "matched in order, and the counts must agree."
        )
    first, second = (side.iid or side.row_numbers or [] for side in (ours, theirs))
    is_rearranged = first != second and set(first) == set(second)
    if is_rearranged and lacking.in_memory:
        remarks.warn(
            f"The index of {lacking.source} only counts its rows, so {theirs.source} is matched in "
            "order, though the other index has the same numbers in another order."
        )
    elif is_rearranged:
        raise InputError(
            f"{lacking.source} has row numbers and no IDs, but they are the IDs of the other file "
            "in another order. Give --id-column 1 if they are IDs, or --id-column none to match "
            "rows in order."
        )
    remarks.note(
        f"{theirs.source}: joined in order, as {lacking.source} has no IDs. All "
        f"{theirs.count:,} rows matched."
    )
    return np.arange(ours.count)


def join(ours: Individuals, theirs: Individuals, remarks: Remarks) -> Ints:
    """The row in ``theirs`` of each of ``ours``, or −1.

    Rows are matched by ID, or in order if either side has no IDs.
    """
    theirs.check_unique()
    if ours.iid is None or theirs.iid is None:
        return _in_order(ours, theirs, remarks)
    rows = by_id(ours, theirs, remarks)
    if not (rows >= 0).any():
        raise InputError(
            f"{theirs.source} and {ours.source} have no IDs in common. {ours.examples(theirs)} "
            "If those are not the IDs, name their column with --id-column, or give --id-column "
            "none to match rows in order."
        )
    return rows
