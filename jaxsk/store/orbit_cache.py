"""Corrected orbits kept on disk, so that a repeated command need not find them again."""

import contextlib
import functools
import hashlib
import importlib.metadata
from collections.abc import Callable
from pathlib import Path

from jaxsk.compiler.runtime import cache_directory
from jaxsk.core.errors import InputError
from jaxsk.orbits.spline import Spline
from jaxsk.store.arrays import read_arrays, write_arrays


@functools.cache
def _code_digest() -> bytes:
    """An orbit is only as current as the code that found it."""
    package = Path(__file__).parent.parent
    patterns = "core/*.py", "dynamics/*.py", "orbits/*.py", "config/references.py"
    sources = [path.read_bytes() for each in patterns for path in sorted(package.glob(each))]
    versions = [importlib.metadata.version(name).encode() for name in ("jax", "numpy", "scipy")]
    return hashlib.sha256(b"".join(sources + versions)).digest()


def remembered(description: str, find: Callable[[], Spline]) -> Spline:
    """`find()`, or what it returned before for the same description."""
    folder = cache_directory()
    if folder is None:
        return find()
    path = (
        folder
        / f"orbit-{hashlib.sha256(_code_digest() + description.encode()).hexdigest()[:32]}.npz"
    )
    with contextlib.suppress(InputError, KeyError):
        saved = read_arrays(path)
        return Spline(saved["coefficients"], float(saved["span"]), True, float(saved["time_scale"]))
    spline = find()
    with contextlib.suppress(InputError):
        write_arrays(
            path, {name: getattr(spline, name) for name in ("coefficients", "span", "time_scale")}
        )
    return spline
