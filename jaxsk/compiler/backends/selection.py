"""Which back end compiles a loop, and what is said when only XLA can."""

import contextlib
import contextvars
import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.interpreters import ad, mlir
from jaxtyping import Array

from jaxsk.compiler.backends.cpu.lowering import in_machine_code
from jaxsk.compiler.backends.cuda import launcher
from jaxsk.compiler.backends.cuda.lowering import in_threads
from jaxsk.compiler.backends.llvm import linking
from jaxsk.compiler.backends.xla.lowering import in_jax
from jaxsk.compiler.ir import derivatives
from jaxsk.compiler.ir.loop import Loop, picked
from jaxsk.compiler.ir.operations import Unsupported, is_plain
from jaxsk.compiler.ir.primitive import LOOP, run
from jaxsk.compiler.ir.staging import StagedBody
from jaxsk.compiler.ir.writes import spelled_out

#: A step with more arithmetic than this is mostly products of large matrices, which XLA does well.
_MOST_NODES = 100_000
#: The name of the function that holds such a loop in a lowered program.
_IN_XLA = "jaxsk_xla_loop"

#: The `Card` for which the loops that are being traced get CUDA kernels. JAX's caches heed it.
kernel_card = jax.make_user_context(None)
_DECLINED = contextvars.ContextVar[list[str] | None]("declined", default=None)


def as_loop(
    body: StagedBody, state: Sequence[Array], length: int, every: int
) -> list[Array] | None:
    """The last state, and the other outputs of one step in `every`; None to leave it to XLA."""
    if not linking.is_available():
        return None
    try:
        loop, operands = _checked_loop(body, state, length, every)
    except Unsupported as what:
        say_declined(str(what))
        return None
    return run(loop, operands)


def _checked_loop(
    body: StagedBody, state: Sequence[Array], length: int, every: int
) -> tuple[Loop, list[Array]]:
    for equation, _, _ in body.sequential:
        if equation.effects:
            raise Unsupported(f"the side effect of '{equation.primitive.name}'")
    fixed, step = body.as_function()
    for own in map(jax.typeof, [*fixed, *state]):
        if not is_plain(own) or own.str_short() != _on_one_device(own).str_short():
            raise Unsupported(f"an array of the type {own.str_short()}")
    rows = len(body.outputs) - len(state)
    whole = Loop.of(step, fixed, state, length, [every] * rows)
    whole = whole._replace(wide_rows=(False,) * rows, card=kernel_card.value)
    loop, read, _ = whole.pruned([True] * len(body.outputs))
    spelled_out(loop, _MOST_NODES)
    return loop, picked([jnp.asarray(length), *fixed, *state], read)


def _on_one_device(own: Any) -> jax.core.ShapedArray:
    return jax.core.ShapedArray(own.shape, own.dtype, own.weak_type)


def say_declined(what: str) -> None:
    if (noted := _DECLINED.get()) is not None:
        noted.append(what)
    problem = f"jaxsk's own compiler does not take {what}, so XLA runs this loop, several times"
    warnings.warn(f"{problem} more slowly. The results are the same.", stacklevel=1)


@contextlib.contextmanager
def noting_declined() -> Iterator[list[str]]:
    """The list fills with what is declined, so that a stored program can say so again."""
    noted: list[str] = []
    token = _DECLINED.set(noted)
    try:
        yield noted
    finally:
        _DECLINED.reset(token)


def through_xla(function: Callable[..., list[Array]], *arrays: Array) -> list[Array]:
    """`function(*arrays)`, marked so that `backend_of` finds it."""
    marked = functools.partial(function)
    marked.__name__ = _IN_XLA  # type: ignore[attr-defined]
    return jax.jit(marked)(*arrays)


def backend_of(program: str) -> str:
    """`cuda`, `cpu` or `xla`: the slowest that runs a loop in this text of a lowered program."""
    if _IN_XLA not in program and launcher.PREFIX in program:
        return "cuda"
    return "cpu" if _IN_XLA not in program and linking.PREFIX in program else "xla"


def _lowered(
    platform: str | None, context: mlir.LoweringRuleContext, *operands: mlir.Value, **params: Any
) -> Sequence[mlir.Value]:
    loop = Loop(**params)
    if compiler := _own_compiler(platform, loop, context.module_context):
        try:
            return mlir.lower_fun(functools.partial(compiler, loop))(context, *operands)
        except Unsupported as what:
            say_declined(str(what))
    plain = functools.partial(through_xla, functools.partial(in_jax, loop))
    return mlir.lower_fun(plain)(context, *operands)


def _own_compiler(platform: str | None, loop: Loop, module: Any) -> Callable[..., Any] | None:
    """Its code cannot be exported with a program, nor can XLA split it between devices."""
    is_leaving = module.lowering_parameters.for_export and not linking.may_export()
    if is_leaving or getattr(module.axis_context, "num_devices", 1) > 1:
        return None
    if loop.card is not None and loop.card.platform == platform:
        return in_threads
    return in_machine_code if platform == "cpu" else None


ad.primitive_jvps[LOOP] = derivatives.differentiated
for _platform in (None, "cpu", "cuda"):
    mlir.register_lowering(LOOP, functools.partial(_lowered, _platform), platform=_platform)
