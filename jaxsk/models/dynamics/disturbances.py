"""Disturbances that apply to any model: solar pressure, biases and process noise."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp

from jaxsk.core.arrays import PerAxis, Scalar, Vector, inverse_cube
from jaxsk.core.errors import InputError
from jaxsk.core.fields import NOT_NEGATIVE, POSITIVE, quantity
from jaxsk.core.units import AU
from jaxsk.models.dynamics.base import AbstractDisturbance, AbstractDynamics, Instant

#: The solar irradiance at 1 au (IAU 2015, Resolution B3) over the speed of light, in Pa.
_LIGHT_PRESSURE = 1361 / 299_792_458


def coefficient_of_area(force: Any, instead: str, name: str, usual: float) -> Scalar | None:
    """Check that a force has an `area` or else the key `instead`. Return the area's coefficient."""
    coefficient = getattr(force, name)
    if (force.area is None) == (getattr(force, instead) is None):
        raise InputError(f"give either area or {instead}")
    if force.area is None and coefficient is not None:
        raise InputError(f"goes with area, not with {instead}; remove it", name)
    return usual if force.area is not None and coefficient is None else coefficient


def area_per_mass(force: Any, at: Instant) -> Scalar:
    if at.mass is None:
        raise InputError("needs the spacecraft's mass; add one to [spacecraft]", "area")
    return force.area / at.mass


def solar_pressure(
    at_one_au: Scalar, system: AbstractDynamics, time: Scalar, position: Vector
) -> Vector:
    from_sun = position - system.sun(time)
    strength = at_one_au * system.sunlit(time, position)
    return strength * (AU / system.units.length) ** 2 * inverse_cube(from_sun) * from_sun


class SolarPressure(AbstractDisturbance):
    """Solar radiation pressure: away from the Sun, and falling with the square of the distance.

    Give `acceleration` or `area`. In a relative model the leader feels none, so for a pair of
    spacecraft give their difference. Only the model of `earth_orbit` has eclipses.

    Give each value with a unit, or as a plain number in model units.

    Args:
        acceleration: (m/s^2) at 1 au.
        area: (m^2) that faces the Sun. It acts on the spacecraft's true mass, as that falls.
        reflectivity: of that area: 1 if it absorbs all light and 2 for a mirror. By default 1.3.

    Example:
        >>> pressure = jaxsk.SolarPressure(jaxsk.Normal("5e-8 m/s^2", "10 %"))
        >>> scenario = jaxsk.load("halo-l1").replace(disturbances=[pressure])
    """

    acceleration: Scalar | None = quantity("m/s^2", None)
    area: Scalar | None = quantity("m^2", None, bounds=NOT_NEGATIVE)
    reflectivity: Scalar | None = quantity("", None, bounds=NOT_NEGATIVE)

    def __post_init__(self) -> None:
        self.reflectivity = coefficient_of_area(self, "acceleration", "reflectivity", 1.3)

    def __call__(self, at: Instant) -> Vector:
        at_one_au = self.acceleration
        if at_one_au is None:
            units = at.system.units
            pressure = _LIGHT_PRESSURE * units.length**2 / units.acceleration
            at_one_au = pressure * area_per_mass(self, at) * self.reflectivity
        return solar_pressure(at_one_au, at.system, at.time, at.position)


class ConstantBias(AbstractDisturbance):
    """A steady acceleration, fixed in the model's axes.

    Give each value with a unit, or as a plain number in model units.

    Args:
        acceleration: (m/s^2) on each axis.

    Example:
        >>> bias = jaxsk.ConstantBias([0, "-2 µm/s^2", 0])
        >>> scenario = jaxsk.load("hill-hold").replace(disturbances=[bias])
    """

    acceleration: PerAxis = quantity("m/s^2", size=3)

    def __call__(self, at: Instant) -> Vector:
        return jnp.broadcast_to(self.acceleration, 3)


class PeriodicBias(AbstractDisturbance):
    """A sinusoidal acceleration on each axis: `amplitude sin(2 pi t / period + phase)`.

    Give each value with a unit, or as a plain number in model units.

    Args:
        amplitude: (m/s^2) on each axis.
        period: (s) the same for all axes.
        phase: (rad) on each axis.

    Example:
        >>> ripple = jaxsk.PeriodicBias("1 µm/s^2", "95 min", phase=[0, "90 deg", 0])
        >>> scenario = jaxsk.load("hill-hold").replace(disturbances=[ripple])
    """

    amplitude: PerAxis = quantity("m/s^2", size=3)
    period: Scalar = quantity("s", bounds=POSITIVE, role="period")
    phase: PerAxis = quantity("rad", 0.0, size=3)

    def __call__(self, at: Instant) -> Vector:
        angle = 2 * math.pi * at.time / self.period + self.phase
        return jnp.broadcast_to(self.amplitude * jnp.sin(angle), 3)


class ProcessNoise(AbstractDisturbance):
    """A Gaussian acceleration, held over each sample, or each step if there are no samples.

    Give each value with a unit, or as a plain number in model units.

    Args:
        sigma: (m/s^2) the standard deviation on each axis.

    Example:
        >>> noise = jaxsk.ProcessNoise("1 µm/s^2")
        >>> scenario = jaxsk.load("hill-hold").replace(disturbances=[noise])
    """

    sigma: PerAxis = quantity("m/s^2", size=3, bounds=NOT_NEGATIVE, role="noise")
    is_random: ClassVar[bool] = True

    def __call__(self, at: Instant) -> Vector:
        return self.sigma * at.noise.normal(3)
