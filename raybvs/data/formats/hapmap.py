"""Recognise HapMap, whose eleven columns of annotations are known by their places."""

import re

import numpy as np

from raybvs.data.tables import numbers
from raybvs.data.tables.individuals import as_text
from raybvs.data.tables.layout import id_header
from raybvs.data.tables.text import Rows

ROLES = ["variable", "alleles", "chrom", "pos", *["unused"] * 7]
_HEADINGS = (r"(rs|snp|marker).*", r"alleles?", r"chr.*", r"pos.*|bp", r"strand")
# So many rows show whether a column holds calls. More would only take longer.
_SAMPLE_ROWS = 50


def is_hapmap(header: list[str]) -> bool:
    """Whether most of the first five headings are HapMap's, among them the alleles or strand."""
    if len(header) <= len(ROLES):
        return False
    agree = [bool(re.fullmatch(p, id_header(h))) for p, h in zip(_HEADINGS, header, strict=False)]
    return sum(agree) >= 3 and (agree[1] or (agree[2] and agree[4]))


def annotation_count(first: Rows, known: int) -> int:
    """The number of columns before the individuals, of which ``known`` have familiar headings.

    It is eleven, unless some were deleted. The columns in doubt then hold what the later ones do.
    """
    if known >= len(ROLES):
        return known
    width, start = first.table.width, max(known, 4)
    cells = np.array(as_text(first.fields[: _SAMPLE_ROWS * width]), object).reshape(-1, width)
    calls = {cell for cell in cells[:, len(ROLES) :].flat if cell.lower() not in numbers.MISSING}
    # An annotation may look like a call, as the strand does, but most of them do not.
    doubtful = cells[:, start : len(ROLES)].T
    like_calls = sum(bool(calls.intersection(column) - {"+", "-"}) for column in doubtful)
    return start if 2 * like_calls > len(doubtful) else len(ROLES)
