"""A loop as a call to machine code."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxsk.compiler.backends.cpu.vectors import VectorAssembler
from jaxsk.compiler.backends.llvm import linking
from jaxsk.compiler.backends.llvm.fusing import fuse_products
from jaxsk.compiler.backends.llvm.planning import Kernel
from jaxsk.compiler.ir.graph import BOOL, INDEX, Graph
from jaxsk.compiler.ir.loop import Loop, picked, replaced
from jaxsk.compiler.ir.writes import Write, spelled_out

#: The most runs that go through the steps together. The state of more would leave the first cache.
_MOST_LANES = 64
#: Up to this many nodes, a vector is two registers, so that one has work while the other waits.
_MOST_DOUBLED = 4000
#: A lone run waits on its slow operations. A batch, or a larger step, would only spill more.
_MOST_REORDERED = 8000
#: Packing a lone run's axes gains a twentieth, which in a larger step does not repay the search.
_MOST_PACKED = 1500


def in_machine_code(loop: Loop, *operands: Any) -> list[Array]:
    f, writes = spelled_out(loop)
    width = linking.doubles_in_a_register() * (2 if len(f.nodes) <= _MOST_DOUBLED else 1)
    width = min(width, 2 ** math.ceil(math.log2(loop.lanes or width)))
    blocks = math.ceil((loop.lanes or 1) / _MOST_LANES)
    block = width * math.ceil(loop.lanes / blocks / width)
    first = loop.fixed + 2
    operands = (*operands[: first - 1], np.ones(loop.lanes, bool), *operands[first - 1 :])
    is_wide = loop.have_lanes([*operands[: first - 1], *operands[first:]])
    is_wide = [*is_wide[: first - 1], loop.lanes > 0, *is_wide[first - 1 :], *loop.wide_rows]
    fuse_products(f, writes, is_wide)
    if loop.lanes:
        in_use = f.load(first - 1, f.constant(0, INDEX), 0, BOOL)
        writes = [w if is_wide[w.buffer] or not w.adds else _if(f, in_use, w) for w in writes]
    by_readiness = not loop.lanes and len(f.nodes) <= _MOST_REORDERED
    kernel = Kernel(f, writes, [block * each for each in is_wide], width, by_readiness)
    packed = not loop.lanes and len(f.nodes) <= _MOST_PACKED
    lines = VectorAssembler(kernel).assembled()
    name = linking.registered(*lines, first, len(is_wide) - first, packed)

    def call(*operands: Array) -> list[Array]:
        types = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in operands[first:]]
        aliases = {first + number: number for number in range(loop.kept)}
        function = jax.ffi.ffi_call(
            name, types + loop.row_types(block), input_output_aliases=aliases
        )
        return [*function(*operands)]

    padded = [
        _padded(x, blocks * block, "constant" if number == first - 1 else "edge") if wide else x
        for number, (x, wide) in enumerate(zip(operands, is_wide, strict=False))
    ]
    results = call(*padded) if blocks == 1 else _by_blocks(loop, call, padded, is_wide, blocks)
    pairs = zip(results, is_wide[first:], strict=True)
    return [x[..., : loop.lanes] if wide else x for x, wide in pairs]


def _if(f: Graph, condition: int, write: Write) -> Write:
    term = write.term._replace(value=f("select", condition, write.term.value, 0.0))
    return write._replace(term=term)


def _padded(x: Array, lanes: int, mode: str) -> Array:
    missing = lanes - x.shape[-1]
    return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, missing)], mode) if missing and x.size else x


def _by_blocks(
    loop: Loop,
    call: Callable[..., list[Array]],
    operands: list[Array],
    is_wide: list[bool],
    blocks: int,
) -> list[Array]:
    first = loop.fixed + 2
    wide_operands = is_wide[: len(operands)]
    sums = range(first + loop.states, len(operands))
    is_total = [number in sums and not wide for number, wide in enumerate(is_wide)]

    def one_block(totals: list[Array], own: list[Array]) -> tuple[list[Array], list[Array]]:
        given = replaced(replaced(operands, wide_operands, own), is_total[: len(operands)], totals)
        results = call(*given)
        return picked(results, is_total[first:]), results

    split = [
        jnp.moveaxis(x.reshape(*x.shape[:-1], blocks, x.shape[-1] // blocks), -2, 0)
        for x in picked(operands, wide_operands)
    ]
    stacked = lax.scan(one_block, picked(operands, is_total), split)[1]
    return [
        jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], blocks * x.shape[-1]) if wide else x[-1]
        for x, wide in zip(stacked, is_wide[first:], strict=True)
    ]
