"""The one place where files become text."""

import codecs
import warnings
from pathlib import Path

from jaxsk.core.errors import InputError, located

MEGABYTE = 1_000_000
_SAME_IN_MOST_PAGES = "µ²³°·±\xa0"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: str | Path, most_bytes: int) -> str:
    """A file in UTF-8, UTF-16, UTF-32 or Windows-1252, with plain spaces and line ends."""
    with located(file=str(path)):
        try:
            with open(path, "rb") as file:
                data = file.read(most_bytes + 1)
        except FileNotFoundError:
            raise InputError("no such file; check the path") from None
        except OSError as error:
            raise InputError(f"cannot be read ({error.strerror}); give a readable file") from None
        if len(data) > most_bytes:
            raise InputError(f"is over the limit of {most_bytes // MEGABYTE} MB; cut it down")
        text = _decoded(data, str(path)).lstrip("\ufeff").rstrip("\x1a")
        if "\0" in text:
            raise InputError("is not a text file; save it as UTF-8 text")
    for odd, plain in (
        ("\r\r\n", "\n"),
        ("\r\n", "\n"),
        ("\r", "\n"),
        ("\xa0", " "),
        ("\u202f", " "),
    ):
        text = text.replace(odd, plain)
    return text.replace("\u2212", "-")


def _decoded(data: bytes, name: str) -> str:
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:200].count(0) > len(data[:200]) / 4:  # UTF-16, unmarked
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError("is damaged, or is not text; save it as UTF-8") from None
    text = data.decode("cp1252", "replace")
    if "\0" not in text and any(not c.isascii() and c not in _SAME_IN_MOST_PAGES for c in text):
        guess = (
            "is not UTF-8, so it was read as Windows-1252; if names look wrong, save it as UTF-8"
        )
        warnings.warn(f"{name}: {guess}", stacklevel=2)
    return text
