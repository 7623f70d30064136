"""The three forms of an array during scalarization: nodes, a view of a buffer, or sparse."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Int

from jaxsk.compiler.ir.graph import Graph
from jaxsk.compiler.ir.operations import Unsupported
from jaxsk.compiler.programs import HasShape, Shape

#: The usual form is an array that holds the number of a graph node for each element.
Nodes: TypeAlias = Int[np.ndarray, "..."]
#: Each element takes a node, so a larger array can only be indexed, or added to.
MOST_ELEMENTS = 4096


@dataclasses.dataclass(frozen=True)
class BufferView:
    """An array in a buffer. `places` holds each element's position there, with regular strides."""

    buffer: int
    places: Int[np.ndarray, "..."]
    dtype: np.dtype

    @classmethod
    def of(cls, buffer: int, like: HasShape) -> "BufferView":
        """View a whole buffer as an array with the shape and type of `like`."""
        return cls(buffer, np.arange(like.size).reshape(like.shape), np.dtype(like.dtype))

    @property
    def shape(self) -> Shape:
        return self.places.shape


class Term(NamedTuple):
    """The node `value`, placed at the node `offset` plus the constant `displacement`."""

    offset: int
    displacement: int
    value: int


@dataclasses.dataclass(frozen=True)
class Sparse:
    """An array of zeros plus a few terms, such as the derivative with respect to a table."""

    shape: Shape
    dtype: np.dtype
    terms: tuple[Term, ...] = ()


Value: TypeAlias = Nodes | BufferView | Sparse


def node_array(nodes: Iterable[int], shape: Shape) -> Nodes:
    return np.array([*nodes], int).reshape(shape)


def map_nodes(function: Callable[..., int], *arrays: Nodes) -> Nodes:
    """Apply a function of nodes elementwise, with broadcasting."""
    operands = np.broadcast_arrays(*arrays)
    return node_array(map(function, *(x.ravel().tolist() for x in operands)), operands[0].shape)


def constants(graph: Graph, array: np.ndarray) -> Nodes:
    return node_array((graph.constant(value, array.dtype) for value in array.flat), array.shape)


def check_size(shape: Shape) -> None:
    if np.prod(shape) > MOST_ELEMENTS:
        raise Unsupported(f"arithmetic on an array of the shape {shape}")


def as_nodes(graph: Graph, value: Value) -> Nodes:
    """Convert any form of array to one node for each element."""
    if isinstance(value, np.ndarray):
        return value
    check_size(value.shape)
    if isinstance(value, BufferView):
        start = graph.origin
        return map_nodes(lambda k: graph.load(value.buffer, start, k, value.dtype), value.places)
    flat = [graph.constant(0, value.dtype)] * int(np.prod(value.shape))
    for offset, displacement, term in value.terms:
        known = graph.values.get(offset)
        places = range(displacement, len(flat)) if known is None else [known + displacement]
        for place in places:
            is_here = graph("eq", offset, float(place - displacement))
            flat[place] = graph("add", flat[place], graph("select", is_here, term, 0.0))
    return node_array(flat, value.shape)


def terms(graph: Graph, value: Value) -> tuple[Term, ...]:
    """The elements that are not known to be zero."""
    if isinstance(value, Sparse):
        return value.terms
    nodes = as_nodes(graph, value).ravel().tolist()
    return tuple(Term(graph.origin, k, x) for k, x in enumerate(nodes) if graph.values.get(x) != 0)
