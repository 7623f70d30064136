"""A step's graph as one LLVM function that takes all the steps of a block of runs.

    what no step changes
    for each step:
        what all the runs share, on scalars
        for each vector of runs:
            the rest

The state stays in its buffers, and so in the processor's first cache, from one step to the next.
A lone run may use its vectors for the work on time alone, a few steps ahead.
"""

import contextlib
from collections.abc import Iterator, Sequence

from jaxsk.compiler.backends.llvm import memory
from jaxsk.compiler.backends.llvm.assembly import Assembler
from jaxsk.compiler.backends.llvm.instructions import Type
from jaxsk.compiler.backends.llvm.planning import AHEAD, EACH, ONCE, SHARED
from jaxsk.compiler.ir.graph import INDEX


class VectorAssembler(Assembler):
    def function(self) -> None:
        block = max(self.kernel.lanes)
        with self._steps() as turn:
            self.names[self.graph.turn, False] = turn
            self._emit(SHARED)
            if block:
                with self._counting(str(block), self.kernel.width) as self.first_lane:
                    self._emit(EACH)

    @contextlib.contextmanager
    def _steps(self) -> Iterator[str]:
        code = self.code
        plan = self.plan
        width = self.kernel.width
        passed = plan.leaving(sorted(plan.ahead))
        room = code.put(f"alloca [{len(passed) * width} x i64], align 64")
        count = code.put("load i64, ptr %b0")
        self._emit(ONCE)
        if not plan.ahead:
            with self._counting(count, 1) as turn:
                yield turn
            return
        with self._counting(count, width) as first:
            self._prepare(first, passed, room)
            left = (Type(INDEX), code.put(f"sub i64 {count}, {first}")), (Type(INDEX), str(width))
            with self._counting(code.call("llvm.smin.i64", Type(INDEX), *left), 1) as lane:
                for slot, number in enumerate(passed):
                    dtype = self.graph.nodes[number].dtype
                    start = 8 * slot * width // dtype.itemsize
                    self.prepared[number] = memory.Place(room, 0, dtype, (Type(INDEX), lane), start)
                yield code.put(f"add i64 {first}, {lane}")

    def _prepare(self, first: str, passed: Sequence[int], room: str) -> None:
        """Steps past the last do no harm, since every index is clamped."""
        code = self.code
        turns = Type(INDEX, self.kernel.width)
        outside = dict(self.names)
        lanes = code.vector(turns, [*map(str, range(turns.width))])
        self.names[self.graph.turn, True] = code.put(
            f"add {turns} {code.splat(turns, first)}, {lanes}"
        )
        self.varying = self.plan.ahead
        slots = {number: k for k, number in enumerate(passed)}
        for number in self.plan.work[AHEAD]:
            assert isinstance(number, int)
            self.names[number, True] = value = self._computed(number)
            if number in slots:
                dtype = self.graph.nodes[number].dtype
                start = 8 * slots[number] // dtype.itemsize
                place = memory.Place(room, turns.width, dtype, (Type(INDEX), "0"), start)
                memory.store(code, place, turns.width, value, adds=False)
        self.varying = self.plan.varying
        self.names = outside

    def _pointer(self, buffer: int, element: Type) -> tuple[str, int]:
        if not (lanes := self.kernel.lanes[buffer]):
            return f"%b{buffer}", 0
        return self.code.put(
            f"getelementptr {element}, ptr %b{buffer}, i64 {self.first_lane}"
        ), lanes
