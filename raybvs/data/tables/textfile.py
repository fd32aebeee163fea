"""Open a text file however it is compressed and encoded."""

import bz2
import codecs
import contextlib
import gzip
import io
import itertools
import lzma
import re
import zlib
from collections.abc import Iterator
from typing import IO, Any

import pyarrow as pa

from raybvs.data.tables import workbook
from raybvs.data.tables.pipes import on_disk
from raybvs.errors import InputError

# A compressed file is recognised by its first bytes, which map to the function that opens it.
_COMPRESSIONS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda path, _: pa.input_stream(path, "zstd"),
    **{b"BZh%d1AY&" % level: bz2.open for level in range(1, 10)},
}
# These byte order marks name a file's encoding. UTF-32 comes first, because its little-endian mark
# begins with that of UTF-16.
_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# The "surrogateescape" handler decodes each byte that is not UTF-8 to one of these characters.
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
# This matches a word from its first character that is not ASCII. In East Asian code pages, the
# second byte of a character may be any of "@" to "~".
_FOREIGN_WORD = re.compile(r"[^\x00-\x7f][^\x00-?|]*")
# A code page is judged from this many such words, each of which is examined in Python.
_JUDGED_WORDS = 1000
# Text is read this many characters at a time. Larger chunks take more memory, and smaller ones
# spend more of the time in Python.
_CHUNK_CHARACTERS = 1 << 22


@contextlib.contextmanager
def reading(path: str) -> Iterator[None]:
    """Report a file that cannot be read as bad input."""
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{path} does not exist.") from None
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        reason = getattr(error, "strerror", None) or f"it is damaged or cut short ({error})"
        raise InputError(f"{path} cannot be read: {reason}.") from None


def first_bytes(path: str, count: int) -> bytes:
    with reading(path), open(on_disk(path), "rb") as file:
        return file.read(count)


class TextFile:
    """A file or a workbook's first sheet, as text with "\\n" line ends.

    Unless the encoding is known, bytes that are not UTF-8 are read as Windows-1252.
    """

    def __init__(self, path: str, encoding: str | None = None) -> None:
        self.path = path
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self._sheet: bytes | None = None
        if first_bytes(path, 4) in workbook.MAGIC:
            self._sheet, self.notes = workbook.first_sheet(path)
            encoding = "utf-8"
        with reading(path), self._binary() as file:
            self.head = head = file.read(4096)
        marked = next((name for mark, name in _BOMS.items() if head.startswith(mark)), None)
        self.encoding = marked or encoding or _unmarked_utf16(head)
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise InputError(f"--encoding {encoding} is not an encoding Python knows.") from None

    def _binary(self) -> IO[bytes]:
        """Open the decompressed bytes."""
        if self._sheet is not None:
            return io.BytesIO(self._sheet)
        magic = first_bytes(self.path, 8)
        opener = next((o for mark, o in _COMPRESSIONS.items() if magic.startswith(mark)), open)
        return opener(on_disk(self.path), "rb")

    def chunks(self) -> Iterator[tuple[int, str]]:
        """Runs of whole lines, each with the number of its first line and no final line end."""
        line = 1
        errors = "strict" if self.encoding else "surrogateescape"
        with reading(self.path), self._binary() as file:
            text = io.TextIOWrapper(file, self.encoding or "utf-8", errors)
            try:
                while chunk := text.read(_CHUNK_CHARACTERS):
                    chunk = self._repair(chunk + text.readline()).removesuffix("\n")
                    if "\0" in chunk:
                        raise InputError(f"{self.path} is not a text file: it holds zero bytes.")
                    yield line, chunk
                    line += chunk.count("\n") + 1
            except UnicodeError as error:
                raise InputError(f"{self.path} is not valid {self.encoding}: {error}.") from None

    def _repair(self, chunk: str) -> str:
        """Decode stray bytes, and remove zero-width characters and DOS's end-of-file mark."""
        if not chunk.isascii():
            chunk, strays = _STRAY_BYTE.subn(_as_windows_1252, chunk)
            if strays:
                note = f"{self.path} is not UTF-8 and was read as Windows-1252 (see --encoding)."
                self.notes = [note]
                if not self.warnings and (word := _garbled_word(chunk)):
                    self.warnings = [
                        f"{self.path} has text such as {word[:20]!r}, which is probably garbled. "
                        "Name its code page with --encoding, such as cp1251 (Cyrillic), gbk or "
                        "big5 (Chinese), cp932 (Japanese) or cp949 (Korean)."
                    ]
            chunk = chunk.replace("\ufeff", "").replace("\u200b", "")
        return chunk.removesuffix("\x1a")


def _as_windows_1252(stray: re.Match[str]) -> str:
    return stray[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")


def _garbled_word(text: str) -> str | None:
    """A word that no Western language would have, in text that was read as Windows-1252.

    Western words have an accent here and there. Other scripts give runs of accents and symbols.
    """
    for match in itertools.islice(_FOREIGN_WORD.finditer(text), _JUDGED_WORDS):
        word = match[0].removeprefix("“").removesuffix("”")
        foreign = sum(not character.isascii() for character in word)
        is_whole = not text[match.start() - 1 : match.start()].isalpha()
        is_run = re.search(r"[^\x00-\x7f]{3}", word) or (is_whole and foreign == len(word))
        if foreign > 1 and (is_run or not word.replace("_", "").isalpha()):
            return word
    return None


def _unmarked_utf16(head: bytes) -> str | None:
    """Recognise UTF-16 with no byte order mark, in which every other byte of ASCII is zero."""
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 4 > min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
