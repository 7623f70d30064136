"""The one place where files are written."""

import os
import uuid
from collections.abc import Iterator
from pathlib import Path

from jaxsk.core.errors import InputError


def write_atomically(path: str | Path, content: str | bytes | Iterator[bytes]) -> None:
    """Whatever happens, `path` holds either its old content or the whole of the new."""
    path = Path(path)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    content = content.encode() if isinstance(content, str) else content
    try:
        with open(partial, "wb") as file:
            file.writelines([content] if isinstance(content, bytes) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        problem = f"cannot be written ({error.strerror}); choose another place"
        raise InputError(problem, file=str(path)) from None
    finally:
        if partial.exists():
            partial.unlink()
