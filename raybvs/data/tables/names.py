"""Columns as users name them: by name, by number, or as a range."""

import re

from raybvs.errors import InputError
from raybvs.settings import suggest

_SERIES = re.compile(r"(.*?)([0-9]{1,5})-(?:\1)?([0-9]{1,5})", re.IGNORECASE)


def column_named(wanted: str, names: list[str], source: str) -> int | None:
    """The column with a name, in any letter case."""
    matches = [i for i, name in enumerate(names) if name == wanted]
    matches = matches or [i for i, name in enumerate(names) if name.casefold() == wanted.casefold()]
    if len(matches) > 1:
        raise InputError(f"{source} has {len(matches)} columns called {wanted!r}.")
    return matches[0] if matches else None


def _one(wanted: str, names: list[str], source: str) -> int | None:
    if (found := column_named(wanted, names, source)) is not None:
        return found
    is_number = re.fullmatch("[0-9]{1,9}", wanted) and 1 <= int(wanted) <= len(names)
    return int(wanted) - 1 if is_number else None


def columns_meant(wanted: str, names: list[str], source: str) -> list[int]:
    """One column, by its name or its number from 1, or a range. Empty if they are not all there.

    ``PC1-PC10`` is those ten wherever they stand. ``age-bmi`` is all from the one to the other.
    """
    if (found := _one(wanted, names, source)) is not None:
        return [found]
    if series := _SERIES.fullmatch(wanted):
        stem, first, last = series.groups()
        numbers = range(int(first), int(last) + 1)[: len(names) + 1]
        members = [_one(f"{stem}{k:0{len(first)}}", names, source) for k in numbers]
        if None not in members:
            return [member for member in members if member is not None]
    for dash in re.finditer("-", wanted):
        start = _one(wanted[: dash.start()], names, source)
        end = _one(wanted[dash.end() :], names, source)
        if start is not None and end is not None:
            return list(range(start, end + 1))
    return []


def no_such_column(wanted: str, names: list[str], source: str) -> InputError:
    if not names:
        return InputError(f"{source} has no columns besides the IDs.")
    return InputError(f"{source} has no column {wanted!r}. {suggest(wanted, names)}")
