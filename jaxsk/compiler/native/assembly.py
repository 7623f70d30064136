"""A step's graph as one LLVM function that takes all the steps of a block of runs.

    what no step changes
    for each step:
        what all the runs share, on scalars
        for each vector of runs:
            the rest

The state stays in its buffers, and so in the processor's first cache, from one step to the next.
"""

import contextlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxsk.compiler.native import memory
from jaxsk.compiler.native.arrays import Term
from jaxsk.compiler.native.graph import BOOL, INDEX, Graph
from jaxsk.compiler.native.instructions import Function, Type

#: Where a node is computed, unless that is in a loop of the step's own, which has a higher number.
_ONCE, _SHARED, _EACH = -1, 0, 1


class Write(NamedTuple):
    buffer: int
    term: Term
    adds: bool = False


class Kernel(NamedTuple):
    """`lanes` are each buffer's: zero, or the size of the block. Buffer 0 is the step count."""

    graph: Graph
    writes: Sequence[Write]
    lanes: Sequence[int]
    width: int


def assembled(kernel: Kernel) -> tuple[list[str], list[str]]:
    """The module's other lines, and the function's, which know the buffers as `%b0` and so on."""
    code = _Assembler(kernel).function()
    tables = [memory.definition(f"@t{k}", table) for k, table in enumerate(kernel.graph.tables)]
    return [*tables, *code.declarations.values()], code.lines


def _needed(kernel: Kernel) -> list[int]:
    nodes = kernel.graph.nodes
    needed = {node for write in kernel.writes for node in (write.term.offset, write.term.value)}
    for number in reversed(range(len(nodes))):
        if number in needed:
            needed.update(nodes[number].operands)
    return sorted(needed)


def _varying(kernel: Kernel, needed: list[int]) -> set[int]:
    """The nodes that differ between runs. All that a loop carries does, if any of it does."""
    nodes, found, count = kernel.graph.nodes, set[int](), -1
    while count != len(found):
        count = len(found)
        for number in needed:
            name, _, operands, tag = nodes[number]
            is_from_lanes = name == "load" and tag[0] >= 0 and kernel.lanes[tag[0]]
            if is_from_lanes or not found.isdisjoint(operands):
                found.add(number)
                if name == "loop":
                    found.update(operands[: len(operands) // 3])
    return found


class _Assembler:
    def __init__(self, kernel: Kernel) -> None:
        self.kernel, self.graph, self.code = kernel, kernel.graph, Function()
        needed = _needed(kernel)
        self.varying = _varying(kernel, needed)
        self.names: dict[tuple[int, bool], str] = {}  # by node, and whether as a vector
        self.ends: dict[int, list[str]] = {}  # what each loop leaves
        self.loads: dict[tuple[int, int], list[int]] = defaultdict(list)
        self.work: dict[int, list[tuple[int, int | Write]]] = defaultdict(list)
        for number in needed:
            name, _, _, tag = self.graph.nodes[number]
            if name == "load":  # made when first read, which spares a register
                self.loads[tag].append(number)
            elif name not in ("constant", "turn", "carried"):
                self.work[self._home(number)].append((number, number))
        for write in kernel.writes:
            home = _EACH if self._is_wide(write) else _SHARED
            self.work[home].append((max(write.term.offset, write.term.value), write))

    def _home(self, number: int) -> int:
        scope = self.graph.scopes[number]
        if scope > 1:
            return scope.bit_length()
        return _EACH if number in self.varying else _SHARED if scope else _ONCE

    def _is_wide(self, write: Write) -> bool:
        offset, _, value = write.term
        return bool(self.kernel.lanes[write.buffer]) or bool(self.varying & {offset, value})

    def function(self) -> Function:
        code, block = self.code, max(self.kernel.lanes)
        self._emit(_ONCE)
        with self._counting(code.put("load i64, ptr %b0"), 1) as turn:
            self.names[self.graph.turn, False] = turn
            self._emit(_SHARED)
            if block:
                with self._counting(str(block), self.kernel.width) as self.first_lane:
                    self._emit(_EACH)
        return code

    @contextlib.contextmanager
    def _counting(self, end: str, stride: int) -> Iterator[str]:
        with self._looping([(Type(INDEX), "0")]) as ((count,), nexts, leave_unless):
            leave_unless(self.code.put(f"icmp slt i64 {count}, {end}"))
            yield count
            nexts.append(self.code.put(f"add i64 {count}, {stride}"))

    @contextlib.contextmanager
    def _looping(self, firsts: Sequence[tuple[Type, str]]) -> Iterator[tuple]:
        """Gives the carried values, a list to fill with the next, and a way out of the loop."""
        code, nexts, outside = self.code, list[str](), dict(self.names)
        head, body, done, before = code.name(), code.name(), code.name(), code.block
        carried = [f"%{code.name()}" for _ in firsts]
        code.lines.append(f"br label %{head}")
        code.begin(head)
        start = len(code.lines)

        def leave_unless(condition: str) -> None:
            code.lines.append(f"br i1 {condition}, label %{body}, label %{done}")
            code.begin(body)

        yield carried, nexts, leave_unless
        code.lines[start:start] = [
            f"{name} = phi {kind} [{first}, %{before}], [{new}, %{code.block}]"
            for name, (kind, first), new in zip(carried, firsts, nexts, strict=True)
        ]
        code.lines.append(f"br label %{head}")
        code.begin(done)
        self.names = outside

    def _emit(self, home: int) -> None:
        for _, item in sorted(self.work[home], key=lambda pair: pair[0]):
            if isinstance(item, Write):
                self._write(item)
            elif self.graph.nodes[item].name == "loop":
                self._loop(item)
            else:
                self.names[item, item in self.varying] = self._computed(item)

    def _computed(self, number: int) -> str:
        node, is_wide = self.graph.nodes[number], number in self.varying
        if node.name == "result":
            return self.ends[node.operands[0]][node.tag]
        return self.code.operation(node, [self._read(x, is_wide) for x in node.operands])

    def _read(self, number: int, is_wide: bool) -> tuple[Type, str]:
        node = self.graph.nodes[number]
        kind = Type(node.dtype, self.kernel.width * is_wide)
        if number in self.graph.values:
            return kind, kind.literal(self.graph.values[number])
        if (number, is_wide) not in self.names:
            if is_wide and number not in self.varying:
                found = self.code.splat(kind, self._read(number, False)[1])
            else:
                place = self._place(node.tag[0], Term(node.operands[0], node.tag[1], number))
                found = memory.load(self.code, place, kind.width)
            self.names[number, is_wide] = found
        return kind, self.names[number, is_wide]

    def _place(self, buffer: int, term: Term) -> memory.Place:
        dtype = self.graph.nodes[term.value].dtype
        offset = self._read(term.offset, term.offset in self.varying)
        if buffer < 0:
            return memory.Place(f"@t{~buffer}", 0, dtype, offset, term.displacement)
        pointer, lanes = f"%b{buffer}", self.kernel.lanes[buffer]
        if lanes:
            element = Type(dtype).stored
            pointer = self.code.put(
                f"getelementptr {element}, ptr {pointer}, i64 {self.first_lane}"
            )
        return memory.Place(pointer, lanes, dtype, offset, term.displacement)

    def _write(self, write: Write) -> None:
        for old in self.loads[write.buffer, write.term.displacement]:
            self._read(old, old in self.varying)  # while it is still there
        kind, value = self._read(write.term.value, self._is_wide(write))
        memory.store(
            self.code, self._place(write.buffer, write.term), kind.width, value, write.adds
        )

    def _loop(self, number: int) -> None:
        """It goes on while any lane does, and the others keep their values."""
        _, _, operands, bit = self.graph.nodes[number]
        code, is_wide, count = self.code, number in self.varying, len(operands) // 3
        firsts = [self._read(x, is_wide) for x in operands[count : 2 * count]]
        with self._looping(firsts) as (carried, nexts, leave_unless):
            self.names.update(zip(((x, is_wide) for x in operands), carried, strict=False))
            mask = firsts[0][0], carried[0]
            any_lane = f"llvm.vector.reduce.or.{mask[0].suffix}"
            leave_unless(code.call(any_lane, Type(BOOL), mask) if is_wide else carried[0])
            self._emit(bit.bit_length())
            for old, node in zip(carried, operands[2 * count :], strict=True):
                kind, new = self._read(node, is_wide)
                kept = f"select {mask[0]} {mask[1]}, {kind} {new}, {kind} {old}"
                nexts.append(code.put(kept) if is_wide else new)
        self.ends[number] = carried
