"""The way in: a staged step, run as a loop of machine code if it can be."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax.interpreters import ad
from jaxtyping import Array

from jaxsk.compiler.native import derivatives, linking
from jaxsk.compiler.native.graph import Unsupported
from jaxsk.compiler.native.loop import Loop, picked
from jaxsk.compiler.native.lowering import spelled_out
from jaxsk.compiler.native.primitive import LOOP, run
from jaxsk.compiler.native.spelling import is_plain
from jaxsk.compiler.staging import StagedBody

#: A step with more arithmetic than this is mostly products of large matrices, which XLA does well.
_MOST_NODES = 100_000

ad.primitive_jvps[LOOP] = derivatives.differentiated


def native_scan(
    body: StagedBody, state: Sequence[Array], length: int, every: int
) -> list[Array] | None:
    """The last state, and the other outputs of one step in `every`; None to leave it to XLA."""
    if not linking.is_available() or any(each.equation.effects for each in body.sequential):
        return None
    fixed, step = body.as_function()
    if not all(map(_is_ordinary, [*fixed, *state])):
        return None
    rows = len(body.outputs) - len(state)
    whole = Loop.of(step, fixed, state, length, [every] * rows)._replace(wide_rows=(False,) * rows)
    loop, read, _ = whole.pruned([True] * len(body.outputs))
    try:
        spelled_out(loop, _MOST_NODES)
    except Unsupported:
        return None
    return run(loop, picked([jnp.asarray(length), *fixed, *state], read))


def _is_ordinary(x: Array) -> bool:
    """Whether it is an array of numbers, whose type says nothing of other devices."""
    own = jax.typeof(x)
    return (
        is_plain(own)
        and own.str_short() == jax.core.ShapedArray(own.shape, own.dtype, own.weak_type).str_short()
    )
