"""Traced programs kept from one command to the next.

JAX's own cache spares the compiler, but finds a program only by tracing it again, which takes
longer than most commands' simulation. Here it is found by what it was traced from: the source, the
settings and the arguments but for the values of their arrays. Only commands turn this on, since
a Python program may have changed what a function does.
"""

import contextlib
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

from jaxsk.compiler import cache, placement
from jaxsk.compiler.backends.cuda import launcher
from jaxsk.compiler.backends.llvm import linking
from jaxsk.compiler.backends.selection import kernel_card, noting_declined, say_declined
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
    """`eqx.filter_jit` for a function of positional arguments, all of whose results are arrays.

    Such programs are small, so they run on the CPU unless another device has been made the default.
    """
    nested = eqx.filter_jit(function)
    programs = dict[tuple[object, ...], Callable[[PyTree], PyTree]]()

    @functools.wraps(function)
    def call(*arguments: PyTree) -> PyTree:
        if _is_nested(arguments):
            return nested(*arguments)
        is_placed = jax.config.values["jax_default_device"] is not None
        with contextlib.nullcontext() if is_placed else placement.cpu().active():
            return whole_program(*arguments) if is_wanted or options else nested(*arguments)

    def whole_program(*arguments: PyTree) -> PyTree:
        arrays, others = eqx.partition(arguments, eqx.is_array)
        leaves, structure = jax.tree.flatten(arguments)
        types = (jax.typeof(x) if eqx.is_array(x) else (type(x), x) for x in leaves)
        platform = placement.default_platform()
        key = platform, kernel_card.value, structure, *types
        if key not in programs:

            def whole(arrays: PyTree) -> PyTree:
                return function(*eqx.combine(arrays, others))

            own = dict(options) if options and platform == "cpu" else None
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
    card = kernel_card.value
    platform = card.platform if card else placement.default_platform()
    if not (is_wanted and cache.is_on() and jax.process_count() == 1) or platform == "gpu":
        return None
    try:
        facts = [_surroundings(), repr(card), described((source, jax.tree.map(jax.typeof, arrays)))]
        name = f"traced/{hashlib.sha256(json.dumps(facts).encode()).hexdigest()}"
        stored = cache.read(name)
        is_whole = stored is not None and linking.restore(stored) and launcher.restore(stored)
        if stored is None or not is_whole:
            missed.append(name)
            cache.write(name, stored := _exported(function, arrays, platform))
        head, _, program = stored.partition(b"\n")
        layout, declined = json.loads(head)
        structure = jax.tree.structure(rebuilt(layout))
    except Indescribable:
        return None
    for what in declined if is_whole else ():
        say_declined(what)
    exported = jax.export.deserialize(bytearray(program))
    return lambda *arrays: jax.tree.unflatten(structure, exported.call(*jax.tree.leaves(arrays)))


def _exported(function: Callable[..., PyTree], arrays: PyTree, platform: str) -> bytes:
    """A line of JSON with the structure of the results and what was declined; then the program."""
    leaves, structure = jax.tree.flatten(arrays)
    layouts = []

    def flat(*leaves: Array) -> list[Array]:
        results = function(*jax.tree.unflatten(structure, leaves))
        layouts.append(described(jax.tree.map(lambda _: 0, results)))
        return jax.tree.leaves(results)

    with linking.exporting() as allowed, noting_declined() as declined:
        export = jax.export.export(jax.jit(flat), platforms=[platform], disabled_checks=allowed)
        exported = export(*leaves)
    return json.dumps([layouts[0], declined]).encode() + b"\n" + exported.serialize()


def _surroundings() -> list[str | None]:
    versions = [getattr(sys.modules.get(name), "__version__", "") for name in _TRACERS]
    config = jax.config.values | {"jax_platforms": None}  # a command's helpers start no GPU
    settings = repr(sorted(config.items())), os.environ.get("JAXSK_NATIVE")
    return [_source(), sys.version, *versions, *settings, repr(jax.devices("cpu"))]


@functools.cache
def _source() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()
