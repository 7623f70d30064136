"""Lower a loop to plain JAX, for a program that cannot call native code."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxsk.compiler.ir.loop import Loop


def lower_for_xla(loop: Loop, *operands: Array) -> list[Array]:
    count, fixed, state, sums = loop.operands(operands)
    _, wide_fixed, wide_state, _ = loop.operands(loop.have_lanes(operands))
    advance: Callable[..., list[Array]] = loop.advance
    if loop.lanes:
        inputs = (False, wide_fixed, wide_state)
        outputs = [*wide_state, *[True] * len(sums), *loop.wide_rows]
        in_axes, out_axes = jax.tree.map(lambda wide: -1 if wide else None, [inputs, outputs])
        advance = jax.vmap(advance, in_axes, out_axes, axis_size=loop.lanes)

    def one_step(turn: Array, results: list[Array]) -> list[Array]:
        state, sums, rows = loop.results(results)
        state, addends, new = loop.results(advance(turn, fixed, state))
        pairs = zip(sums, addends, strict=True)
        sums = [x + (y.sum(-1) if y.ndim > x.ndim else y) for x, y in pairs]
        # A step that is not recorded writes to the next row, which is overwritten or out of range.
        row_numbers = ((turn + every - 1) // every for every in loop.every)
        rows = [x.at[k].set(y, mode="drop") for x, k, y in zip(rows, row_numbers, new, strict=True)]
        return [*state, *sums, *rows]

    rows = [jnp.zeros(row.shape, row.dtype) for row in loop.row_types(loop.lanes)]
    return lax.fori_loop(0, count, one_step, [*state, *sums, *rows])
