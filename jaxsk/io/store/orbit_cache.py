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

Orbit = TypeVar("Orbit", bound=AbstractReference)
#: The code that decides which orbit is found.
_SOURCES = ("core/*.py", "models/dynamics/*.py", "models/orbits/*.py", "io/config/references.py")


@functools.cache
def _code_digest() -> bytes:
    """A hash of the code and the library versions, so that a change to them renews the orbits."""
    package = Path(__file__).parents[2]
    sources = [path.read_bytes() for glob in _SOURCES for path in sorted(package.glob(glob))]
    libraries = "diffrax", "jax", "numpy", "scipy"
    versions = [importlib.metadata.version(name).encode() for name in libraries]
    return hashlib.sha256(b"".join(sources + versions)).digest()


def cached_orbit(cls: type[Orbit], inputs: PyTree, find: Callable[[], Orbit]) -> Orbit:
    """Call `find`, unless its result is on disk for the same `inputs`, which may hold arrays."""
    folder = cache_directory()
    if folder is None:
        return find()
    path = folder / f"orbit-{_cache_key(inputs)}.npz"
    fields = dataclasses.fields(cls)
    with contextlib.suppress(InputError, KeyError):
        saved = read_arrays(path)
        static = {f.name: saved[f.name].tolist() for f in fields if f.metadata.get("static")}
        static = {name: tuple(x) if isinstance(x, list) else x for name, x in static.items()}
        return cls(**{f.name: static.get(f.name, saved[f.name]) for f in fields})
    orbit = find()
    with contextlib.suppress(InputError):
        write_arrays(path, {f.name: getattr(orbit, f.name) for f in fields})
    return orbit


def _cache_key(inputs: PyTree) -> str:
    leaves, structure = jax.tree.flatten(inputs)
    digest = hashlib.sha256(_code_digest() + str(structure).encode())
    for leaf in leaves:
        digest.update(np.asarray(leaf).tobytes() if eqx.is_array(leaf) else f"{leaf!r},".encode())
    return digest.hexdigest()[:32]
