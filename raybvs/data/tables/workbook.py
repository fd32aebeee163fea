"""Convert Excel and OpenDocument workbooks to tab-separated text, for the reader of tables."""

import csv
import io
from typing import Any

from raybvs.data.tables.pipes import on_disk
from raybvs.errors import InputError, require

# A workbook begins as a zip archive (.xlsx, .ods) or as an OLE file (.xls).
MAGIC = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def _text(cell: Any) -> str:
    """A cell as one line of text. Whole numbers lose their ".0", since they may be IDs."""
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e16:
        return str(int(cell))
    return " ".join(str(cell).split())


def first_sheet(path: str) -> tuple[bytes, list[str]]:
    """The first sheet that is not empty, as UTF-8 text, and a note if there are other sheets."""
    calamine = require("python_calamine", extra="excel", purpose="Reading workbooks")
    try:
        with open(on_disk(path), "rb") as file:
            book = calamine.CalamineWorkbook.from_filelike(file)
        sheets = ((name, book.get_sheet_by_name(name)) for name in book.sheet_names)
        name, sheet = next((name, sheet) for name, sheet in sheets if sheet.height)
        rows = sheet.to_python(skip_empty_area=False)
    except StopIteration:
        raise InputError(f"{path} is empty.") from None
    except calamine.CalamineError as error:
        raise InputError(
            f"{path} is not a readable workbook ({error}). If it is a zip archive, unzip it."
        ) from None
    text = io.StringIO()
    csv.writer(text, delimiter="\t", quoting=csv.QUOTE_ALL).writerows(map(_text, r) for r in rows)
    note = f"{path} has several sheets, and {name!r} is read."
    return text.getvalue().encode(), [note] if len(book.sheet_names) > 1 else []
