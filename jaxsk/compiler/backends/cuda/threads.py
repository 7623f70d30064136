"""Write one stage as the LLVM function that each thread runs. Nothing here is specific to a GPU."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxsk.compiler.backends.cuda.stages import KernelStage, StageWork
from jaxsk.compiler.backends.llvm import memory
from jaxsk.compiler.backends.llvm.assembly import Assembler
from jaxsk.compiler.backends.llvm.instructions import Type
from jaxsk.compiler.backends.llvm.planning import ONCE, SHARED, KernelSpec
from jaxsk.compiler.ir.arrays import Term
from jaxsk.compiler.ir.graph import INDEX

#: A loaded value is reused for at most this many operations, or a reverse pass spills registers.
_NODES_A_LOAD_LASTS = 128
#: Shifting a step's number right by any of these amounts gives zero.
_ZERO_SHIFTS = range(40, 63)


class Layout(NamedTuple):
    """A buffer's lane count (zero for none), and the elements from one step's row to the next."""

    lanes: int = 0
    row: int = 0


class ThreadProgram(NamedTuple):
    """The IR that each thread runs. In `body`, `%b0` onwards are buffers and `%thread` its number.

    The buffers are those that the thread only `reads`, followed by those that it `writes`. The
    first buffer holds two step numbers: the end (exclusive) and the beginning.
    """

    preamble: list[str]
    body: list[str]
    reads: list[int]
    writes: list[int]
    threads: int

    @property
    def buffers(self) -> int:
        return len(self.reads) + len(self.writes)

    def definition(self) -> str:
        """Return the IR of `@thread`, which takes the buffers and the thread's number."""
        buffers = ", ".join(f"ptr %b{n}" for n in range(self.buffers))
        head = f"define internal void @thread({buffers}, i64 %thread) alwaysinline {{"
        return "\n".join([*self.preamble, head, "entry:", *self.body, "ret void", "}"])


def thread_program(
    stage: KernelStage, work: StageWork, layouts: Sequence[Layout], states: range, threads: int
) -> ThreadProgram:
    """Write the IR of one stage. `states` are the numbers of the loop's state buffers."""
    thread = _ThreadAssembler(stage, work, layouts, states)
    preamble, body = thread.build()
    return ThreadProgram(preamble, body, thread.reads, thread.writes, threads)


class _ThreadAssembler(Assembler):
    """Writes scalar code, as for a single run, that uses the thread's lane of each buffer."""

    def __init__(
        self, stage: KernelStage, work: StageWork, layouts: Sequence[Layout], states: range
    ) -> None:
        super().__init__(KernelSpec(work.graph, work.writes, lanes=[0] * len(layouts), width=1))
        self.stage = stage
        self.layouts = layouts
        self.writes = sorted({write.buffer for write in work.writes})
        loaded = {buffer for buffer, _ in self.loads if buffer >= 0}
        self.reads = sorted((loaded | {0}) - set(self.writes))
        self.pointers = {b: f"%b{n}" for n, b in enumerate([*self.reads, *self.writes])}
        self.state = [write for write in work.writes if write.buffer in states]
        self.cells: dict[tuple[int, int], memory.Place] = {}
        self.row: str | None = None  # the current step's row in the tables
        self.node_count = 0

    def emit_body(self) -> None:
        """Run the steps on a local copy of the state, which LLVM keeps in registers."""
        code = self.code
        for buffer, term, _, _ in self.state:
            in_buffer = self._place(buffer, term)
            pointer = code.put(f"alloca {Type(in_buffer.dtype).stored}")
            cell = memory.Place(pointer, 0, in_buffer.dtype, (Type(INDEX), "0"), 0)
            memory.store(code, cell, 0, memory.load(code, in_buffer, 0), adds=False)
            self.cells[buffer, term.displacement] = cell
        self._emit(ONCE)
        with self._steps() as turn:
            self.names[self.graph.turn, False] = turn
            self._emit(SHARED)
        cells = self.cells
        self.cells = {}
        for buffer, term, _, _ in self.state:
            last = memory.load(code, cells[buffer, term.displacement], 0)
            memory.store(code, self._place(buffer, term), 0, last, adds=False)

    @contextlib.contextmanager
    def _steps(self) -> Iterator[str]:
        code = self.code
        self._forget_loads()
        end = code.put("load i64, ptr %b0")
        first = code.put(f"load i64, ptr {code.put('getelementptr i64, ptr %b0, i64 1')}")
        start = first
        if self.stage == KernelStage.TIMED:
            start = code.put(f"add i64 {first}, %thread")
            end = code.minimum(end, code.put(f"add i64 {start}, 1"))
        with self._counted_loop(end, 1, start) as turn:
            self.row = code.put(f"sub i64 {turn}, {first}")
            yield turn
        self.row = None

    def _forget_loads(self) -> None:
        """Make read-only values be loaded again, which costs less than holding a register."""
        for number, is_wide in list(self.names):
            node = self.graph.nodes[number]
            if node.name == "load" and node.tag[0] not in self.writes:
                del self.names[number, is_wide]

    def _opaque_zero(self) -> str:
        """Return a zero that no optimiser recognises, so that repeated loads are not merged."""
        shift = _ZERO_SHIFTS[self.node_count // _NODES_A_LOAD_LASTS % len(_ZERO_SHIFTS)]
        return self.code.put(f"lshr i64 {self.row}, {shift}")

    def _compute(self, number: int) -> str:
        self.node_count += 1
        if self.node_count % _NODES_A_LOAD_LASTS == 0:
            self._forget_loads()
        return super()._compute(number)

    def _place(self, buffer: int, term: Term) -> memory.Place:
        if (buffer, term.displacement) in self.cells:
            return self.cells[buffer, term.displacement]
        return super()._place(buffer, term)

    def _pointer(self, buffer: int, element: Type) -> tuple[str, int]:
        code = self.code
        lanes, row = self.layouts[buffer]
        start = "%thread" if lanes else "0"
        if self.row is not None:
            row_offset = code.put(f"mul i64 {self.row}, {row * (lanes or 1)}")
            start = code.put(f"add i64 {start}, {row_offset}")
            start = code.put(f"add i64 {start}, {self._opaque_zero()}")
        return code.put(f"getelementptr {element}, ptr {self.pointers[buffer]}, i64 {start}"), lanes
