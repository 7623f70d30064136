"""JAX's elementwise operations, reductions and products, on the nodes of a graph."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax
from jax.core import ShapedArray

from jaxsk.compiler.ir.arrays import Nodes, arranged, each
from jaxsk.compiler.ir.graph import BOOL, COMPARISONS, INDEX, Graph
from jaxsk.compiler.ir.operations import CUMULATIVE, REDUCTIONS, Unsupported, neutral
from jaxsk.compiler.programs import ProductAxes

#: What the C library gives under the same name, for doubles.
LIBRARY = (
    "acos acosh asin asinh atan atan2 atanh cbrt cos cosh erf erfc exp2 fmod log2 pow sin sinh tan"
).split()
_AS_THEY_ARE = (*COMPARISONS, *"add sub mul neg sqrt floor ceil and or xor".split())
#: A whole power among these takes only a few products, where the library takes a call a lane.
_SMALL_POWERS = range(-8, 9)
_OR_EQUAL = {"gt": "ge", "lt": "le"}


def _is_float(f: Graph, x: int) -> bool:
    return f.nodes[x].dtype.kind == "f"


def extreme(f: Graph, beyond: str, a: int, b: int) -> int:
    """The maximum for `gt`, or the minimum for `lt`. Either passes NaN on, and puts -0 below 0."""
    if not _is_float(f, a):
        return f("select", f(beyond, a, b), a, b)
    a, b = (b, a) if a in f.values else (a, b)
    if not np.isnan(known := f.values.get(b, np.nan)):
        wins_ties = known == 0 and np.signbit(known) == (beyond == "lt")
        return f("select", f(_OR_EQUAL[beyond] if wins_ties else beyond, b, a), b, a)
    # What is left is a tie or a NaN. Their mean serves, and a sum of zeros is -0 only if both are.
    half = 0.5 if beyond == "gt" else -0.5
    mean = f("add", f("mul", half, a), f("mul", half, b))
    tie = mean if beyond == "gt" else f("neg", mean)
    return f("select", f(beyond, a, b), a, f("select", f(beyond, b, a), b, tie))


def _abs(f: Graph, x: int) -> int:
    return f("abs", x) if _is_float(f, x) else f("select", f("lt", x, 0.0), f("neg", x), x)


def _sign(f: Graph, x: int) -> int:
    rest = x if f.nodes[x].dtype.kind == "u" else f("select", f("lt", x, 0.0), -1.0, x)
    return f("select", f("gt", x, 0.0), 1.0, rest)


def _power(f: Graph, x: int, y: int) -> int:
    if y < 0:  # from the reciprocal, which a derivative has use for anyway
        return _power(f, f("div", 1.0, x), -y)
    if y == 0:
        return f.constant(1, f.nodes[x].dtype)
    half = _power(f, x, y // 2)
    return f("mul", f("mul", half, half), x) if y % 2 else f("mul", half, half)


def _pow(f: Graph, x: int, y: int) -> int:
    if (known := f.values.get(y)) is not None and known in _SMALL_POWERS:
        return _power(f, x, int(known))
    return _from_library("pow", f, x, y)


def _from_library(name: str, f: Graph, *operands: int) -> int:
    result = f(name, *(f("convert", x, dtype=float) for x in operands))
    return f("convert", result, dtype=f.nodes[operands[0]].dtype)


def _divided(name: str, f: Graph, a: int, b: int) -> int:
    """A processor traps where an integer is divided by 0, or the least of them by -1."""
    dtype = f.nodes[a].dtype
    if dtype.kind == "f":
        return f("div", a, b) if name == "div" else _from_library("fmod", f, a, b)
    all_ones = f.constant(~dtype.type(0), dtype)
    is_zero = f("eq", b, 0.0)
    negates = f("eq", b, all_ones) if dtype.kind == "i" else f.constant(False, BOOL)
    found = f(name, a, f("select", f("or", is_zero, negates), 1.0, b))
    if name == "rem":
        return f("select", is_zero, a, found)
    return f("select", is_zero, all_ones, f("select", negates, f("neg", a), found))


def _shifted(name: str, f: Graph, x: int, places: int) -> int:
    """LLVM leaves a shift by the whole width or more undefined. In XLA it moves every bit out."""
    last = 8.0 * f.nodes[x].dtype.itemsize - 1
    fits = f("and", f("ge", places, 0.0), f("le", places, last))
    found = f(name, x, f("select", fits, places, last))
    return found if name == "shift_right_arithmetic" else f("select", fits, found, 0.0)


def _selected(f: Graph, which: int, first: int, *others: int) -> int:
    for number, case in enumerate(others, 1):
        is_chosen = which if f.nodes[which].dtype == BOOL else f("ge", which, float(number))
        first = f("select", is_chosen, case, first)
    return first


def _converted(f: Graph, x: int, dtype: np.dtype) -> int:
    if dtype == BOOL and f.nodes[x].dtype != BOOL:
        return f("ne", x, 0.0)
    return f("convert", x, dtype=dtype)


def _not(f: Graph, x: int) -> int:
    dtype = f.nodes[x].dtype
    return f("xor", x, f.constant(~np.zeros((), dtype), dtype))


_SHIFTS = "shift_left", "shift_right_logical", "shift_right_arithmetic"
_ON_SCALARS: dict[str, Callable[..., int]] = {
    **{name: functools.partial(_from_library, name) for name in LIBRARY},
    **{name: functools.partial(_divided, name) for name in ("div", "rem")},
    **{name: functools.partial(_shifted, name) for name in _SHIFTS},
    "abs": _abs,
    "add_any": lambda f, a, b: f("add", a, b),
    "clamp": lambda f, low, x, high: extreme(f, "lt", extreme(f, "gt", x, low), high),
    "is_finite": lambda f, x: f("lt", f("abs", x), math.inf),
    "max": lambda f, a, b: extreme(f, "gt", a, b),
    "min": lambda f, a, b: extreme(f, "lt", a, b),
    "not": _not,
    "pow": _pow,
    "rsqrt": lambda f, x: f("div", 1.0, f("sqrt", x)),
    "select_n": _selected,
    "sign": _sign,
    "square": lambda f, x: f("mul", x, x),
}


def on_scalars(f: Graph, name: str) -> Callable[..., int] | None:
    """The elementwise primitive of this name, if it has no parameters."""
    if name in _AS_THEY_ARE:
        return functools.partial(f, name)
    return functools.partial(_ON_SCALARS[name], f) if name in _ON_SCALARS else None


def _rows(x: Nodes, axes: Sequence[int]) -> list[list[int]]:
    """The elements along these axes at each place on the others."""
    moved = np.moveaxis(x, axes, range(-len(axes), 0))
    shape = moved.shape[: x.ndim - len(axes)]
    return moved.reshape(math.prod(shape), -1).tolist()


def _reduced(
    name: str, f: Graph, result: ShapedArray, x: Nodes, axes: Sequence[int], **_: object
) -> Nodes:
    if x.size == 0:
        return np.full(result.shape, f.constant(neutral(name, result.dtype), result.dtype))
    combine: Any = on_scalars(f, name)
    return arranged((functools.reduce(combine, row) for row in _rows(x, axes)), result.shape)


def _accumulated(
    name: str, f: Graph, result: ShapedArray, x: Nodes, axis: int, reverse: bool
) -> Nodes:
    combine: Any = on_scalars(f, name)
    sums = np.moveaxis(total := x.copy(), axis, 0)[:: -1 if reverse else 1]
    for number in range(1, len(sums)):
        sums[number] = each(combine, sums[number - 1], sums[number])
    return total


def _place_of_extreme(
    beyond: str, f: Graph, result: ShapedArray, x: Nodes, axes: Sequence[int], **_: object
) -> Nodes:
    def place(row: list[int]) -> int:
        best = row[0]
        found = f.constant(0, INDEX)
        for number, other in enumerate(row[1:], 1):
            is_first_nan = f("and", f("ne", other, other), f("eq", best, best))
            wins = f("or", f(beyond, other, best), is_first_nan)
            best = f("select", wins, other, best)
            found = f("select", wins, float(number), found)
        return f("convert", found, dtype=result.dtype)

    return arranged(map(place, _rows(x, axes)), result.shape)


def _contracted(
    f: Graph, result: ShapedArray, *operands: Nodes, dimension_numbers: ProductAxes, **_: object
) -> Nodes:
    def as_rows(x: Nodes, summed: Sequence[int], batch: Sequence[int]) -> list[list[list[int]]]:
        kept = [axis for axis in range(x.ndim) if axis not in (*summed, *batch)]
        sizes = [math.prod(x.shape[axis] for axis in axes) for axes in (batch, kept, summed)]
        x = each(lambda node: _converted(f, node, result.dtype), x)
        return (
            x.transpose(*batch, *kept, *summed).reshape(sizes).tolist() if x.ndim else [[[int(x)]]]
        )

    def product(row: list[int], column: list[int]) -> int:
        total = f.constant(0, result.dtype)
        for a, b in zip(row, column, strict=True):
            total = f("add", total, f("mul", a, b))
        return total

    pairs = zip(*map(as_rows, operands, *dimension_numbers), strict=True)
    products = (product(row, column) for left, right in pairs for row in left for column in right)
    return arranged(products, result.shape)


def _reinterpreted(f: Graph, result: ShapedArray, x: Nodes, **_: object) -> Nodes:
    if x.shape != result.shape:
        raise Unsupported("a bitcast to a type of another size")
    return each(lambda node: f("bitcast", node, dtype=result.dtype), x)


def _rounded(f: Graph, result: ShapedArray, x: Nodes, rounding_method: lax.RoundingMethod) -> Nodes:
    name = "roundeven" if rounding_method.name == "TO_NEAREST_EVEN" else "round"
    return each(functools.partial(f, name), x)


#: Each takes the graph, the type of the result, the operands and the primitive's parameters.
RULES: dict[str, Callable[..., Nodes]] = {
    **{f"reduce_{name}": functools.partial(_reduced, how) for name, how in REDUCTIONS.items()},
    **{f"cum{name}": functools.partial(_accumulated, REDUCTIONS[name]) for name in CUMULATIVE},
    "argmax": functools.partial(_place_of_extreme, "gt"),
    "argmin": functools.partial(_place_of_extreme, "lt"),
    "bitcast_convert_type": _reinterpreted,
    "convert_element_type": lambda f, result, x, **_: each(
        lambda node: _converted(f, node, result.dtype), x
    ),
    "dot_general": _contracted,
    "integer_pow": lambda f, result, x, y: each(lambda node: _power(f, node, y), x),
    "round": _rounded,
}
