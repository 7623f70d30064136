"""Lower a loop to a call to machine code."""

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
from jaxsk.compiler.backends.llvm.planning import KernelSpec
from jaxsk.compiler.ir.graph import BOOL, Graph
from jaxsk.compiler.ir.loop import Loop, masked, substitute
from jaxsk.compiler.ir.writes import Write, scalarize_loop

#: The most runs in a block. The state of more runs would not fit in the first-level cache.
_MOST_LANES = 64
#: Up to this many nodes, a vector spans two registers, so that one has work while the other waits.
_MOST_DOUBLED = 4000
#: Up to this many nodes, a single run starts slow operations early. More would spill registers.
_MOST_REORDERED = 8000
#: Up to this many nodes, a single run's axes are packed into vectors. The 5 % that this gains does
#: not repay the search in a larger step.
_MOST_PACKED = 1500


def lower_for_cpu(loop: Loop, *operands: Any) -> list[Array]:
    """Run the loop as machine code, with the runs padded to whole blocks of whole vectors."""
    graph, writes = scalarize_loop(loop)
    width = linking.doubles_in_a_register() * (2 if len(graph.nodes) <= _MOST_DOUBLED else 1)
    width = min(width, 2 ** math.ceil(math.log2(loop.lanes or width)))
    blocks = math.ceil((loop.lanes or 1) / _MOST_LANES)
    block = width * math.ceil(loop.lanes / blocks / width)
    # The buffers are the count, the fixed operands, a mask of the lanes in use, and the results.
    mask = loop.fixed + 1
    first = mask + 1
    is_wide = loop.have_lanes(operands)
    is_wide = [*is_wide[:mask], loop.lanes > 0, *is_wide[mask:], *loop.wide_rows]
    operands = (*operands[:mask], np.ones(loop.lanes, bool), *operands[mask:])
    fuse_products(graph, writes, is_wide)
    if loop.lanes:  # The padding lanes must add nothing to a sum that the runs share.
        in_use = graph.load(mask, graph.origin, 0, BOOL)
        writes = [w if is_wide[w.buffer] or not w.adds else _mask(graph, in_use, w) for w in writes]
    by_readiness = not loop.lanes and len(graph.nodes) <= _MOST_REORDERED
    pack_scalars = not loop.lanes and len(graph.nodes) <= _MOST_PACKED
    lanes = [block if wide else 0 for wide in is_wide]
    preamble, body = VectorAssembler(KernelSpec(graph, writes, lanes, width, by_readiness)).build()
    name = linking.register_function(preamble, body, first, len(is_wide) - first, pack_scalars)

    def call(*operands: Array) -> list[Array]:
        types = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in operands[first:]]
        types += loop.row_types(block)
        aliases = {first + number: number for number in range(loop.kept)}
        return [*jax.ffi.ffi_call(name, types, input_output_aliases=aliases)(*operands)]

    padded = [
        _pad_lanes(x, blocks * block, "constant" if number == mask else "edge") if wide else x
        for number, (x, wide) in enumerate(zip(operands, is_wide, strict=False))
    ]
    results = call(*padded) if blocks == 1 else _by_blocks(loop, call, padded, is_wide, blocks)
    pairs = zip(results, is_wide[first:], strict=True)
    return [x[..., : loop.lanes] if wide else x for x, wide in pairs]


def _mask(graph: Graph, condition: int, write: Write) -> Write:
    term = write.term._replace(value=graph("select", condition, write.term.value, 0.0))
    return write._replace(term=term)


def _pad_lanes(x: Array, lanes: int, mode: str) -> Array:
    missing = lanes - x.shape[-1]
    return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, missing)], mode) if missing and x.size else x


def _by_blocks(
    loop: Loop,
    call: Callable[..., list[Array]],
    operands: list[Array],
    is_wide: list[bool],
    blocks: int,
) -> list[Array]:
    """Call the machine code on each block of runs in turn, carrying the sums that runs share."""
    first = loop.fixed + 2
    wide_operands = is_wide[: len(operands)]
    sums = range(first + loop.states, len(operands))
    is_total = [number in sums and not wide for number, wide in enumerate(is_wide)]

    def one_block(totals: list[Array], block: list[Array]) -> tuple[list[Array], list[Array]]:
        inputs = substitute(operands, wide_operands, block)
        results = call(*substitute(inputs, is_total[: len(operands)], totals))
        return masked(results, is_total[first:]), results

    split = [
        jnp.moveaxis(x.reshape(*x.shape[:-1], blocks, x.shape[-1] // blocks), -2, 0)
        for x in masked(operands, wide_operands)
    ]
    stacked = lax.scan(one_block, masked(operands, is_total), split)[1]
    return [
        jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], blocks * x.shape[-1]) if wide else x[-1]
        for x, wide in zip(stacked, is_wide[first:], strict=True)
    ]
