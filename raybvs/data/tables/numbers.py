"""Parse numbers as people write them, with either decimal mark and thousands separators."""

import re
import unicodedata
from collections.abc import Callable, Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raybvs.errors import InputError
from raybvs.system.native.structs import Floats

# These fields mean a missing value, in any letter case.
MISSING = ("", "na", "nan", "n/a", "#n/a", "#na", "<na>", "null", ".")

# Blanks and apostrophes may separate thousands under either decimal mark.
_GROUPS = "[ \u00a0\u202f\u2009'\u2019]"


def _pattern(point: str, separator: str) -> re.Pattern[str]:
    """The pattern of a number with the decimal mark ``point`` and a thousands ``separator``."""
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:(?:{separator}|{_GROUPS})[0-9]{{3}})+"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eE][-+]?[0-9]+)?")


_NUMBER = {".": _pattern(r"\.", ","), ",": _pattern(",", r"\.")}
# A plain number has no separators, and too few digits to overflow.
_PLAIN = re.compile(r"[-+]?([0-9]{1,30}\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]{1,2})?")


def _normal(text: str) -> str:
    """A field without surrounding blanks, and with ASCII for wide digits and the minus sign."""
    return unicodedata.normalize("NFKC", text).strip().replace("\u2212", "-")


def is_value(text: str) -> bool:
    """Whether a field is a number in some convention, or says that one is missing."""
    text = _normal(text)
    return text.lower() in MISSING or any(number.fullmatch(text) for number in _NUMBER.values())


def decimal_mark(fields: Iterable[str]) -> str | None:
    """The decimal mark that these fields use, or None if "1,234" could mean either."""
    votes = {".": 0, ",": 0}
    undecided = False
    for text in map(_normal, fields):
        if "," in text or "." in text:
            fits = [mark for mark, number in _NUMBER.items() if number.fullmatch(text)]
            if len(fits) == 1:
                votes[fits[0]] += 1
            undecided |= len(fits) == 2 and "," in text
    if votes[","] > votes["."]:
        return ","
    return None if undecided and not votes["."] else "."


def is_missing(fields: pa.Array) -> pa.Array:
    return pc.is_in(pc.utf8_lower(fields), pa.array(MISSING, fields.type))


def blanked(fields: pa.Array, codes: tuple[str, ...] = ()) -> pa.Array:
    """The fields with nulls for missing values, which include exact matches of ``codes``."""
    missing = is_missing(fields)
    if codes:
        missing = pc.or_(missing, pc.is_in(fields, pa.array(codes, fields.type)))
    return pc.if_else(missing, None, fields)


def as_number(text: str) -> float | None:
    """The value of a plainly written number, or None for any other text."""
    return _parse_one(_normal(text), ".") if _PLAIN.fullmatch(_normal(text)) else None


def numeric_codes(codes: tuple[str, ...]) -> list[float]:
    """The values of those missing codes that are numbers."""
    return [number for code in codes if (number := as_number(code)) is not None]


def parse(
    fields: pa.Array, mark: str | None, locate: Callable[[int], str], codes: tuple[str, ...] = ()
) -> Floats:
    """Fields as numbers, NaN where missing. ``locate`` says where field number i came from."""
    fields = blanked(fields, codes)
    if mark != ",":
        try:
            values = pc.cast(fields, pa.float64()).to_numpy(zero_copy_only=False)
            if not np.isinf(values).any():
                return values
        except pa.ArrowInvalid:
            pass
    # Where Arrow's cast will not do, each distinct field is parsed once in Python.
    coded = pc.dictionary_encode(pc.fill_null(fields, ""))
    indices = coded.indices.to_numpy()
    distinct = np.empty(len(coded.dictionary))
    for code, field in enumerate(coded.dictionary.to_pylist()):
        try:
            distinct[code] = _parse_one(_normal(field), mark)
        except ValueError as error:
            place = locate(int(np.argmax(indices == code)))
            raise InputError(f"{place}: found {field[:60]!r}, {error}.") from None
    return distinct[indices]


def _parse_one(text: str, mark: str | None) -> float:
    """Parse a normalised field. The text of a ValueError completes the message of `parse`."""
    if text.lower() in MISSING:
        return np.nan
    if mark is None and "," in text and is_value(text):
        raise ValueError("where the comma may or may not be decimal. Say which with --decimal")
    mark = mark or "."
    if not _NUMBER[mark].fullmatch(text):
        hint = f" with the decimal mark {mark!r} (see --decimal)"
        hint = hint if is_value(text) else " (see --missing-codes or --categorical)"
        raise ValueError(f"which is not a number{hint}")
    value = float(re.sub(rf"[^-+0-9eE{mark}]", "", text).replace(",", "."))
    if np.isinf(value):
        raise ValueError("which is too large")
    return value
