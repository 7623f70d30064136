"""Cache files that save work between commands. A missing or damaged file is made again."""

import contextlib
import zlib

import jax

from jaxsk.compiler.runtime import cache_directory
from jaxsk.core.errors import InputError
from jaxsk.core.files import write_atomically

#: zlib's quickest level, since a command waits for the file to be written.
_COMPRESSION = 1


def is_on() -> bool:
    return jax.config.values["jax_enable_compilation_cache"] and cache_directory() is not None


def read(name: str) -> bytes | None:
    """The content of a file, or None if it is missing or fails zlib's checksum."""
    if is_on() and (folder := cache_directory()):
        with contextlib.suppress(OSError, zlib.error):
            return zlib.decompress((folder / name).read_bytes())
    return None


def write(name: str, content: bytes) -> None:
    if is_on() and (folder := cache_directory()):
        with contextlib.suppress(OSError, InputError):
            (folder / name).parent.mkdir(exist_ok=True)
            write_atomically(folder / name, zlib.compress(content, _COMPRESSION))
