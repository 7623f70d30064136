"""What the circular three-body problem leaves out: eccentricity and a third body."""

import math

import jax.numpy as jnp

from jaxsk.core.arrays import Scalar, Vector, inverse_cube
from jaxsk.core.errors import InputError
from jaxsk.core.fields import option, quantity
from jaxsk.core.units import AU, GM, MOON_DISTANCE, YEAR
from jaxsk.models.dynamics.base import AbstractDisturbance, Instant
from jaxsk.models.dynamics.cr3bp import CR3BP, X_AXIS, require_circular
from jaxsk.models.dynamics.er3bp import ECCENTRICITIES, elliptic_acceleration, primary_motion


class Eccentricity(AbstractDisturbance):
    """Makes the true motion that of the ER3BP, while the law and its reference assume the CR3BP.

    Give each value with a unit, or as a plain number in model units.

    Args:
        eccentricity: of the primaries' orbit.
        mean_anomaly: (rad) of the primaries at time zero.
        pulsating: whether the axes pulsate, so that the reference keeps its place between the
            primaries. Errors and thrust then differ from true ones by at most the eccentricity.
            Otherwise the reference stays put while the primaries move.

    Example:
        >>> scenario = jaxsk.load("halo-l1").replace(disturbances=[jaxsk.Eccentricity(0.0167)])
    """

    eccentricity: Scalar = quantity(bounds=ECCENTRICITIES)
    mean_anomaly: Scalar = quantity("rad", 0.0)
    pulsating: bool = option(bool, True)

    def __call__(self, at: Instant) -> Vector:
        system = require_circular(at.system, "the eccentricity disturbance")
        now = primary_motion(self.eccentricity, at.time + self.mean_anomaly)
        scale = now.separation if self.pulsating else 1.0
        scale_rate = now.separation_rate if self.pulsating else 0.0
        scale_acceleration = now.separation_acceleration if self.pulsating else 0.0
        position = scale * at.position
        velocity = scale_rate * at.position + scale * at.velocity
        true = elliptic_acceleration(system.mass_ratio, now, position, velocity)
        scaled = (true - 2 * scale_rate * at.velocity - scale_acceleration * at.position) / scale
        return scaled - system.acceleration(at.time, at.position, at.velocity)


class ThirdBody(AbstractDisturbance):
    """The Moon for the Sun-Earth system, or the Sun for Earth-Moon, on a circle in their plane.

    Give each value with a unit, or as a plain number in model units.

    Args:
        phase: (rad) the body's angle from the x axis at time zero.

    Example:
        >>> moon = jaxsk.ThirdBody(phase=jaxsk.Uniform(0, "360 deg"))
        >>> scenario = jaxsk.load("halo-l1").replace(disturbances=[moon])
    """

    phase: Scalar = quantity("rad", 0.0)

    def __call__(self, at: Instant) -> Vector:
        system = require_circular(at.system, "the third-body disturbance")
        if system.name == "sun-earth":
            return self._moon(at, system)
        if system.name == "earth-moon":
            return self._sun(at, system)
        raise InputError("a third body is defined for sun-earth and earth-moon only; remove it")

    def _direction(self, inertial_rate: float, time: Scalar) -> Vector:
        angle = self.phase + (inertial_rate - 1) * time
        return jnp.stack([jnp.cos(angle), jnp.sin(angle), 0.0])

    def _sun(self, at: Instant, system: CR3BP) -> Vector:
        units = system.units
        sun = AU / units.length * self._direction(2 * math.pi * units.time / YEAR, at.time)
        return GM["sun"] / units.gm * (_pull(sun - at.position) - _pull(sun))

    def _moon(self, at: Instant, system: CR3BP) -> Vector:
        """The secondary is the Earth-Moon barycentre, so split its mass between the two."""
        total_gm = GM["earth"] + GM["moon"]
        share = GM["moon"] / total_gm
        rate = math.sqrt(total_gm / MOON_DISTANCE**3) * system.units.time
        arm = MOON_DISTANCE / system.units.length * self._direction(rate, at.time)
        centre = (1 - system.mass_ratio) * X_AXIS - at.position
        from_moon = share * _pull(centre + (1 - share) * arm)
        from_earth = (1 - share) * _pull(centre - share * arm)
        return system.mass_ratio * (from_moon + from_earth - _pull(centre))


def _pull(towards: Vector) -> Vector:
    return towards * inverse_cube(towards)
