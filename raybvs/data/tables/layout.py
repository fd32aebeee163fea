"""Work out from its first lines how a text table is laid out."""

import contextlib
import csv
import re
from collections import Counter
from dataclasses import dataclass

from raybvs.data.tables import numbers
from raybvs.errors import InputError
from raybvs.settings import AS_GIVEN, Inputs

WHITESPACE = " "  # As a delimiter, this stands for any run of spaces and tabs.
ID_HEADERS = ("fid", "iid")

# A row that starts with one of these words is a header, even if its other fields are numbers.
_FIRST_HEADING = re.compile(
    r"id|taxa|(sample|marker|snp|gene|probe|line|genotype|accession|variety|individual|subject)"
    r"([ _.]?(id|name))?"
)
# Whole numbers are headings if there are this many and they ascend, above columns of fractions.
# Fewer would too often be a first row of data.
_FEWEST_NUMBERED = 3
_DELIMITERS = ("\t", ";", ",", "|", WHITESPACE)
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?")
# This matches a field between blanks, either quoted or bare.
_WORDS = re.compile(r'"((?:[^"]|"")*)"(?=[ \t]|$)|([^ \t]+)')
# This matches two decimal numbers that ran together with no delimiter.
_FUSED = re.compile(r"-?\d+\.(\d+-\d+|\d{4,})\.\d+")
# The header and the decimal mark are inferred from at most this many columns. Each field is matched
# in Python, so all those of a table of genotypes would take too long.
_WIDEST_SAMPLE = 2000
# The delimiter is inferred from at most this many lines. They must far outnumber any title lines,
# but each is split once for every candidate delimiter.
_LONGEST_SAMPLE = 200


@dataclass(frozen=True)
class Layout:
    """Where a text table's data are, and how its fields are written."""

    delimiter: str
    first_line: int  # The first line of data, counted from 1.
    margin: int  # The number of empty columns to the left of the table.
    width: int
    header: list[str] | None
    decimal: str | None  # The decimal mark, or None if the file leaves it in doubt.


def split(line: str, delimiter: str) -> list[str]:
    """The fields of a line, unquoted and trimmed."""
    if delimiter == WHITESPACE:
        if '"' not in line:
            return line.split()
        return [bare or quoted.replace('""', '"') for quoted, bare in _WORDS.findall(line)]
    fields = line.split(delimiter)
    if '"' in line:
        # A wide line is one field too long for `csv` when it is tried with the wrong delimiter.
        with contextlib.suppress(csv.Error):
            fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [field.strip() for field in fields]


def unfuse(row: list[str]) -> list[str]:
    """Give two numbers that ran together, as in "0.3857-0.8832", the two columns they came from.

    Neither can be read, but the rest of the row can. GEMMA's example phenotypes have this fault.
    """
    return [copy for field in row for copy in [field] * (2 if _FUSED.fullmatch(field) else 1)]


def is_comment(line: str) -> bool:
    """Whether a line is a comment. One such as "#CHROM" or "#FID" is a header instead."""
    return line.startswith(("##", "# ")) or line == "#"


def id_header(field: str) -> str:
    """A header field as it is compared with FID and IID."""
    return field.lstrip("# ").lower()


def content(
    path: str, lines: list[str], decimal: str | None, plink_style: bool
) -> tuple[list[tuple[int, str]], str]:
    """The numbered lines that are neither blank nor comments, and their delimiter."""
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0], re.I) if lines else None
    numbered = [
        (number, line)
        for number, line in enumerate(lines, 1)
        if line.strip(' \t;,|"')
        and not (declared and number == 1)
        and not (is_comment(line) and not id_header(line).startswith(ID_HEADERS))
    ]
    sample = [line for _, line in numbered[:_LONGEST_SAMPLE]]
    return numbered, declared[1] if declared else _delimiter(path, sample, decimal, plink_style)


def sniff(path: str, lines: list[str], inputs: Inputs, plink_style: bool) -> Layout:
    """The layout of a table that starts with ``lines``."""
    codes = {code.rpartition("=")[2] for code in inputs.missing_codes}
    numbered, delimiter = content(path, lines, inputs.decimal, plink_style)
    if not numbered:
        raise InputError(f"{path} is empty.")
    rows = [split(line, delimiter) for _, line in numbered]
    if len(set(map(len, rows))) > 1:
        rows = [["0" if _FUSED.fullmatch(f) else f for f in unfuse(row)] for row in rows]
    usual = _usual_width(rows)
    full = [row for row in rows if len(row) >= usual]
    margin = min(next((i for i, field in enumerate(row) if field), usual) for row in full)
    rows = [row[margin:] for row in rows]
    if words := {code for code in codes if not numbers.is_value(code)} - {AS_GIVEN}:
        rows = [["NA" if field in words else field for field in row] for row in rows]
    start, header = _find_header(rows, usual - margin, delimiter, _quoted_alone(numbered))
    body = rows[start:]
    if not body:
        raise InputError(f"{path} has a header but no rows.")
    width = filled_width(header) if header else min(max(map(filled_width, body)), usual - margin)
    sample = (field for row in body for field in row[:_WIDEST_SAMPLE])
    decimal = inputs.decimal or numbers.decimal_mark(sample)
    first_line = numbered[start][0]
    return Layout(delimiter, first_line, margin, width, header[:width] if header else None, decimal)


def _usual_width(rows: list[list[str]]) -> int:
    """The commonest number of fields in a row, and the largest such number if there is a tie."""
    counts = Counter(map(len, rows))
    return max(counts, key=lambda width: (counts[width], width))


def filled_width(row: list[str]) -> int:
    """The number of fields up to the last one that is not empty."""
    return next((i for i in range(len(row), 0, -1) if row[i - 1]), 0)


def _delimiter(path: str, lines: list[str], decimal: str | None, plink_style: bool) -> str:
    """The delimiter that cuts most lines into the same number of fields."""
    if not lines:
        return WHITESPACE
    body = [line.strip() for line in lines[1:] if line.strip().lower() not in numbers.MISSING]
    # A single column of numbers with decimal commas looks like two columns of whole numbers.
    if body and all(_DECIMAL_COMMA.fullmatch(line) or line.lstrip("-").isdigit() for line in body):
        if decimal == "," or "," not in lines[0]:
            return WHITESPACE
        if decimal is None and _DECIMAL_COMMA.fullmatch(lines[0].strip()):
            raise InputError(
                f"{path}, line 1: {lines[0].strip()!r} may be one number or two. Give "
                "--decimal ',' for one or --decimal '.' for two."
            )
    # A delimiter's shape is the number of lines that have its usual width, and that width.
    shapes = {}
    for delimiter in _DELIMITERS:
        rows = [split(line, delimiter) for line in lines]
        width = _usual_width(rows)
        if width > 1:
            shapes[delimiter] = (sum(len(row) == width for row in rows), width)
    if not shapes:
        return WHITESPACE
    # Blanks also turn up inside fields, so a title or a ragged header must not tip the choice.
    slack = len(lines) // 5
    best = max(shapes, key=lambda d: shapes[d][0] - (slack if d == WHITESPACE else 0))
    if WHITESPACE in shapes and shapes[WHITESPACE][0] >= shapes[best][0]:
        words = lines[0].split() + lines[-1].split()
        top = split(lines[0], best)
        is_header = len(top) > 1 and not any(map(numbers.is_value, filter(None, top)))
        may_mix = plink_style and (not is_header or id_header(top[0]).startswith(ID_HEADERS))
        mixed_blanks = best == "\t" and may_mix and shapes[WHITESPACE][1] > shapes[best][1]
        decimal_commas = best == "," and all(map(numbers.is_value, (w for w in words if "," in w)))
        only_in_values = shapes[WHITESPACE] >= (len(lines), 4) and best not in lines[0]
        if mixed_blanks or decimal_commas or only_in_values:
            return WHITESPACE
    return best


def _find_header(
    rows: list[list[str]], width: int, delimiter: str, quoted: list[bool]
) -> tuple[int, list[str] | None]:
    """Where the data start, and the header above them if there is one.

    ``quoted`` marks the rows whose quotes show that their numbers are text.
    """
    for index, row in enumerate(rows[:20]):
        # Once the table has begun, a row of numbers that starts with FID is a gene of that name.
        has_begun = any(filled_width(above) >= max(width - 1, 3) for above in rows[:index])
        is_data = has_begun and numbers.is_value(row[-1] if row else "")
        if len(row) >= min(width, 2) and id_header(row[0]) in ID_HEADERS and not is_data:
            return index + 1, ["", *row] if _has_row_names(row, rows[index + 1 :]) else row
    # The lower half of the rows shows which columns are numeric. A header has words in those.
    below = rows[len(rows) // 2 :]
    numeric = [
        column
        for column in range(min(width, _WIDEST_SAMPLE))
        if any(cells := [row[column] for row in below if len(row) > column])
        and 2 * sum(map(numbers.is_value, cells)) > len(cells)
    ]

    def worded(row: list[str]) -> bool:
        return any(not numbers.is_value(row[c]) for c in numeric if c < len(row))

    def only_words(row: list[str]) -> bool:
        return not any(field and numbers.is_value(field) for field in row[:_WIDEST_SAMPLE])

    for index, row in enumerate(rows[:20]):
        following = rows[index + 1] if index + 1 < len(rows) else []
        header_follows = numeric and worded(following) and only_words(following)
        filled, next_filled = sum(map(bool, row)), sum(map(bool, following))
        # A row is skipped as a title if a likelier header follows it.
        if header_follows and (filled < next_filled or delimiter == WHITESPACE or width == 1):
            continue
        if len(row) == width - 1 > 0 and worded(["", *row]) and only_words(row):
            return index + 1, ["", *row]  # R leaves the column of row names without a heading.
        if len(row) == width - 1 > 0 and _is_numbered_header(["", *row], rows[index + 1 :]):
            return index + 1, ["", *row]
        if only_words(row) and (len(row) < width or filled == 1 < width - 1):
            continue
        is_headed = _FIRST_HEADING.fullmatch(row[0].lower()) or _is_counting(row)
        is_headed = is_headed or _is_numbered_header(row, rows[index + 1 :]) or quoted[index]
        if worded(row) or (index + 1 < len(rows) and is_headed):
            return index + 1, row
        return index, None
    return 0, None


def _quoted_alone(numbered: list[tuple[int, str]]) -> list[bool]:
    """Mark a line that is quoted from end to end above lines that are not, as R writes headers."""
    last = max((k for k, (_, line) in enumerate(numbered) if line.endswith('"')), default=-1)
    return [k == last and line.startswith('"') for k, (_, line) in enumerate(numbered)]


def are_whole_over_fractions(top: list[str], below: list[str]) -> bool:
    """Whether some cells are distinct whole numbers, while nearly all below them have fractions."""
    present = [cell for cell in below if cell.lower() not in numbers.MISSING]
    fractions = sum(bool(re.search(r"\d[.,]\d", cell)) for cell in present)
    return _are_labels(top) and fractions > 0.7 * len(present)


def _are_labels(cells: list[str]) -> bool:
    return bool(cells) and all(map(str.isdecimal, cells)) and len(set(cells)) == len(cells)


def _is_numbered_header(row: list[str], body: list[list[str]]) -> bool:
    """Whether a row of whole numbers, such as years or IDs, heads the columns below it.

    It does if the column of row names has an empty heading, or if the numbers ascend above
    fractions.
    """
    top = row[1:_WIDEST_SAMPLE]
    if not body or not _are_labels(top):
        return False
    ascends = top == sorted(top, key=int)
    differs = are_whole_over_fractions(top, [c for r in body[:20] for c in r[1:_WIDEST_SAMPLE]])
    if not row[0]:
        is_named = all(len(below) == len(row) and below[0] for below in body)
        return is_named and (differs or len(top) >= _FEWEST_NUMBERED or (ascends and len(top) > 1))
    is_odd_one = row[0].isalpha() and all(re.search(r"\d", "".join(r[:1])) for r in body)
    return differs and ascends and len(top) >= (2 if is_odd_one else _FEWEST_NUMBERED)


def _has_row_names(header: list[str], body: list[list[str]]) -> bool:
    """Whether each row starts with a row name, which R's write.table leaves without a heading.

    Such names are row numbers, or copies of the IDs.
    """
    return bool(body) and all(
        len(row) == len(header) + 1 and (row[0].isdecimal() or row[0] in row[1:3]) and row[-1]
        for row in body
    )


def _is_counting(row: list[str]) -> bool:
    """Whether a row is 0, 1, 2, 3 and so on, which is how pandas names unnamed columns."""
    names, least = (row, 4) if row[0] == "0" else (row[1:], 6 if row[0] else 4)
    return len(names) >= least and names == [str(i) for i in range(len(names))]
