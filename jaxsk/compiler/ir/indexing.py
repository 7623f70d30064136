"""Read and write parts of an array, at positions that may be known only at run time."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from types import EllipsisType
from typing import Any

import numpy as np
from jax.core import ShapedArray

from jaxsk.compiler.ir.arithmetic import extreme
from jaxsk.compiler.ir.arrays import BufferView, Nodes, Sparse, Term, Value, as_nodes, map_nodes
from jaxsk.compiler.ir.graph import BOOL, INDEX, Graph
from jaxsk.compiler.programs import IndexingAxes, Shape

Region = tuple[slice | EllipsisType, ...]
#: Combines the nodes of an old element and a new one into the node of the result.
Combine = Callable[[int, int], int]


def _clamp(
    graph: Graph, whole: Shape, part: Shape, starts: Sequence[int | Nodes]
) -> tuple[list[int], int]:
    """Clamp a part's corner as XLA does. Also return the node for whether it fitted unclamped."""
    corner = []
    fits = graph.constant(True, BOOL)
    zero = graph.origin
    for size, length, given in zip(whole, part, starts, strict=True):
        start = _as_index(graph, int(given))
        last = graph.constant(size - length, INDEX)
        corner.append(
            zero if last == zero else extreme(graph, "lt", extreme(graph, "gt", start, zero), last)
        )
        fits = graph("and", fits, graph("eq", corner[-1], start))
    return corner, fits


def _as_index(graph: Graph, node: int) -> int:
    dtype = graph.nodes[node].dtype
    if dtype == np.uint64:
        node = extreme(graph, "lt", node, graph.constant(np.iinfo(INDEX).max, dtype))
    return graph("convert", node, dtype=INDEX)


def _locate(graph: Graph, places: np.ndarray, part: Shape, corner: list[int]) -> tuple[int, Nodes]:
    """The node for the offset of a part, and the displacements of its elements from that."""
    offset = graph.origin
    for start, stride in zip(corner, places.strides, strict=True):
        if start not in graph.values:
            offset = graph("add", offset, graph("mul", start, float(stride // places.itemsize)))
    return offset, places[_region([graph.values.get(start, 0) for start in corner], part)]


def _region(starts: Sequence[int], part: Shape) -> Region:
    return *(slice(start, start + length) for start, length in zip(starts, part, strict=True)), ...


def _candidates(
    graph: Graph, whole: Shape, part: Shape, corner: list[int]
) -> Iterator[tuple[int, Region]]:
    """Yield each region where the part may lie, after the node for whether it lies there."""
    ranges = [
        [graph.values[start]] if start in graph.values else range(size - length + 1)
        for size, length, start in zip(whole, part, corner, strict=True)
    ]
    for starts in itertools.product(*ranges):
        is_here = graph.constant(True, BOOL)
        for node, start in zip(corner, starts, strict=True):
            is_here = graph("and", is_here, graph("eq", node, float(start)))
        yield is_here, _region(starts, part)


def _read(graph: Graph, x: Value, part: Shape, corner: list[int]) -> Nodes:
    x = x if isinstance(x, BufferView) else as_nodes(graph, x)
    is_dynamic = any(start not in graph.values for start in corner)
    if isinstance(x, np.ndarray) and is_dynamic and all(node in graph.values for node in x.flat):
        known = np.array([graph.values[node] for node in x.flat]).reshape(x.shape)
        x = BufferView.of(graph.table(known), known)
    if isinstance(x, BufferView):
        table = x
        offset, places = _locate(graph, x.places, part, corner)
        return map_nodes(lambda place: graph.load(table.buffer, offset, place, table.dtype), places)
    (_, first), *others = _candidates(graph, x.shape, part, corner)
    nodes = x[first]
    for is_here, region in others:
        nodes = map_nodes(functools.partial(graph, "select", is_here), x[region], nodes)
    return nodes


def _with_terms(graph: Graph, x: Sparse, part: Nodes, corner: list[int], enabled: int) -> Sparse:
    every_place = BufferView.of(0, np.empty(x.shape)).places
    offset, places = _locate(graph, every_place, part.shape, corner)
    values = (graph("select", enabled, node, 0.0) for node in part.ravel().tolist())
    new = map(Term, itertools.repeat(offset), places.ravel().tolist(), values)
    nonzero = (term for term in new if graph.values.get(term.value) != 0)
    return dataclasses.replace(x, terms=(*x.terms, *nonzero))


def _write(
    graph: Graph, x: Value, part: Nodes, corner: list[int], enabled: int, combine: Combine | None
) -> Value:
    """Replace the elements at `corner` by `part`, or combine the two, if `enabled` is true."""
    if isinstance(x, Sparse) and graph.is_linear and not x.terms and combine is None:
        return _with_terms(graph, x, part, corner, enabled)
    nodes = as_nodes(graph, x).copy()
    for is_here, region in _candidates(graph, nodes.shape, part.shape, corner):
        changed = part if combine is None else map_nodes(combine, nodes[region], part)
        choose = functools.partial(graph, "select", graph("and", is_here, enabled))
        nodes[region] = map_nodes(choose, changed, nodes[region])
    return nodes


def _slice(graph: Graph, result: ShapedArray, x: Value, *starts: Value, **_: object) -> Nodes:
    corner, _fits = _clamp(graph, x.shape, result.shape, [as_nodes(graph, s) for s in starts])
    return _read(graph, x, result.shape, corner)


def _update_slice(graph: Graph, _: ShapedArray, x: Value, part: Value, *starts: Value) -> Value:
    corner, _fits = _clamp(graph, x.shape, part.shape, [as_nodes(graph, s) for s in starts])
    return _write(graph, x, as_nodes(graph, part), corner, graph.constant(True, BOOL), None)


def _starts(
    graph: Graph, rank: int, indices: Nodes, numbers: IndexingAxes
) -> Iterator[tuple[Shape, list[int]]]:
    """Yield each entry of a gather's or a scatter's indices, with the corner that it names."""
    _window, _dropped, mapped, batched, batched_in_indices = numbers
    for entry in np.ndindex(indices.shape[:-1]):
        starts = dict(zip(mapped, indices[entry].tolist(), strict=True))
        for axis, other in zip(batched, batched_in_indices, strict=True):
            starts[axis] = graph.constant(entry[other], INDEX)
        yield entry, [starts.get(axis, graph.origin) for axis in range(rank)]


def _windows_last(array: Nodes, numbers: IndexingAxes) -> Nodes:
    return np.moveaxis(array, numbers[0], range(-len(numbers[0]), 0))


def _gather(graph: Graph, result: ShapedArray, x: Value, indices: Value, **params: Any) -> Nodes:
    numbers = params["dimension_numbers"]
    sizes = params["slice_sizes"]
    nodes = np.zeros(result.shape, int)
    windows = _windows_last(nodes, numbers)  # a view of `nodes`
    for entry, starts in _starts(graph, len(sizes), as_nodes(graph, indices), numbers):
        corner, fits = _clamp(graph, x.shape, sizes, starts)
        part = _read(graph, x, sizes, corner)
        if params["mode"].name == "FILL_OR_DROP":
            filling = np.array(graph.constant(params["fill_value"], result.dtype))
            part = map_nodes(functools.partial(graph, "select", fits), part, filling)
        windows[entry] = part.reshape(windows.shape[len(entry) :])
    return nodes


def scatter(
    graph: Graph, operands: list[Value], combine: Combine | None, adds: bool, **params: Any
) -> Value:
    x, indices, new = operands
    numbers = params["dimension_numbers"]
    windows = _windows_last(as_nodes(graph, new), numbers)
    for entry, starts in _starts(graph, len(x.shape), as_nodes(graph, indices), numbers):
        part = np.expand_dims(windows[entry], (*numbers[1], *numbers[3]))
        corner, fits = _clamp(graph, x.shape, part.shape, starts)
        enabled = graph.constant(True, BOOL) if params["mode"].name == "CLIP" else fits
        if adds and isinstance(x, Sparse):
            x = _with_terms(graph, x, part, corner, enabled)
        else:
            x = _write(graph, x, part, corner, enabled, combine)
    return x


#: These take the same arguments as the rules of `arithmetic`, with operands in any form.
RULES: dict[str, Callable[..., Value]] = {
    "dynamic_slice": _slice,
    "dynamic_update_slice": _update_slice,
    "gather": _gather,
}
