"""The JAX primitive for a `Loop`, with its rules for `vmap` and for dead-code elimination."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import batching, partial_eval
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxsk.compiler.ir.loop import Loop, masked, substitute
from jaxsk.compiler.programs import HasShape

LOOP = Primitive("loop")
LOOP.multiple_results = True
# Newer JAX would want to expand a step's high-level operations. Scalarizing does that.
LOOP.is_high = lambda *_, **__: False  # type: ignore[method-assign, attr-defined]


def run(loop: Loop, operands: Sequence[ArrayLike]) -> list[Array]:
    """Apply the primitive. A state that will differ between the lanes gets lanes from the start."""
    arrays = [*map(jnp.asarray, operands)]
    count, fixed, state, sums = loop.operands(arrays)
    wide_state, _, wide_rows = loop.results(loop.dependent_results(loop.have_lanes(arrays)))
    types = loop.step.out_avals
    state = [
        with_lanes(x, aval, loop.lanes) if is_wide else x
        for x, aval, is_wide in zip(state, types, wide_state, strict=False)
    ]
    params = loop._replace(wide_rows=tuple(wide_rows))._asdict()
    return LOOP.bind(count, *fixed, *state, *sums, **params)


def with_lanes(x: Array, aval: HasShape, lanes: int) -> Array:
    """Broadcast `x` over the lanes unless it has them. `aval` is its type in one lane."""
    if not lanes or x.ndim > aval.ndim:
        return x
    return lax.broadcast_in_dim(x, (*x.shape, lanes), range(x.ndim))


@LOOP.def_abstract_eval
def _abstract_eval(*operands: ShapedArray, **params: Any) -> list[ShapedArray]:
    loop = Loop(**params)
    shapes = [x.shape for x in operands[1 + loop.fixed :]]
    shapes += [x.shape for x in loop.row_types(loop.lanes)]
    pairs = zip(shapes, loop.step.out_avals, strict=True)
    return [ShapedArray(shape, aval.dtype) for shape, aval in pairs]


@LOOP.def_impl
def _impl(*operands: Array, **params: Any) -> list[Array]:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(LOOP.bind, **params))(*operands)


def _batching_rule(
    operands: Sequence[Array], axes: Sequence[Any], **params: Any
) -> tuple[list[Array], list[int | None]]:
    """The innermost `vmap` gives the lanes. Any `vmap` around it runs sequentially."""
    loop = Loop(**params)
    is_batched = [axis is not None for axis in axes]
    if loop.tapes:
        loop, blanks = loop.without_tapes()
        results, out_axes = _batching_rule(operands, axes, **loop._asdict())
        return [*results, *blanks], [*out_axes, *[None] * len(blanks)]
    pairs = masked([*zip(operands, axes, strict=True)], is_batched)
    size = pairs[0][0].shape[pairs[0][1]]
    if loop.lanes or is_batched[0] or not size:
        results = lax.map(
            lambda slices: LOOP.bind(*substitute(operands, is_batched, slices), **params),
            [jnp.moveaxis(x, axis, 0) for x, axis in pairs],
        )
        return results, [0] * len(results)
    moved = substitute(operands, is_batched, [jnp.moveaxis(x, axis, -1) for x, axis in pairs])
    count, fixed, state, sums = loop.operands(moved)
    types = loop.results(loop.step.out_avals)[1]
    sums = [with_lanes(x, aval, size) for x, aval in zip(sums, types, strict=True)]
    results = run(loop._replace(lanes=size), [count, *fixed, *state, *sums])
    ranks = [x.ndim + 1 if k >= loop.kept else x.ndim for k, x in enumerate(loop.step.out_avals)]
    out_axes = [rank if x.ndim > rank else None for x, rank in zip(results, ranks, strict=True)]
    return results, out_axes


def _dce_rule(used: list[bool], *others: Any) -> tuple[list[bool], JaxprEqn | None]:
    equation = others[-1]  # newer releases of JAX pass more before it
    if not any(used):
        return [False] * len(equation.invars), None
    loop, read, written = Loop(**equation.params).prune(used)
    invars = masked(equation.invars, read)
    outvars = masked(equation.outvars, written)
    return read, equation.replace(invars=invars, outvars=outvars, params=loop._asdict())


batching.primitive_batchers[LOOP] = _batching_rule
partial_eval.dce_rules[LOOP] = _dce_rule
