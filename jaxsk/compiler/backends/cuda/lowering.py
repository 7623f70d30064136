"""Lower a loop to calls to its CUDA kernels."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxsk.compiler.backends.cuda.stages import KernelStage, Partition
from jaxsk.compiler.backends.cuda.threads import Layout, ThreadProgram, thread_program
from jaxsk.compiler.backends.llvm.fusing import fuse_products
from jaxsk.compiler.backends.llvm.planning import varying_nodes
from jaxsk.compiler.ir.graph import Graph
from jaxsk.compiler.ir.loop import Loop
from jaxsk.compiler.ir.writes import Write, scalarize_loop

#: If a run's tables would take more bytes than this, it is simulated a stretch of steps at a time.
_MOST_TABLE_BYTES = 2**28

#: Arrays by buffer number. Until a kernel fills a buffer, only its shape and type are held.
Buffers = dict[int, Any]


def lower_for_cuda(loop: Loop, *operands: Array) -> list[Array]:
    graph, writes = scalarize_loop(loop)
    count, fixed, state, sums = loop.operands(operands)
    first = loop.fixed + 2  # The results follow the count, the fixed operands and an unused mask.
    wide = loop.have_lanes(operands)
    has_lanes = [*wide[: first - 1], False, *wide[first - 1 :], *loop.wide_rows]
    fuse_products(graph, writes, has_lanes)
    buffers: Buffers = dict(enumerate(fixed, 1))
    buffers |= dict(enumerate([*state, *sums, *loop.row_types(loop.lanes)], first))

    # No two threads add to one number, so the order of a shared sum is fixed. Either the TOTALS
    # stage adds up the runs' terms, or each run adds to its own copy of the sum.
    shared = [b for b in range(first + loop.states, first + loop.kept) if not has_lanes[b]]
    shared = shared if loop.lanes else []
    totalled = _sums_to_total(loop, graph, writes, has_lanes, {b: buffers[b].size for b in shared})
    copied = {b: buffers[b] for b in shared if b not in totalled}
    for buffer, old in copied.items():
        buffers[buffer] = jnp.zeros((*old.shape, loop.lanes), old.dtype)
        has_lanes[buffer] = True

    partition = Partition(graph, writes, has_lanes, totalled)
    buffers = _Launches(loop, partition, has_lanes).run(count, buffers)
    buffers |= {b: old + buffers[b].sum(-1) for b, old in copied.items()}
    return [_as_array(buffers[b]) for b in range(first, len(has_lanes))]


def _sums_to_total(
    loop: Loop,
    graph: Graph,
    writes: Sequence[Write],
    has_lanes: Sequence[bool],
    sizes: dict[int, int],
) -> set[int]:
    """Return the shared sums for which each run's terms take less memory than a copy of the sum.

    `sizes` has the size of each shared sum. Its terms must go to the same places in every run.
    """
    varying = varying_nodes(graph, graph.sources([w.term.offset for w in writes]), has_lanes)
    offsets = {b: [w.term.offset for w in writes if w.buffer == b] for b in sizes}
    return {
        buffer
        for buffer, nodes in offsets.items()
        if len(nodes) * loop.length < sizes[buffer] and varying.isdisjoint(nodes)
    }


class _Launches:
    """Launches the kernels of a loop in order, and holds the tables that pass between them."""

    def __init__(self, loop: Loop, partition: Partition, has_lanes: Sequence[bool]) -> None:
        self.loop = loop
        self.stretch = _stretch_length(loop, partition)
        layouts = [Layout(loop.lanes if wide else 0) for wide in has_lanes]
        self.tables: Buffers = {}
        self.lane_tables: list[int] = []
        for buffer, (table, columns) in enumerate(partition.tables.items(), len(layouts)):
            shape = [self.stretch if table.for_each_step else 1, len(columns)]
            lanes = loop.lanes if table.writer == KernelStage.RUNS else 0
            if lanes:
                shape.append(lanes)
                self.lane_tables.append(buffer)
            self.tables[buffer] = jax.ShapeDtypeStruct(shape, table.dtype)
            layouts.append(Layout(lanes, len(columns) if table.for_each_step else 0))
        summed_layouts = [Layout(0, layout.row) for layout in layouts]
        states = range(loop.fixed + 2, loop.fixed + 2 + loop.states)
        threads = {KernelStage.TIMED: self.stretch, KernelStage.RUNS: loop.lanes}
        self.programs: dict[KernelStage, ThreadProgram] = {}
        for stage, work in partition.work.items():
            layout = summed_layouts if stage == KernelStage.TOTALS else layouts
            count = threads.get(stage, 1)
            self.programs[stage] = thread_program(stage, work, layout, states, count)

    def run(self, count: Array, buffers: Buffers) -> Buffers:
        if self.stretch >= self.loop.length:
            return self._run_stretch(0, count, buffers)
        changing = {b: _as_array(x) for b, x in buffers.items() if b > self.loop.fixed}

        def one_stretch(number: Array, changing: Buffers) -> Buffers:
            begin = number * self.stretch
            end = jnp.minimum(begin + self.stretch, count)
            results = self._run_stretch(begin, end, buffers | changing)
            return {b: results[b] for b in changing}

        return lax.fori_loop(0, math.ceil(self.loop.length / self.stretch), one_stretch, changing)

    def _run_stretch(self, begin: Array | int, end: Array, buffers: Buffers) -> Buffers:
        buffers = buffers | self.tables | {0: jnp.stack([end, begin])}
        for stage, program in self.programs.items():
            if stage == KernelStage.TOTALS:
                buffers |= {b: buffers[b].sum(-1) for b in self.lane_tables}
            buffers |= self._launch(program, buffers)
        return buffers

    def _launch(self, program: ThreadProgram, buffers: Buffers) -> Buffers:
        """Launch one kernel. The buffers that already hold arrays are updated in place."""
        filled = [b for b in program.writes if not isinstance(buffers[b], jax.ShapeDtypeStruct)]
        aliases = {n: program.writes.index(b) for n, b in enumerate(filled, len(program.reads))}
        types = [jax.ShapeDtypeStruct(buffers[b].shape, buffers[b].dtype) for b in program.writes]
        name = self.loop.card.register(program)
        call = jax.ffi.ffi_call(name, types, input_output_aliases=aliases)
        results = call(*(buffers[b] for b in (*program.reads, *filled)))
        return dict(zip(program.writes, results, strict=True))


def _stretch_length(loop: Loop, partition: Partition) -> int:
    """Return the number of steps that one launch simulates."""
    step_bytes = 0
    for table, columns in partition.tables.items():
        if table.for_each_step:
            lanes = loop.lanes if table.writer == KernelStage.RUNS else 1
            step_bytes += len(columns) * table.dtype.itemsize * lanes
    return int(np.clip(_MOST_TABLE_BYTES // max(step_bytes, 1), 1, max(loop.length, 1)))


def _as_array(buffer: Any) -> Array:
    is_type = isinstance(buffer, jax.ShapeDtypeStruct)
    return jnp.zeros(buffer.shape, buffer.dtype) if is_type else buffer
