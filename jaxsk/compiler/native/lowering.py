"""A loop as a call to machine code, or as plain JAX where that cannot be called."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxsk.compiler.native import linking
from jaxsk.compiler.native.arrays import Nodes, Table, Term, each, spelled, terms
from jaxsk.compiler.native.assembly import assembled
from jaxsk.compiler.native.graph import BOOL, INDEX, Graph
from jaxsk.compiler.native.loop import Loop, picked, replaced
from jaxsk.compiler.native.planning import Kernel, Write
from jaxsk.compiler.native.spelling import spell_out

#: The most runs that go through the steps together. The state of more would leave the first cache.
_MOST_LANES = 64
#: Up to this many nodes, a vector is two registers, so that one has work while the other waits.
_MOST_DOUBLED = 4000
#: Packing a lone run's axes gains a twentieth, which in a larger step does not repay the search.
_MOST_PACKED = 1500


def spelled_out(loop: Loop, most_nodes: float = math.inf) -> tuple[Graph, list[Write]]:
    """The buffers are the count, the fixed operands, which lanes are in use, and the results."""
    f, first = Graph(most_nodes, loop.is_linear), loop.fixed + 2
    start, (_, fixed, state, _) = f.constant(0, INDEX), loop.operands(loop.operand_types)
    tables = [Table.of(1 + number, own) for number, own in enumerate(fixed)]
    old = [_state(f, Table.of(first + number, own)) for number, own in enumerate(state)]
    results = spell_out(f, loop.step, [np.array(f.turn), *tables, *old])
    new, addends, rows = loop.results([*enumerate(results, first)])
    writes = []
    for (buffer, value), before in zip(new, old, strict=True):
        for place, node in enumerate(spelled(f, value).ravel().tolist()):
            writes += [Write(buffer, Term(start, place, node))] * int(node != before.flat[place])
    for buffer, value in addends:
        writes += [Write(buffer, term, adds=True) for term in terms(f, value)]
    for (buffer, value), every in zip(rows, loop.every, strict=True):
        nodes = spelled(f, value).ravel().tolist()
        offset = f("mul", f("div", f.turn, float(every)), float(len(nodes)))
        when = None if every == 1 else f("eq", f("rem", f.turn, float(every)), 0.0)
        writes += [Write(buffer, Term(offset, *pair), when=when) for pair in enumerate(nodes)]
    return f, writes


def _state(f: Graph, table: Table) -> Nodes:
    start = f.constant(0, INDEX)
    return each(lambda place: f.load(table.buffer, start, place, table.dtype, True), table.places)


def in_machine_code(loop: Loop, *operands: Any) -> list[Array]:
    f, writes = spelled_out(loop)
    width = linking.doubles_in_a_register() * (2 if len(f.nodes) <= _MOST_DOUBLED else 1)
    width = min(width, 2 ** math.ceil(math.log2(loop.lanes or width)))
    blocks = math.ceil((loop.lanes or 1) / _MOST_LANES)
    block = width * math.ceil(loop.lanes / blocks / width)
    first = loop.fixed + 2
    operands = (*operands[: first - 1], np.ones(loop.lanes, bool), *operands[first - 1 :])
    is_wide = loop.have_lanes([*operands[: first - 1], *operands[first:]])
    is_wide = [*is_wide[: first - 1], loop.lanes > 0, *is_wide[first - 1 :], *loop.wide_rows]
    if loop.lanes:
        in_use = f.load(first - 1, f.constant(0, INDEX), 0, BOOL)
        writes = [w if is_wide[w.buffer] or not w.adds else _if(f, in_use, w) for w in writes]
    kernel = Kernel(f, writes, [block * each for each in is_wide], width)
    packed = not loop.lanes and len(f.nodes) <= _MOST_PACKED
    name = linking.registered(*assembled(kernel), first, len(is_wide) - first, packed)

    def call(*operands: Array) -> list[Array]:
        types = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in operands[first:]]
        aliases = {first + number: number for number in range(loop.kept)}
        function = jax.ffi.ffi_call(
            name, types + loop.row_types(block), input_output_aliases=aliases
        )
        return [*function(*operands)]

    padded = [
        _padded(x, blocks * block, "constant" if number == first - 1 else "edge") if wide else x
        for number, (x, wide) in enumerate(zip(operands, is_wide, strict=False))
    ]
    results = call(*padded) if blocks == 1 else _by_blocks(loop, call, padded, is_wide, blocks)
    pairs = zip(results, is_wide[first:], strict=True)
    return [x[..., : loop.lanes] if wide else x for x, wide in pairs]


def _if(f: Graph, condition: int, write: Write) -> Write:
    term = write.term._replace(value=f("select", condition, write.term.value, 0.0))
    return write._replace(term=term)


def _padded(x: Array, lanes: int, mode: str) -> Array:
    missing = lanes - x.shape[-1]
    return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, missing)], mode) if missing and x.size else x


def _by_blocks(
    loop: Loop,
    call: Callable[..., list[Array]],
    operands: list[Array],
    is_wide: list[bool],
    blocks: int,
) -> list[Array]:
    first, wide_operands = loop.fixed + 2, is_wide[: len(operands)]
    sums = range(first + loop.states, len(operands))
    is_total = [number in sums and not wide for number, wide in enumerate(is_wide)]

    def one_block(totals: list[Array], own: list[Array]) -> tuple[list[Array], list[Array]]:
        given = replaced(replaced(operands, wide_operands, own), is_total[: len(operands)], totals)
        results = call(*given)
        return picked(results, is_total[first:]), results

    split = [
        jnp.moveaxis(x.reshape(*x.shape[:-1], blocks, x.shape[-1] // blocks), -2, 0)
        for x in picked(operands, wide_operands)
    ]
    stacked = lax.scan(one_block, picked(operands, is_total), split)[1]
    return [
        jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], blocks * x.shape[-1]) if wide else x[-1]
        for x, wide in zip(stacked, is_wide[first:], strict=True)
    ]


def in_jax(loop: Loop, *operands: Array) -> list[Array]:
    count, fixed, state, sums = loop.operands(operands)
    is_wide = loop.operands(loop.have_lanes(operands))
    advance: Callable[..., list[Array]] = loop.advance
    if loop.lanes:
        inputs, outputs = is_wide[1:3], [*is_wide[2], *[True] * len(sums), *loop.wide_rows]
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
