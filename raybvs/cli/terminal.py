"""Make the command work whatever the locale's encoding."""

import codecs
import io
import os
import sys

# ASCII stand-ins for the symbols that the output uses.
_PLAINER = {"±": "+", "−": "-", "–": "-", "×": "x", "…": "...", "²": "2"}


def _plainer(error: UnicodeError) -> tuple[str, int]:
    """Handle an encoding error by writing each character's stand-in, or else its escape."""
    assert isinstance(error, UnicodeEncodeError)
    characters = error.object[error.start : error.end]
    return "".join(_PLAINER.get(c) or ascii(c)[1:-1] for c in characters), error.end


def allow_any_text() -> None:
    """Make the output escape whatever the terminal cannot show.

    If the locale is ASCII and the arguments or the working directory are not, the process first
    restarts itself in Python's UTF-8 mode.
    """
    if sys.getfilesystemencoding() == "ascii" and not "".join([os.getcwd(), *sys.argv]).isascii():
        os.execv(sys.executable, [sys.executable, "-X", "utf8", *sys.orig_argv[1:]])
    codecs.register_error("raybvs", _plainer)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="raybvs")
