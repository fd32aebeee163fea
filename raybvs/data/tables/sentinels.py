"""Detect gross outliers, and values of a trait or covariate that probably mean "missing"."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from raybvs.data.remarks import Remarks, counted
from raybvs.errors import InputError
from raybvs.settings import Inputs
from raybvs.system.native.structs import Floats

# These numbers are customary codes for a missing value.
_CODE = re.compile(r"-9+(\.9+)?|9+(\.9+)?|-?(99+[678]|88+|77+)|-(128|32768|2147483648)|-1000+")
# These labels usually mean that a value is missing.
_NA_WORDS = {"none", "unknown", "unk", "missing", "nd", "nk", "notavailable", "notapplicable", ""}
# A code is surely no real value if its distance from the other values exceeds this multiple of
# their range. That stops the run, so a small multiple would refuse real data with long tails.
_SURE_GAP = 3.0
# A code earns a warning if its distance from the other values exceeds this multiple of their range.
# A warning costs little, so the bar is lower, but a real 99 next to 98 should pass.
_LIKELY_GAP = 0.5
# A value is an outlier if its gap to the others exceeds this many of their standard deviations, or
# their range. Fewer would warn of ordinary tails, and more would miss mistyped values.
_OUTLYING_SDS = 4.0
# Surveys use −1, −3 and so on for kinds of non-answer. In a column with more distinct negative
# values than this, they are taken for real values.
_MOST_NEGATIVE_CODES = 3
# With fewer distinct values than this, a column has no spread by which to judge an outlier.
_LEAST_LEVELS = 5


def is_code(value: float) -> bool:
    """Whether a number is a customary code for a missing value, such as −999, 99.9 or 888."""
    return bool(_CODE.fullmatch(f"{value:.15g}"))


def ask(found: str, code: float, name: str = "") -> InputError:
    """The error that asks whether ``code`` means missing, in the column ``name`` if given."""
    scope = name + "=" if name else ""
    return InputError(
        f"{found}, which looks like a code for missing. Give --missing-codes {scope}{code:.15g} if "
        "it is, or --missing-codes off if it is a value."
    )


def _extremes(values: Floats) -> Iterator[tuple[float, float, Floats]]:
    """The few smallest and largest values, each with its gap to the rest, and that rest.

    The rest are the values further in. Large codes are left out of them, so that a code at one end
    does not hide one at the other by widening the range.
    """
    levels, counts = np.unique(values, return_counts=True)
    inner = ~np.isin(values, [v for v in (*levels[:2], *levels[-2:]) if abs(v) > 50 and is_code(v)])
    for order in (slice(None), slice(None, None, -1)):
        outer = levels[order]
        held = np.cumsum(counts[order])
        for k in range(min(max(3, len(values) // 100), 10, len(levels) - 1)):
            if k and held[k - 1] > max(2, len(values) // 50) and not is_code(outer[k - 1]):
                break
            inside = (values - outer[k]) * (outer[k + 1] - outer[k]) > 0
            rest = values[inside & inner] if (inside & inner).any() else values[inside]
            yield float(outer[k]), float(np.abs(rest - outer[k]).min()), rest


def check_values(
    values: Floats, name: str, title: str, remarks: Remarks, inputs: Inputs, skewed: bool = False
) -> None:
    """Refuse or warn of numbers that look like missing codes, and warn of gross outliers.

    Once the user has given --missing-codes, nothing is refused. Large positive outliers are
    accepted in ``skewed`` values, which are counts or are about to be ranked.
    """
    doubts = []
    for value, gap, rest in _extremes(values):
        spread = float(np.ptp(rest))
        levels = len(np.unique(rest))
        held = counted(int((values == value).sum()), "individual")
        found = f"{title} lies between {rest.min():g} and {rest.max():g}, but for "
        found += f"{held} it is {value:.15g}"
        lone_negative = value < 0 <= rest.min() and gap > 1
        if is_code(value) and (abs(value) > 50 or (levels > 1 and not (skewed and value > 0))):
            is_sure = gap > _SURE_GAP * spread or (lone_negative and levels >= _LEAST_LEVELS)
            if is_sure and not inputs.missing_codes:
                raise ask(found, value, name)
            if is_sure or gap > _LIKELY_GAP * spread:
                doubts.append(found)
        elif levels >= _LEAST_LEVELS and len(rest) >= 2 * _LEAST_LEVELS:
            is_far = gap > min(spread, _OUTLYING_SDS * rest.std()) and not (skewed and value > 0)
            is_tied = value < 0 and value % 1 == 0 and gap > 1 and (values == value).sum() > 1
            is_tied &= len(np.unique(values[values < 0])) <= _MOST_NEGATIVE_CODES
            if is_far or is_tied:
                doubts.append(found)
    if doubts:
        remarks.warn(
            f"{doubts[0]}. One such value can make a signal. If it means missing, declare it with "
            "--missing-codes."
        )


def _simplified(label: str) -> str:
    """A label without case, accents, blanks and punctuation.

    Numbers keep their value, and trailing signs are kept so that A+ differs from A-.
    """
    letters = unicodedata.normalize("NFKD", label).casefold()
    if re.fullmatch(r"[-+]?[0-9]+\.?[0-9]*", letters):
        return f"{float(letters):.15g}"
    return "".join(c for c in letters if c.isalnum()) + re.sub(r".*?([-+]*)$", r"\1", letters)


def check_labels(levels: list[str], title: str, remarks: Remarks) -> None:
    """Warn of categories that differ only in spelling, or whose label may mean missing."""
    alike = defaultdict(list)
    for level in levels:
        alike[_simplified(level)].append(level)
    for simplified, group in alike.items():
        if len(group) > 1:
            composed = {unicodedata.normalize("NFC", level) for level in group}
            shown = map(repr if len(composed) == len(group) else ascii, group[:5])
            remarks.warn(
                f"{title} has the labels {', '.join(shown)}, which differ only in case, "
                "punctuation or Unicode form. They are taken for different categories."
            )
        if simplified.strip("-") in _NA_WORDS or re.fullmatch(r"-9+|99+|-1", simplified):
            remarks.warn(
                f"{title} has the label {group[0]!r}, which is taken for a category. If it means "
                "missing, declare it with --missing-codes."
            )
