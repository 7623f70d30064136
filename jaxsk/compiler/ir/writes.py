"""Turn one step of a loop into a graph, and a list of writes to the loop's buffers."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsk.compiler.ir.arrays import BufferView, Nodes, Term, as_nodes, map_nodes, terms
from jaxsk.compiler.ir.graph import Graph
from jaxsk.compiler.ir.loop import Loop
from jaxsk.compiler.ir.scalarize import scalarize
from jaxsk.compiler.programs import HasShape


class Write(NamedTuple):
    """Store a term in a buffer, or add it. If `when` is a node, only at turns where it is true."""

    buffer: int
    term: Term
    adds: bool = False
    when: int | None = None

    @property
    def tests(self) -> frozenset[tuple[int, bool]]:
        return frozenset(() if self.when is None else [(self.when, True)])


def nodes_read_by(writes: Sequence[Write]) -> set[int]:
    """The nodes that the writes read."""
    nodes = (x for write in writes for x in (write.term.offset, write.term.value, write.when))
    return {x for x in nodes if x is not None}


def scalarize_loop(loop: Loop, most_nodes: float = math.inf) -> tuple[Graph, list[Write]]:
    """Scalarize a step. The buffers are the count, fixed operands, lanes in use, and results."""
    graph = Graph(most_nodes, loop.is_linear)
    first_result = loop.fixed + 2
    _, fixed, state, _ = loop.operands(loop.operand_types)
    tables = [BufferView.of(1 + number, aval) for number, aval in enumerate(fixed)]
    old = [_load_state(graph, first_result + number, aval) for number, aval in enumerate(state)]
    results = scalarize(graph, loop.step, [np.array(graph.turn), *tables, *old])
    new, addends, rows = loop.results([*enumerate(results, first_result)])
    writes = []
    for (buffer, value), before in zip(new, old, strict=True):
        for place, node in enumerate(as_nodes(graph, value).ravel().tolist()):
            if node != before.flat[place]:
                writes.append(Write(buffer, Term(graph.origin, place, node)))
    for buffer, value in addends:
        writes += [Write(buffer, term, adds=True) for term in terms(graph, value)]
    for (buffer, value), every in zip(rows, loop.every, strict=True):
        nodes = as_nodes(graph, value).ravel().tolist()
        offset = graph("mul", graph("div", graph.turn, float(every)), float(len(nodes)))
        when = None if every == 1 else graph("eq", graph("rem", graph.turn, float(every)), 0.0)
        writes += [Write(buffer, Term(offset, k, x), when=when) for k, x in enumerate(nodes)]
    return graph, writes


def _load_state(graph: Graph, buffer: int, aval: HasShape) -> Nodes:
    start = graph.origin
    view = BufferView.of(buffer, aval)
    return map_nodes(lambda k: graph.load(buffer, start, k, view.dtype, changes=True), view.places)
