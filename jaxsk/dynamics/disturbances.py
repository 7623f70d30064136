"""Disturbances that apply to any model: solar pressure, biases and process noise."""

import math
from typing import ClassVar

import jax.numpy as jnp

from jaxsk.core.arrays import PerAxis, Scalar, Vector, inverse_cube
from jaxsk.core.fields import NOT_NEGATIVE, POSITIVE, quantity
from jaxsk.core.units import AU
from jaxsk.dynamics.base import AbstractDisturbance, AbstractDynamics, Instant


def solar_pressure(
    at_one_au: Scalar, system: AbstractDynamics, time: Scalar, position: Vector
) -> Vector:
    from_sun = position - system.sun(time)
    strength = at_one_au * system.sunlit(time, position)
    return strength * (AU / system.units.length) ** 2 * inverse_cube(from_sun) * from_sun


class SolarPressure(AbstractDisturbance):
    """Away from the Sun and falling with the square of distance; `acceleration` is at 1 au.

    In a relative model, give the difference between the two spacecraft. Only the Earth orbit model
    has eclipses.
    """

    acceleration: Scalar = quantity("m/s^2")

    def __call__(self, at: Instant) -> Vector:
        return solar_pressure(self.acceleration, at.system, at.time, at.position)


class ConstantBias(AbstractDisturbance):
    """Fixed in the model's axes."""

    acceleration: PerAxis = quantity("m/s^2", size=3)

    def __call__(self, at: Instant) -> Vector:
        return jnp.broadcast_to(self.acceleration, 3)


class PeriodicBias(AbstractDisturbance):
    """amplitude sin(2 pi t / period + phase) on each axis."""

    amplitude: PerAxis = quantity("m/s^2", size=3)
    period: Scalar = quantity("s", bounds=POSITIVE)
    phase: PerAxis = quantity("rad", 0.0, size=3)

    def __call__(self, at: Instant) -> Vector:
        angle = 2 * math.pi * at.time / self.period + self.phase
        return jnp.broadcast_to(self.amplitude * jnp.sin(angle), 3)


class ProcessNoise(AbstractDisturbance):
    """Gaussian, independent per axis, and held over each sample (or step, without samples)."""

    sigma: PerAxis = quantity("m/s^2", size=3, bounds=NOT_NEGATIVE)
    is_random: ClassVar[bool] = True

    def __call__(self, at: Instant) -> Vector:
        return self.sigma * at.noise.normal(3)
