"""`jit` for jaxsk's small programs, which run on the CPU unless another device is the default."""

import contextlib
import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax
from jaxtyping import PyTree

from jaxsk.compiler import placement
from jaxsk.compiler.programs import UNOPTIMISED
from jaxsk.core.arrays import is_traced

Jitted = TypeVar("Jitted", bound=Callable[..., Any])


def small_jit(function: Jitted, options: Mapping[str, object] | None = None) -> Jitted:
    """`eqx.filter_jit` for positional arguments. XLA's `options` apply only on the CPU."""
    jit: Any = eqx.filter_jit  # its annotations leave out JAX's keywords
    plain = jit(function)
    with_options = jit(function, compiler_options=options) if options else plain

    @functools.wraps(function)
    def call(*arguments: PyTree) -> PyTree:
        # A call that is traced into another program takes that program's device and options.
        if is_traced(arguments) or is_traced(jax.lax.neg(0)):
            return plain(*arguments)
        is_placed = jax.config.values["jax_default_device"] is not None
        with contextlib.nullcontext() if is_placed else placement.cpu().active():
            return (with_options if placement.default_platform() == "cpu" else plain)(*arguments)

    return call  # type: ignore[return-value]


def unoptimised_jit(function: Jitted) -> Jitted:
    """`small_jit` for a function that runs in less time than LLVM would take to optimise it."""
    return small_jit(function, UNOPTIMISED)
