"""Tab-separated output in which users' text stays text."""

import re
from collections.abc import Iterator

import pyarrow as pa
import pyarrow.compute as pc

# Characters that would break a row or command a terminal, in the syntax of Arrow's patterns.
_CONTROL = r"[\x00-\x1f\x7f-\x9f\x{2028}\x{2029}]"
# The start of a cell that a spreadsheet would evaluate as a formula.
_FORMULA = r"^\s*([=+@]|-.)"
_UNSAFE = rf'{_CONTROL}|"|{_FORMULA}'


def printable(text: str) -> str:
    """Text with tabs, line ends and terminal codes written as backslash escapes."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", lambda m: ascii(m[0])[1:-1], text)


def _safe(text: str) -> str:
    """Escape control characters, put an apostrophe before a formula, and double any quotes."""
    text = printable(text)
    if re.match(_FORMULA, text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if '"' in text else text


def _cells(column: pa.Array) -> pa.Array:
    """Format a column as text, with NA for a missing value."""
    if pa.types.is_floating(column.type):
        column = pc.if_else(pc.is_nan(column), None, column)
    if pa.types.is_string(column.type):
        # A column that repeats a few values, such as the status, is quicker to check by those.
        distinct = pc.unique(column) if len(pc.unique(column[:1000])) < 100 else column
        if pc.any(pc.match_substring_regex(distinct, _UNSAFE)).as_py():
            column = pa.array([text and _safe(text) for text in column.to_pylist()], pa.string())
    return pc.fill_null(column.cast(pa.string()), "NA")


def _rows(batch: pa.RecordBatch) -> bytes:
    lines = pc.binary_join_element_wise(*map(_cells, batch.columns), "\t")
    joined = pc.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines), "\n")
    return joined[0].as_buffer().to_pybytes() + b"\n"


def to_tsv(table: pa.Table) -> Iterator[bytes]:
    """Yield the table as text, in batches of rows so that it is never all in memory."""
    yield "\t".join(table.column_names).encode() + b"\n"
    yield from (_rows(batch) for batch in table.to_batches(max_chunksize=16_384) if len(batch))
