"""`exp`, `log` and related functions in plain arithmetic, which unlike C's can be vectorised.

Each is within three units in the last place. Results too small for a normal double are zero.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

Values: TypeAlias = Float[Array, "*shape"]

#: log 2 in two parts. The first has so few bits that its multiples are exact.
_LOG_2 = float.fromhex("0x1.62e42feep-1"), float.fromhex("0x1.a39ef35793c76p-33")
#: Adding this leaves the nearest whole number in the lowest bits.
_ROUNDER = 1.5 * 2.0**52
#: The bits of a double below its exponent.
_MANTISSA = np.uint64(52)
_SIGN = np.uint64(1 << 63)
#: Beyond these, exp is within a factor of five of the least normal double, or overflows.
_LOWEST = -707.0
_HIGHEST = 710.0
#: Beyond this, tanh rounds to 1.
_TANH_SATURATES = 20.0
#: Taylor coefficients after the leading terms, enough for full precision after range reduction.
_EXPONENTIAL = [1 / math.factorial(k) for k in range(2, 14)]
_ARTANH = [2 / k for k in range(3, 23, 2)]


def _series(coefficients: Sequence[float | Values], x: Values) -> float | Values:
    """Evaluate a polynomial by Estrin's scheme, whose chain of dependent operations is short."""
    if len(coefficients) == 1:
        return coefficients[0]
    pairs = [a + b * x for a, b in zip(coefficients[::2], coefficients[1::2], strict=False)]
    return _series([*pairs, *coefficients[2 * len(pairs) :]], x * x)


def _bits(x: float | Values) -> Array:
    return lax.bitcast_convert_type(x, jnp.uint64)


def _reduce_range(x: Values) -> tuple[Values, Values]:
    """Return `half` and `rest` with exp(x) = 2 half (1 + rest), where `half` is a power of two."""
    x = jnp.clip(x, _LOWEST, _HIGHEST)
    rounded = x * (1 / math.log(2)) + _ROUNDER
    octaves = rounded - _ROUNDER
    small = x - octaves * _LOG_2[0] - octaves * _LOG_2[1]
    half = lax.bitcast_convert_type((_bits(rounded) + np.uint64(1022)) << _MANTISSA, float)
    return half, small + small * small * _series(_EXPONENTIAL, small)


def exp(x: Values) -> Values:
    half, rest = _reduce_range(x)
    return jnp.where(x < _LOWEST, 0.0, 2 * (half + half * rest))


def expm1(x: Values) -> Values:
    half, rest = _reduce_range(x)
    return jnp.where(x == 0, x, 2 * (half - 0.5 + half * rest))


def tanh(x: Values) -> Values:
    half, rest = _reduce_range(2 * jnp.minimum(jnp.abs(x), _TANH_SATURATES))
    half_expm1 = half - 0.5 + half * rest
    return lax.bitcast_convert_type(_bits(half_expm1 / (half_expm1 + 1)) | _bits(x) & _SIGN, float)


def log(x: Values) -> Values:
    """Split x into a power of two and a factor between sqrt(1/2) and sqrt(2), and add the logs."""
    low, one = np.array([0.5**0.5, 1.0]).view(np.uint64)
    exponent = (_bits(x) + (one - low)) >> _MANTISSA
    octaves = lax.bitcast_convert_type(exponent | _bits(2.0**52), float) - (2.0**52 + 1023)
    rest = lax.bitcast_convert_type(_bits(x) + one - (exponent << _MANTISSA), float) - 1
    ratio = rest / (rest + 2)
    small = rest - ratio * (rest - ratio * ratio * _series(_ARTANH, ratio * ratio))
    result = octaves * _LOG_2[0] + (small + octaves * _LOG_2[1])
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x < 0, jnp.nan, x))
    return jnp.where((x > 0) & (x < jnp.inf), result, special)


def log1p(x: Values) -> Values:
    whole = 1 + x
    lost = (x - (whole - 1)) / whole
    return jnp.where(x == 0, x, log(whole) + jnp.where(jnp.isfinite(lost), lost, 0.0))


#: The keys are the names of JAX's primitives.
FUNCTIONS: dict[str, Callable[[Values], Values]] = {
    **{function.__name__: function for function in (exp, expm1, log, log1p, tanh)},
    "logistic": lambda x: 1 / (1 + exp(-x)),
}
