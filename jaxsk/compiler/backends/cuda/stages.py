"""Divide a step's graph between kernels, so that no thread repeats what all the runs share.

    TIMED     a thread for each step    what depends on neither the run nor the state
    SHARED    one thread                state that all runs have in common, such as a covariance
    RUNS      a thread for each run     the rest
    TOTALS    one thread                adds the runs' terms to the sums that they share

A stage writes what later stages need to tables, with a row for each step. A thread reads a value
from a table only when it needs the value, which also keeps shared values out of its registers.
"""

import enum
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from jaxsk.compiler.backends.llvm.planning import varying_nodes
from jaxsk.compiler.ir.arrays import Term
from jaxsk.compiler.ir.graph import INDEX, Graph, Node
from jaxsk.compiler.ir.writes import Write, nodes_read_by


class KernelStage(enum.IntEnum):
    TIMED = 0
    SHARED = 1
    RUNS = 2
    TOTALS = 3


class StageTable(NamedTuple):
    """A buffer between stages. It has one row unless it is `for_each_step`.

    A table that the RUNS stage writes has lanes, which are summed before TOTALS reads the table.
    """

    writer: KernelStage
    dtype: np.dtype
    for_each_step: bool


class StageWork(NamedTuple):
    """The graph that one stage computes, and the values that it stores."""

    graph: Graph
    writes: list[Write]


class Partition:
    """Assigns the `writes` of a graph to stages. `has_lanes` tells which buffers have lanes.

    Args:
        totalled: the buffers of the sums that have no lanes, and yet take every run's terms.

    Attributes:
        tables: each table's column for each node. The tables' buffers follow the loop's, in order.
        work: the work of each stage that has any, in the order in which the stages run.
    """

    def __init__(
        self,
        graph: Graph,
        writes: Sequence[Write],
        has_lanes: Sequence[bool],
        totalled: Collection[int],
    ) -> None:
        self._graph = graph
        self._first_table = len(has_lanes)
        self._varying = varying_nodes(graph, graph.sources(nodes_read_by(writes)), has_lanes)
        self.tables: dict[StageTable, dict[int, int]] = {}
        self._writes: dict[KernelStage, list[Write]] = defaultdict(list)
        for write in writes:
            stage = KernelStage.RUNS if has_lanes[write.buffer] else KernelStage.SHARED
            self._writes[KernelStage.TOTALS if write.buffer in totalled else stage].append(write)
        last_first = [(stage, self._extract(stage)) for stage in reversed(KernelStage)]
        self.work = {stage: work for stage, work in reversed(last_first) if work.writes}

    def _extract(self, stage: KernelStage) -> StageWork:
        """Return a stage's work, and make earlier stages fill the tables that the stage reads."""
        graph = self._graph.copy()
        writes = self._writes[stage]
        if stage == KernelStage.TOTALS:
            writes = [self._write_from_total(graph, write) for write in writes]
        if stage == KernelStage.TIMED:
            writes = [self._once_if_constant(graph, write) for write in writes]
        tabled = {x for x in range(len(self._graph.nodes)) if self._is_from_table(x, stage)}
        for number in graph.sources(nodes_read_by(writes), tabled):
            if number in tabled:
                dtype = graph.nodes[number].dtype
                table = StageTable(self._stage_of(number), dtype, graph.scopes[number] > 0)
                place = self._column(table, number)
                graph.nodes[number] = Node("load", dtype, (graph.origin,), place)
                graph.stateful.discard(number)
        return StageWork(graph, writes)

    def _stage_of(self, number: int) -> KernelStage:
        if number in self._varying:
            return KernelStage.RUNS
        return KernelStage.SHARED if number in self._graph.stateful else KernelStage.TIMED

    def _is_from_table(self, number: int, reader: KernelStage) -> bool:
        """Whether a node comes from a table. Inner loop bodies and fixed operands never do."""
        name = self._graph.nodes[number].name
        scope = self._graph.scopes[number]
        if scope > 1 or name in ("constant", "turn", "loop") or (name == "load" and not scope):
            return False
        return self._stage_of(number) < reader

    def _column(self, table: StageTable, number: int) -> tuple[int, int]:
        """Return the buffer and column of a node in a table, adding the column if it is new."""
        columns = self.tables.setdefault(table, {})
        buffer = self._first_table + [*self.tables].index(table)
        if number not in columns:
            columns[number] = len(columns)
            term = Term(self._graph.origin, columns[number], number)
            self._writes[table.writer].append(Write(buffer, term))
        return buffer, columns[number]

    def _write_from_total(self, graph: Graph, write: Write) -> Write:
        dtype = graph.nodes[write.term.value].dtype
        buffer, column = self._column(StageTable(KernelStage.RUNS, dtype, True), write.term.value)
        total = graph.load(buffer, graph.origin, column, dtype)
        return write._replace(term=write.term._replace(value=total))

    def _once_if_constant(self, graph: Graph, write: Write) -> Write:
        """Let only the first step's thread write a value that is the same at every step."""
        if graph.scopes[write.term.value]:
            return write
        return write._replace(when=graph("eq", graph.turn, graph.load(0, graph.origin, 1, INDEX)))
