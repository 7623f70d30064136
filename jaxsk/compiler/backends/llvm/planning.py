"""Where in a kernel each node is computed, and in what order."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from jaxsk.compiler.backends.llvm.guards import Tests, guards
from jaxsk.compiler.ir.graph import Graph
from jaxsk.compiler.ir.writes import Write

#: Where a node is computed, unless that is in a loop of the step's own, which has a higher number.
ONCE = -2
AHEAD = -1
SHARED = 0
EACH = 1
#: Less work than this on time alone does not pay for gathering its tables into vectors.
_LEAST_AHEAD = 50
#: Less work than this costs less than the test that would skip it.
_FEWEST_IN_A_BRANCH = 8
#: About the cycles until a result is ready, where that is not the usual number.
_CYCLES = {"sqrt": 20, "div": 14, "load": 0}
_USUAL_CYCLES = 3


class Kernel(NamedTuple):
    """`lanes` are each buffer's: zero, or the size of the block. Buffer 0 is the step count.

    If `by_readiness`, nodes come as soon as their operands would be ready. That takes more
    registers than the order of the source, and lets a processor start its slow operations early.
    """

    graph: Graph
    writes: Sequence[Write]
    lanes: Sequence[int]
    width: int
    by_readiness: bool = False


class Branch(NamedTuple):
    tests: Tests
    work: list[int | Write]


Work = int | Write | Branch


def varying_nodes(f: Graph, needed: Sequence[int], lanes: Sequence[int]) -> set[int]:
    """Those that depend on a buffer with `lanes`. What a loop carries all varies, or none."""
    found = set[int]()
    count = -1
    while count != len(found):
        count = len(found)
        for number in needed:
            name, _, operands, tag = f.nodes[number]
            is_from_lanes = name == "load" and tag[0] >= 0 and lanes[tag[0]]
            if is_from_lanes or not found.isdisjoint(operands):
                found.add(number)
                if name == "loop":
                    found.update(operands[: len(operands) // 3])
    return found


class Plan:
    """The work of each place in a kernel.

    Attributes:
        varying: the nodes that differ between runs.
        ahead: the nodes that a lone run computes for several steps at once, in its idle lanes.
        readers: of each node; -1 stands for a branch.
    """

    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel
        f = kernel.graph
        roots: dict[int, Tests] = {}
        for write in kernel.writes:
            for number in (write.term.offset, write.term.value):
                roots[number] = roots.get(number, write.tests) & write.tests
        whens = {write.when for write in kernel.writes if write.when is not None}
        roots |= dict.fromkeys(whens, frozenset())
        self.needed = f.sources(roots)
        self.readers: dict[int, set[int | Write]] = {x: set() for x in self.needed}
        for write in kernel.writes:
            self.readers[write.term.offset].add(write)
            self.readers[write.term.value].add(write)
        for number in self.needed:
            for operand in f.nodes[number].operands:
                self.readers[operand].add(number)
        self.varying = varying_nodes(f, self.needed, kernel.lanes)
        timed = {x for x in self.needed if x not in self.varying and x not in f.stateful}
        self._guards = guards(f, self.needed, roots, timed)
        self._conditions = whens | {x for guard in self._guards.values() for x, _ in guard.tests}
        for number in self._conditions:
            self.readers[number].add(-1)
        self.ahead = self._ahead(timed)
        self.work = {home: self._branched(items) for home, items in self._sorted().items()}

    def is_wide(self, write: Write) -> bool:
        offset, _, value = write.term
        return bool(self.kernel.lanes[write.buffer]) or bool(self.varying & {offset, value})

    def leaving(self, work: Sequence[int | Write]) -> list[int]:
        """The nodes that others read. A load is made anew wherever it is read, so it is another."""
        nodes = self.kernel.graph.nodes
        made = [x for x in work if isinstance(x, int) and nodes[x].name not in ("load", "turn")]
        inside = {*made, *(x for x in work if isinstance(x, Write))}
        return [x for x in made if not self.readers[x] <= inside]

    def _ahead(self, timed: set[int]) -> set[int]:
        f = self.kernel.graph
        found = set[int]()
        has_idle_lanes = self.kernel.width > 1 and not any(self.kernel.lanes)
        for number in self.needed if has_idle_lanes else ():
            name, _, operands, _ = f.nodes[number]
            is_free = number in timed and number not in self._guards and name != "loop"
            if is_free and f.scopes[number] == 1:
                found.update([number] * all(x in found or not f.scopes[x] for x in operands))
        return found if len(found) >= _LEAST_AHEAD else set()

    def _home(self, number: int) -> int:
        scope = self.kernel.graph.scopes[number]
        if scope > 1:
            return scope.bit_length()
        if number in self.ahead:
            return AHEAD
        return EACH if number in self.varying else SHARED if scope else ONCE

    def _earliest_starts(self) -> dict[int, int]:
        """In cycles from the start of a step, counting only what waits for the state."""
        f = self.kernel.graph
        starts = dict.fromkeys(self.needed, 0)
        ends = dict.fromkeys(self.needed, 0)
        for number in self.needed if self.kernel.by_readiness else ():
            name, _, operands, _ = f.nodes[number]
            starts[number] = max((ends[x] for x in operands), default=0)
            if number in f.stateful:
                ends[number] = starts[number] + _CYCLES.get(name, _USUAL_CYCLES)
        return starts

    def _sorted(self) -> dict[int, list[int | Write]]:
        """What is branched on comes first. A load is made when first read, to spare a register."""
        f = self.kernel.graph
        first = set(f.sources(self._conditions))
        starts = self._earliest_starts()
        work = defaultdict[int, list[tuple[tuple[bool, int, int], int | Write]]](list)

        def turn(number: int) -> tuple[bool, int, int]:
            return number not in first, starts[number], number

        for number in self.needed:
            if f.nodes[number].name not in ("constant", "turn", "carried", "load"):
                work[self._home(number)].append((turn(number), number))
        for write in self.kernel.writes:
            last = max(turn(write.term.offset), turn(write.term.value), (True, 0, 0))
            work[EACH if self.is_wide(write) else SHARED].append((last, write))
        return {
            home: [item for _, item in sorted(items, key=lambda pair: pair[0])]
            for home, items in work.items()
        }

    def _branched(self, items: list[int | Write]) -> list[Work]:
        """A guarded node waits with others under the same tests, until something else reads one."""
        found: list[Work] = []
        waiting: dict[Tests, list[int | Write]] = {}
        waits_for: dict[int | Write, Tests] = {}

        def release(tests: Tests) -> None:
            work = waiting.pop(tests)
            for item in work:
                del waits_for[item]
            must = any(isinstance(x, Write) or self._guards[x].is_zero for x in work)
            found.extend(
                [Branch(tests, work)] if must or len(work) >= _FEWEST_IN_A_BRANCH else work
            )

        for item in items:
            tests = self._tests(item)
            for operand in self._read_by(item):
                if waits_for.get(operand, tests) != tests:
                    release(waits_for[operand])
            if isinstance(item, Write) and not tests:  # it overwrites what the others would keep
                for other in [t for t, work in waiting.items() if Write in map(type, work)]:
                    release(other)
            if tests:
                waiting.setdefault(tests, []).append(item)
                waits_for[item] = tests
            else:
                found.append(item)
        for tests in [*waiting]:
            release(tests)
        return found

    def _tests(self, item: int | Write) -> Tests:
        if isinstance(item, Write):
            return item.tests
        return self._guards[item].tests if item in self._guards else frozenset()

    def _read_by(self, item: int | Write) -> list[int]:
        """With the offsets of loads in their place."""
        nodes = self.kernel.graph.nodes
        own = (
            (item.term.offset, item.term.value) if isinstance(item, Write) else nodes[item].operands
        )
        return [y for x in own for y in (self._read_by(x) if nodes[x].name == "load" else [x])]
