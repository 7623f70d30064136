"""Point-mass gravity of the solar system's bodies at their true positions."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsk.core import epochs
from jaxsk.core.arrays import Scalar, State, Vector, inverse_cube, takes_lists
from jaxsk.core.units import GM, RADIUS, Units
from jaxsk.models.dynamics.base import AbstractDynamics, Body, Track
from jaxsk.models.dynamics.cr3bp import CR3BP


class Ephemeris(AbstractDynamics):
    """Point-mass gravity in Earth-centred ICRF axes. `load_ephemeris` makes this model.

    Attributes:
        circular: the three-body system that gives the units, and the rotating frame in which orbits
            are chosen and drawn.
        tracks: each body's trajectory from the Earth, interpolated so that the loop stays compiled.
        epoch: time zero, in TDB seconds past J2000.
        span: the time that the tracks cover, in model units.

    Example:
        >>> system = jaxsk.load_ephemeris("2026-01-03", days=30)
        >>> print(f"{(system.sun(0.0) ** 2).sum() ** 0.5:.2f} au")  # at perihelion
        0.98 au
    """

    circular: CR3BP
    tracks: dict[str, Track]
    epoch: float = eqx.field(static=True)
    span: float = eqx.field(static=True)

    @property
    def units(self) -> Units:
        """The units of `circular`."""
        return self.circular.units

    @property
    def escape_distance(self) -> Scalar:
        return self.circular.escape_distance

    @property
    def last_time(self) -> float:
        return self.span

    @property
    def time_of_day(self) -> float:
        return epochs.time_of_day(self.epoch)

    @takes_lists
    def acceleration(self, time: Scalar, position: Vector, velocity: Vector) -> Vector:
        total = -GM["earth"] / self.units.gm * inverse_cube(position) * position
        for name, track in self.tracks.items():
            body = track(time).position
            towards = body - position
            tide = inverse_cube(towards) * towards - inverse_cube(body) * body
            total += GM[name] / self.units.gm * tide
        return total

    def bodies(self, time: Scalar) -> tuple[Body, ...]:
        length = self.units.length
        return (
            Body("Earth", jnp.zeros(3), RADIUS["earth"] / length),
            Body("Moon", self.tracks["moon"](time).position, RADIUS["moon"] / length),
        )

    def sun(self, time: Scalar) -> Vector:
        return self.tracks["sun"](time).position

    def about_secondary(self, time: Scalar, state: State) -> tuple[State, Scalar]:
        if self.circular.name == "sun-earth":
            return state, GM["earth"] / self.units.gm
        return state - self.tracks["moon"](time).state, GM["moon"] / self.units.gm

    def _rotating_frame(self, time: Scalar) -> tuple[Vector, Float[Array, "3 3"], Scalar]:
        """The secondary's position, the rotating axes as columns, and the primaries' distance."""
        secondary = relative = self.tracks["moon"](time).state
        if self.circular.name == "sun-earth":
            secondary = GM["moon"] / (GM["earth"] + GM["moon"]) * secondary
            relative = secondary - self.tracks["sun"](time).state
        distance = jnp.linalg.norm(relative[:3])
        normal = jnp.cross(relative[:3], relative[3:])
        x = relative[:3] / distance
        z = normal / jnp.linalg.norm(normal)
        return secondary[:3], jnp.stack([x, jnp.cross(z, x), z], axis=1), distance

    def from_rotating(self, time: Scalar, position: Vector) -> Vector:
        """Where a CR3BP position lies, in axes that turn and pulsate with the true primaries."""
        secondary, axes, distance = self._rotating_frame(time)
        return secondary + distance * axes @ (position - self.circular.bodies(time)[1].position)

    def for_display(self, time: Scalar, position: Vector) -> Vector:
        secondary, axes, _ = self._rotating_frame(time)
        return axes.T @ (position - secondary)
