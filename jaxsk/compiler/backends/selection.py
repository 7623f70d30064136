"""Choose the back end that compiles a loop, and warn when the loop falls back to XLA."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.interpreters import ad, mlir
from jaxtyping import Array

from jaxsk.compiler.backends.cpu.lowering import lower_for_cpu
from jaxsk.compiler.backends.cuda import launcher
from jaxsk.compiler.backends.cuda.lowering import lower_for_cuda
from jaxsk.compiler.backends.llvm import linking
from jaxsk.compiler.backends.xla.lowering import lower_for_xla
from jaxsk.compiler.ir import derivatives
from jaxsk.compiler.ir.loop import Loop, masked
from jaxsk.compiler.ir.operations import Unsupported, is_plain
from jaxsk.compiler.ir.primitive import LOOP, run
from jaxsk.compiler.ir.staging import StagedBody
from jaxsk.compiler.ir.writes import scalarize_loop

#: A step with more arithmetic than this is mostly products of large matrices, which XLA does well.
_MOST_NODES = 100_000
#: The name that marks, in a lowered program, the function of a loop that XLA runs.
_IN_XLA = "jaxsk_xla_loop"

#: The `Card` (GPU) for which loops get CUDA kernels while tracing. It is part of JAX's cache keys.
kernel_card = jax.make_user_context(None)


def run_natively(
    body: StagedBody, state: Sequence[Array], length: int, every: int
) -> list[Array] | None:
    """Run the loop on jaxsk's own back ends, or return None if XLA must run it.

    The result is the final state, followed by the other outputs of one step in `every`.
    """
    if not linking.is_available():
        return None
    try:
        loop, operands = _checked_loop(body, state, length, every)
    except Unsupported as what:
        warn_declined(str(what))
        return None
    return run(loop, operands)


def _checked_loop(
    body: StagedBody, state: Sequence[Array], length: int, every: int
) -> tuple[Loop, list[Array]]:
    for equation, _, _ in body.sequential:
        if equation.effects:
            raise Unsupported(f"the side effect of '{equation.primitive.name}'")
    fixed, step = body.as_function()
    for array_type in map(jax.typeof, [*fixed, *state]):
        if not is_plain(array_type) or array_type.str_short() != _unsharded(array_type).str_short():
            raise Unsupported(f"an array of the type {array_type.str_short()}")
    rows = len(body.outputs) - len(state)
    whole = Loop.of(step, fixed, state, length, [every] * rows)
    whole = whole._replace(wide_rows=(False,) * rows, card=kernel_card.value)
    loop, read, _ = whole.prune([True] * len(body.outputs))
    scalarize_loop(loop, _MOST_NODES)  # raises `Unsupported` now, while XLA can still take over
    return loop, masked([jnp.asarray(length), *fixed, *state], read)


def _unsharded(array_type: Any) -> jax.core.ShapedArray:
    return jax.core.ShapedArray(array_type.shape, array_type.dtype, array_type.weak_type)


class DeclinedWarning(UserWarning):
    """jaxsk's own compiler has left a loop to XLA."""


def warn_declined(what: str) -> None:
    problem = f"jaxsk's own compiler does not take {what}, so XLA runs this loop, several times"
    warnings.warn(f"{problem} more slowly. The results are the same.", DeclinedWarning, 1)


def run_in_xla(function: Callable[..., list[Array]], *arrays: Array) -> list[Array]:
    """Call `function(*arrays)` under a name by which `backend_of` recognises an XLA loop."""
    marked = functools.partial(function)
    marked.__name__ = _IN_XLA  # type: ignore[attr-defined]
    return jax.jit(marked)(*arrays)


def backend_of(program: str) -> str:
    """Return the slowest back end (`cuda`, `cpu` or `xla`) in the text of a lowered program."""
    if _IN_XLA not in program and launcher.PREFIX in program:
        return "cuda"
    return "cpu" if _IN_XLA not in program and linking.PREFIX in program else "xla"


def _lower_loop(
    platform: str | None, context: mlir.LoweringRuleContext, *operands: mlir.Value, **params: Any
) -> Sequence[mlir.Value]:
    loop = Loop(**params)
    if lowering := _native_lowering(platform, loop, context.module_context):
        try:
            return mlir.lower_fun(functools.partial(lowering, loop))(context, *operands)
        except Unsupported as what:
            warn_declined(str(what))
    plain = functools.partial(run_in_xla, functools.partial(lower_for_xla, loop))
    return mlir.lower_fun(plain)(context, *operands)


def _native_lowering(platform: str | None, loop: Loop, module: Any) -> Callable[..., Any] | None:
    """Return None if the program is exported or sharded, neither of which native code allows."""
    is_portable = module.lowering_parameters.for_export
    if is_portable or getattr(module.axis_context, "num_devices", 1) > 1:
        return None
    if loop.card is not None and loop.card.platform == platform:
        return lower_for_cuda
    return lower_for_cpu if platform == "cpu" else None


ad.primitive_jvps[LOOP] = derivatives.loop_jvp
for _platform in (None, "cpu", "cuda"):
    mlir.register_lowering(LOOP, functools.partial(_lower_loop, _platform), platform=_platform)
