"""The elliptic restricted three-body problem, with time as the independent variable."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsk.core.arrays import Scalar, State, StateMatrix, Vector, takes_lists
from jaxsk.core.fields import si_quantity
from jaxsk.core.units import Units
from jaxsk.models.dynamics import cr3bp
from jaxsk.models.dynamics.base import AbstractDynamics, Body
from jaxsk.models.dynamics.cr3bp import CR3BP, Z_AXIS

ECCENTRICITIES = (0.0, 0.5)


class Primaries(NamedTuple):
    """The primaries' separation and angular rate, and the time derivatives of each."""

    separation: Scalar
    separation_rate: Scalar
    separation_acceleration: Scalar
    spin: Scalar
    spin_rate: Scalar


@jax.jit  # so that the stages of a step which share a time also share one solution
def primary_motion(eccentricity: Scalar, mean_anomaly: Scalar) -> Primaries:
    e = eccentricity

    def newton(_: int, anomaly: Scalar) -> Scalar:
        residual = anomaly - e * jnp.sin(anomaly) - mean_anomaly
        return anomaly - residual / (1 - e * jnp.cos(anomaly))

    # Four Newton steps solve Kepler's equation to rounding error for e <= 0.5.
    anomaly = jax.lax.fori_loop(0, 4, newton, mean_anomaly + e * jnp.sin(mean_anomaly))
    separation = 1 - e * jnp.cos(anomaly)
    rate = e * jnp.sin(anomaly) / separation
    spin = jnp.sqrt(1 - e * e) / separation**2
    acceleration = separation * spin**2 - 1 / separation**2
    return Primaries(separation, rate, acceleration, spin, -2 * spin * rate / separation)


def elliptic_acceleration(
    mass_ratio: Scalar, now: Primaries, position: Vector, velocity: Vector
) -> Vector:
    euler = now.spin_rate * jnp.stack([position[1], -position[0], 0.0])
    pull = cr3bp.gravity(mass_ratio, position, now.separation)
    return cr3bp.frame_acceleration(position, velocity, now.spin) + euler + pull


class ER3BP(AbstractDynamics):
    """The elliptic restricted three-body problem, in barycentric axes that turn and do not pulsate.

    The primaries are at periapsis at time zero.

    Args:
        circular: the `CR3BP` that gives the masses and the units.
        eccentricity: of the primaries' orbit.

    Example:
        >>> system = jaxsk.ER3BP(jaxsk.CR3BP.named("earth-moon"), eccentricity=0.0549)

    References:
        Narula and Biggs, Journal of Guidance, Control, and Dynamics 41(4), 2018.
    """

    circular: CR3BP
    eccentricity: Scalar = si_quantity("", bounds=ECCENTRICITIES)

    @property
    def units(self) -> Units:
        """The units of `circular`."""
        return self.circular.units

    @property
    def escape_distance(self) -> Scalar:
        return self.circular.escape_distance

    @takes_lists
    def acceleration(self, time: Scalar, position: Vector, velocity: Vector) -> Vector:
        now = primary_motion(self.eccentricity, time)
        return elliptic_acceleration(self.circular.mass_ratio, now, position, velocity)

    def bodies(self, time: Scalar) -> tuple[Body, ...]:
        separation = primary_motion(self.eccentricity, time).separation
        bodies = self.circular.bodies(time)
        return tuple(body._replace(position=separation * body.position) for body in bodies)

    def sun(self, time: Scalar) -> Vector:
        return self.circular.sun(time)

    def about_secondary(self, time: Scalar, state: State) -> tuple[State, Scalar]:
        now = primary_motion(self.eccentricity, time)
        secondary = cr3bp.primary_positions(self.circular.mass_ratio)[1]
        offset = state[:3] - now.separation * secondary
        velocity = state[3:] - now.separation_rate * secondary
        velocity = velocity + now.spin * jnp.cross(Z_AXIS, offset)
        return jnp.r_[offset, velocity], self.circular.mass_ratio

    def at_libration_point(self, name: str) -> StateMatrix:
        return self.circular.at_libration_point(name)
