"""JAX's elementwise operations, reductions and products, on the nodes of a graph."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.core import ShapedArray
from jax.lax import RoundingMethod

from jaxsk.compiler.ir.arrays import Nodes, map_nodes, node_array
from jaxsk.compiler.ir.graph import BOOL, COMPARISONS, INDEX, Graph
from jaxsk.compiler.ir.operations import CUMULATIVE, REDUCTIONS, Unsupported, neutral
from jaxsk.compiler.ir.rearrangements import rows_along
from jaxsk.compiler.programs import ProductAxes

#: The functions of doubles that the C library provides under the same name.
LIBRARY = (
    "acos acosh asin asinh atan atan2 atanh cbrt cos cosh erf erfc exp2 fmod log2 pow sin sinh tan"
).split()
_GRAPH_OPERATIONS = (*COMPARISONS, *"add sub mul neg sqrt floor ceil and or xor".split())
#: These integer powers take a few products, where the C library would take one call per lane.
_SMALL_POWERS = range(-8, 9)
_OR_EQUAL = {"gt": "ge", "lt": "le"}


def extreme(graph: Graph, compare: str, a: int, b: int) -> int:
    """The maximum for `gt` or the minimum for `lt`. Both propagate NaN, and order -0 below 0."""
    if graph.nodes[a].dtype.kind != "f":
        return graph("select", graph(compare, a, b), a, b)
    if a in graph.values:
        a, b = b, a  # a constant goes second
    known = graph.values.get(b, np.nan)
    if not np.isnan(known):
        wins_ties = known == 0 and np.signbit(known) == (compare == "lt")
        return graph("select", graph(_OR_EQUAL[compare] if wins_ties else compare, b, a), b, a)
    # For a tie or a NaN the mean is right, since a sum of zeros is -0 only if both are.
    half = 0.5 if compare == "gt" else -0.5
    mean = graph("add", graph("mul", half, a), graph("mul", half, b))
    tie = mean if compare == "gt" else graph("neg", mean)
    return graph("select", graph(compare, a, b), a, graph("select", graph(compare, b, a), b, tie))


def _abs(graph: Graph, x: int) -> int:
    if graph.nodes[x].dtype.kind == "f":
        return graph("abs", x)
    return graph("select", graph("lt", x, 0.0), graph("neg", x), x)


def _sign(graph: Graph, x: int) -> int:
    rest = x if graph.nodes[x].dtype.kind == "u" else graph("select", graph("lt", x, 0.0), -1.0, x)
    return graph("select", graph("gt", x, 0.0), 1.0, rest)


def _power(graph: Graph, x: int, y: int) -> int:
    if y < 0:  # use the reciprocal, which the derivative needs anyway
        return _power(graph, graph("div", 1.0, x), -y)
    if y == 0:
        return graph.constant(1, graph.nodes[x].dtype)
    half = _power(graph, x, y // 2)
    return graph("mul", graph("mul", half, half), x) if y % 2 else graph("mul", half, half)


def _pow(graph: Graph, x: int, y: int) -> int:
    if y in graph.values and graph.values[y] in _SMALL_POWERS:
        return _power(graph, x, int(graph.values[y]))
    return _from_library("pow", graph, x, y)


def _from_library(name: str, graph: Graph, *operands: int) -> int:
    result = graph(name, *(graph("convert", x, dtype=float) for x in operands))
    return graph("convert", result, dtype=graph.nodes[operands[0]].dtype)


def _divide(name: str, graph: Graph, a: int, b: int) -> int:
    """`div` or `rem`, without the traps of an integer over 0 and of the least integer over -1."""
    dtype = graph.nodes[a].dtype
    if dtype.kind == "f":
        return graph("div", a, b) if name == "div" else _from_library("fmod", graph, a, b)
    all_ones = graph.constant(~dtype.type(0), dtype)
    is_zero = graph("eq", b, 0.0)
    negates = graph("eq", b, all_ones) if dtype.kind == "i" else graph.constant(False, BOOL)
    result = graph(name, a, graph("select", graph("or", is_zero, negates), 1.0, b))
    if name == "rem":
        return graph("select", is_zero, a, result)
    return graph("select", is_zero, all_ones, graph("select", negates, graph("neg", a), result))


def _shift(name: str, graph: Graph, x: int, places: int) -> int:
    """Shift as XLA does: the whole width or more, undefined in LLVM, moves every bit out."""
    last = 8.0 * graph.nodes[x].dtype.itemsize - 1
    fits = graph("and", graph("ge", places, 0.0), graph("le", places, last))
    result = graph(name, x, graph("select", fits, places, last))
    return result if name == "shift_right_arithmetic" else graph("select", fits, result, 0.0)


def _select(graph: Graph, which: int, first: int, *others: int) -> int:
    for number, case in enumerate(others, 1):
        is_chosen = which if graph.nodes[which].dtype == BOOL else graph("ge", which, float(number))
        first = graph("select", is_chosen, case, first)
    return first


def _convert(graph: Graph, result: ShapedArray, x: Nodes, **_: object) -> Nodes:
    def convert(node: int) -> int:
        if result.dtype == BOOL and graph.nodes[node].dtype != BOOL:
            return graph("ne", node, 0.0)
        return graph("convert", node, dtype=result.dtype)

    return map_nodes(convert, x)


def _not(graph: Graph, x: int) -> int:
    dtype = graph.nodes[x].dtype
    return graph("xor", x, graph.constant(~np.zeros((), dtype), dtype))


_SHIFTS = "shift_left", "shift_right_logical", "shift_right_arithmetic"
_ON_SCALARS: dict[str, Callable[..., int]] = {
    **{name: functools.partial(_from_library, name) for name in LIBRARY},
    **{name: functools.partial(_divide, name) for name in ("div", "rem")},
    **{name: functools.partial(_shift, name) for name in _SHIFTS},
    "abs": _abs,
    "add_any": lambda graph, a, b: graph("add", a, b),
    "clamp": lambda graph, low, x, high: extreme(graph, "lt", extreme(graph, "gt", x, low), high),
    "is_finite": lambda graph, x: graph("lt", graph("abs", x), math.inf),
    "max": lambda graph, a, b: extreme(graph, "gt", a, b),
    "min": lambda graph, a, b: extreme(graph, "lt", a, b),
    "not": _not,
    "pow": _pow,
    "rsqrt": lambda graph, x: graph("div", 1.0, graph("sqrt", x)),
    "select_n": _select,
    "sign": _sign,
    "square": lambda graph, x: graph("mul", x, x),
}


def on_scalars(graph: Graph, name: str) -> Callable[..., int] | None:
    """The function on nodes for an elementwise primitive without parameters, or None."""
    if name in _GRAPH_OPERATIONS:
        return functools.partial(graph, name)
    return functools.partial(_ON_SCALARS[name], graph) if name in _ON_SCALARS else None


def _reduce(
    name: str, graph: Graph, result: ShapedArray, x: Nodes, axes: Sequence[int], **_: object
) -> Nodes:
    if x.size == 0:
        return np.full(result.shape, graph.constant(neutral(name, result.dtype), result.dtype))
    combine: Any = on_scalars(graph, name)
    rows = rows_along(x, axes).tolist()
    return node_array((functools.reduce(combine, row) for row in rows), result.shape)


def _accumulate(
    name: str, graph: Graph, result: ShapedArray, x: Nodes, axis: int, reverse: bool
) -> Nodes:
    combine: Any = on_scalars(graph, name)
    total = x.copy()
    sums = np.moveaxis(total, axis, 0)[:: -1 if reverse else 1]  # a view of `total`
    for number in range(1, len(sums)):
        sums[number] = map_nodes(combine, sums[number - 1], sums[number])
    return total


def _arg_extreme(
    compare: str, graph: Graph, result: ShapedArray, x: Nodes, axes: Sequence[int], **_: object
) -> Nodes:
    def best_in(row: list[int]) -> int:
        best = row[0]
        best_index = graph.constant(0, INDEX)
        for number, other in enumerate(row[1:], 1):
            is_first_nan = graph("and", graph("ne", other, other), graph("eq", best, best))
            wins = graph("or", graph(compare, other, best), is_first_nan)
            best = graph("select", wins, other, best)
            best_index = graph("select", wins, float(number), best_index)
        return graph("convert", best_index, dtype=result.dtype)

    return node_array(map(best_in, rows_along(x, axes).tolist()), result.shape)


def _dot_general(
    graph: Graph, result: ShapedArray, *operands: Nodes, dimension_numbers: ProductAxes, **_: object
) -> Nodes:
    def as_rows(x: Nodes, summed: Sequence[int], batch: Sequence[int]) -> list[list[list[int]]]:
        free = [axis for axis in range(x.ndim) if axis not in (*summed, *batch)]
        sizes = [math.prod(x.shape[axis] for axis in axes) for axes in (batch, free, summed)]
        x = _convert(graph, result, x)
        return x.transpose(*batch, *free, *summed).reshape(sizes).tolist()

    def product(row: list[int], column: list[int]) -> int:
        total = graph.constant(0, result.dtype)
        for a, b in zip(row, column, strict=True):
            total = graph("add", total, graph("mul", a, b))
        return total

    pairs = zip(*map(as_rows, operands, *dimension_numbers), strict=True)
    products = (product(row, column) for left, right in pairs for row in left for column in right)
    return node_array(products, result.shape)


def _bitcast(graph: Graph, result: ShapedArray, x: Nodes, **_: object) -> Nodes:
    if x.shape != result.shape:
        raise Unsupported("a bitcast to a type of another size")
    return map_nodes(lambda node: graph("bitcast", node, dtype=result.dtype), x)


def _round(graph: Graph, result: ShapedArray, x: Nodes, rounding_method: RoundingMethod) -> Nodes:
    name = "roundeven" if rounding_method.name == "TO_NEAREST_EVEN" else "round"
    return map_nodes(functools.partial(graph, name), x)


#: Each rule takes the graph, the type of the result, the operands and the primitive's parameters.
RULES: dict[str, Callable[..., Nodes]] = {
    **{f"reduce_{name}": functools.partial(_reduce, op) for name, op in REDUCTIONS.items()},
    **{f"cum{name}": functools.partial(_accumulate, REDUCTIONS[name]) for name in CUMULATIVE},
    "argmax": functools.partial(_arg_extreme, "gt"),
    "argmin": functools.partial(_arg_extreme, "lt"),
    "bitcast_convert_type": _bitcast,
    "convert_element_type": _convert,
    "dot_general": _dot_general,
    "integer_pow": lambda graph, result, x, y: map_nodes(lambda node: _power(graph, node, y), x),
    "round": _round,
}
