"""Small-array operations spelled out on scalars.

XLA's CPU back end vectorises along the last axis. A batch of 3-vectors puts the short axis
there, so `vmap` gains nothing; a batch of scalars puts the runs there. These rules let models
be written with ordinary arrays and still run as scalars. A value in this form is a NumPy object
array whose elements are traced scalars.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxsk.compiler.ir.operations import Unsupported, operation_of
from jaxsk.compiler.ir.rearrangements import REARRANGEMENTS
from jaxsk.compiler.ir.staging import bind
from jaxsk.compiler.programs import HasShape, Shape
from jaxsk.core.matrices import product

#: Beyond this many scalars an operation compiles and runs faster whole.
MOST_SCALARS = 54
#: The multiplications up to which a matrix product is compiled in place.
_MOST_TERMS = 4000
#: What a sum or a product is taken to cost for each result, since most are over three axes.
_COST_OF_A_SUM = 3

_ELEMENTWISE = frozenset(
    "abs add and atan2 convert_element_type copy cos div eq exp expm1 ge gt integer_pow is_finite "
    "le log log1p logistic lt max min mul ne neg not or pow rsqrt select_n sign sin sqrt square "
    "stop_gradient sub tanh".split()
)


def _folded(combine: Callable[[Array, Array], Array]) -> Callable[..., Array]:
    return lambda *row: functools.reduce(combine, row)


def _extreme(combine: Callable[[Array, Array], Array]) -> Callable[..., Array]:
    """Ties share the derivative equally, as in JAX. Taken in pairs, they would favour the last."""
    extreme = jax.custom_jvp(_folded(combine))

    @extreme.defjvp
    def _(row: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
        found = extreme(*row)
        shares = [(x == found).astype(found.dtype) for x in row]
        total = _folded(lax.add)
        return found, total(*map(lax.mul, shares, tangents)) / total(*shares)

    return lambda *row: (extreme if jnp.result_type(row[0]).kind == "f" else _folded(combine))(*row)


#: Each takes the elements as its arguments.
_REDUCTIONS = {
    "reduce_sum": _folded(lax.add),
    "reduce_max": _extreme(lax.max),
    "reduce_min": _extreme(lax.min),
    "reduce_and": _folded(operator.and_),
    "reduce_or": _folded(operator.or_),
}


def boxed(elements: Sequence[Array], shape: Shape) -> np.ndarray:
    """An object array of the given scalars, which NumPy must not try to convert."""
    box = np.empty(len(elements), dtype=object)
    for index, element in enumerate(elements):
        box[index] = element
    return box.reshape(shape)


def split(array: Array, leading: int = 0) -> list[Array]:
    """The elements of `array` in row-major order, each keeping the `leading` axes."""
    if array.ndim == leading:
        return [array]
    if array.size == 0:
        return []
    return list(jnp.unstack(array.reshape(*array.shape[:leading], -1), axis=-1))


def join(elements: Sequence[Array], shape: Shape, dtype: DTypeLike) -> Array:
    """The inverse of `split`."""
    if not elements:
        return jnp.zeros(shape, dtype)
    if shape == ():
        return elements[0]
    return jnp.stack(list(elements), axis=-1).reshape(*jnp.shape(elements[0]), *shape)


def is_small(value: HasShape) -> bool:
    """Whether an array or abstract value is a handful of plain numbers."""
    return isinstance(value.dtype, np.dtype) and math.prod(value.shape) <= MOST_SCALARS


def cost(equation: JaxprEqn) -> int:
    """Roughly, the arithmetic operations behind each scalar that an equation gives."""
    name = equation.primitive.name
    if name in REARRANGEMENTS:
        return 0
    return _COST_OF_A_SUM if name in _REDUCTIONS or name == "dot_general" else 1


def can_spell_out(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    values: list[Any] = [variable.aval for variable in (*equation.invars, *equation.outvars)]
    known = name in _ELEMENTWISE or name in _REDUCTIONS or name in REARRANGEMENTS
    is_known = (
        _is_plain_product(equation) if name == "dot_general" else known and _is_usual(equation)
    )
    return is_known and all(is_small(value) and 0 not in value.shape for value in values)


def _is_usual(equation: JaxprEqn) -> bool:
    try:
        operation_of(equation)
    except Unsupported:
        return False
    return True


def _is_plain_product(equation: JaxprEqn) -> bool:
    """Whether it is sums of products of floats of one type, with no batch axis."""
    if equation.primitive.name != "dot_general" or not _is_usual(equation):
        return False
    types = {cast(Any, variable.aval).dtype for variable in (*equation.invars, *equation.outvars)}
    is_batched = equation.params["dimension_numbers"][1][0]
    return len(types) == 1 and types.pop().kind == "f" and not is_batched


def spell_out(equation: JaxprEqn, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Apply an equation for which `can_spell_out` holds to object arrays of scalars."""
    name, params = operation_of(equation)
    if name in REARRANGEMENTS:
        result = REARRANGEMENTS[name](*arguments, **params)
        return list(result) if equation.primitive.multiple_results else [result]
    if name in _REDUCTIONS:
        return [_reduce(_REDUCTIONS[name], arguments[0], params["axes"])]
    if name == "dot_general":
        return [_contract(arguments[0], arguments[1], *params["dimension_numbers"][0])]
    operands = np.broadcast_arrays(*arguments)
    rows = zip(*(operand.flat for operand in operands), strict=True)
    return [boxed([bind(equation, row)[0] for row in rows], operands[0].shape)]


def is_modest_product(equation: JaxprEqn) -> bool:
    """Whether it multiplies two matrices that are not worth a call to a library.

    XLA makes such a call from 8 rows on, and no longer compiles the loop around it whole.
    """
    if not _is_plain_product(equation):
        return False
    left, right = (cast(Any, variable.aval) for variable in equation.invars)
    axes = equation.params["dimension_numbers"][0][0]
    if not left.ndim == right.ndim == 2 or len(axes) != 1:
        return False
    return left.size * right.size // max(left.shape[axes[0]], 1) <= _MOST_TERMS


def multiplied(equation: JaxprEqn, left: Array, right: Array) -> Array:
    (left_axis,), (right_axis,) = equation.params["dimension_numbers"][0]
    return product(jnp.moveaxis(left, left_axis, 1), jnp.moveaxis(right, right_axis, 0))


def _reduce(combine: Callable[..., Array], array: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    moved = np.moveaxis(array, axes, range(-len(axes), 0))
    shape = moved.shape[: array.ndim - len(axes)]
    rows = moved.reshape(math.prod(shape), -1)
    return boxed([combine(*row) for row in rows], shape)


def _contract(
    left: np.ndarray, right: np.ndarray, left_axes: Sequence[int], right_axes: Sequence[int]
) -> np.ndarray:
    count = len(left_axes)
    left = np.moveaxis(left, left_axes, range(-count, 0))
    right = np.moveaxis(right, right_axes, range(-count, 0))
    left_shape = left.shape[: left.ndim - count]
    right_shape = right.shape[: right.ndim - count]
    sums = [
        functools.reduce(lax.add, map(lax.mul, row, column))
        for row in left.reshape(math.prod(left_shape), -1)
        for column in right.reshape(math.prod(right_shape), -1)
    ]
    return boxed(sums, left_shape + right_shape)
