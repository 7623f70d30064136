"""A loop as calls to its kernels."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxsk.compiler.backends.cuda.stages import Division, Stage
from jaxsk.compiler.backends.cuda.threads import Layout, Program, thread_program
from jaxsk.compiler.backends.llvm.fusing import fuse_products
from jaxsk.compiler.backends.llvm.planning import varying_nodes
from jaxsk.compiler.ir.graph import Graph
from jaxsk.compiler.ir.loop import Loop
from jaxsk.compiler.ir.writes import Write, spelled_out

#: A run whose tables would take more bytes than this goes in stretches.
_MOST_TABLE_BYTES = 2**28

#: By buffer, an array; or only its type, until a kernel fills it.
Buffers = dict[int, Any]


def in_threads(loop: Loop, *operands: Array) -> list[Array]:
    f, writes = spelled_out(loop)
    count, fixed, state, sums = loop.operands(operands)
    first = loop.fixed + 2
    wide = loop.have_lanes(operands)
    has_lanes = [*wide[: first - 1], False, *wide[first - 1 :], *loop.wide_rows]
    fuse_products(f, writes, has_lanes)
    buffers: Buffers = dict(enumerate(fixed, 1))
    buffers |= dict(enumerate([*state, *sums, *loop.row_types(loop.lanes)], first))

    # No two threads add to one number, so the order of a shared sum is fixed.
    shared = [b for b in range(first + loop.states, first + loop.kept) if not has_lanes[b]]
    shared = shared if loop.lanes else []
    totalled = _totalled(loop, f, writes, has_lanes, {b: buffers[b].size for b in shared})
    copied = {b: buffers[b] for b in shared if b not in totalled}
    for buffer, old in copied.items():
        buffers[buffer] = jnp.zeros((*old.shape, loop.lanes), old.dtype)
        has_lanes[buffer] = True

    division = Division(f, writes, has_lanes, totalled)
    buffers = _Launches(loop, division, has_lanes).run(count, buffers)
    buffers |= {b: old + buffers[b].sum(-1) for b, old in copied.items()}
    return [_made(buffers[b]) for b in range(first, len(has_lanes))]


def _totalled(
    loop: Loop, f: Graph, writes: Sequence[Write], has_lanes: Sequence[bool], sizes: dict[int, int]
) -> set[int]:
    """The shared sums, of these `sizes`, that take less memory as each run's terms than as copies.

    The terms of the runs can be added together only if they go to the same places.
    """
    varying = varying_nodes(f, f.sources([write.term.offset for write in writes]), has_lanes)
    offsets = {b: [w.term.offset for w in writes if w.buffer == b] for b in sizes}
    return {
        buffer
        for buffer, own in offsets.items()
        if len(own) * loop.length < sizes[buffer] and varying.isdisjoint(own)
    }


class _Launches:
    """The kernels of a loop, and the tables between them."""

    def __init__(self, loop: Loop, division: Division, has_lanes: Sequence[bool]) -> None:
        self.loop = loop
        self.stretch = _stretch(loop, division)
        layouts = [Layout(loop.lanes * wide) for wide in has_lanes]
        self.tables: Buffers = {}
        self.terms: list[int] = []  # the tables that have lanes
        for buffer, (table, columns) in enumerate(division.tables.items(), len(layouts)):
            shape = [self.stretch if table.for_each_step else 1, len(columns)]
            lanes = loop.lanes if table.writer == Stage.RUNS else 0
            if lanes:
                shape.append(lanes)
                self.terms.append(buffer)
            self.tables[buffer] = jax.ShapeDtypeStruct(shape, table.dtype)
            layouts.append(Layout(lanes, len(columns) * table.for_each_step))
        added_up = [Layout(0, layout.row) for layout in layouts]
        states = range(loop.fixed + 2, loop.fixed + 2 + loop.states)
        threads = {Stage.TIMED: self.stretch, Stage.RUNS: loop.lanes}
        self.programs = {
            stage: thread_program(
                stage,
                work,
                added_up if stage == Stage.TOTALS else layouts,
                states,
                threads.get(stage, 1),
            )
            for stage, work in division.work.items()
        }

    def run(self, count: Array, buffers: Buffers) -> Buffers:
        if self.stretch >= self.loop.length:
            return self._stretch(0, count, buffers)
        changing = {b: _made(x) for b, x in buffers.items() if b > self.loop.fixed}

        def one(number: Array, changing: Buffers) -> Buffers:
            begin = number * self.stretch
            found = self._stretch(
                begin, jnp.minimum(begin + self.stretch, count), buffers | changing
            )
            return {b: found[b] for b in changing}

        return lax.fori_loop(0, math.ceil(self.loop.length / self.stretch), one, changing)

    def _stretch(self, begin: Array | int, end: Array, buffers: Buffers) -> Buffers:
        buffers = buffers | self.tables | {0: jnp.stack([end, begin])}
        for stage, program in self.programs.items():
            if stage == Stage.TOTALS:
                buffers |= {b: buffers[b].sum(-1) for b in self.terms}
            buffers |= self._launched(program, buffers)
        return buffers

    def _launched(self, program: Program, buffers: Buffers) -> Buffers:
        """What is there already is changed in place."""
        old = [b for b in program.writes if not isinstance(buffers[b], jax.ShapeDtypeStruct)]
        aliases = {n: program.writes.index(b) for n, b in enumerate(old, len(program.reads))}
        types = [jax.ShapeDtypeStruct(buffers[b].shape, buffers[b].dtype) for b in program.writes]
        call = jax.ffi.ffi_call(
            self.loop.card.register(program), types, input_output_aliases=aliases
        )
        results = call(*(buffers[b] for b in (*program.reads, *old)))
        return dict(zip(program.writes, results, strict=True))


def _stretch(loop: Loop, division: Division) -> int:
    """How many steps one launch takes."""
    a_step = sum(
        len(columns) * table.dtype.itemsize * (loop.lanes if table.writer == Stage.RUNS else 1)
        for table, columns in division.tables.items()
        if table.for_each_step
    )
    return int(np.clip(_MOST_TABLE_BYTES // max(a_step, 1), 1, max(loop.length, 1)))


def _made(buffer: Any) -> Array:
    is_type = isinstance(buffer, jax.ShapeDtypeStruct)
    return jnp.zeros(buffer.shape, buffer.dtype) if is_type else buffer
