"""Rewrite operations on small arrays as operations on scalars.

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
from jaxsk.compiler.ir.rearrangements import REARRANGEMENTS, rows_along
from jaxsk.compiler.ir.staging import bind
from jaxsk.compiler.programs import HasShape, Shape
from jaxsk.core.matrices import product

#: Beyond this many scalars an operation compiles and runs faster whole.
MOST_SCALARS = 54
#: A matrix product with at most this many multiplications is compiled inline.
_MOST_TERMS = 4000
#: The assumed cost of each result of a reduction or a dot product. Most are over three elements.
_COST_OF_A_SUM = 3

_ELEMENTWISE = frozenset(
    "abs add and atan2 convert_element_type copy cos div eq exp expm1 ge gt integer_pow is_finite "
    "le log log1p logistic lt max min mul ne neg not or pow rsqrt select_n sign sin sqrt square "
    "stop_gradient sub tanh".split()
)


def _fold(combine: Callable[[Array, Array], Array]) -> Callable[..., Array]:
    return lambda *row: functools.reduce(combine, row)


def _extreme(combine: Callable[[Array, Array], Array]) -> Callable[..., Array]:
    """Return a max or min whose ties share the derivative equally, as in JAX's reductions.

    Comparing the elements in pairs would instead favour the last of the ties.
    """
    extreme = jax.custom_jvp(_fold(combine))

    @extreme.defjvp
    def _(row: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
        value = extreme(*row)
        shares = [(x == value).astype(value.dtype) for x in row]
        total = _fold(lax.add)
        return value, total(*map(lax.mul, shares, tangents)) / total(*shares)

    return lambda *row: (extreme if jnp.result_type(row[0]).kind == "f" else _fold(combine))(*row)


#: Each reduction takes the elements as separate arguments.
_REDUCTIONS = {
    "reduce_sum": _fold(lax.add),
    "reduce_max": _extreme(lax.max),
    "reduce_min": _extreme(lax.min),
    "reduce_and": _fold(operator.and_),
    "reduce_or": _fold(operator.or_),
}


def object_array(elements: Sequence[Array], shape: Shape) -> np.ndarray:
    """Put traced scalars in an object array. `np.array` would try to convert them."""
    return np.fromiter(elements, object).reshape(shape)


def split(array: Array, leading: int = 0) -> list[Array]:
    """Return the elements of `array` in row-major order, each keeping the `leading` axes."""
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
    """Estimate the arithmetic operations needed for each scalar of an equation's result."""
    name = equation.primitive.name
    if name in REARRANGEMENTS:
        return 0
    return _COST_OF_A_SUM if name in _REDUCTIONS or name == "dot_general" else 1


def can_scalarize(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    values: list[Any] = [variable.aval for variable in (*equation.invars, *equation.outvars)]
    has_rule = name in _ELEMENTWISE or name in _REDUCTIONS or name in REARRANGEMENTS
    is_known = _is_plain_product(equation) or (has_rule and _is_supported(equation))
    return is_known and all(is_small(value) and 0 not in value.shape for value in values)


def _is_supported(equation: JaxprEqn) -> bool:
    try:
        operation_of(equation)
    except Unsupported:
        return False
    return True


def _is_plain_product(equation: JaxprEqn) -> bool:
    """Whether an equation is a dot product of floats of one type, with no batch axis."""
    if equation.primitive.name != "dot_general" or not _is_supported(equation):
        return False
    types = {cast(Any, variable.aval).dtype for variable in (*equation.invars, *equation.outvars)}
    is_batched = equation.params["dimension_numbers"][1][0]
    return len(types) == 1 and types.pop().kind == "f" and not is_batched


def scalarize(equation: JaxprEqn, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Apply an equation for which `can_scalarize` holds to object arrays of scalars."""
    name, params = operation_of(equation)
    if name in REARRANGEMENTS:
        result = REARRANGEMENTS[name](*arguments, **params)
        return list(result) if equation.primitive.multiple_results else [result]
    shape = cast(Any, equation.outvars[0].aval).shape
    if name in _REDUCTIONS:
        totals = [_REDUCTIONS[name](*row) for row in rows_along(arguments[0], params["axes"])]
        return [object_array(totals, shape)]
    if name == "dot_general":
        left, right = map(rows_along, arguments, params["dimension_numbers"][0])
        products = (map(lax.mul, row, column) for row in left for column in right)
        return [object_array([functools.reduce(lax.add, summands) for summands in products], shape)]
    operands = np.broadcast_arrays(*arguments)
    rows = zip(*(operand.flat for operand in operands), strict=True)
    return [object_array([bind(equation, row)[0] for row in rows], operands[0].shape)]


def is_modest_product(equation: JaxprEqn) -> bool:
    """Whether an equation multiplies two matrices that are too small to repay a library call.

    XLA makes such a call from 8 rows on, and then no longer compiles the enclosing loop whole.
    """
    if not _is_plain_product(equation):
        return False
    left, right = (cast(Any, variable.aval) for variable in equation.invars)
    axes = equation.params["dimension_numbers"][0][0]
    if not left.ndim == right.ndim == 2 or len(axes) != 1:
        return False
    return left.size * right.size // max(left.shape[axes[0]], 1) <= _MOST_TERMS


def matrix_product(equation: JaxprEqn, left: Array, right: Array) -> Array:
    (left_axis,), (right_axis,) = equation.params["dimension_numbers"][0]
    return product(jnp.moveaxis(left, left_axis, 1), jnp.moveaxis(right, right_axis, 0))
