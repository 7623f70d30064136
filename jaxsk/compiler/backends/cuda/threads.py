"""One stage as the LLVM function that each thread runs. Nothing here is particular to a GPU."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxsk.compiler.backends.cuda.stages import Stage, Work
from jaxsk.compiler.backends.llvm import memory
from jaxsk.compiler.backends.llvm.assembly import Assembler
from jaxsk.compiler.backends.llvm.instructions import Type
from jaxsk.compiler.backends.llvm.planning import ONCE, SHARED, Kernel
from jaxsk.compiler.ir.arrays import Term
from jaxsk.compiler.ir.graph import INDEX

#: A loaded value is kept for at most so many operations. Longer, and a reverse sweep spills.
_NODES_A_LOAD_LASTS = 128
#: Each leaves nothing of a step's number.
_ZERO_SHIFTS = range(40, 63)


class Layout(NamedTuple):
    """Of a buffer: its `lanes`, or zero, and the elements by which each step's `row` moves on."""

    lanes: int = 0
    row: int = 0


class Program(NamedTuple):
    """The function's `body` knows the buffers as `%b0` and so on, and its own number as `%thread`.

    The buffers are those that it only `reads`, and then those that it `writes`. The first holds
    the step before which it ends, and the step with which it begins.
    """

    others: list[str]
    body: list[str]
    reads: list[int]
    writes: list[int]
    threads: int

    @property
    def buffers(self) -> int:
        return len(self.reads) + len(self.writes)

    def definition(self) -> str:
        """Of `@thread`, which takes the buffers and the thread's number."""
        buffers = ", ".join(f"ptr %b{n}" for n in range(self.buffers))
        head = f"define internal void @thread({buffers}, i64 %thread) alwaysinline {{"
        return "\n".join([*self.others, head, "entry:", *self.body, "ret void", "}"])


def thread_program(
    stage: Stage, work: Work, layouts: Sequence[Layout], states: range, threads: int
) -> Program:
    """`states` are the buffers of the loop's state."""
    thread = _Thread(stage, work, layouts, states)
    return Program(*thread.assembled(), thread.reads, thread.writes, threads)


class _Thread(Assembler):
    """It works on scalars, as for a lone run, and finds its lane in each buffer that has any."""

    def __init__(self, stage: Stage, work: Work, layouts: Sequence[Layout], states: range) -> None:
        super().__init__(Kernel(*work, lanes=[0] * len(layouts), width=1))
        self.stage = stage
        self.layouts = layouts
        self.writes = sorted({write.buffer for write in work.writes})
        loaded = {buffer for buffer, _ in self.loads if buffer >= 0}
        self.reads = sorted((loaded | {0}) - set(self.writes))
        self.pointers = {b: f"%b{n}" for n, b in enumerate([*self.reads, *self.writes])}
        self.state = [write for write in work.writes if write.buffer in states]
        self.cells: dict[tuple[int, int], memory.Place] = {}
        self.row: str | None = None  # of this step, in the tables
        self.computed = 0

    def function(self) -> None:
        """The state is copied into cells of the thread's own, which LLVM turns into registers."""
        code = self.code
        for buffer, term, _, _ in self.state:
            home = self._place(buffer, term)
            room = code.put(f"alloca {Type(home.dtype).stored}")
            cell = memory.Place(room, 0, home.dtype, (Type(INDEX), "0"), 0)
            memory.store(code, cell, 0, memory.load(code, home, 0), adds=False)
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
        if self.stage == Stage.TIMED:
            start = code.put(f"add i64 {first}, %thread")
            ends = (Type(INDEX), end), (Type(INDEX), code.put(f"add i64 {start}, 1"))
            end = code.call("llvm.smin.i64", Type(INDEX), *ends)
        with self._counting(end, 1, start) as turn:
            self.row = code.put(f"sub i64 {turn}, {first}")
            yield turn
        self.row = None

    def _forget_loads(self) -> None:
        """What never changes is then loaded again, which costs less than a register."""
        nodes = self.graph.nodes
        for key in [key for key in self.names if nodes[key[0]].name == "load"]:
            if nodes[key[0]].tag[0] not in self.writes:
                del self.names[key]

    def _zero(self) -> str:
        """No optimiser can tell that it is, and so none can merge the loads that it is part of."""
        shift = _ZERO_SHIFTS[self.computed // _NODES_A_LOAD_LASTS % len(_ZERO_SHIFTS)]
        return self.code.put(f"lshr i64 {self.row}, {shift}")

    def _computed(self, number: int) -> str:
        self.computed += 1
        if self.computed % _NODES_A_LOAD_LASTS == 0:
            self._forget_loads()
        return super()._computed(number)

    def _place(self, buffer: int, term: Term) -> memory.Place:
        if (buffer, term.displacement) in self.cells:
            return self.cells[buffer, term.displacement]
        return super()._place(buffer, term)

    def _pointer(self, buffer: int, element: Type) -> tuple[str, int]:
        code = self.code
        lanes, row = self.layouts[buffer]
        start = "%thread" if lanes else "0"
        if self.row is not None:
            moved = code.put(f"mul i64 {self.row}, {row * (lanes or 1)}")
            start = code.put(f"add i64 {code.put(f'add i64 {start}, {moved}')}, {self._zero()}")
        return code.put(f"getelementptr {element}, ptr {self.pointers[buffer]}, i64 {start}"), lanes
