"""A loop as plain JAX, for a program that cannot call a back end's own code."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxsk.compiler.ir.loop import Loop


def in_jax(loop: Loop, *operands: Array) -> list[Array]:
    count, fixed, state, sums = loop.operands(operands)
    is_wide = loop.operands(loop.have_lanes(operands))
    advance: Callable[..., list[Array]] = loop.advance
    if loop.lanes:
        inputs = is_wide[1:3]
        outputs = [*is_wide[2], *[True] * len(sums), *loop.wide_rows]
        axes = jax.tree.map(lambda wide: -1 if wide else None, [inputs, outputs])
        advance = jax.vmap(advance, (None, *axes[0]), axes[1], axis_size=loop.lanes)

    def one_step(turn: Array, results: list[Array]) -> list[Array]:
        state, sums, rows = loop.results(results)
        state, addends, new = loop.results(advance(turn, fixed, state))
        sums = [
            x + (y.sum(-1) if y.ndim > x.ndim else y) for x, y in zip(sums, addends, strict=True)
        ]
        # What is not kept goes to the next row, which is yet to be written, or past the last.
        places = ((turn + every - 1) // every for every in loop.every)
        rows = [x.at[k].set(y, mode="drop") for x, k, y in zip(rows, places, new, strict=True)]
        return [*state, *sums, *rows]

    rows = [jnp.zeros(own.shape, own.dtype) for own in loop.row_types(loop.lanes)]
    return lax.fori_loop(0, count, one_step, [*state, *sums, *rows])
