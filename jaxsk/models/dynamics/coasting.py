"""Free flight about the Earth, in SI and in the axes of date.

Their z is the Earth's pole at each moment, and their x the equinox of time zero. They do not turn
about the pole. So the Earth turns evenly in them, and precession and nutation are a Coriolis force.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp

from jaxsk.core.arrays import Scalar, Vector, inverse_cube, norm
from jaxsk.core.units import EARTH_GM, EARTH_RADIUS, GM, Units
from jaxsk.models.dynamics.atmosphere import Atmosphere, drag
from jaxsk.models.dynamics.base import AbstractDynamics, Body, Track
from jaxsk.models.dynamics.earth import EARTH_SPIN, POLE, about_pole, zonal_gravity
from jaxsk.models.dynamics.geopotential import Gravity


class Sky(NamedTuple):
    """The Sun and the Moon from the Earth."""

    sun: Track
    moon: Track


class Coasting(AbstractDynamics):
    """The forces on a leader. It is the same in every run.

    Attributes:
        zonal_degree: up to which the zonal terms are taken in closed form.
        ballistic, air: the leader's Cd A / m, and the values of an exponential atmosphere.
        gravity: the field that gives the other terms.
        greenwich: the angle from x to the prime meridian at time zero.
        sky: None in a plain model, which has no date but for a rough Sun.
        tilt: a track whose velocity is the spin of the axes; None if the pole stands still.
        third_bodies: those of the sky that pull.
    """

    zonal_degree: int = eqx.field(static=True)
    ballistic: float = eqx.field(static=True)
    air: tuple[float, ...] | None = eqx.field(static=True)
    gravity: Gravity | None = eqx.field(static=True, default=None)
    greenwich: float | None = None
    sky: Sky | None = None
    tilt: Track | None = None
    third_bodies: tuple[str, ...] = eqx.field(static=True, default=())
    units: ClassVar[Units] = Units()

    def acceleration(self, time: Scalar, position: Vector, velocity: Vector) -> Vector:
        total = zonal_gravity(position, POLE, self.zonal_degree)
        if self.air is not None:
            density = Atmosphere(*self.air).exponential(norm(position))
            total += self.ballistic * drag(density, position, velocity, POLE)
        total += self.perturbation(time, position, velocity)
        return total - EARTH_GM * inverse_cube(position) * position

    @property
    def is_perturbed(self) -> bool:
        return bool(self.gravity or self.tilt or self.third_bodies)

    def perturbation(self, time: Scalar, position: Vector, velocity: Vector) -> Vector:
        """All but the central term, `zonal_gravity` and drag."""
        total = jnp.zeros(3)
        if self.gravity is not None:
            angle = self.earth_angle(time)
            total += about_pole(self.gravity.remainder(about_pole(position, -angle)), angle)
        if self.tilt is not None:
            tilt = self.tilt(time)
            total -= 2 * jnp.cross(tilt.state[3:], velocity) + jnp.cross(
                tilt.acceleration, position
            )
        for name in self.third_bodies:
            body = getattr(self.sky, name)(time).position
            towards = body - position
            total += GM[name] * (inverse_cube(towards) * towards - inverse_cube(body) * body)
        return total

    def earth_angle(self, time: Scalar) -> Scalar:
        """The angle from x to the prime meridian."""
        return self.greenwich + EARTH_SPIN * time

    def bodies(self, time: Scalar) -> tuple[Body, ...]:
        return (Body("Earth", jnp.zeros(3), EARTH_RADIUS),)

    def sun(self, time: Scalar) -> Vector:
        assert self.sky is not None
        return self.sky.sun(time).position
