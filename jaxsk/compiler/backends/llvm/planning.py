"""Decide in which section of a kernel each node is computed, and in what order."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from jaxsk.compiler.backends.llvm.guards import Tests, find_guards
from jaxsk.compiler.ir.graph import Graph
from jaxsk.compiler.ir.writes import Write

#: The sections of a kernel. The body of a loop within the step is a section with a higher number.
ONCE = -2  # before the first step
AHEAD = -1  # for several steps at once, one in each lane
SHARED = 0  # at every step, once for all runs
EACH = 1  # at every step, for each run
#: With fewer nodes that depend on time alone, gathering their tables into vectors does not pay.
_LEAST_AHEAD = 50
#: Fewer nodes than this cost less than the test that would skip them.
_FEWEST_IN_A_BRANCH = 8
#: The approximate latency, in cycles, of the operations that differ from the usual one.
_CYCLES = {"sqrt": 20, "div": 14, "load": 0}
_USUAL_CYCLES = 3


class KernelSpec(NamedTuple):
    """A step to compile, for vectors of `width` lanes. Buffer 0 holds the step count.

    `lanes` gives each buffer's lane count, which is zero or the size of the block of runs. If
    `by_readiness`, nodes are ordered by when their operands would be ready. That takes more
    registers than the order of the source, but lets the processor start slow operations early.
    """

    graph: Graph
    writes: Sequence[Write]
    lanes: Sequence[int]
    width: int
    by_readiness: bool = False


class Branch(NamedTuple):
    tests: Tests
    work: list[int | Write]


WorkItem = int | Write | Branch


def varying_nodes(graph: Graph, needed: Sequence[int], lanes: Sequence[int]) -> set[int]:
    """Return the nodes that differ between runs.

    A loop's counter does not, if all runs take the same turns. A table that it indexes is then read
    once for all lanes.
    """
    varying = set[int]()
    count = -1
    while count != len(varying):
        count = len(varying)
        for number in needed:
            name, _, operands, tag = graph.nodes[number]
            is_from_lanes = name == "load" and tag[0] >= 0 and lanes[tag[0]]
            if is_from_lanes or not varying.isdisjoint(operands):
                varying.add(number)
                if name == "loop":
                    varying.update(_varying_carried(operands, varying))
    return varying


def _varying_carried(operands: Sequence[int], varying: set[int]) -> Sequence[int]:
    """A loop's operands are its carried, initial and updated values. Its condition is the first."""
    count = len(operands) // 3
    varies = [not varying.isdisjoint(operands[k::count]) for k in range(count)]
    return [operands[k] for k in range(count) if varies[0] or varies[k]]


class KernelPlan:
    """The ordered work of each section of a kernel.

    Attributes:
        varying: the nodes that differ between runs.
        ahead: the nodes that a single run computes for several steps at once, in its idle lanes.
        readers: the nodes and writes that read each node; -1 stands for the test of a branch.
    """

    def __init__(self, kernel: KernelSpec) -> None:
        self.kernel = kernel
        graph = kernel.graph
        roots: dict[int, Tests] = {}
        for write in kernel.writes:
            for number in (write.term.offset, write.term.value):
                roots[number] = roots.get(number, write.tests) & write.tests
        write_conditions = {write.when for write in kernel.writes if write.when is not None}
        roots |= dict.fromkeys(write_conditions, frozenset())
        self.needed = graph.sources(roots)
        self.readers: dict[int, set[int | Write]] = {x: set() for x in self.needed}
        for write in kernel.writes:
            self.readers[write.term.offset].add(write)
            self.readers[write.term.value].add(write)
        for number in self.needed:
            for operand in graph.nodes[number].operands:
                self.readers[operand].add(number)
        self.varying = varying_nodes(graph, self.needed, kernel.lanes)
        timed = {x for x in self.needed if x not in self.varying and x not in graph.stateful}
        self._guards = find_guards(graph, self.needed, roots, timed)
        guard_conditions = {x for guard in self._guards.values() for x, _ in guard.tests}
        self._conditions = write_conditions | guard_conditions
        for number in self._conditions:
            self.readers[number].add(-1)
        self.ahead = self._nodes_ahead(timed)
        ordered = self._ordered_work()
        self.work = {section: self._group_into_branches(ordered[section]) for section in ordered}

    def is_wide(self, write: Write) -> bool:
        offset, _, value = write.term
        return bool(self.kernel.lanes[write.buffer]) or bool(self.varying & {offset, value})

    def read_outside(self, work: Sequence[int | Write]) -> list[int]:
        """Return the nodes of `work` that are read outside it. Loads are repeated where read."""
        nodes = self.kernel.graph.nodes
        computed = [x for x in work if isinstance(x, int) and nodes[x].name not in ("load", "turn")]
        inside = {*computed, *(x for x in work if isinstance(x, Write))}
        return [x for x in computed if not self.readers[x] <= inside]

    def _nodes_ahead(self, timed: set[int]) -> set[int]:
        graph = self.kernel.graph
        ahead = set[int]()
        if self.kernel.width <= 1 or any(self.kernel.lanes):  # No lane is idle.
            return ahead
        for number in self.needed:
            name, _, operands, _ = graph.nodes[number]
            is_movable = number in timed and number not in self._guards and name != "loop"
            has_operands = all(x in ahead or not graph.scopes[x] for x in operands)
            if is_movable and has_operands and graph.scopes[number] == 1:
                ahead.add(number)
        return ahead if len(ahead) >= _LEAST_AHEAD else set()

    def _section(self, number: int) -> int:
        scope = self.kernel.graph.scopes[number]
        if scope > 1:
            return scope.bit_length()
        if number in self.ahead:
            return AHEAD
        return EACH if number in self.varying else SHARED if scope else ONCE

    def _earliest_starts(self) -> dict[int, int]:
        """Return the cycle at which each node could start, counting only work on the state."""
        graph = self.kernel.graph
        starts = dict.fromkeys(self.needed, 0)
        ends = dict.fromkeys(self.needed, 0)
        if not self.kernel.by_readiness:
            return starts
        for number in self.needed:
            name, _, operands, _ = graph.nodes[number]
            starts[number] = max((ends[x] for x in operands), default=0)
            if number in graph.stateful:
                ends[number] = starts[number] + _CYCLES.get(name, _USUAL_CYCLES)
        return starts

    def _ordered_work(self) -> dict[int, list[int | Write]]:
        """Put branch conditions first. Loads are left until first read, to save registers."""
        graph = self.kernel.graph
        first = set(graph.sources(self._conditions))
        starts = self._earliest_starts()
        work = defaultdict[int, list[tuple[tuple[bool, int, int], int | Write]]](list)

        def sort_key(number: int) -> tuple[bool, int, int]:
            return number not in first, starts[number], number

        for number in self.needed:
            if graph.nodes[number].name not in ("constant", "turn", "carried", "load"):
                work[self._section(number)].append((sort_key(number), number))
        for write in self.kernel.writes:
            last = max(sort_key(write.term.offset), sort_key(write.term.value), (True, 0, 0))
            work[EACH if self.is_wide(write) else SHARED].append((last, write))
        return {
            section: [item for _, item in sorted(items, key=lambda pair: pair[0])]
            for section, items in work.items()
        }

    def _group_into_branches(self, items: list[int | Write]) -> list[WorkItem]:
        """Hold back guarded items with the same tests until other work reads one of them."""
        grouped: list[WorkItem] = []
        waiting: dict[Tests, list[int | Write]] = {}
        waits_for: dict[int | Write, Tests] = {}

        def release(tests: Tests) -> None:
            work = waiting.pop(tests)
            for item in work:
                del waits_for[item]
            must_skip = any(isinstance(x, Write) or self._guards[x].is_zero for x in work)
            is_branch = must_skip or len(work) >= _FEWEST_IN_A_BRANCH
            grouped.extend([Branch(tests, work)] if is_branch else work)

        for item in items:
            tests = self._tests(item)
            for operand in self._inputs(item):
                if waits_for.get(operand, tests) != tests:
                    release(waits_for[operand])
            if isinstance(item, Write) and not tests:  # It may overwrite what waiting writes read.
                for other in [t for t, work in waiting.items() if Write in map(type, work)]:
                    release(other)
            if tests:
                waiting.setdefault(tests, []).append(item)
                waits_for[item] = tests
            else:
                grouped.append(item)
        for tests in [*waiting]:
            release(tests)
        return grouped

    def _tests(self, item: int | Write) -> Tests:
        if isinstance(item, Write):
            return item.tests
        return self._guards[item].tests if item in self._guards else frozenset()

    def _inputs(self, item: int | Write) -> list[int]:
        """Return the nodes that an item reads, with each load replaced by its offset."""
        nodes = self.kernel.graph.nodes
        read = (
            (item.term.offset, item.term.value) if isinstance(item, Write) else nodes[item].operands
        )
        inputs: list[int] = []
        for x in read:
            inputs += self._inputs(x) if nodes[x].name == "load" else [x]
        return inputs
