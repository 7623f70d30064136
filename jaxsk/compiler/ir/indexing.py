"""Reading and writing parts of an array, at places that may be known only as the run goes."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from types import EllipsisType
from typing import Any

import numpy as np
from jax.core import ShapedArray

from jaxsk.compiler.ir.arithmetic import extreme
from jaxsk.compiler.ir.arrays import Nodes, Sparse, Table, Term, Value, each, spelled
from jaxsk.compiler.ir.graph import BOOL, INDEX, Graph
from jaxsk.compiler.programs import IndexingAxes, Shape

Region = tuple[slice | EllipsisType, ...]
#: From the nodes of an old element and of a new one to that of the result.
Combine = Callable[[int, int], int]


def _within(
    f: Graph, whole: Shape, part: Shape, starts: Sequence[int | Nodes]
) -> tuple[list[int], int]:
    """The corner, moved as XLA moves it so that the part fits; and whether it fitted as it was."""
    corner = []
    fits = f.constant(True, BOOL)
    zero = f.constant(0, INDEX)
    for size, length, given in zip(whole, part, starts, strict=True):
        start = _as_index(f, int(given))
        last = f.constant(size - length, INDEX)
        corner.append(
            zero if last == zero else extreme(f, "lt", extreme(f, "gt", start, zero), last)
        )
        fits = f("and", fits, f("eq", corner[-1], start))
    return corner, fits


def _as_index(f: Graph, node: int) -> int:
    dtype = f.nodes[node].dtype
    if dtype == np.uint64:
        node = extreme(f, "lt", node, f.constant(np.iinfo(INDEX).max, dtype))
    return f("convert", node, dtype=INDEX)


def _addresses(f: Graph, places: np.ndarray, part: Shape, corner: list[int]) -> tuple[int, Nodes]:
    """The node for the offset of a part, and the displacements of its elements from that."""
    offset = f.constant(0, INDEX)
    for start, stride in zip(corner, places.strides, strict=True):
        if start not in f.values:
            offset = f("add", offset, f("mul", start, float(stride // places.itemsize)))
    return offset, places[_region([f.values.get(start, 0) for start in corner], part)]


def _region(starts: Sequence[int], part: Shape) -> Region:
    return *(slice(start, start + length) for start, length in zip(starts, part, strict=True)), ...


def _candidates(
    f: Graph, whole: Shape, part: Shape, corner: list[int]
) -> Iterator[tuple[int, Region]]:
    """Each region that the part may be, with the node for whether it is."""
    ranges = [
        [f.values[start]] if start in f.values else range(size - length + 1)
        for size, length, start in zip(whole, part, corner, strict=True)
    ]
    for starts in itertools.product(*ranges):
        tests = (f("eq", node, float(start)) for node, start in zip(corner, starts, strict=True))
        is_here = functools.reduce(functools.partial(f, "and"), tests, f.constant(True, BOOL))
        yield is_here, _region(starts, part)


def _read(f: Graph, x: Value, part: Shape, corner: list[int]) -> Nodes:
    x = x if isinstance(x, Table) else spelled(f, x)
    is_moving = any(start not in f.values for start in corner)
    if isinstance(x, np.ndarray) and is_moving and all(node in f.values for node in x.flat):
        known = np.array([f.values[node] for node in x.flat]).reshape(x.shape)
        x = Table.of(f.table(known), known)
    if isinstance(x, Table):
        table = x
        offset, places = _addresses(f, x.places, part, corner)
        return each(lambda place: f.load(table.buffer, offset, place, table.dtype), places)
    (_, first), *others = _candidates(f, x.shape, part, corner)
    found = x[first]
    for is_here, region in others:
        found = each(functools.partial(f, "select", is_here), x[region], found)
    return found


def _with_terms(f: Graph, x: Sparse, part: Nodes, corner: list[int], counts: int) -> Sparse:
    offset, places = _addresses(f, Table.of(0, np.empty(x.shape)).places, part.shape, corner)
    values = (f("select", counts, node, 0.0) for node in part.ravel().tolist())
    new = map(Term, itertools.repeat(offset), places.ravel().tolist(), values)
    kept = (term for term in new if f.values.get(term.value) != 0)
    return dataclasses.replace(x, terms=(*x.terms, *kept))


def _written(
    f: Graph, x: Value, part: Nodes, corner: list[int], counts: int, combine: Combine | None = None
) -> Value:
    """With the part in place of the old elements, or combined with them, if it `counts`."""
    if isinstance(x, Sparse) and f.is_linear and not x.terms and combine is None:
        return _with_terms(f, x, part, corner, counts)
    found = spelled(f, x).copy()
    for is_here, region in _candidates(f, found.shape, part.shape, corner):
        changed = part if combine is None else each(combine, found[region], part)
        choose = functools.partial(f, "select", f("and", is_here, counts))
        found[region] = each(choose, changed, found[region])
    return found


def _cut(f: Graph, result: ShapedArray, x: Value, *starts: Value, **_: object) -> Nodes:
    corner, _fits = _within(f, x.shape, result.shape, [spelled(f, start) for start in starts])
    return _read(f, x, result.shape, corner)


def _updated(f: Graph, result: ShapedArray, x: Value, part: Value, *starts: Value) -> Value:
    corner, _fits = _within(f, x.shape, part.shape, [spelled(f, start) for start in starts])
    return _written(f, x, spelled(f, part), corner, f.constant(True, BOOL))


def _starts(
    f: Graph, rank: int, indices: Nodes, numbers: IndexingAxes
) -> Iterator[tuple[Shape, list[int]]]:
    """For each entry in the indices of a gather or a scatter, the corner that it names."""
    _window, _dropped, mapped, batched, batched_in_indices = numbers
    for entry in np.ndindex(indices.shape[:-1]):
        starts = dict(zip(mapped, indices[entry].tolist(), strict=True))
        for axis, other in zip(batched, batched_in_indices, strict=True):
            starts[axis] = f.constant(entry[other], INDEX)
        yield entry, [starts.get(axis, f.constant(0, INDEX)) for axis in range(rank)]


def _windows_last(array: Nodes, numbers: IndexingAxes) -> Nodes:
    return np.moveaxis(array, numbers[0], range(-len(numbers[0]), 0))


def _gathered(f: Graph, result: ShapedArray, x: Value, indices: Value, **params: Any) -> Nodes:
    numbers = params["dimension_numbers"]
    sizes = params["slice_sizes"]
    windows = _windows_last(found := np.zeros(result.shape, int), numbers)
    for entry, starts in _starts(f, len(sizes), spelled(f, indices), numbers):
        corner, fits = _within(f, x.shape, sizes, starts)
        part = _read(f, x, sizes, corner)
        if params["mode"].name == "FILL_OR_DROP":
            filling = np.array(f.constant(params["fill_value"], result.dtype))
            part = each(functools.partial(f, "select", fits), part, filling)
        windows[entry] = part.reshape(windows.shape[len(entry) :])
    return found


def scattered(
    f: Graph,
    x: Value,
    indices: Value,
    new: Value,
    combine: Combine | None,
    adds: bool,
    **params: Any,
) -> Value:
    numbers = params["dimension_numbers"]
    windows = _windows_last(spelled(f, new), numbers)
    for entry, starts in _starts(f, len(x.shape), spelled(f, indices), numbers):
        part = np.expand_dims(windows[entry], (*numbers[1], *numbers[3]))
        corner, fits = _within(f, x.shape, part.shape, starts)
        counts = f.constant(True, BOOL) if params["mode"].name == "CLIP" else fits
        if adds and isinstance(x, Sparse):
            x = _with_terms(f, x, part, corner, counts)
        else:
            x = _written(f, x, part, corner, counts, combine)
    return x


#: As those of `arithmetic`, but the operands may have any form.
RULES: dict[str, Callable[..., Value]] = {
    "dynamic_slice": _cut,
    "dynamic_update_slice": _updated,
    "gather": _gathered,
}
