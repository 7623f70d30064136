"""Cache traced programs on disk from one command to the next.

JAX's own cache saves compilation, but finds a program only by tracing it again, which takes longer
than most commands' simulation. This cache is keyed by what the program was traced from: the source,
the settings, and the arguments without the values of their arrays. Only commands turn it on, since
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
from jaxsk.compiler.backends.selection import kernel_card, record_declined, warn_declined
from jaxsk.compiler.descriptions import Indescribable, describe_value, rebuild_value
from jaxsk.compiler.programs import UNOPTIMISED
from jaxsk.core.arrays import is_traced

Jitted = TypeVar("Jitted", bound=Callable[..., Any])
_LIBRARIES = ("diffrax", "equinox", "jax", "jaxlib", "numpy")
#: Whether the cache is in use. Each command sets this.
is_wanted = False


def cached_jit(function: Jitted, options: Mapping[str, object] | None = None) -> Jitted:
    """`eqx.filter_jit` with the cache, for a function of positional arguments that returns arrays.

    Such programs are small, so they run on the CPU unless another device has been made the default.
    """
    plain_jit = eqx.filter_jit(function)
    programs = dict[tuple[object, ...], Callable[[PyTree], PyTree]]()

    @functools.wraps(function)
    def call(*arguments: PyTree) -> PyTree:
        if _is_nested(arguments):
            return plain_jit(*arguments)
        is_placed = jax.config.values["jax_default_device"] is not None
        with contextlib.nullcontext() if is_placed else placement.cpu().active():
            return run_top_level(*arguments) if is_wanted or options else plain_jit(*arguments)

    def run_top_level(*arguments: PyTree) -> PyTree:
        arrays, static = eqx.partition(arguments, eqx.is_array)
        leaves, structure = jax.tree.flatten(arguments)
        types = (jax.typeof(x) if eqx.is_array(x) else (type(x), x) for x in leaves)
        platform = placement.default_platform()
        key = platform, kernel_card.value, structure, *types
        if key not in programs:

            def of_arrays(arrays: PyTree) -> PyTree:
                return function(*eqx.combine(arrays, static))

            cpu_options = dict(options) if options and platform == "cpu" else None
            program = cached_trace(of_arrays, (function, static), arrays) or of_arrays
            programs[key] = jax.jit(program, compiler_options=cpu_options)
        return programs[key](arrays)

    return call  # type: ignore[return-value]


def _is_nested(arguments: PyTree) -> bool:
    """Whether the call is being traced into another program, which has its own options."""
    return is_traced(arguments) or is_traced(jax.lax.neg(0))


def unoptimised_jit(function: Jitted) -> Jitted:
    """`cached_jit` without optimisation, for a function that runs faster than LLVM optimises it."""
    return cached_jit(function, UNOPTIMISED)


def cached_trace(
    function: Callable[..., PyTree], source: object, *arrays: PyTree
) -> Callable[..., PyTree] | None:
    """A cached equivalent of `function` that is quick to trace, or None if it cannot be cached.

    `source` holds everything that decides what `function` does, apart from the types of `arrays`.
    """
    card = kernel_card.value
    platform = card.platform if card else placement.default_platform()
    if not (is_wanted and cache.is_on() and jax.process_count() == 1) or platform == "gpu":
        return None
    try:
        key = [
            _environment(),
            repr(card),
            describe_value((source, jax.tree.map(jax.typeof, arrays))),
        ]
        name = f"traced/{hashlib.sha256(json.dumps(key).encode()).hexdigest()}"
        stored = cache.read(name)
        is_hit = stored is not None and linking.restore(stored) and launcher.restore(stored)
        if stored is None or not is_hit:
            stored = _serialize(function, arrays, platform)
            cache.write(name, stored)
        head, _, program = stored.partition(b"\n")
        layout, declined = json.loads(head)
        structure = jax.tree.structure(rebuild_value(layout))
    except Indescribable:
        return None
    if is_hit:  # repeat the warnings that tracing gave
        for what in declined:
            warn_declined(what)
    exported = jax.export.deserialize(bytearray(program))
    return lambda *arrays: jax.tree.unflatten(structure, exported.call(*jax.tree.leaves(arrays)))


def _serialize(function: Callable[..., PyTree], arrays: PyTree, platform: str) -> bytes:
    """A line of JSON (the results' structure, the declined operations), then the program."""
    leaves, structure = jax.tree.flatten(arrays)
    layouts = []

    def flat(*leaves: Array) -> list[Array]:
        results = function(*jax.tree.unflatten(structure, leaves))
        layouts.append(describe_value(jax.tree.map(lambda _: 0, results)))
        return jax.tree.leaves(results)

    with linking.local_export() as allowed, record_declined() as declined:
        export = jax.export.export(jax.jit(flat), platforms=[platform], disabled_checks=allowed)
        exported = export(*leaves)
    return json.dumps([layouts[0], declined]).encode() + b"\n" + exported.serialize()


def _environment() -> list[str | None]:
    versions = [getattr(sys.modules.get(name), "__version__", "") for name in _LIBRARIES]
    config = jax.config.values | {"jax_platforms": None}  # a command's forks start no GPU
    settings = repr(sorted(config.items())), os.environ.get("JAXSK_NATIVE")
    return [_source(), sys.version, *versions, *settings, repr(jax.devices("cpu"))]


@functools.cache
def _source() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()
