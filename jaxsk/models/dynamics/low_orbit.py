"""Differential J2 and drag between two neighbouring satellites in low Earth orbit."""

import jax.numpy as jnp
import numpy as np

from jaxsk.core.arrays import Scalar, Vector
from jaxsk.core.errors import InputError
from jaxsk.core.fields import NOT_NEGATIVE, quantity
from jaxsk.core.units import EARTH_J2, EARTH_RADIUS
from jaxsk.models.dynamics.base import AbstractDisturbance, Instant
from jaxsk.models.dynamics.disturbances import area_per_mass, coefficient_of_area
from jaxsk.models.dynamics.earth_orbit import EarthOrbit, require_earth_orbit
from jaxsk.models.dynamics.relative import Hill


def _require_hill(at: Instant, what: str, instead: str) -> Hill:
    if isinstance(at.system, EarthOrbit):
        raise InputError(f"{what} is for the model 'hill'; {instead}")
    if not isinstance(at.system, Hill):
        raise InputError(f"{what} acts in low Earth orbit; it needs the model 'hill'")
    return at.system


class DifferentialJ2(AbstractDisturbance):
    """For `Hill`: the gradient of the Earth's oblateness along an unperturbed circular orbit.

    Give each value with a unit, or as a plain number in model units.

    Args:
        inclination: (rad) of the orbit.
        latitude_argument: (rad) the angle from the ascending node at time zero.

    Example:
        >>> oblateness = jaxsk.DifferentialJ2("51.6 deg")
        >>> scenario = jaxsk.load("hill-hold").replace(disturbances=[oblateness])
    """

    inclination: Scalar = quantity("rad")
    latitude_argument: Scalar = quantity("rad", 0.0)

    def __call__(self, at: Instant) -> Vector:
        remedy = "remove it, since system.zonal_degree gives J2"
        orbit = _require_hill(at, "differential J2", remedy)
        angle = self.latitude_argument + orbit.mean_motion * at.time
        sine = jnp.sin(self.inclination)
        pole = jnp.stack([sine * jnp.sin(angle), sine * jnp.cos(angle), jnp.cos(self.inclination)])
        up = jnp.array([1.0, 0, 0])
        sin_latitude = pole[0]
        gradient = (
            (5 * sin_latitude**2 - 1) * np.eye(3)
            + (5 - 35 * sin_latitude**2) * jnp.outer(up, up)
            + 10 * sin_latitude * (jnp.outer(up, pole) + jnp.outer(pole, up))
            - 2 * jnp.outer(pole, pole)
        )
        strength = 1.5 * EARTH_J2 * (orbit.mean_motion * EARTH_RADIUS / orbit.radius) ** 2
        return strength * gradient @ at.position


class DifferentialDrag(AbstractDisturbance):
    """For `Hill`: the difference in drag along the track, in still air of one density.

    Give each value with a unit, or as a plain number in model units.

    Args:
        density: (kg/m^3) of the air.
        ballistic_difference: (m^2/kg) the controlled satellite's Cd A / m minus the other's.

    Example:
        >>> drag = jaxsk.DifferentialDrag("1e-12 kg/m^3", "0.002 m^2/kg")
        >>> scenario = jaxsk.load("hill-hold").replace(disturbances=[drag])
    """

    density: Scalar = quantity("kg/m^3", bounds=NOT_NEGATIVE)
    ballistic_difference: Scalar = quantity("m^2/kg")

    def __call__(self, at: Instant) -> Vector:
        orbit = _require_hill(at, "differential drag", 'use kind = "drag"')
        pressure = self.density * (orbit.mean_motion * orbit.radius) ** 2 / 2
        return -pressure * self.ballistic_difference * np.array([0.0, 1, 0])


class Drag(AbstractDisturbance):
    """The spacecraft's drag minus the leader's, in the atmosphere of an `earth_orbit` model.

    Give `ballistic` or `area`. Give each value with a unit, or as a plain number in model units.

    Args:
        ballistic: (m^2/kg) its Cd A / m.
        area: (m^2) that faces the flow. It acts on the spacecraft's true mass, as that falls.
        drag_coefficient: of that area, 2.2 by default.

    Example:
        >>> drag = jaxsk.Drag(area="1.5 m^2", drag_coefficient=jaxsk.Normal(2.2, 0.2))
    """

    ballistic: Scalar | None = quantity("m^2/kg", None, bounds=NOT_NEGATIVE)
    area: Scalar | None = quantity("m^2", None, bounds=NOT_NEGATIVE)
    drag_coefficient: Scalar | None = quantity("", None, bounds=NOT_NEGATIVE)

    def __post_init__(self) -> None:
        self.drag_coefficient = coefficient_of_area(self, "ballistic", "drag_coefficient", 2.2)

    def __call__(self, at: Instant) -> Vector:
        system = require_earth_orbit(at.system, "drag")
        if system.atmosphere is None:
            remedy = "add one to [system], as atmosphere = { solar_flux = 150 }"
            raise InputError(f"drag needs an atmosphere; {remedy}")
        ballistic = self.ballistic
        if ballistic is None:
            ballistic = self.drag_coefficient * area_per_mass(self, at)
        total = ballistic * system.drag(at.time, at.position, at.velocity)
        if system.leader.ballistic:
            total -= system.leader.ballistic * system.drag(at.time, jnp.zeros(3), jnp.zeros(3))
        return total
