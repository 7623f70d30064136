"""The Earth's gravity field as a series of spherical harmonics, in SI and in Earth-fixed axes.

The series is in Cunningham's solid harmonics, Z(n, m) = (a / r)^(n + 1) P(n, m) exp(i m longitude).
A derivative of such a series is another, so one loop sums the acceleration and all its derivatives.
See Montenbruck and Gill, Satellite Orbits, 2000, section 3.2.
"""

import functools
import math
from collections.abc import Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxsk.core.arrays import Scalar, Vector
from jaxsk.core.errors import InputError
from jaxsk.core.fields import Part, option
from jaxsk.core.units import EARTH_GM, EARTH_RADIUS
from jaxsk.models.dynamics.earth import ZONALS

#: EGM2008's own constants, in SI.
_GM = 3.986004415e14
_RADIUS = 6378136.3
_HIGHEST_DEGREE = 50


class Gravity(Part):
    """The Earth's gravity field EGM2008, cut off at a degree and an order.

    Args:
        degree: up to 50. The time that it takes grows with the number of terms.
        order: by default the degree; 0 for the zonal terms alone.

    Example:
        >>> jaxsk.Gravity(degree=20).order
        20

    References:
        Pavlis, Holmes, Kenyon and Factor, The development and evaluation of the Earth Gravitational
        Model 2008, Journal of Geophysical Research 117, B04406, 2012.
    """

    degree: int = option(int, bounds=(0, _HIGHEST_DEGREE))
    order: int = option(int, None, bounds=(0, _HIGHEST_DEGREE))

    def __post_init__(self) -> None:
        self.order = self.degree if self.order is None else self.order

    def __check_init__(self) -> None:
        if self.order > self.degree:
            raise InputError("is more than the degree; lower it", "order")

    @property
    def zonal_degree(self) -> int:
        """The degree up to which `zonal_gravity` gives the bulk of the field."""
        return min(self.degree, len(ZONALS) + 1)

    def remainder(self, position: Vector) -> Vector:
        """The acceleration at a `position`, less the central term and `zonal_gravity`."""
        return _derivatives(self, 1, position)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _derivatives(field: Gravity, count: int, position: Vector) -> Float[Array, " derivatives"]:
    """The potential's 3^`count` derivatives of that order, as a flat array."""
    table = jnp.asarray(_table(field, count))
    orders, degrees, _ = table.shape
    inverse_square = _RADIUS / (position @ position)
    x, y, z = inverse_square * position
    ratio_square = _RADIUS * inverse_square

    def add_order(m: Array, carry: tuple[Array, Scalar, Scalar]) -> tuple[Array, Scalar, Scalar]:
        """`real` and `imaginary` are the parts of Z(m, m). Z(n, m) is a real multiple of it."""
        total, real, imaginary = carry

        def add_degree(n: Array, carry: tuple[Array, Scalar, Scalar]) -> tuple[Array, ...]:
            sums, multiple, previous = carry
            row = table.at[m, n].get(mode="promise_in_bounds", wrap_negative_indices=False)
            following = row[0] * z * multiple - row[1] * ratio_square * previous
            return sums + multiple * row[2:], following, multiple

        start = jnp.zeros(2 * len(total)), jnp.ones(()), jnp.zeros(())
        of_real, of_imaginary = jax.lax.fori_loop(m, degrees, add_degree, start)[0].reshape(2, -1)
        total += real * of_real + imaginary * of_imaginary
        factor = 2 * m + 1
        return total, factor * (x * real - y * imaginary), factor * (x * imaginary + y * real)

    start = jnp.zeros((), int), (jnp.zeros(3**count), jnp.sqrt(ratio_square), jnp.zeros(()))
    # A counted loop would be unrolled by the compiler, at a great cost in time.
    return jax.lax.while_loop(
        lambda loop: loop[0] < orders, lambda loop: (loop[0] + 1, add_order(*loop)), start
    )[1][0]


@_derivatives.defjvp
def _derivatives_jvp(
    field: Gravity, count: int, primals: Sequence[Vector], tangents: Sequence[Vector]
) -> tuple[Array, Array]:
    slopes = _derivatives(field, count + 1, primals[0]).reshape(-1, 3)
    return _derivatives(field, count, primals[0]), slopes @ tangents[0]


@functools.cache
def _table(field: Gravity, count: int) -> Float[np.ndarray, "orders degrees columns"]:
    """For each term: the two factors that lead to the next degree, then its cosines and sines."""
    series = _potential(field)[None]
    for _ in range(count):
        series = np.concatenate([_gradient(each) for each in series])
    n, m = np.indices(series.shape[1:])
    steps = np.maximum(n - m + 1, 1)
    return np.stack([(2 * n + 1) / steps, (n + m) / steps, *series.real, *-series.imag]).T.copy()


def _potential(field: Gravity) -> Complex[np.ndarray, "degrees orders"]:
    """The coefficients K, for a potential that is the real part of the sum of K Z."""
    series = np.zeros((field.degree + 1, field.order + 1), complex)
    for n, m, cosine, sine in np.loadtxt(Path(__file__).with_name("egm2008.txt")):
        if n <= field.degree and m <= field.order:
            squared_norm = (2 if m else 1) * (2 * n + 1) / math.perm(int(n + m), int(2 * m))
            series[int(n), int(m)] = _GM * math.sqrt(squared_norm) * complex(cosine, -sine)
    series[0, 0] = _GM - EARTH_GM
    for degree, zonal in enumerate(ZONALS[: max(field.degree - 1, 0)], 2):
        series[degree, 0] += EARTH_GM * zonal * (EARTH_RADIUS / _RADIUS) ** degree
    return series / _RADIUS


def _gradient(
    series: Complex[np.ndarray, "degrees orders"],
) -> Complex[np.ndarray, "3 degrees+1 orders+1"]:
    n, m = np.indices(series.shape)
    series = np.where(m == 0, series.real, series) / _RADIUS  # Z(n, 0) is real
    raised = np.where(m == 0, series, series / 2)
    lowered = ((n - m + 2) * (n - m + 1) * series / 2)[:, 1:]
    x, y, z = gradient = np.zeros((3, series.shape[0] + 1, series.shape[1] + 1), complex)
    x[1:, 1:] -= raised
    x[1:, :-2] += lowered
    y[1:, 1:] += 1j * raised
    y[1:, :-2] += 1j * lowered
    z[1:, :-1] -= (n - m + 1) * series
    return gradient
