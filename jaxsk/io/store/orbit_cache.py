"""Corrected orbits kept on disk, so that a repeated command need not find them again."""

import contextlib
import dataclasses
import functools
import hashlib
import importlib.metadata
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxsk.compiler.runtime import cache_directory
from jaxsk.core.errors import InputError
from jaxsk.io.store.arrays import read_arrays, write_arrays
from jaxsk.models.orbits.reference import AbstractReference

Found = TypeVar("Found", bound=AbstractReference)
#: The code that decides which orbit is found.
_SOURCES = ("core/*.py", "models/dynamics/*.py", "models/orbits/*.py", "io/config/references.py")


@functools.cache
def _code_digest() -> bytes:
    """An orbit is only as current as the code that found it."""
    package = Path(__file__).parents[2]
    sources = [path.read_bytes() for glob in _SOURCES for path in sorted(package.glob(glob))]
    libraries = "diffrax", "jax", "numpy", "scipy"
    versions = [importlib.metadata.version(name).encode() for name in libraries]
    return hashlib.sha256(b"".join(sources + versions)).digest()


def remembered(cls: type[Found], inputs: PyTree, find: Callable[[], Found]) -> Found:
    """`find()`, or what it returned before for the same `inputs`, which may hold arrays."""
    folder = cache_directory()
    if folder is None:
        return find()
    path = folder / f"orbit-{_key(inputs)}.npz"
    fields = dataclasses.fields(cls)
    with contextlib.suppress(InputError, KeyError):
        saved = read_arrays(path)
        plain = {f.name: saved[f.name].tolist() for f in fields if f.metadata.get("static")}
        plain = {name: tuple(x) if isinstance(x, list) else x for name, x in plain.items()}
        return cls(**{f.name: plain.get(f.name, saved[f.name]) for f in fields})
    found = find()
    with contextlib.suppress(InputError):
        write_arrays(path, {f.name: getattr(found, f.name) for f in fields})
    return found


def _key(inputs: PyTree) -> str:
    leaves, structure = jax.tree.flatten(inputs)
    digest = hashlib.sha256(_code_digest() + str(structure).encode())
    for leaf in leaves:
        digest.update(np.asarray(leaf).tobytes() if eqx.is_array(leaf) else f"{leaf!r},".encode())
    return digest.hexdigest()[:32]
