"""Non-smooth control functions and their smooth versions.

Each takes a `width`. Width 0 is the textbook function; a positive width rounds its corners. The
width may be traced, so annealing it does not recompile. All derivatives are finite everywhere.
"""

from typing import Any, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsk.core.arrays import Scalar, root

Values: TypeAlias = Float[Any, "*shape"]


def is_exact(width: Scalar) -> bool:
    """Whether the width is known to be zero before tracing, which allows cheaper code."""
    return isinstance(width, int | float) and width == 0


def abs(x: Values, width: Scalar = 0.0) -> Array:
    """|x|, rounded over `width` in the units of x."""
    return x * jnp.sign(x) if is_exact(width) else root(x * x + width * width)


def sign(x: Values, width: Scalar = 0.0) -> Array:
    """The sign of x, rising over `width` in the units of x."""
    if is_exact(width):
        return jnp.sign(x)
    return jnp.where(
        width > 0, x / jnp.sqrt(x * x + jnp.where(width > 0, width**2, 1.0)), jnp.sign(x)
    )


def step(x: Values, width: Scalar = 0.0) -> Array:
    """0 below zero and 1 above it."""
    return (1 + sign(x, width)) / 2


def at_least_one(x: Values, width: Scalar = 0.0) -> Array:
    """max(|x|, 1): the one corner from which `sat`, `fal` and `fhan` are built."""
    if is_exact(width):
        return jnp.maximum(jnp.abs(x), 1.0)
    return (abs(x + 1, width) + abs(x - 1, width)) / 2


def sat(x: Values, width: Scalar = 0.0) -> Array:
    """x clipped to [-1, 1]. The smooth version also stays inside those limits."""
    return jnp.clip(x, -1.0, 1.0) if is_exact(width) else x / at_least_one(x, width)


def fal(error: Values, power: Values, delta: Values, width: Scalar = 0.0) -> Array:
    """Han's error function: linear for |error| <= delta, sign(error) |error|^power beyond."""
    return error * delta ** (power - 1) * fal_gain(error / delta, power, width)


def fal_gain(size: Values, power: Values, width: Scalar = 0.0) -> Array:
    """The gain of `fal` over that in its linear zone, for an error of `size` such zones."""
    return jnp.exp((power - 1) * jnp.log(at_least_one(size, width)))


def fhan(x1: Values, x2: Values, bound: Values, horizon: Values, width: Scalar = 0.0) -> Array:
    """Han's discrete time-optimal control of a double integrator at position x1 and speed x2.

    The result lies within +-`bound`. Near the origin it is -(x1 + 2 horizon x2) / horizon^2.
    """
    zone = bound * horizon**2
    travel = horizon * x2
    ahead = x1 + travel
    switching = travel + 4 * ahead / (1 + jnp.sqrt(1 + 8 * at_least_one(ahead / zone, width)))
    return -bound * sat(switching / zone, width)
