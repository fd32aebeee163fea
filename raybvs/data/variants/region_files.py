"""Read a list of regions, whose columns are known by their headings or else by their shape."""

import itertools
import re
from typing import NamedTuple

from raybvs.data.remarks import Remarks
from raybvs.data.tables import layout, loci, numbers
from raybvs.data.tables.textfile import TextFile
from raybvs.errors import InputError
from raybvs.settings import Inputs

Span = tuple[str, int, int, str | None]  # A chromosome, a first and a last position, and a name.

# Blanks are tried before commas, which may also part the thousands of a position.
_DELIMITERS = ("\t", ";", "|", layout.WHITESPACE, ",")
_WRITTEN = re.compile(r"(.+):\s*(-?[^-\u2013]+?)\s*(?:[-\u2013]|\.\.)\s*([^-\u2013]+)")
# This matches the ends of CHR:FROM-TO, with any commas between their thousands.
_END = r"(?:\d{1,3}(?:,\d{3})+|\d+)(?!\d)"
_WRITTEN_ENDS = re.compile(rf":-?{_END}[-\u2013]{_END}")
_IGNORED = re.compile(r'(track|browser)\s|"?sep=."?$|[\s;,|"]*$')
_ADVICE = "Head the columns chr, start and end."


class _Columns(NamedTuple):
    """Where a row's fields are. With no ``start``, the column ``chrom`` holds CHR:FROM-TO."""

    chrom: int
    start: int | None = None
    end: int | None = None
    name: int | None = None
    units: tuple[int, int] = (1, 1)  # The bases in one unit of the start, and of the end.

    def after_a_name(self) -> "_Columns":
        """The same columns in rows that begin with one more field, which names them."""
        start, end, name = (None if i is None else i + 1 for i in (self.start, self.end, self.name))
        return _Columns(self.chrom + 1, start, end, name, self.units)


_USUAL = _Columns(0, 1, 2, 3)


class _Unreadable(Exception):
    """A fault under one delimiter. ``progress`` is the number of rows that were understood."""

    def __init__(self, progress: int, message: str) -> None:
        super().__init__(message)
        self.progress = progress


def _field(row: list[str], index: int | None) -> str:
    return row[index] if index is not None and index < len(row) else ""


def _span(row: list[str], columns: _Columns) -> Span | None:
    """A row's region as it is written, or None if it has none in these columns."""
    chrom, start, end, name = (_field(row, index) for index in columns[:4])
    if written := _WRITTEN.fullmatch(chrom):
        name = start if columns == _USUAL else name
        chrom, start, end = written.groups()
    first, last = map(loci.position, (start, end), columns.units)
    if first is None or last is None or chrom.lower() in numbers.MISSING:
        return None
    return chrom, first, last, None if name in ("", ".", "NA") else name


def _all_fit(rows: list[list[str]], columns: _Columns) -> bool:
    """Whether every row has a likely chromosome and two ordered ends in these columns."""
    spans = (_span(row, columns) for row in rows)
    return all(
        span and span[1] <= span[2] and (loci.is_chromosome(span[0]) or not span[0].isdecimal())
        for span in spans
    )


def _by_headings(header: list[str], rows: list[list[str]]) -> _Columns | None:
    """The columns that a header names, or None if it leaves them to be known by shape."""
    roles = list(map(loci.role, header))
    ends = ["chrom", "start", "end"]
    if not set(ends) <= set(roles):
        is_usual = all(role in (None, "pos", end) for role, end in zip(roles, ends, strict=False))
        if is_usual or not set(ends) & set(roles) or any(map(_WRITTEN.fullmatch, rows[0])):
            return None
        absent = next(role for role in ends if role not in roles)
        raise _Unreadable(1, f"no heading of {' '.join(header)[:60]!r} means {absent}. {_ADVICE}")
    if roles[:3] != ends and (twice := [role for role in ends if roles.count(role) > 1]):
        raise _Unreadable(1, f"several headings mean {twice[0]}. Keep one of them.")
    chrom, start, end = map(roles.index, ends)
    units = loci.bases_per_unit(header[start]), loci.bases_per_unit(header[end])
    # A column under an unknown heading names the regions only if it tells them apart.
    unknown = [i for i in (3, 0) if i >= len(roles) or roles[i] is None]
    labels = {i: {_field(row, i) for row in rows} for i in unknown}
    distinct = len(set(map(tuple, rows)))
    names = [i for i in unknown if len(labels[i]) == distinct]
    names = [i for i in names if i or not all(map(str.isdecimal, labels[i]))]
    names = [i for i, role in enumerate(roles) if role == "name"] + names
    columns = _Columns(chrom, start, end, names[0] if names else None, units)
    # R's write.table gives its row names no heading.
    shifted = columns._replace(name=roles.index("name") if "name" in roles else None).after_a_name()
    if all(len(row) == len(header) + 1 for row in rows) and _all_fit(rows, shifted):
        return shifted
    return columns


def _by_shape(rows: list[list[str]]) -> _Columns:
    """The columns of a file with no telling header. A name may come before each region."""
    written = [index for index, field in enumerate(rows[0]) if _WRITTEN.fullmatch(field)]
    if written and _span(rows[0], _USUAL) is None:
        return _Columns(written[0], name=0 if written[0] else 1)
    named_first = _Columns(1, 2, 3, 0)
    if not _all_fit(rows, named_first):
        return _USUAL
    if any(_span(row, _USUAL) for row in rows) and all(loci.is_chromosome(r[0]) for r in rows):
        raise _Unreadable(len(rows), f"column 1 or column 2 may be the chromosome. {_ADVICE}")
    return named_first


def _is_meant_as_region(line: str) -> bool:
    """Whether a line is a region, sound or faulty, as opposed to a title or a header."""
    words = re.findall(r'[^\s;,|"]+', line)
    is_number = [numbers.is_value(word) and word[-1].isdigit() for word in words]
    has_two_ends = any(a and b for a, b in itertools.pairwise(is_number))
    is_placed = loci.is_chromosome(words[0]) and any(is_number[1:])
    return has_two_ends or is_placed or bool(re.search(r"\w:\s*-?\d[\d,. e+]*[-\u2013.]", line))


def _read(lines: list[tuple[int, str]], delimiter: str, shift: int) -> list[Span]:
    """The regions of some numbered lines, if all can be read with this delimiter."""
    rows = [layout.split(line, delimiter) for _, line in lines]
    headed = (k for k, row in enumerate(rows[:20]) if {"start", "end"} <= set(map(loci.role, row)))
    first = next((k for k, (_, line) in enumerate(lines) if _is_meant_as_region(line)), len(lines))
    # Whatever is above the header is a title, unless it reads as a region. Nothing below it is.
    if (top := next(headed, -1)) >= 0 and not any(_span(row, _USUAL) for row in rows[:top]):
        first = top + 1
    header = rows[top if 0 <= top < first else first - 1] if first else []
    body = [k for k in range(first, len(rows)) if rows[k] != header and lines[k][1][0] != "#"]
    if not body:
        raise _Unreadable(0, f"it has no regions, such as 6:100-200. {_ADVICE}")
    margin = min(next((i for i, field in enumerate(row) if field), 0) for row in rows[first:])
    fields = [rows[k][margin:] for k in body]
    columns = _by_headings(header[margin:], fields) or _by_shape(fields)
    spans: list[Span] = []
    for k, row in zip(body, fields, strict=True):
        span = _span(row, columns) or (_span(row, _USUAL) if _WRITTEN.fullmatch(row[0]) else None)
        # CHR:FROM-TO counts from 1 in any file.
        start = span[1] + shift * (not any(map(_WRITTEN.fullmatch, row[:1]))) if span else 0
        if span is None or max(start, 0) > span[2]:
            cause = ": it ends before it starts" if span else ", such as 6:100-200"
            number, line = lines[k]
            message = f"line {number}, {line[:60]!r}, is not a region{cause}."
            raise _Unreadable(len(spans) + bool(span), message)
        spans.append((span[0], 1 if start < 0 else start, *span[2:]))
    return spans


def read_spans(path: str, inputs: Inputs, remarks: Remarks) -> list[Span]:
    """The regions of a file, counted from 1. A .bed file counts its starts from 0."""
    file = TextFile(path, inputs.encoding)
    text = "\n".join(chunk for _, chunk in file.chunks())
    remarks.warn(*file.warnings)
    text = _WRITTEN_ENDS.sub(lambda ends: ends[0].replace(",", ""), text)
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if not _IGNORED.match(line)
        and (not layout.is_comment(line) or "start" in map(loci.role, re.split(r"[\s,;]", line)))
    ]
    lines = [(number, re.sub(r"^#+ +", "#", line)) for number, line in lines]
    shift = int(bool(re.search(r"\.bed(\.gz)?$", path, re.I)))
    faults = []
    for delimiter in _DELIMITERS:
        try:
            return _read(lines, delimiter, shift)
        except _Unreadable as fault:
            faults.append(fault)
    raise InputError(f"{path}: {max(faults, key=lambda fault: fault.progress)}")
