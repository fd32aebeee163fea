"""Columns as users name them: by name, by number, or as a range."""

import re

from raybvs.errors import InputError
from raybvs.settings import suggest

# This matches a numbered series, such as PC1-PC10 or PC1-10.
_SERIES = re.compile(r"(.*?)([0-9]{1,5})-(?:\1)?([0-9]{1,5})", re.IGNORECASE)


def column_named(wanted: str, names: list[str], source: str) -> int | None:
    """The index of the column with a name, or None. An exact match beats one in another case."""
    matches = [i for i, name in enumerate(names) if name == wanted]
    matches = matches or [i for i, name in enumerate(names) if name.casefold() == wanted.casefold()]
    if len(matches) > 1:
        raise InputError(f"{source} has {len(matches)} columns called {wanted!r}.")
    return matches[0] if matches else None


def _single_column(wanted: str, names: list[str], source: str) -> int | None:
    """The index of the column with a name, or else with a number counted from 1."""
    if (found := column_named(wanted, names, source)) is not None:
        return found
    # Among headings such as 1, 2, 4 and 5, the number 3 must not mean the column headed 4.
    if all(map(str.isdecimal, names)) and any(
        int(name) in range(1, len(names) + 1) for name in names
    ):
        return None
    is_number = re.fullmatch("[0-9]{1,9}", wanted) and 1 <= int(wanted) <= len(names)
    return int(wanted) - 1 if is_number else None


def columns_meant(wanted: str, names: list[str], source: str) -> list[int]:
    """The indices that a name, a number from 1 or a range means. Empty unless all are there.

    ``PC1-PC10`` means those ten columns, wherever they stand. ``age-bmi`` means every column from
    the first to the second.
    """
    if (found := _single_column(wanted, names, source)) is not None:
        return [found]
    if series := _SERIES.fullmatch(wanted):
        stem, first, last = series.groups()
        numbers = range(int(first), int(last) + 1)[: len(names) + 1]
        members = [_single_column(f"{stem}{k:0{len(first)}}", names, source) for k in numbers]
        if None not in members:
            return [member for member in members if member is not None]
    for dash in re.finditer("-", wanted):
        start = _single_column(wanted[: dash.start()], names, source)
        end = _single_column(wanted[dash.end() :], names, source)
        if start is not None and end is not None:
            return list(range(start, end + 1))
    return []


def no_such_column(wanted: str, names: list[str], source: str) -> InputError:
    """The error for a column that is not there, with a suggestion of what was meant."""
    if not names:
        return InputError(f"{source} has no columns besides the IDs.")
    return InputError(f"{source} has no column {wanted!r}. {suggest(wanted, names)}")
