"""Write a planned step as LLVM IR: its nodes, branches, inner loops and stores."""

import abc
import contextlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

from jaxsk.compiler.backends.llvm import memory
from jaxsk.compiler.backends.llvm.instructions import FunctionBuilder, Type
from jaxsk.compiler.backends.llvm.planning import Branch, KernelPlan, KernelSpec, WorkItem
from jaxsk.compiler.ir.arrays import Term
from jaxsk.compiler.ir.graph import BOOL, INDEX
from jaxsk.compiler.ir.writes import Write


class Assembler(abc.ABC):
    """Writes the IR of a step. A subclass adds the loop over steps and the addressing of runs."""

    def __init__(self, kernel: KernelSpec) -> None:
        self.kernel = kernel
        self.graph = kernel.graph
        self.code = FunctionBuilder()
        self.plan = KernelPlan(kernel)
        self.varying = self.plan.varying
        self.names: dict[tuple[int, bool], str] = {}  # IR values by (node, is_wide)
        self.loop_results: dict[int, list[str]] = {}  # IR values by inner loop
        self.precomputed: dict[int, memory.Place] = {}  # where the AHEAD nodes are stored
        self.loads: dict[tuple[int, int], list[int]] = defaultdict(list)
        for number in self.plan.needed:
            if self.graph.nodes[number].name == "load":
                self.loads[self.graph.nodes[number].tag].append(number)

    @abc.abstractmethod
    def emit_body(self) -> None:
        """Write the loop over the steps, and all that comes before and after it."""

    def build(self) -> tuple[list[str], list[str]]:
        """Return the module's globals and the function's body, whose buffers are `%b0` onwards."""
        self.emit_body()
        tables = [memory.table_definition(f"@t{k}", x) for k, x in enumerate(self.graph.tables)]
        return [*tables, *self.code.declarations.values()], self.code.lines

    @contextlib.contextmanager
    def _counted_loop(self, end: str, stride: int, start: str = "0") -> Iterator[str]:
        with self._open_loop([(Type(INDEX), start)]) as ((count,), updates, leave_unless):
            leave_unless(self.code.put(f"icmp slt i64 {count}, {end}"))
            yield count
            updates.append(self.code.put(f"add i64 {count}, {stride}"))

    @contextlib.contextmanager
    def _open_loop(
        self, initial: Sequence[tuple[Type, str]]
    ) -> Iterator[tuple[list[str], list[str], Callable[[str], None]]]:
        """Yield the carried values, a list to fill with their updates, and the exit test."""
        code = self.code
        updates = list[str]()
        outside = dict(self.names)
        head = code.name()
        body = code.name()
        done = code.name()
        before = code.block
        carried = [f"%{code.name()}" for _ in initial]
        code.lines.append(f"br label %{head}")
        code.begin(head)
        start = len(code.lines)

        def leave_unless(condition: str) -> None:
            code.lines.append(f"br i1 {condition}, label %{body}, label %{done}")
            code.begin(body)

        yield carried, updates, leave_unless
        code.lines[start:start] = [
            f"{name} = phi {kind} [{first}, %{before}], [{new}, %{code.block}]"
            for name, (kind, first), new in zip(carried, initial, updates, strict=True)
        ]
        code.lines.append(f"br label %{head}")
        code.begin(done)
        self.names = outside

    def _emit(self, section: int) -> None:
        self._emit_items(self.plan.work.get(section, ()))

    def _emit_items(self, work: Sequence[WorkItem]) -> None:
        for item in work:
            if isinstance(item, Write):
                self._emit_write(item)
            elif isinstance(item, Branch):
                self._emit_branch(item)
            elif self.graph.nodes[item].name == "loop":
                self._emit_inner_loop(item)
            else:
                self.names[item, item in self.varying] = self._compute(item)

    def _emit_branch(self, branch: Branch) -> None:
        """Run the branch's work only if all its tests hold. Otherwise its results are zero."""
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
        self._emit_items(branch.work)
        results = {x: self._read(x, x in self.varying) for x in self.plan.read_outside(branch.work)}
        code.lines.append(f"br label %{done}")
        code.begin(done)
        self.names = outside
        for number, (kind, name) in results.items():
            merged = f"phi {kind} [{name}, %{taken}], [zeroinitializer, %{before}]"
            self.names[number, number in self.varying] = code.put(merged)

    def _compute(self, number: int) -> str:
        node = self.graph.nodes[number]
        is_wide = number in self.varying
        if node.name == "result":
            return self.loop_results[node.operands[0]][node.tag]
        operands = [self._read(x, is_wide) for x in node.operands]
        return self.code.operation(node, operands, may_fuse=number in self.graph.derivatives)

    def _read(self, number: int, is_wide: bool) -> tuple[Type, str]:
        """Return a node's type and IR value, as a vector if `is_wide`. Loads happen here."""
        node = self.graph.nodes[number]
        kind = Type(node.dtype, self.kernel.width if is_wide else 0)
        if number in self.graph.values:
            return kind, kind.literal(self.graph.values[number])
        if (number, is_wide) not in self.names:
            if is_wide and number not in self.varying:
                value = self.code.splat(kind, self._read(number, False)[1])
            elif number in self.precomputed:
                value = memory.load(self.code, self.precomputed[number], 0)
            else:
                place = self._place(node.tag[0], Term(node.operands[0], node.tag[1], number))
                value = memory.load(self.code, place, kind.width)
            self.names[number, is_wide] = value
        return kind, self.names[number, is_wide]

    @abc.abstractmethod
    def _pointer(self, buffer: int, element: Type) -> tuple[str, int]:
        """Return a pointer to the current runs' first element, and the buffer's lane count."""

    def _place(self, buffer: int, term: Term) -> memory.Place:
        dtype = self.graph.nodes[term.value].dtype
        offset = self._read(term.offset, term.offset in self.varying)
        start = (f"@t{~buffer}", 0) if buffer < 0 else self._pointer(buffer, Type(dtype).stored)
        return memory.Place(*start, dtype, offset, term.displacement)

    def _emit_write(self, write: Write) -> None:
        for old in self.loads[write.buffer, write.term.displacement]:
            self._read(old, old in self.varying)  # Load the old value before it is overwritten.
        kind, value = self._read(write.term.value, self.plan.is_wide(write))
        place = self._place(write.buffer, write.term)
        memory.store(self.code, place, kind.width, value, write.adds)

    def _emit_inner_loop(self, number: int) -> None:
        """Repeat while any lane's condition holds. Lanes that have finished keep their values."""
        _, _, operands, bit = self.graph.nodes[number]
        code = self.code
        count = len(operands) // 3  # The operands are the carried, initial and updated values.
        are_wide = [x in self.varying for x in operands[:count]]
        is_masked = are_wide[0]
        initial = [*map(self._read, operands[count : 2 * count], are_wide)]
        with self._open_loop(initial) as (carried, updates, leave_unless):
            self.names.update(zip(zip(operands, are_wide, strict=False), carried, strict=True))
            mask = initial[0][0], carried[0]
            any_lane = f"llvm.vector.reduce.or.{mask[0].suffix}"
            leave_unless(code.call(any_lane, Type(BOOL), mask) if is_masked else carried[0])
            self._emit(bit.bit_length())
            for old, node, is_wide in zip(carried, operands[2 * count :], are_wide, strict=True):
                kind, new = self._read(node, is_wide)
                masked = f"select {mask[0]} {mask[1]}, {kind} {new}, {kind} {old}"
                updates.append(code.put(masked) if is_masked else new)
        for place, (kind, _) in enumerate(initial):
            if number in self.varying and not are_wide[place]:
                wide = Type(kind.dtype, self.kernel.width)
                carried[place] = code.splat(wide, carried[place])
        self.loop_results[number] = carried
