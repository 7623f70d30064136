"""One step of a loop as a graph, and as what it writes to the loop's buffers."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsk.compiler.ir.arrays import Nodes, Table, Term, each, spelled, terms
from jaxsk.compiler.ir.graph import INDEX, Graph
from jaxsk.compiler.ir.loop import Loop
from jaxsk.compiler.ir.spelling import spell_out


class Write(NamedTuple):
    """`when` is a condition on the turn, if it is not made at every one."""

    buffer: int
    term: Term
    adds: bool = False
    when: int | None = None

    @property
    def tests(self) -> frozenset[tuple[int, bool]]:
        return frozenset(() if self.when is None else [(self.when, True)])


def written(writes: Sequence[Write]) -> set[int]:
    """The nodes that these need."""
    nodes = (x for write in writes for x in (write.term.offset, write.term.value, write.when))
    return {x for x in nodes if x is not None}


def spelled_out(loop: Loop, most_nodes: float = math.inf) -> tuple[Graph, list[Write]]:
    """The buffers are the count, the fixed operands, which lanes are in use, and the results."""
    f = Graph(most_nodes, loop.is_linear)
    first = loop.fixed + 2
    start = f.constant(0, INDEX)
    _, fixed, state, _ = loop.operands(loop.operand_types)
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
