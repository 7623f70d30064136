"""Run a staged step in two nested `lax.scan`s, which JAX itself batches and differentiates."""

from collections import Counter
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Float, Int

from jaxsk.compiler.backends.xla import scalars
from jaxsk.compiler.ir.staging import Stage, StagedBody, bind
from jaxsk.compiler.programs import HasShape

#: The scalars of a small array, or a list whose only item is a large array.
Parts = list[Array]
#: From this many operations in a chain, storing the result is cheaper than recomputing it.
_WORTH_SHARING = 3


def scan_in_blocks(
    body: StagedBody, blocks: int, block_length: int, keep_every: int, *leaves: Array
) -> list[Array]:
    """Run the sequential work on scalars, and vectorise the work on time alone over each block."""
    fixed_slots = body.inputs_from(Stage.FIXED)
    timed_slots = body.inputs_from(Stage.TIMED)
    fixed = [_to_parts(jnp.asarray(body.fixed[s], body.types[s].dtype)) for s in fixed_slots]
    shared = _worth_sharing(body)

    def one_step(
        state: list[Parts], inputs: tuple[Array, list[Parts]]
    ) -> tuple[list[Parts], list[Parts]]:
        counter, timed = inputs
        values = _SlotValues(body.types)
        slots = fixed_slots + timed_slots + body.state
        for slot, parts in zip(slots, fixed + timed + state, strict=True):
            values.put_parts(slot, parts)
        one = _opaque_one(counter)
        for operation in body.sequential:
            values.apply(*operation)
            for slot in shared.intersection(operation.outputs):
                values.divide(slot, one)
        results = [values.parts(slot) for slot in body.outputs]
        return results[: len(leaves)], results[len(leaves) :]

    def one_block(state: list[Parts], block: Int[Array, ""]) -> tuple[list[Parts], list[Parts]]:
        counters = jnp.arange(block_length)
        timed = jax.vmap(body.run_timed)(block * block_length + counters)
        inputs = counters, [_to_parts(value, leading=1) for value in timed]
        state, outputs = lax.scan(jax.checkpoint(one_step, prevent_cse=False), state, inputs)
        return state, jax.tree.map(lambda output: output[::keep_every], outputs)

    start = [_to_parts(leaf) for leaf in leaves]
    numbers = jnp.arange(blocks)
    state, outputs = lax.scan(jax.checkpoint(one_block, prevent_cse=False), start, numbers)
    outputs = jax.tree.map(lambda output: output.reshape(-1, *output.shape[2:]), outputs)
    types = [body.types[slot] for slot in body.outputs]
    results = [*map(_from_parts, state + outputs, types)]
    rows = blocks * block_length // keep_every
    # An empty output has no scalars that could carry the axis of the steps, so it is made here.
    return results[: len(leaves)] + [
        x if x_type.size else jnp.zeros((rows, *x_type.shape), x_type.dtype)
        for x, x_type in zip(results[len(leaves) :], types[len(leaves) :], strict=True)
    ]


def _worth_sharing(body: StagedBody) -> set[int]:
    """Return the sequential slots that have several readers and are costly to recompute."""
    readers = Counter(slot for operation in body.sequential for slot in set(operation.inputs))
    readers.update(body.outputs)
    costs: Counter[int] = Counter()
    shared = set()
    for equation, inputs, outputs in body.sequential:
        cost = sum(costs[slot] for slot in set(inputs)) + scalars.cost(equation)
        for slot in outputs:
            if readers[slot] > 1 and cost >= _WORTH_SHARING:
                shared.add(slot)
            else:
                costs[slot] = cost
    return shared


def _opaque_one(counter: Int[Array, ""]) -> Float[Array, ""]:
    """Exactly 1, in a form that LLVM sees through and XLA does not.

    XLA recomputes a chain of cheap operations for each of its consumers, which triples the work
    of an RK4 step, and it drops `optimization_barrier` before doing so. It never recomputes a
    division. Dividing by this value therefore shares a result, and its cotangent, at no cost.
    """
    return (((counter + counter) & 1) + 1).astype(float)


def _to_parts(array: Array, leading: int = 0) -> Parts:
    element = jax.ShapeDtypeStruct(array.shape[leading:], array.dtype)
    return scalars.split(array, leading) if scalars.is_small(element) else [array]


def _from_parts(parts: Sequence[Array], element: HasShape) -> Array:
    if scalars.is_small(element):
        return scalars.join(parts, element.shape, element.dtype)
    return parts[0]


class _SlotValues:
    """The slots of one step, each held whole or as scalars and converted on demand."""

    def __init__(self, types: Sequence[ShapedArray]) -> None:
        self.types = types
        self.whole: dict[int, Array] = {}
        self.as_scalars: dict[int, np.ndarray] = {}

    def put_parts(self, slot: int, parts: Sequence[Array]) -> None:
        if scalars.is_small(self.types[slot]):
            self.as_scalars[slot] = scalars.object_array(parts, self.types[slot].shape)
        else:
            self.whole[slot] = parts[0]

    def parts(self, slot: int) -> Parts:
        if slot not in self.as_scalars:
            self.put_parts(slot, _to_parts(self.whole[slot]))
        return list(self.as_scalars[slot].flat) if slot in self.as_scalars else [self.whole[slot]]

    def array(self, slot: int) -> Array:
        if slot not in self.whole:
            self.whole[slot] = _from_parts(self.parts(slot), self.types[slot])
        return self.whole[slot]

    def apply(self, equation: JaxprEqn, inputs: Sequence[int], outputs: Sequence[int]) -> None:
        if scalars.can_scalarize(equation):
            arguments = [scalars.object_array(self.parts(s), self.types[s].shape) for s in inputs]
            scalar_results = scalars.scalarize(equation, arguments)
            self.as_scalars.update(zip(outputs, scalar_results, strict=True))
        elif scalars.is_modest_product(equation):
            self.whole[outputs[0]] = scalars.matrix_product(equation, *map(self.array, inputs))
        else:
            results = bind(equation, [self.array(slot) for slot in inputs])
            self.whole.update(zip(outputs, results, strict=True))

    def divide(self, slot: int, divisor: Array) -> None:
        if slot in self.as_scalars and self.types[slot].dtype == divisor.dtype:
            self.put_parts(slot, [lax.div(part, divisor) for part in self.parts(slot)])
            self.whole.pop(slot, None)
