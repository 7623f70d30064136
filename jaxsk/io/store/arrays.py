"""Groups of arrays in NumPy's NPZ format, never pickled."""

import io
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import numpy.typing as npt

from jaxsk.core.errors import InputError, located
from jaxsk.core.files import write_atomically
from jaxsk.io.formats.text import check_version

VERSION = 1
#: Unpacked. More than the largest batch writes, so such a file is damaged.
_MOST_BYTES = 8e9
_READ_ERRORS = (OSError, ValueError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error)


def write_arrays(path: Path, arrays: Mapping[str, npt.ArrayLike]) -> None:
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, version=VERSION, **arrays)
    write_atomically(path, buffer.getvalue())


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    with located(file=str(path)):
        try:
            with zipfile.ZipFile(path) as archive:
                if sum(member.file_size for member in archive.infolist()) > _MOST_BYTES:
                    raise ValueError("over 8 GB")
            with np.load(path, allow_pickle=False) as archive:
                arrays = dict(archive)
        except _READ_ERRORS as error:
            raise InputError(f"is damaged ({error}); remove it or make it again") from None
        check_version(np.asarray(arrays.pop("version", None)).tolist(), VERSION)
    return arrays
