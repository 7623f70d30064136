"""Traced programs kept from one command to the next.

JAX's own cache spares the compiler, but finds a program only by tracing it again, which takes
longer than most commands' simulation. Here it is found by what it was traced from: the source, the
settings and the arguments but for the values of their arrays. Only commands turn this on, since
a Python program may have changed what a function does.
"""

import functools
import hashlib
import json
import os
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from jaxsk.compiler import cache
from jaxsk.compiler.backends.llvm import linking
from jaxsk.compiler.descriptions import Indescribable, described, rebuilt
from jaxsk.compiler.programs import BRIEFLY
from jaxsk.core.arrays import is_traced

Function = TypeVar("Function", bound=Callable[..., Any])
_TRACERS = ("diffrax", "equinox", "jax", "jaxlib", "numpy")
#: Set by each command.
is_wanted = False
#: The names of the programs that this process did not find, and so traced.
missed: list[str] = []


def kept_jit(function: Function, options: Mapping[str, object] | None = None) -> Function:
    """`eqx.filter_jit` for a function of positional arguments, all of whose results are arrays."""
    nested, programs = (
        eqx.filter_jit(function),
        dict[tuple[object, ...], Callable[[PyTree], PyTree]](),
    )

    @functools.wraps(function)
    def call(*arguments: PyTree) -> PyTree:
        if not (is_wanted or options) or _is_nested(arguments):
            return nested(*arguments)
        arrays, others = eqx.partition(arguments, eqx.is_array)
        leaves, structure = jax.tree.flatten(arguments)
        key = structure, *(jax.typeof(x) if eqx.is_array(x) else (type(x), x) for x in leaves)
        if key not in programs:

            def whole(arrays: PyTree) -> PyTree:
                return function(*eqx.combine(arrays, others))

            own = dict(options) if options and jax.default_backend() == "cpu" else None
            found = kept(whole, (function, others), arrays) or whole
            programs[key] = jax.jit(found, compiler_options=own)
        return programs[key](arrays)

    return call  # type: ignore[return-value]


def _is_nested(arguments: PyTree) -> bool:
    """Whether the call is part of another program, which has options of its own."""
    return is_traced(arguments) or is_traced(jax.lax.neg(0))


def brief_jit(function: Function) -> Function:
    """The same for one that runs in far less time than LLVM would take to optimise it."""
    return kept_jit(function, BRIEFLY)


def kept(
    function: Callable[..., PyTree], source: object, *arrays: PyTree
) -> Callable[..., PyTree] | None:
    """A function that does what this one does and is quick to trace, or None if there is none.

    `source` is whatever but the types of `arrays` decides what `function` does.
    """
    if not (is_wanted and cache.is_on() and jax.process_count() == 1):
        return None
    try:
        facts = [_surroundings(), described((source, jax.tree.map(jax.typeof, arrays)))]
        name = f"traced/{hashlib.sha256(json.dumps(facts).encode()).hexdigest()}"
        stored = cache.read(name)
        if stored is None or not linking.restore(stored):
            missed.append(name)
            cache.write(name, stored := _exported(function, arrays))
        layout, _, program = stored.partition(b"\n")
        structure = jax.tree.structure(rebuilt(json.loads(layout)))
    except Indescribable:
        return None
    exported = jax.export.deserialize(bytearray(program))
    return lambda *arrays: jax.tree.unflatten(structure, exported.call(*jax.tree.leaves(arrays)))


def _exported(function: Callable[..., PyTree], arrays: PyTree) -> bytes:
    """A line of JSON with the structure of the results, and then the program."""
    (leaves, structure), layouts = jax.tree.flatten(arrays), []

    def flat(*leaves: Array) -> list[Array]:
        results = function(*jax.tree.unflatten(structure, leaves))
        layouts.append(described(jax.tree.map(lambda _: 0, results)))
        return jax.tree.leaves(results)

    with linking.exporting() as allowed:
        exported = jax.export.export(jax.jit(flat), disabled_checks=allowed)(*leaves)
    return json.dumps(layouts[0]).encode() + b"\n" + exported.serialize()


def _surroundings() -> list[str | None]:
    versions = [getattr(sys.modules.get(name), "__version__", "") for name in _TRACERS]
    settings = repr(sorted(jax.config.values.items())), os.environ.get("JAXSK_NATIVE")
    return [_source(), sys.version, *versions, *settings, repr(jax.devices())]


@functools.cache
def _source() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()
