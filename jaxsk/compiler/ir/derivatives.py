"""The derivatives of a loop, as other loops whose steps JAX has differentiated.

Reverse mode keeps the state at the start of each block of steps. Going back, it simulates a block
again to get every state in it, and then takes those steps in reverse. A lone run leaves the lanes
idle, so it simulates several blocks at once. If it is short, it keeps every state instead. Such a
tape is given up under `vmap`, where each run would need its own, and in a second derivative.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import Var
from jax.interpreters import ad
from jaxtyping import Array

from jaxsk.compiler.ir.linear import Linear
from jaxsk.compiler.ir.loop import Loop, picked, replaced
from jaxsk.compiler.ir.primitive import run, with_lanes
from jaxsk.compiler.ir.shortcut import Shortcut
from jaxsk.compiler.ir.staging import BLOCK

#: How many blocks a lone run repeats side by side: the lanes of two of the widest registers.
_BLOCKS_AT_ONCE = 16
#: The most bytes of a lone run's states that are all kept.
_MOST_TAPED = 16 * 2**20
#: The derivative along a larger shared array is summed over the lanes at each step, to save memory.
_MOST_FOR_EACH_LANE = 1024
#: The operations on floats that have no derivative.
_FLAT = ("bitcast_convert_type", "ceil", "floor", "round", "sign", "stop_gradient")


def differentiated(
    primals: Sequence[Array], tangents: Sequence[Array], **params: Any
) -> tuple[list[Array], list[Array | ad.Zero]]:
    loop = Loop(**params)
    if loop.tapes:
        loop, blanks = loop.without_tapes()
        results, untaped = differentiated(primals, tangents, **loop._asdict())
        zeros = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in blanks]
        return [*results, *blanks], [*untaped, *zeros]
    recording = loop.with_checkpoints(BLOCK)
    found = run(recording.with_tapes() if _is_taped(loop) else recording, primals)
    results = found[: len(loop.step.out_avals)]
    stored = found[len(loop.step.out_avals) :]
    varied = [not isinstance(x, ad.Zero) and x.dtype.kind == "f" for x in tangents]
    moving = _moving(loop, varied)
    types = [*map(jax.typeof, results)]
    wanted = tuple(picked(types, moving))
    linear = Linear(
        functools.partial(_pushed_forward, loop, varied, wanted),
        functools.partial(_pulled_back, loop, varied),
        len(primals) + len(stored),
        wanted,
    )
    changes = linear(*primals, *stored, *picked(tangents, varied)) if wanted else []
    return results, replaced([ad.Zero(own.to_tangent_aval()) for own in types], moving, changes)


def _is_taped(loop: Loop) -> bool:
    state = loop.operands(loop.operand_types)[2]
    return (
        not loop.lanes
        and loop.length * sum(x.size * x.dtype.itemsize for x in state) <= _MOST_TAPED
    )


def _moving(loop: Loop, varied: Sequence[bool]) -> list[bool]:
    """The results that have a derivative."""
    return loop.reached(varied, _with_derivatives)


def _with_derivatives(traced: Any, varied: Sequence[bool]) -> list[bool]:
    """The results of a jaxpr that have one. JAX gives the others none, rather than a zero."""
    program = getattr(traced, "jaxpr", traced)
    moving = {*picked(program.invars, varied)}

    def are_moving(atoms: Sequence[Any]) -> list[bool]:
        return [isinstance(x, Var) and x in moving for x in atoms]

    for equation in program.eqns:
        name = equation.primitive.name
        given = are_moving(equation.invars)
        if name in _FLAT or not any(given):
            continue
        found = [True] * len(equation.outvars)
        if name == "jit":
            found = _with_derivatives(equation.params["jaxpr"], given)
        if name == "cond":
            each = (_with_derivatives(branch, given[1:]) for branch in equation.params["branches"])
            found = [*map(any, zip(*each, strict=True))]
        moving.update(x for x in picked(equation.outvars, found) if x.aval.dtype.kind == "f")
    return are_moving(program.outvars)


def _partial(
    loop: Loop, marks: Sequence[bool], wanted: Sequence[bool], *given: Array
) -> Callable[..., tuple[list[Array], list[Array]]]:
    """The `wanted` results of a step, as a function of the marked among the fixed and the state."""
    turn, *others = given

    def function(*own: Array) -> tuple[list[Array], list[Array]]:
        _, fixed, state, _ = loop.operands([turn, *replaced(others, marks, own)])
        found = loop.advance(turn, fixed, state)
        return picked(found, wanted), found

    return function


def _pushed_forward(
    loop: Loop,
    varied: list[bool],
    types: Sequence[ShapedArray],
    given: list[Array],
    tangents: list[Array],
) -> list[Array]:
    operands = given[: len(varied)]
    moving = _moving(loop, varied)
    changes = replaced([*map(jnp.zeros_like, operands)], varied, tangents)
    count, fixed, state, _ = loop.operands(operands)
    _, fixed_types, state_types, _ = loop.operands(loop.operand_types)
    marks = [*varied[1 : 1 + loop.fixed], *moving[: loop.states]]
    moving_fixed = marks[: loop.fixed]
    moving_state = marks[loop.fixed :]

    def step(turn: Array, fixed: list[Array], state: list[Array]) -> list[Array]:
        own = [*fixed[: loop.fixed], *state[: loop.states]]
        _, changed, found = jax.jvp(
            _partial(loop, marks, moving, turn, *own),
            picked(own, marks),
            [*fixed[loop.fixed :], *state[loop.states :]],
            has_aux=True,
        )
        return [*found[: loop.states], *changed]

    both = Loop.of(
        step,
        fixed_types + picked(fixed_types, moving_fixed),
        state_types + picked(state_types, moving_state),
        loop.length,
        picked(loop.every, moving[loop.kept :]),
        loop.lanes,
    )._replace(is_linear=loop.is_linear, card=loop.card)
    fixed_changes = picked(changes[1:], moving_fixed)
    other_changes = picked(changes[1 + loop.fixed :], moving)
    found = run(both, [count, *fixed, *fixed_changes, *state, *other_changes])[loop.states :]
    pairs = zip(found, types, strict=True)
    return [with_lanes(x, x, loop.lanes) if x.ndim < own.ndim else x for x, own in pairs]


def _pulled_back(
    loop: Loop, varied: list[bool], given: list[Array], cotangents: list[Array | None]
) -> list[Array | None]:
    weights = replaced([None] * len(loop.step.out_avals), _moving(loop, varied), cotangents)
    if not any(is_weighted := [x is not None for x in weights]):
        return [None] * sum(varied)
    least, read, kept = loop.pruned(is_weighted)
    operands = given[: len(varied)]
    stored = given[len(varied) :]
    checkpoints = picked(stored[: loop.states], kept)
    tapes = picked(stored[loop.states :], kept)
    # Operands that the sweep does not read go along, since a `vmap` over them blanks the tapes too.
    arrays, layout = jax.tree.flatten((operands, checkpoints, tapes, picked(weights, kept)))
    wanted = picked(varied, read)

    def sweep(is_taped: bool, *arrays: Array) -> list[Array]:
        operands, checkpoints, tapes, weights = jax.tree.unflatten(layout, arrays)
        own = picked(operands, read)
        states = _filled(least, own, tapes) if is_taped else checkpoints
        found = _swept(least, wanted, own, states, weights, is_taped)
        pairs = picked([*zip(found, own, strict=True)], wanted)
        return [jnp.zeros_like(x) if y is None else y for y, x in pairs]

    quick = functools.partial(sweep, True)
    general = functools.partial(sweep, False)
    types = tuple(ShapedArray(x.shape, x.dtype) for x in picked(picked(operands, read), wanted))
    found = Shortcut(quick, general, types)(*arrays) if tapes else general(*arrays)
    return replaced([None] * sum(varied), picked(read, varied), found)


def _filled(loop: Loop, operands: list[Array], tapes: list[Array]) -> list[Array]:
    """A run's pull-back that was taken out of a batch has blank tapes, and so simulates again.

    This is a loop of at most one turn, because `lax.cond` would copy the tapes that are whole.
    """
    is_blank = jnp.array([jnp.isinf(x[0]).all() for x in tapes if x.dtype.kind == "f"]).all()

    def fill(_: object) -> tuple[Array, list[Array]]:
        found = run(loop.with_checkpoints(1), operands)
        return jnp.array(False), found[len(loop.step.out_avals) :]

    return lax.while_loop(lambda own: own[0], fill, (is_blank, tapes))[1]


def _swept(
    loop: Loop,
    varied: list[bool],
    operands: list[Array],
    stored: list[Array],
    weights: list[Any],
    is_taped: bool,
) -> list[Array | None]:
    """The cotangent of each operand, given the `weights` of the results and the `stored` states."""
    count, fixed, state, _ = loop.operands(operands)
    _, fixed_types, state_types, _ = loop.operands(loop.operand_types)
    moving = _moving(loop, varied)
    varied_fixed = loop.operands(varied)[1]
    last, of_sums, of_rows = loop.results(weights)
    last = [jnp.zeros_like(x) if y is None else y for x, y in zip(state, last, strict=True)]
    last = [_share(loop, y, own.ndim) for y, own in zip(last, state_types, strict=True)]
    last = [with_lanes(y, own, loop.lanes) for y, own in zip(last, state_types, strict=True)]
    row_types = loop.results(loop.step.out_avals)[2]
    of_rows = [_share(loop, y, own.ndim + 1) for y, own in zip(of_rows, row_types, strict=True)]
    is_weighted = [y is not None and m for y, m in zip(weights, moving, strict=True)][loop.states :]
    steady = [*fixed, *picked(of_sums + of_rows, is_weighted)]

    def no_sum(x: Array, own: ShapedArray) -> Array:
        is_wide = loop.lanes and (x.ndim > own.ndim or own.size <= _MOST_FOR_EACH_LANE)
        return jnp.zeros((*own.shape, *[loop.lanes] * bool(is_wide)), own.dtype)

    sums = map(no_sum, picked(fixed, varied_fixed), picked(fixed_types, varied_fixed))
    carried = [*picked(last, moving), *sums]
    # On a GPU the lanes are kept for a `vmap` to come, which would otherwise take its runs in turn.
    has_idle_lanes = not (loop.lanes or is_taped or loop.card)
    at_once = min(_BLOCKS_AT_ONCE, math.ceil(loop.length / BLOCK)) if has_idle_lanes else 1
    reverse = _reverse(loop, varied, is_weighted, loop.length if is_taped else BLOCK, at_once)
    span = reverse.length

    def back(carried: list[Array], first: Array | int, tapes: list[Array]) -> list[Array]:
        steps = jnp.clip(count - first, 0, span)
        return run(reverse, [steps, first, steps, *steady, *tapes, *carried])

    if is_taped:
        found = back(carried, 0, [x[..., None] for x in stored])
    else:
        replay = _replay(loop, at_once)
        firsts = span * jnp.arange(math.ceil(loop.length / span))
        found = lax.scan(
            lambda own, first: (back(own, first, replay(first, count, fixed, stored)), None),
            carried,
            firsts,
            reverse=True,
        )[0]
    of_state, of_fixed, _ = reverse.results(found)
    every = [
        None,
        *replaced([None] * loop.fixed, varied_fixed, of_fixed),
        *replaced([None] * loop.states, moving[: loop.states], of_state),
        *of_sums,
    ]
    pairs = zip(every, operands, strict=True)
    return [y.sum(-1) if y is not None and y.ndim > x.ndim else y for y, x in pairs]


def _share(loop: Loop, weight: Array | None, rank: int) -> Array | None:
    """Each lane takes an equal share of the weight on a result that all have in common."""
    return (
        weight / loop.lanes if loop.lanes and weight is not None and weight.ndim == rank else weight
    )


def _replay(
    loop: Loop, at_once: int
) -> Callable[[Array, Array, list[Array], list[Array]], list[Array]]:
    """A function for the states of `at_once` blocks, on the axes (step, *own, block, lanes)."""
    _, fixed_types, state_types, _ = loop.operands(loop.operand_types)

    def step(turn: Array, fixed: list[Array], state: list[Array]) -> list[Array]:
        return [*loop.advance(fixed[0] + turn, fixed[1:], state)[: loop.states], *state]

    types = [loop.operand_types[0], *fixed_types]
    are_side_by_side = at_once > 1
    lanes = at_once if are_side_by_side else loop.lanes
    again = Loop.of(step, types, state_types, BLOCK, [1] * loop.states, lanes)
    again = again._replace(card=loop.card)

    def replay(
        first: Array, count: Array, fixed: list[Array], checkpoints: list[Array]
    ) -> list[Array]:
        block = first // BLOCK + (jnp.arange(at_once) if are_side_by_side else 0)
        block = jnp.minimum(block, (count - 1) // BLOCK)
        state = [
            jnp.moveaxis(x[block], 0, -1) if are_side_by_side else x[block] for x in checkpoints
        ]
        tape = run(again, [BLOCK, block * BLOCK, *fixed, *state])[loop.states :]
        pairs = zip(tape, state_types, strict=True)
        return [x if are_side_by_side else jnp.expand_dims(x, own.ndim + 1) for x, own in pairs]

    return replay


def _reverse(
    loop: Loop, varied: list[bool], is_weighted: list[bool], length: int, at_once: int
) -> Loop:
    """It carries the cotangents of the state, and sums those of the fixed operands.

    Its own fixed operands are the first step and how many there are, the loop's, the weights on the
    sums and rows, and the states of `at_once` blocks of this `length`.
    """
    index, fixed_types, state_types, _ = loop.operands(loop.operand_types)
    moving = _moving(loop, varied)[: loop.states]
    marks = [*loop.operands(varied)[1], *moving]
    _, sum_types, row_types = loop.results(loop.step.out_avals)
    row_types = [
        jax.ShapeDtypeStruct((math.ceil(loop.length / every), *own.shape), own.dtype)
        for own, every in zip(row_types, loop.every, strict=True)
    ]
    spacings = picked([*[None] * len(sum_types), *loop.every], is_weighted)
    tape_types = [jax.ShapeDtypeStruct((length, *x.shape, at_once), x.dtype) for x in state_types]

    def at(array: Array, index: Array, axis: int = 0) -> Array:
        return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)

    def weight(x: Array, every: int | None, turn: Array) -> Array:
        if every is None:
            return x
        return jnp.where(lax.rem(turn, every) == 0, at(x, lax.div(turn, every)), 0)

    def step(turn: Array, given: list[Array], cotangents: list[Array]) -> list[Array]:
        first, steps, *rest = given
        fixed = rest[: loop.fixed]
        weights = rest[loop.fixed : loop.fixed + len(spacings)]
        place = steps - 1 - turn
        row, block = (
            (place, 0 * place) if at_once == 1 else (lax.rem(place, length), lax.div(place, length))
        )
        own = [*fixed, *(_taped(x, row, block) for x in rest[loop.fixed + len(spacings) :])]
        function = _partial(loop, marks, [*moving, *is_weighted], first + place, *own)
        pull = jax.vjp(function, *picked(own, marks), has_aux=True)[1]
        weights = [
            weight(x, every, first + place) for x, every in zip(weights, spacings, strict=True)
        ]
        found = pull([*cotangents, *weights])
        split = len(found) - len(cotangents)
        return [*found[split:], *found[:split]]

    types = [index, index, *fixed_types, *picked(sum_types + row_types, is_weighted), *tape_types]
    reverse = Loop.of(step, types, picked(state_types, moving), at_once * length, (), loop.lanes)
    return reverse._replace(is_linear=True, card=loop.card)


def _taped(tape: Array, row: Array, block: Array) -> Array:
    shape = tape.shape[1:-1]
    corner = row, *[jnp.zeros_like(row)] * len(shape), block
    return lax.dynamic_slice(tape, corner, (1, *shape, 1), allow_negative_indices=False).reshape(
        shape
    )
