"""A plan as LLVM's text: its nodes, branches, inner loops and writes."""

import abc
import contextlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

from jaxsk.compiler.backends.llvm import memory
from jaxsk.compiler.backends.llvm.instructions import Function, Type
from jaxsk.compiler.backends.llvm.planning import Branch, Kernel, Plan, Work
from jaxsk.compiler.ir.arrays import Term
from jaxsk.compiler.ir.graph import BOOL, INDEX
from jaxsk.compiler.ir.writes import Write


class Assembler(abc.ABC):
    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel
        self.graph = kernel.graph
        self.code = Function()
        self.plan = Plan(kernel)
        self.varying = self.plan.varying
        self.names: dict[tuple[int, bool], str] = {}  # by node, and whether as a vector
        self.ends: dict[int, list[str]] = {}  # what each loop leaves
        self.prepared: dict[int, memory.Place] = {}  # where what was computed ahead waits
        self.loads: dict[tuple[int, int], list[int]] = defaultdict(list)
        for number in self.plan.needed:
            if self.graph.nodes[number].name == "load":
                self.loads[self.graph.nodes[number].tag].append(number)

    @abc.abstractmethod
    def function(self) -> None:
        """Write the loop over the steps, and all that comes before and after it."""

    def assembled(self) -> tuple[list[str], list[str]]:
        """The module's other lines, and the function's, in which the buffers are `%b0` and on."""
        self.function()
        tables = [memory.definition(f"@t{k}", table) for k, table in enumerate(self.graph.tables)]
        return [*tables, *self.code.declarations.values()], self.code.lines

    @contextlib.contextmanager
    def _counting(self, end: str, stride: int, start: str = "0") -> Iterator[str]:
        with self._looping([(Type(INDEX), start)]) as ((count,), nexts, leave_unless):
            leave_unless(self.code.put(f"icmp slt i64 {count}, {end}"))
            yield count
            nexts.append(self.code.put(f"add i64 {count}, {stride}"))

    @contextlib.contextmanager
    def _looping(
        self, firsts: Sequence[tuple[Type, str]]
    ) -> Iterator[tuple[list[str], list[str], Callable[[str], None]]]:
        """Gives the carried values, a list to fill with the next, and a way out of the loop."""
        code = self.code
        nexts = list[str]()
        outside = dict(self.names)
        head = code.name()
        body = code.name()
        done = code.name()
        before = code.block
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
        self._do(self.plan.work.get(home, ()))

    def _do(self, work: Sequence[Work]) -> None:
        for item in work:
            if isinstance(item, Write):
                self._write(item)
            elif isinstance(item, Branch):
                self._branch(item)
            elif self.graph.nodes[item].name == "loop":
                self._loop(item)
            else:
                self.names[item, item in self.varying] = self._computed(item)

    def _branch(self, branch: Branch) -> None:
        """What is skipped is zero."""
        code = self.code
        holds = "true"
        for number, value in sorted(branch.tests):
            test = code.put(f"icmp eq i1 {self._read(number, False)[1]}, {int(value)}")
            holds = code.put(f"and i1 {holds}, {test}")
        taken = code.name()
        done = code.name()
        before = code.block
        outside = dict(self.names)
        code.lines.append(f"br i1 {holds}, label %{taken}, label %{done}")
        code.begin(taken)
        self._do(branch.work)
        results = {x: self._read(x, x in self.varying) for x in self.plan.leaving(branch.work)}
        code.lines.append(f"br label %{done}")
        code.begin(done)
        self.names = outside
        for number, (kind, name) in results.items():
            merged = f"phi {kind} [{name}, %{taken}], [zeroinitializer, %{before}]"
            self.names[number, number in self.varying] = code.put(merged)

    def _computed(self, number: int) -> str:
        node = self.graph.nodes[number]
        is_wide = number in self.varying
        if node.name == "result":
            return self.ends[node.operands[0]][node.tag]
        operands = [self._read(x, is_wide) for x in node.operands]
        return self.code.operation(node, operands, may_fuse=number in self.graph.derivatives)

    def _read(self, number: int, is_wide: bool) -> tuple[Type, str]:
        node = self.graph.nodes[number]
        kind = Type(node.dtype, self.kernel.width * is_wide)
        if number in self.graph.values:
            return kind, kind.literal(self.graph.values[number])
        if (number, is_wide) not in self.names:
            if is_wide and number not in self.varying:
                found = self.code.splat(kind, self._read(number, False)[1])
            elif number in self.prepared:
                found = memory.load(self.code, self.prepared[number], 0)
            else:
                place = self._place(node.tag[0], Term(node.operands[0], node.tag[1], number))
                found = memory.load(self.code, place, kind.width)
            self.names[number, is_wide] = found
        return kind, self.names[number, is_wide]

    @abc.abstractmethod
    def _pointer(self, buffer: int, element: Type) -> tuple[str, int]:
        """To the first element of this buffer that is the present runs'; and the buffer's lanes."""

    def _place(self, buffer: int, term: Term) -> memory.Place:
        dtype = self.graph.nodes[term.value].dtype
        offset = self._read(term.offset, term.offset in self.varying)
        start = (f"@t{~buffer}", 0) if buffer < 0 else self._pointer(buffer, Type(dtype).stored)
        return memory.Place(*start, dtype, offset, term.displacement)

    def _write(self, write: Write) -> None:
        for old in self.loads[write.buffer, write.term.displacement]:
            self._read(old, old in self.varying)  # while it is still there
        kind, value = self._read(write.term.value, self.plan.is_wide(write))
        memory.store(
            self.code, self._place(write.buffer, write.term), kind.width, value, write.adds
        )

    def _loop(self, number: int) -> None:
        """It goes on while any lane does, and the others keep their values."""
        _, _, operands, bit = self.graph.nodes[number]
        code = self.code
        is_wide = number in self.varying
        count = len(operands) // 3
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
