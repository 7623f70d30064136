"""Atomic writing of files. The rest of the package writes through these functions."""

import os
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path

from jaxsk.core.errors import InputError

Content = str | bytes | Iterator[bytes]


def write_atomically(path: str | Path, content: Content) -> None:
    """Whatever happens, `path` holds either its old content or the whole of the new."""
    write_together({Path(path): content})


def write_together(files: Mapping[Path, Content]) -> None:
    """Write several files, replacing none until all are written. A full disk leaves the old set."""
    partials = {x: x.with_name(f".{x.name}.{uuid.uuid4().hex[:8]}.partial") for x in files}
    try:
        for path, content in files.items():
            content = content.encode() if isinstance(content, str) else content
            with open(partials[path], "wb") as file:
                file.writelines([content] if isinstance(content, bytes) else content)
                file.flush()
                os.fsync(file.fileno())
        for path, partial in partials.items():
            partial.replace(path)
    except OSError as error:
        problem = f"cannot be written ({error.strerror}); choose another place"
        raise InputError(problem, file=str(path)) from None
    finally:
        for partial in filter(Path.exists, partials.values()):
            partial.unlink()
