"""A step's graph divided between kernels, so that no thread repeats what all the runs share.

    TIMED     a thread for each step    what depends on neither the run nor the state
    SHARED    one thread                state that all runs have in common, such as a covariance
    RUNS      a thread for each run     the rest
    TOTALS    one thread                adds the runs' terms to the sums that they share

A stage leaves what later ones need in tables, with a row for each step. A thread reads a value from
there when it needs it, which also keeps shared values out of its registers.
"""

import enum
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from jaxsk.compiler.backends.llvm.planning import varying_nodes
from jaxsk.compiler.ir.arrays import Term
from jaxsk.compiler.ir.graph import INDEX, Graph, Node
from jaxsk.compiler.ir.writes import Write, written


class Stage(enum.IntEnum):
    TIMED = 0
    SHARED = 1
    RUNS = 2
    TOTALS = 3


class Table(NamedTuple):
    """A buffer between stages. It has one row unless it is `for_each_step`.

    That of the stage RUNS has lanes. They are added up before TOTALS reads it.
    """

    writer: Stage
    dtype: np.dtype
    for_each_step: bool


class Work(NamedTuple):
    """What one stage computes."""

    graph: Graph
    writes: list[Write]


class Division:
    """Of the `writes` of a graph, whose buffers have lanes where `has_lanes` says so.

    Args:
        totalled: the buffers of the sums that have no lanes, and yet take every run's terms.

    Attributes:
        tables: the nodes in a row of each. Their buffers follow the loop's own, in this order.
        work: of each stage that has any, in order.
    """

    def __init__(
        self,
        f: Graph,
        writes: Sequence[Write],
        has_lanes: Sequence[bool],
        totalled: Collection[int],
    ) -> None:
        self._graph = f
        self._first_table = len(has_lanes)
        self._start = f.constant(0, INDEX)
        self._varying = varying_nodes(f, f.sources(written(writes)), has_lanes)
        self.tables: dict[Table, dict[int, int]] = {}  # the column of each node
        self._writes: dict[Stage, list[Write]] = defaultdict(list)
        self._totals = [write for write in writes if write.buffer in totalled]
        for write in writes:
            if write.buffer not in totalled:
                self._writes[Stage.RUNS if has_lanes[write.buffer] else Stage.SHARED].append(write)
        last_first = [(stage, self._divided(stage)) for stage in reversed(Stage)]
        self.work = {stage: work for stage, work in reversed(last_first) if work.writes}

    def _divided(self, stage: Stage) -> Work:
        """It also gives the earlier stages the work of filling the tables that it reads."""
        f = self._graph.copy()
        writes = self._writes[stage]
        if stage == Stage.TOTALS:
            writes = [self._from_total(f, write) for write in self._totals]
        if stage == Stage.TIMED:
            writes = [self._once_if_steady(f, write) for write in writes]
        given = {x for x in range(len(self._graph.nodes)) if self._is_passed_on(x, stage)}
        for number in f.sources(written(writes), given):
            if number in given:
                table = Table(self._stage_of(number), f.nodes[number].dtype, f.scopes[number] > 0)
                place = self._column(table, number)
                f.nodes[number] = Node("load", table.dtype, (self._start,), place)
                f.stateful.discard(number)
        return Work(f, writes)

    def _stage_of(self, number: int) -> Stage:
        if number in self._varying:
            return Stage.RUNS
        return Stage.SHARED if number in self._graph.stateful else Stage.TIMED

    def _is_passed_on(self, number: int, reader: Stage) -> bool:
        """The inside of a step's own loop goes with that loop. A fixed operand is read in place."""
        name = self._graph.nodes[number].name
        scope = self._graph.scopes[number]
        if scope > 1 or name in ("constant", "turn", "loop") or (name == "load" and not scope):
            return False
        return self._stage_of(number) < reader

    def _column(self, table: Table, number: int) -> tuple[int, int]:
        """The buffer and the displacement at which the table's writer leaves this node."""
        columns = self.tables.setdefault(table, {})
        buffer = self._first_table + [*self.tables].index(table)
        if number not in columns:
            columns[number] = len(columns)
            term = Term(self._start, columns[number], number)
            self._writes[table.writer].append(Write(buffer, term))
        return buffer, columns[number]

    def _from_total(self, f: Graph, write: Write) -> Write:
        dtype = f.nodes[write.term.value].dtype
        buffer, column = self._column(Table(Stage.RUNS, dtype, True), write.term.value)
        total = f.load(buffer, self._start, column, dtype)
        return write._replace(term=write.term._replace(value=total))

    def _once_if_steady(self, f: Graph, write: Write) -> Write:
        """Only the first step's thread writes what no step changes."""
        if f.scopes[write.term.value]:
            return write
        return write._replace(when=f("eq", f.turn, f.load(0, self._start, 1, INDEX)))
