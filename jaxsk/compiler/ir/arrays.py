"""The three forms that an array takes while a step is spelled out."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Int

from jaxsk.compiler.ir.graph import INDEX, Graph
from jaxsk.compiler.ir.operations import Unsupported
from jaxsk.compiler.programs import HasShape, Shape

#: The usual form: the number of a node for each element.
Nodes: TypeAlias = Int[np.ndarray, "..."]
#: Each element takes a node, so a larger array can only be indexed, or added to.
MOST_ELEMENTS = 4096


@dataclasses.dataclass(frozen=True)
class Table:
    """An array in memory. `places` holds the position of each element, in even strides."""

    buffer: int
    places: Int[np.ndarray, "..."]
    dtype: np.dtype

    @classmethod
    def of(cls, buffer: int, like: HasShape) -> "Table":
        return cls(buffer, np.arange(like.size).reshape(like.shape), np.dtype(like.dtype))

    @property
    def shape(self) -> Shape:
        return self.places.shape


class Term(NamedTuple):
    """The node `value`, at the position that is the node `offset` plus `displacement`."""

    offset: int
    displacement: int
    value: int


@dataclasses.dataclass(frozen=True)
class Sparse:
    """Zeros with a few terms added, as is the derivative with respect to a table."""

    shape: Shape
    dtype: np.dtype
    terms: tuple[Term, ...] = ()


Value: TypeAlias = Nodes | Table | Sparse


def arranged(nodes: Iterable[int], shape: Shape) -> Nodes:
    return np.array([*nodes], int).reshape(shape)


def each(function: Callable[..., int], *arrays: Nodes) -> Nodes:
    operands = np.broadcast_arrays(*arrays)
    return arranged(map(function, *(x.ravel().tolist() for x in operands)), operands[0].shape)


def constants(f: Graph, array: np.ndarray) -> Nodes:
    return arranged((f.constant(value, array.dtype) for value in array.flat), array.shape)


def check_size(shape: Shape) -> None:
    if np.prod(shape) > MOST_ELEMENTS:
        raise Unsupported(f"arithmetic on an array of the shape {shape}")


def spelled(f: Graph, value: Value) -> Nodes:
    if isinstance(value, np.ndarray):
        return value
    check_size(value.shape)
    if isinstance(value, Table):
        start = f.constant(0, INDEX)
        return each(lambda place: f.load(value.buffer, start, place, value.dtype), value.places)
    flat = [f.constant(0, value.dtype)] * int(np.prod(value.shape))
    for offset, displacement, term in value.terms:
        known = f.values.get(offset)
        for place in range(displacement, len(flat)) if known is None else [known + displacement]:
            is_here = f("eq", offset, float(place - displacement))
            flat[place] = f("add", flat[place], f("select", is_here, term, 0.0))
    return arranged(flat, value.shape)


def terms(f: Graph, value: Value) -> tuple[Term, ...]:
    """All that is not known to be zero."""
    if isinstance(value, Sparse):
        return value.terms
    start = f.constant(0, INDEX)
    nodes = spelled(f, value).ravel().tolist()
    return tuple(Term(start, *pair) for pair in enumerate(nodes) if f.values.get(pair[1]) != 0)
