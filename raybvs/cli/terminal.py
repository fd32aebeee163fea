"""Make the command work whatever the locale's encoding."""

import codecs
import io
import os
import sys

_PLAINER = {"±": "+", "−": "-", "–": "-", "×": "x", "…": "...", "²": "2"}


def _plainer(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    characters = error.object[error.start : error.end]
    return "".join(_PLAINER.get(c) or ascii(c)[1:-1] for c in characters), error.end


def allow_any_text() -> None:
    """What the terminal cannot show is escaped. Arguments that it cannot decode are UTF-8."""
    if sys.getfilesystemencoding() == "ascii" and not "".join([os.getcwd(), *sys.argv]).isascii():
        os.execv(sys.executable, [sys.executable, "-X", "utf8", *sys.orig_argv[1:]])
    codecs.register_error("raybvs", _plainer)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="raybvs")
