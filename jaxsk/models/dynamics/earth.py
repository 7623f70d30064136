"""Zonal gravity and sunlight near the Earth, in SI and in any Earth-centred axes."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk.core.arrays import AnyArray, Scalar, Vector, norm, safe_sqrt
from jaxsk.core.units import AU, DAY, EARTH_GM, EARTH_J2, EARTH_RADIUS, RADIUS

#: J2, J3 and J4 of EGM96.
ZONALS = (EARTH_J2, -2.53265649e-6, -1.61962159e-6)
#: The Earth's rate of rotation, in rad/s.
EARTH_SPIN = 2 * math.pi * 1.00273781191135448 / DAY
#: The radius at which a point mass would keep a satellite over one place, in m.
GEOSTATIONARY_RADIUS = (EARTH_GM / EARTH_SPIN**2) ** (1 / 3)
#: The Earth's north pole in the axes of date.
POLE: Any = np.array([0.0, 0.0, 1.0])


def zonal_gravity(position: Vector, pole: Vector, degree: int) -> Vector:
    """The acceleration due to the zonal harmonics up to `degree`, without the central term."""
    inverse_radius = 1 / jnp.sqrt(position @ position)
    s = position @ pole * inverse_radius  # the sine of the latitude
    # The derivatives of the Legendre polynomials of degrees 2 to 5.
    slopes = (
        3 * s,
        7.5 * s * s - 1.5,
        (17.5 * s * s - 7.5) * s,
        (39.375 * s * s - 26.25) * s * s + 1.875,
    )
    sizes = [ZONALS[n - 2] * (EARTH_RADIUS * inverse_radius) ** n for n in range(2, degree + 1)]
    up = sum(size * slope for size, slope in zip(sizes, slopes[1:], strict=False))
    south = sum(size * slope for size, slope in zip(sizes, slopes, strict=False))
    return EARTH_GM * inverse_radius**2 * (up * inverse_radius * position - south * pole)


def about_pole(vector: Float[AnyArray, "*each 3"], angle: Float[Any, "*#each"]) -> Array:
    """Turn vectors eastwards about z."""
    x, y, z = jnp.moveaxis(vector, -1, 0)
    cos = jnp.cos(angle)
    sin = jnp.sin(angle)
    return jnp.stack([cos * x - sin * y, sin * x + cos * y, z], -1)


def sun_position(epoch: Scalar) -> Vector:
    """The Sun's position at seconds past J2000, from its mean elements, to about 0.01 degrees."""
    days = epoch / DAY
    anomaly = jnp.radians(357.528 + 0.9856003 * days)
    obliquity = jnp.radians(23.439 - 4e-7 * days)
    equation_of_centre = 1.915 * jnp.sin(anomaly) + 0.020 * jnp.sin(2 * anomaly)
    longitude = jnp.radians(280.460 + 0.9856474 * days + equation_of_centre)
    distance = AU * (1.00014 - 0.01671 * jnp.cos(anomaly) - 0.00014 * jnp.cos(2 * anomaly))
    sine = jnp.sin(longitude)
    direction = [jnp.cos(longitude), sine * jnp.cos(obliquity), sine * jnp.sin(obliquity)]
    return distance * jnp.stack(direction)


def sunlit_share(to_sun: Vector, to_earth: Vector) -> Scalar:
    """The visible fraction of the Sun's disc, treating the Earth's limb as a straight edge."""
    to_limb = safe_sqrt(jnp.maximum(to_earth @ to_earth - EARTH_RADIUS**2, 0.0))
    # The sine of the Sun's height over the limb. Its angle matters only when that is small.
    sine = norm(jnp.cross(to_sun, to_earth)) * to_limb - to_sun @ to_earth * EARTH_RADIUS
    sine /= norm(to_sun) * (to_earth @ to_earth)
    edge = jnp.clip((sine + sine**3 / 6) * norm(to_sun) / RADIUS["sun"], -1.0, 1.0)
    half_chord = safe_sqrt((1 - edge) * (1 + edge))
    return 0.5 + (jnp.arctan2(edge, half_chord) + edge * half_chord) / math.pi
