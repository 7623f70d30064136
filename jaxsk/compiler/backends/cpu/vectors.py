"""Write a step's graph as one LLVM function that simulates all the steps of a block of runs.

    compute what no step changes (ONCE)
    for each step:
        compute what all the runs share, on scalars (SHARED)
        for each vector of runs:
            compute the rest (EACH)

The state stays in its buffers, and so in the first-level cache, from one step to the next. A single
run may use its vectors for the work that depends on time alone, a few steps in advance (AHEAD).
"""

import contextlib
from collections.abc import Iterator, Sequence

from jaxsk.compiler.backends.llvm import memory
from jaxsk.compiler.backends.llvm.assembly import Assembler
from jaxsk.compiler.backends.llvm.instructions import Type
from jaxsk.compiler.backends.llvm.planning import AHEAD, EACH, ONCE, SHARED
from jaxsk.compiler.ir.graph import INDEX


class VectorAssembler(Assembler):
    def emit_body(self) -> None:
        block = max(self.kernel.lanes)
        with self._steps() as turn:
            self.names[self.graph.turn, False] = turn
            self._emit(SHARED)
            if block:
                with self._counted_loop(str(block), self.kernel.width) as self.first_lane:
                    self._emit(EACH)

    @contextlib.contextmanager
    def _steps(self) -> Iterator[str]:
        code = self.code
        plan = self.plan
        width = self.kernel.width
        needed_later = plan.read_outside(sorted(plan.ahead))
        scratch = code.put(f"alloca [{len(needed_later) * width} x i64], align 64")
        count = code.put("load i64, ptr %b0")
        self._emit(ONCE)
        if not plan.ahead:
            with self._counted_loop(count, 1) as turn:
                yield turn
            return
        with self._counted_loop(count, width) as first:
            self._emit_ahead(first, needed_later, scratch)
            steps_left = code.put(f"sub i64 {count}, {first}")
            with self._counted_loop(code.minimum(steps_left, str(width)), 1) as lane:
                for slot, number in enumerate(needed_later):
                    dtype = self.graph.nodes[number].dtype
                    start = 8 * slot * width // dtype.itemsize
                    place = memory.Place(scratch, 0, dtype, (Type(INDEX), lane), start)
                    self.precomputed[number] = place
                yield code.put(f"add i64 {first}, {lane}")

    def _emit_ahead(self, first: str, needed_later: Sequence[int], scratch: str) -> None:
        """Compute a vector of steps. Steps past the end are harmless, as indices are clamped."""
        code = self.code
        turns = Type(INDEX, self.kernel.width)
        outside = dict(self.names)
        lanes = code.vector(turns, [*map(str, range(turns.width))])
        firsts = code.splat(turns, first)
        self.names[self.graph.turn, True] = code.put(f"add {turns} {firsts}, {lanes}")
        self.varying = self.plan.ahead
        slots = {number: k for k, number in enumerate(needed_later)}
        for number in self.plan.work[AHEAD]:
            assert isinstance(number, int)
            self.names[number, True] = self._compute(number)
            if number in slots:
                dtype = self.graph.nodes[number].dtype
                start = 8 * slots[number] // dtype.itemsize
                place = memory.Place(scratch, turns.width, dtype, (Type(INDEX), "0"), start)
                memory.store(code, place, turns.width, self.names[number, True], adds=False)
        self.varying = self.plan.varying
        self.names = outside

    def _pointer(self, buffer: int, element: Type) -> tuple[str, int]:
        lanes = self.kernel.lanes[buffer]
        if not lanes:
            return f"%b{buffer}", 0
        pointer = self.code.put(f"getelementptr {element}, ptr %b{buffer}, i64 {self.first_lane}")
        return pointer, lanes
