"""What all readers share: a file's text, the spelling of its keys, and its version."""

import re
import warnings
from pathlib import Path

import charset_normalizer

from jaxsk.core.errors import InputError, located, short_repr

MEGABYTE = 1_000_000
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]
#: Matches a character whose byte means something else in other Windows code pages.
_AMBIGUOUS_CHARACTER = re.compile("[^\0-\x7fµ²³°·±\xa0]")
_LINE_ENDS = {"\r\r\n": "\n", "\r\n": "\n", "\r": "\n"}
_SPACES_AND_MINUS = {"\xa0": " ", "\u202f": " ", "\u2212": "-"}


def read_bytes(path: str | Path, most_bytes: int) -> bytes:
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
    return data


def read_text(path: str | Path, most_bytes: int) -> str:
    """Return a file's text, with plain spaces, minus signs and line ends.

    The file may be in UTF-8, in Windows-1252, or in UTF-16 or UTF-32 with a byte-order mark.
    """
    data = read_bytes(path, most_bytes)
    with located(file=str(path)):
        # Empty samples turn off the library's statistics, which misread short UTF-8 files. It then
        # takes the first encoding that decodes the file: the marked one, UTF-8, or Windows-1252.
        match = charset_normalizer.from_bytes(
            data, steps=1, chunk_size=0, cp_isolation=_ENCODINGS, preemptive_behaviour=False
        ).best()
        if match is None or "\0" in str(match):
            raise InputError("is not a text file in a known encoding; save it as UTF-8 text")
    text = str(match).lstrip("\ufeff").rstrip("\x1a")
    if match.encoding == "cp1252" and _AMBIGUOUS_CHARACTER.search(text):
        guess = "is not UTF-8, so it was read as Windows-1252"
        warnings.warn(f"{path}: {guess}; if names look wrong, save it as UTF-8", stacklevel=2)
    return plain_text(text)


def plain_text(text: str) -> str:
    for odd, plain in (_LINE_ENDS | _SPACES_AND_MINUS).items():
        text = text.replace(odd, plain)
    return text


def normalize_key(key: str) -> str:
    return re.sub(r"[\s-]+", "_", key.strip().lower())


def check_version(version: object, newest: int) -> None:
    if isinstance(version, str | float) and re.fullmatch(r"\s*\d{1,3}(\.0)?\s*", str(version)):
        version = int(float(version))
    if type(version) is not int or not 1 <= version <= newest:
        problem = f"is {short_repr(version)}, but this jaxsk reads version {newest}"
        raise InputError(f"{problem}; correct it or upgrade", "version")
