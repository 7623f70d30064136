"""What each of JAX's operations means to the back ends, whichever release of JAX traced it.

A back end reads an equation only through `operation_of`. That declines any parameter that is not
listed here, so that a variant of an operation is never taken for the plain one.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array

from jaxsk.compiler.ir import linear_algebra
from jaxsk.core.errors import short_repr

#: The elementwise primitive behind each `reduce_` primitive and each cumulative one.
REDUCTIONS = {"sum": "add", "prod": "mul"} | {n: n for n in ("max", "min", "and", "or", "xor")}
CUMULATIVE = ("sum", "prod", "max", "min")
SCATTERS = ("scatter", *(f"scatter-{name}" for name in ("add", "sub", "mul", "min", "max")))

#: The primitives that only call a program, and the parameter that holds it.
_CALLS = dict.fromkeys(("jit", "checkpoint", "remat2"), "jaxpr")
_CALLS |= dict.fromkeys(("closed_call", "custom_jvp_call", "custom_vjp_call"), "call_jaxpr")
#: Parameters that change no value.
_HINTS = "accuracy indices_are_sorted out_sharding sharding unique_indices unroll weak_type".split()
#: The parameters that the back ends heed. Any other must be a hint, or None.
_PARAMETERS = {
    **{f"reduce_{name}": "axes" for name in REDUCTIONS},
    **{f"cum{name}": "axis reverse" for name in CUMULATIVE},
    **dict.fromkeys(SCATTERS, "dimension_numbers mode update_jaxpr"),
    **dict.fromkeys(("argmax", "argmin"), "axes index_dtype"),
    **dict.fromkeys(("bitcast_convert_type", "convert_element_type"), "new_dtype"),
    **dict.fromkeys(("rev", "squeeze"), "dimensions"),
    **dict.fromkeys(("stack", "unstack"), "axis"),
    "broadcast_in_dim": "shape broadcast_dimensions",
    "concatenate": "dimension",
    "cond": "branches branches_platforms",
    "custom_linear_solve": "const_lengths jaxprs",
    "dot_general": "dimension_numbers precision preferred_element_type",
    "dynamic_slice": "slice_sizes",
    "empty": "shape dtype",
    "empty2": "dtype memory_space",
    "gather": "dimension_numbers fill_value mode slice_sizes",
    "integer_pow": "y",
    "iota": "dimension dtype shape",
    "lu_pivots_to_permutation": "permutation_size",
    "name": "name",
    "pad": "padding_config",
    "platform_index": "platforms",
    "reshape": "dimensions new_sizes",
    "reshard": "concrete_mesh dst_sharding",
    "round": "rounding_method",
    "scan": "ft_in ft_out jaxpr length num_carry num_consts reverse",
    "slice": "limit_indices start_indices strides",
    "sort": "dimension is_stable num_keys",
    "split": "axis sizes",
    "tile": "reps",
    "transpose": "permutation",
    "triangular_solve": "conjugate_a left_side lower transpose_a unit_diagonal",
    "while": "body_jaxpr body_nconsts cond_jaxpr cond_nconsts",
}
_INDEXING_MODES = ("CLIP", "FILL_OR_DROP", "PROMISE_IN_BOUNDS")


class Unsupported(Exception):
    """A back end declines something. The message names it, as the subject of a sentence."""


def is_plain(value: object) -> bool:
    """Whether an array or its type holds booleans, integers, `float32` or `float64`."""
    dtype = getattr(value, "dtype", None)
    return isinstance(dtype, np.dtype) and (dtype.kind in "biu" or dtype.char in "fd")


def neutral(name: str, dtype: np.dtype) -> np.ndarray:
    """The identity element of the elementwise primitive with this name."""
    zero = np.zeros((), dtype)
    if name not in ("max", "min"):
        return np.asarray(~zero if name == "and" else name == "mul", dtype)
    if dtype.kind in "iu":
        return np.asarray(np.iinfo(dtype).min if name == "max" else np.iinfo(dtype).max, dtype)
    least = -np.inf if dtype.kind == "f" else 0
    return np.asarray(least if name == "max" else np.inf, dtype)


def operation_of(equation: Any) -> tuple[str, dict[str, Any]]:
    """Return an equation's name, and the parameters that decide its values.

    A primitive that only calls a program, or that is expanded here into simpler operations, is
    returned as a `call` with a `jaxpr`.
    """
    name = equation.primitive.name
    params = equation.params
    if equation.effects:
        raise Unsupported(f"the side effect of '{name}'")
    for variable in (*equation.invars, *equation.outvars):
        if not is_plain(variable.aval):
            raise Unsupported(f"the operation '{name}' on {variable.aval.str_short()}")
    if name in _CALLS:
        return "call", {"jaxpr": params[_CALLS[name]]}
    if name == "call_hi_primitive":  # such as `searchsorted`, which JAX expands only when it lowers
        return _as_call(equation, functools.partial(equation.primitive.to_lojax, **params))
    params = _check_parameters(name, params)
    if name in _EXPANSIONS:
        return _as_call(equation, functools.partial(_EXPANSIONS[name], **params))
    if name == "scan" and "num_carry" not in params:
        return name, params | _scan_counts(equation)
    return name, params


def _check_parameters(name: str, params: dict[str, Any]) -> dict[str, Any]:
    """Return the parameters that the back ends heed, and decline any other that matters."""
    known = _PARAMETERS.get(name, "").split()
    for key, value in params.items():
        is_unset = value is None or (isinstance(value, tuple) and not value)
        if not (is_unset or (key in (*known, *_HINTS) and _is_usual(key, value))):
            is_variant = known or key in ("accuracy", "out_dtype")
            variant = f" with {key}={short_repr(value)}" if is_variant else ""
            raise Unsupported(f"the operation '{name}'{variant}")
    return {key: params[key] for key in known if key in params}


def _is_usual(key: str, value: Any) -> bool:
    if key == "precision":  # an algorithm may ask for products in half precision
        return isinstance(value, tuple) and all(isinstance(x, lax.Precision) for x in value)
    if key == "accuracy":  # a tolerance may be one that no back end meets
        return isinstance(value, lax.AccuracyMode)
    return key != "mode" or value.name in _INDEXING_MODES


def _as_call(equation: Any, function: Callable[..., Any]) -> tuple[str, dict[str, Any]]:
    return "call", {"jaxpr": jax.make_jaxpr(function)(*(x.aval for x in equation.invars))}


def _scan_counts(equation: Any) -> dict[str, int]:
    """Count a scan's constants and carries, which JAX after 0.10 does not list as parameters."""
    body = equation.params["jaxpr"]

    # An array that is scanned over has one more axis outside the body than inside.
    def not_scanned(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(x.aval.ndim == aval.ndim for x, aval in zip(outer, inner, strict=True))

    carried = not_scanned(equation.outvars, body.out_avals)
    whole = not_scanned(equation.invars, body.in_avals)
    return {"num_consts": whole - carried, "num_carry": carried}


def _horner(x: Array, *coefficients: Array) -> Array:
    first = jnp.zeros(jnp.broadcast_shapes(x.shape, *(c.shape for c in coefficients)), x.dtype)
    *lower, highest = coefficients
    return functools.reduce(lambda total, c: total * x + c, lower[::-1], first + highest)


def _in_total_order(compare: Callable[[Array, Array], Array], *operands: Array) -> Array:
    """Compare in the total order that searches use, which ranks each NaN and each signed zero."""

    def rank(x: Array) -> Array:
        bits = lax.bitcast_convert_type(x, f"int{8 * x.dtype.itemsize}")
        return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)

    return compare(*(rank(x) if x.dtype.kind == "f" else x for x in operands))


def _sort(*operands: Array, dimension: int, is_stable: bool, num_keys: int) -> list[Array]:
    """Sort by one integer key, which is how a solve's derivative undoes its pivoting."""
    if num_keys != 1 or operands[0].dtype.kind == "f":
        raise Unsupported("the operation 'sort'")
    rows = [jnp.moveaxis(x, dimension, -1) for x in operands]
    keys = rows[0]
    key_column = keys[..., :, None]
    key_row = keys[..., None, :]
    places = jnp.broadcast_to(jnp.arange(keys.shape[-1]), keys.shape)
    is_earlier = places[..., None, :] < places[..., :, None]
    ranks = jnp.sum((key_row < key_column) | ((key_row == key_column) & is_earlier), axis=-1)
    order = jnp.argmax(ranks[..., None, :] == places[..., :, None], axis=-1)
    return [jnp.moveaxis(jnp.take_along_axis(x, order, -1), -1, dimension) for x in rows]


def _platform_index(platforms: Sequence[Sequence[str] | None]) -> Array:
    if None not in platforms or any({"cpu", "cuda"} & set(names or ()) for names in platforms):
        raise Unsupported("code that depends on the platform")
    return jnp.int32(platforms.index(None))


def _linear_solve(*operands: Array, const_lengths: Any, jaxprs: Any) -> list[Array]:
    start = const_lengths.matvec + const_lengths.vecmat
    constants = operands[start : start + const_lengths.solve]
    return jaxpr_as_fun(jaxprs.solve)(*constants, *operands[sum(const_lengths) :])


#: Operations in terms of simpler ones. Each takes the operands and the parameters.
_EXPANSIONS: dict[str, Callable[..., Any]] = {
    "cholesky": linear_algebra.cholesky,
    "custom_linear_solve": _linear_solve,
    "empty": jnp.zeros,
    "empty2": lambda dtype, memory_space: jnp.zeros((), dtype),
    "eq_to": functools.partial(_in_total_order, lax.eq),
    "fmuladd": lambda x, y, z: x * y + z,
    "le_to": functools.partial(_in_total_order, lax.le),
    "lt_to": functools.partial(_in_total_order, lax.lt),
    "lu": linear_algebra.lu,
    "lu_pivots_to_permutation": linear_algebra.permutation_of,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "platform_index": _platform_index,
    "polynomial": _horner,
    "sort": _sort,
    "triangular_solve": linear_algebra.triangular_solve,
}
