"""The derivatives of a loop, built as other loops whose steps JAX has differentiated.

Reverse mode stores a checkpoint of the state at the start of each block of steps. Going back, it
simulates a block again to get every state in it, and then takes those steps in reverse. A single
run leaves the lanes idle, so it simulates several blocks at once. A short single run instead stores
every state, on a *tape*. The tape is dropped under `vmap`, where each run would need its own, and
in a second derivative.

A mask named `varied` marks operands with a tangent, and one named `active` marks such results.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn
from jax.interpreters import ad
from jaxtyping import Array

from jaxsk.compiler.ir.linear import Linear
from jaxsk.compiler.ir.loop import Loop, masked, substitute
from jaxsk.compiler.ir.primitive import run, with_lanes
from jaxsk.compiler.ir.shortcut import Shortcut
from jaxsk.compiler.ir.staging import BLOCK
from jaxsk.compiler.programs import dependent_outputs

#: How many blocks a single run replays side by side: the lanes of two of the widest registers.
_BLOCKS_AT_ONCE = 16
#: The largest tape, in bytes.
_MOST_TAPED = 16 * 2**20
#: The derivative along a larger shared array is summed over the lanes at each step, to save memory.
_MOST_FOR_EACH_LANE = 1024
#: The operations on floats that have no derivative.
_NO_DERIVATIVE = ("bitcast_convert_type", "ceil", "floor", "round", "sign", "stop_gradient")


def loop_jvp(
    primals: Sequence[Array], tangents: Sequence[Array], **params: Any
) -> tuple[list[Array], list[Array | ad.Zero]]:
    """The JVP rule of the loop primitive. Its tangents are `Linear`, so JAX can transpose them."""
    loop = Loop(**params)
    if loop.tapes:
        loop, blanks = loop.without_tapes()
        results, untaped = loop_jvp(primals, tangents, **loop._asdict())
        zeros = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in blanks]
        return [*results, *blanks], [*untaped, *zeros]
    recording = loop.with_checkpoints(BLOCK)
    outputs = run(recording.with_tapes() if _fits_on_tape(loop) else recording, primals)
    results = outputs[: len(loop.step.out_avals)]
    stored = outputs[len(loop.step.out_avals) :]
    varied = [not isinstance(x, ad.Zero) and x.dtype.kind == "f" for x in tangents]
    active = _active_results(loop, varied)
    types = [*map(jax.typeof, results)]
    wanted = tuple(masked(types, active))
    linear = Linear(
        functools.partial(_push_forward, loop, varied, wanted),
        functools.partial(_pull_back, loop, varied),
        len(primals) + len(stored),
        wanted,
    )
    out_tangents = linear(*primals, *stored, *masked(tangents, varied)) if wanted else []
    zeros = [ad.Zero(aval.to_tangent_aval()) for aval in types]
    return results, substitute(zeros, active, out_tangents)


def _fits_on_tape(loop: Loop) -> bool:
    state = loop.operands(loop.operand_types)[2]
    state_bytes = sum(x.size * x.dtype.itemsize for x in state)
    return not loop.lanes and loop.length * state_bytes <= _MOST_TAPED


def _active_results(loop: Loop, varied: Sequence[bool]) -> list[bool]:
    """Mark the loop's results that have a derivative. JAX gives the others none, not a zero."""
    return loop.dependent_results(varied, _active_outputs)


def _active_outputs(traced: Any, varied: Sequence[bool]) -> list[bool]:
    return dependent_outputs(getattr(traced, "jaxpr", traced), varied, _activity_rule)


def _activity_rule(equation: JaxprEqn, varied: list[bool]) -> list[bool]:
    """Mark an equation's outputs that have a derivative, given the inputs that have one."""
    name = equation.primitive.name
    active = [name not in _NO_DERIVATIVE] * len(equation.outvars)
    if name == "jit":
        active = _active_outputs(equation.params["jaxpr"], varied)
    if name == "cond":
        branches = [_active_outputs(branch, varied[1:]) for branch in equation.params["branches"]]
        active = [*map(any, zip(*branches, strict=True))]
    types: list[Any] = [variable.aval for variable in equation.outvars]
    return [flag and aval.dtype.kind == "f" for flag, aval in zip(active, types, strict=True)]


def _step_function(
    loop: Loop, marks: Sequence[bool], wanted: Sequence[bool], turn: Array, *others: Array
) -> Callable[..., tuple[list[Array], list[Array]]]:
    """A step as a function of its marked operands. It returns the `wanted` results, and all."""

    def function(*marked: Array) -> tuple[list[Array], list[Array]]:
        _, fixed, state, _ = loop.operands([turn, *substitute(others, marks, marked)])
        results = loop.advance(turn, fixed, state)
        return masked(results, wanted), results

    return function


def _push_forward(
    loop: Loop,
    varied: list[bool],
    types: Sequence[ShapedArray],
    given: list[Array],
    tangents: list[Array],
) -> list[Array]:
    """Forward mode: run one loop that carries both the state and its tangents."""
    operands = given[: len(varied)]
    active = _active_results(loop, varied)
    all_tangents = substitute([*map(jnp.zeros_like, operands)], varied, tangents)
    count, fixed, state, _ = loop.operands(operands)
    _, fixed_types, state_types, _ = loop.operands(loop.operand_types)
    marks = [*varied[1 : 1 + loop.fixed], *active[: loop.states]]
    active_fixed = marks[: loop.fixed]
    active_state = marks[loop.fixed :]

    def step(turn: Array, fixed: list[Array], state: list[Array]) -> list[Array]:
        primals = [*fixed[: loop.fixed], *state[: loop.states]]
        _, out_tangents, results = jax.jvp(
            _step_function(loop, marks, active, turn, *primals),
            masked(primals, marks),
            [*fixed[loop.fixed :], *state[loop.states :]],
            has_aux=True,
        )
        return [*results[: loop.states], *out_tangents]

    jvp_loop = Loop.of(
        step,
        fixed_types + masked(fixed_types, active_fixed),
        state_types + masked(state_types, active_state),
        loop.length,
        masked(loop.every, active[loop.kept :]),
        loop.lanes,
    )._replace(is_linear=loop.is_linear, card=loop.card)
    fixed_tangents = masked(all_tangents[1:], active_fixed)
    other_tangents = masked(all_tangents[1 + loop.fixed :], active)
    results = run(jvp_loop, [count, *fixed, *fixed_tangents, *state, *other_tangents])
    pairs = zip(results[loop.states :], types, strict=True)
    return [with_lanes(x, x, loop.lanes) if x.ndim < aval.ndim else x for x, aval in pairs]


def _pull_back(
    loop: Loop, varied: list[bool], given: list[Array], cotangents: list[Array | None]
) -> list[Array | None]:
    """Reverse mode. `given` holds the operands, then the checkpoints, then any tapes."""
    active = _active_results(loop, varied)
    weights = substitute([None] * len(active), active, cotangents)
    is_weighted = [x is not None for x in weights]
    if not any(is_weighted):
        return [None] * sum(varied)
    smallest, read, needed = loop.prune(is_weighted)
    operands = given[: len(varied)]
    stored = given[len(varied) :]
    checkpoints = masked(stored[: loop.states], needed)
    tapes = masked(stored[loop.states :], needed)
    # Unread operands are passed too, since a `vmap` over them also blanks the tapes.
    arrays, layout = jax.tree.flatten((operands, checkpoints, tapes, masked(weights, needed)))
    wanted = masked(varied, read)

    def sweep(is_taped: bool, *arrays: Array) -> list[Array]:
        operands, checkpoints, tapes, weights = jax.tree.unflatten(layout, arrays)
        inputs = masked(operands, read)
        states = _fill_tapes(smallest, inputs, tapes) if is_taped else checkpoints
        gradients = _sweep_back(smallest, wanted, inputs, states, weights, is_taped)
        pairs = masked([*zip(gradients, inputs, strict=True)], wanted)
        return [jnp.zeros_like(x) if y is None else y for y, x in pairs]

    quick = functools.partial(sweep, True)
    general = functools.partial(sweep, False)
    types = tuple(ShapedArray(x.shape, x.dtype) for x in masked(masked(operands, read), wanted))
    gradients = Shortcut(quick, general, types)(*arrays) if tapes else general(*arrays)
    return substitute([None] * sum(varied), masked(read, varied), gradients)


def _fill_tapes(loop: Loop, operands: list[Array], tapes: list[Array]) -> list[Array]:
    """Simulate again if the tapes are blank, as in one run's pull-back taken out of a batch.

    This is a loop of at most one turn, because `lax.cond` would copy tapes that are not blank.
    """
    is_blank = jnp.array([jnp.isinf(x[0]).all() for x in tapes if x.dtype.kind == "f"]).all()

    def fill(_: object) -> tuple[Array, list[Array]]:
        results = run(loop.with_checkpoints(1), operands)
        return jnp.array(False), results[len(loop.step.out_avals) :]

    return lax.while_loop(lambda carry: carry[0], fill, (is_blank, tapes))[1]


def _sweep_back(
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
    active = _active_results(loop, varied)
    varied_fixed = loop.operands(varied)[1]
    last, sum_weights, row_weights = loop.results(weights)
    last = [jnp.zeros_like(x) if y is None else y for x, y in zip(state, last, strict=True)]
    last = [_lane_share(loop, y, aval.ndim) for y, aval in zip(last, state_types, strict=True)]
    last = [with_lanes(y, aval, loop.lanes) for y, aval in zip(last, state_types, strict=True)]
    row_types = loop.results(loop.step.out_avals)[2]
    rows = zip(row_weights, row_types, strict=True)
    row_weights = [_lane_share(loop, y, aval.ndim + 1) for y, aval in rows]
    is_weighted = [y is not None and m for y, m in zip(weights, active, strict=True)][loop.states :]
    constants = [*fixed, *masked(sum_weights + row_weights, is_weighted)]

    def zero_sum(x: Array, aval: ShapedArray) -> Array:
        is_wide = loop.lanes > 0 and (x.ndim > aval.ndim or aval.size <= _MOST_FOR_EACH_LANE)
        return jnp.zeros((*aval.shape, loop.lanes) if is_wide else aval.shape, aval.dtype)

    sums = map(zero_sum, masked(fixed, varied_fixed), masked(fixed_types, varied_fixed))
    carried = [*masked(last, active), *sums]
    # On a GPU the lanes stay free for a later `vmap`, which would otherwise run sequentially.
    has_idle_lanes = not (loop.lanes or is_taped or loop.card)
    at_once = min(_BLOCKS_AT_ONCE, math.ceil(loop.length / BLOCK)) if has_idle_lanes else 1
    reverse = _reverse_loop(loop, varied, is_weighted, loop.length if is_taped else BLOCK, at_once)
    span = reverse.length

    def back(carried: list[Array], first: Array | int, tapes: list[Array]) -> list[Array]:
        steps = jnp.clip(count - first, 0, span)
        return run(reverse, [steps, first, steps, *constants, *tapes, *carried])

    if is_taped:
        totals = back(carried, 0, [x[..., None] for x in stored])
    else:
        firsts = span * jnp.arange(math.ceil(loop.length / span))

        def one_span(carried: list[Array], first: Array) -> tuple[list[Array], None]:
            return back(carried, first, _replay(loop, at_once, first, count, fixed, stored)), None

        totals = lax.scan(one_span, carried, firsts, reverse=True)[0]
    state_totals, fixed_totals, _ = reverse.results(totals)
    cotangents = [
        None,
        *substitute([None] * loop.fixed, varied_fixed, fixed_totals),
        *substitute([None] * loop.states, active[: loop.states], state_totals),
        *sum_weights,
    ]
    pairs = zip(cotangents, operands, strict=True)
    return [y.sum(-1) if y is not None and y.ndim > x.ndim else y for y, x in pairs]


def _lane_share(loop: Loop, weight: Array | None, rank: int) -> Array | None:
    """Give each lane an equal share of the weight on a result that all lanes have in common."""
    if loop.lanes and weight is not None and weight.ndim == rank:
        return weight / loop.lanes
    return weight


def _replay(
    loop: Loop, at_once: int, first: Array, count: Array, fixed: list[Array], stored: list[Array]
) -> list[Array]:
    """Recompute `at_once` blocks of states from checkpoints, as (step, *shape, block, lanes)."""
    _, fixed_types, state_types, _ = loop.operands(loop.operand_types)

    def step(turn: Array, fixed: list[Array], state: list[Array]) -> list[Array]:
        return [*loop.advance(fixed[0] + turn, fixed[1:], state)[: loop.states], *state]

    types = [loop.operand_types[0], *fixed_types]
    are_side_by_side = at_once > 1
    lanes = at_once if are_side_by_side else loop.lanes
    replay_loop = Loop.of(step, types, state_types, BLOCK, [1] * loop.states, lanes)
    replay_loop = replay_loop._replace(card=loop.card)
    block = first // BLOCK + (jnp.arange(at_once) if are_side_by_side else 0)
    block = jnp.minimum(block, (count - 1) // BLOCK)
    state = [jnp.moveaxis(x[block], 0, -1) if are_side_by_side else x[block] for x in stored]
    tape = run(replay_loop, [BLOCK, block * BLOCK, *fixed, *state])[loop.states :]
    pairs = zip(tape, state_types, strict=True)
    return [x if are_side_by_side else jnp.expand_dims(x, aval.ndim + 1) for x, aval in pairs]


def _reverse_loop(
    loop: Loop, varied: list[bool], is_weighted: list[bool], length: int, at_once: int
) -> Loop:
    """The backward loop, which carries the state's cotangents and sums the fixed operands'.

    Its fixed operands are the first step, the number of steps, the fixed operands of `loop`, the
    weights on the sums and rows, and the states of `at_once` blocks of this `length`.
    """
    index, fixed_types, state_types, _ = loop.operands(loop.operand_types)
    active = _active_results(loop, varied)[: loop.states]
    marks = [*loop.operands(varied)[1], *active]
    _, sum_types, row_types = loop.results(loop.step.out_avals)
    row_types = [
        jax.ShapeDtypeStruct((math.ceil(loop.length / every), *aval.shape), aval.dtype)
        for aval, every in zip(row_types, loop.every, strict=True)
    ]
    spacings = masked([*[None] * len(sum_types), *loop.every], is_weighted)
    tape_types = [jax.ShapeDtypeStruct((length, *x.shape, at_once), x.dtype) for x in state_types]

    def weight(x: Array, every: int | None, turn: Array) -> Array:
        if every is None:
            return x
        is_stored = lax.rem(turn, every) == 0
        row = lax.div(turn, every)
        stored = lax.dynamic_index_in_dim(x, row, keepdims=False, allow_negative_indices=False)
        return jnp.where(is_stored, stored, 0)

    def step(turn: Array, given: list[Array], cotangents: list[Array]) -> list[Array]:
        first, steps, *rest = given
        fixed = rest[: loop.fixed]
        weights = rest[loop.fixed : loop.fixed + len(spacings)]
        place = steps - 1 - turn
        row = place if at_once == 1 else lax.rem(place, length)
        block = 0 * place if at_once == 1 else lax.div(place, length)
        primals = [*fixed, *(_read_tape(x, row, block) for x in rest[loop.fixed + len(spacings) :])]
        function = _step_function(loop, marks, [*active, *is_weighted], first + place, *primals)
        pull = jax.vjp(function, *masked(primals, marks), has_aux=True)[1]
        pairs = zip(weights, spacings, strict=True)
        weights = [weight(x, every, first + place) for x, every in pairs]
        gradients = pull([*cotangents, *weights])
        split = len(gradients) - len(cotangents)
        return [*gradients[split:], *gradients[:split]]

    types = [index, index, *fixed_types, *masked(sum_types + row_types, is_weighted), *tape_types]
    reverse = Loop.of(step, types, masked(state_types, active), at_once * length, (), loop.lanes)
    return reverse._replace(is_linear=True, card=loop.card)


def _read_tape(tape: Array, row: Array, block: Array) -> Array:
    shape = tape.shape[1:-1]
    corner = row, *[jnp.zeros_like(row)] * len(shape), block
    state = lax.dynamic_slice(tape, corner, (1, *shape, 1), allow_negative_indices=False)
    return state.reshape(shape)
