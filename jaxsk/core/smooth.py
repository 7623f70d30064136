"""Non-smooth control functions and their smooth versions, for laws of your own.

Each takes a `width`. Width 0 is the textbook function; a positive width rounds its corners. The
width may be traced, so annealing it does not recompile. All derivatives are finite everywhere.

Example:
    >>> print(jaxsk.smooth.sat(1.0), f"{jaxsk.smooth.sat(1.0, width=0.1):.3f}")
    1.0 0.951
"""

from typing import Any, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsk.core.arrays import Scalar, safe_sqrt, takes_lists

Values: TypeAlias = Float[Any, "*shape"]


def is_exact(width: Scalar) -> bool:
    """Whether the width is known to be zero before tracing, which allows cheaper code."""
    return isinstance(width, int | float) and width == 0


@takes_lists
def abs(x: Values, width: Scalar = 0.0) -> Array:
    """The magnitude of `x`, rounded to `sqrt(x^2 + width^2)`.

    Args:
        x: any array.
        width: in the units of `x`; 0 is exact.

    Returns:
        An array like `x`.

    Example:
        >>> print(jaxsk.smooth.abs(-3.0, 4.0))
        5.0
    """
    return x * jnp.sign(x) if is_exact(width) else safe_sqrt(x * x + width * width)


@takes_lists
def sign(x: Values, width: Scalar = 0.0) -> Array:
    """The sign of `x`, rounded to `x / sqrt(x^2 + width^2)`.

    Args:
        x: any array.
        width: in the units of `x`; 0 is exact.

    Returns:
        An array like `x`, from -1 to 1.

    Example:
        >>> print(f"{jaxsk.smooth.sign(-3.0, 4.0):.1f}")
        -0.6
    """
    if is_exact(width):
        return jnp.sign(x)
    safe_square = jnp.where(width > 0, width**2, 1.0)  # keeps the unused branch finite
    return jnp.where(width > 0, x / jnp.sqrt(x * x + safe_square), jnp.sign(x))


@takes_lists
def step(x: Values, width: Scalar = 0.0) -> Array:
    """The unit step: 0 below zero and 1 above it.

    Args:
        x: any array.
        width: the width over which it rises, in the units of `x`; 0 is exact.

    Returns:
        An array like `x`, from 0 to 1.

    Example:
        >>> print(jaxsk.smooth.step([-2, 2]))
        [0. 1.]
    """
    return (1 + sign(x, width)) / 2


@takes_lists
def at_least_one(x: Values, width: Scalar = 0.0) -> Array:
    """`max(abs(x), 1)`: the one corner from which `sat`, `fal` and `fhan` are built.

    Args:
        x: any array, without a unit.
        width: the width over which the corners are rounded; 0 is exact.

    Returns:
        An array like `x`.

    Example:
        >>> print(jaxsk.smooth.at_least_one([0.5, -3]))
        [1. 3.]
    """
    if is_exact(width):
        return jnp.maximum(jnp.abs(x), 1.0)
    return (abs(x + 1, width) + abs(x - 1, width)) / 2


@takes_lists
def sat(x: Values, width: Scalar = 0.0) -> Array:
    """Saturation: `x` clipped to the range from -1 to 1.

    Args:
        x: any array, as a share of its limit.
        width: the width over which the corners are rounded, from inside; 0 is exact.

    Returns:
        An array like `x`.

    Example:
        >>> print(jaxsk.smooth.sat([0.5, 3]))
        [0.5 1. ]
    """
    return jnp.clip(x, -1.0, 1.0) if is_exact(width) else x / at_least_one(x, width)


@takes_lists
def fal(error: Values, power: Values, delta: Values, width: Scalar = 0.0) -> Array:
    """Han's error function: `sign(error) abs(error)^power`, with a linear zone about zero.

    Args:
        error: any array.
        power: the exponent outside the zone.
        delta: the half-width of the zone, in the units of `error`.
        width: the width over which the corners are rounded, as a share of `delta`; 0 is exact.

    Returns:
        An array like `error`.

    Example:
        >>> print(f"{jaxsk.smooth.fal(-9.0, 0.5, 1.0):.1f}")
        -3.0

    References:
        Han, From PID to active disturbance rejection control, IEEE Transactions on Industrial
        Electronics 56(3), 2009.
    """
    return error * delta ** (power - 1) * fal_gain(error / delta, power, width)


def fal_gain(size: Values, power: Values, width: Scalar = 0.0) -> Array:
    """The gain of `fal` relative to its linear zone, for an error of `size` times `delta`."""
    return jnp.exp((power - 1) * jnp.log(at_least_one(size, width)))


@takes_lists
def fhan(x1: Values, x2: Values, bound: Values, horizon: Values, width: Scalar = 0.0) -> Array:
    """Han's discrete time-optimal control of a double integrator.

    Near the origin it is `-(x1 + 2 horizon x2) / horizon^2`.

    Args:
        x1: the position.
        x2: the velocity.
        bound: the largest acceleration.
        horizon: the step of the discrete system; a longer one filters more.
        width: the relative width over which the corners are rounded; 0 is exact.

    Returns:
        The acceleration.

    Example:
        >>> print(jaxsk.smooth.fhan(100.0, 0.0, bound=2.0, horizon=0.1))
        -2.0

    References:
        Han, From PID to active disturbance rejection control, IEEE Transactions on Industrial
        Electronics 56(3), 2009.
    """
    zone = bound * horizon**2
    travel = horizon * x2
    ahead = x1 + travel
    switching = travel + 4 * ahead / (1 + jnp.sqrt(1 + 8 * at_least_one(ahead / zone, width)))
    return -bound * sat(switching / zone, width)
