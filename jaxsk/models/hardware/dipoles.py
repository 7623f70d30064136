"""Electromagnetic formation flight between two satellites (Cai et al. 2013)."""

import jax.numpy as jnp

from jaxsk.core import smooth
from jaxsk.core.arrays import Scalar, Vector
from jaxsk.core.errors import InputError
from jaxsk.core.fields import POSITIVE, quantity
from jaxsk.core.noise import Noise
from jaxsk.models.dynamics.base import AbstractDynamics
from jaxsk.models.hardware.actuator import AbstractActuator, LimitedCommand, TimedLaw
from jaxsk.models.orbits.reference import Target

_COUPLING = 3e-7  # 3 mu0 / (4 pi), in SI


def dipole_force(a_to_b: Vector, dipole_a: Vector, dipole_b: Vector) -> Vector:
    """The far-field force on A, in SI. Aligned coaxial dipoles attract."""
    square = a_to_b @ a_to_b
    along_a = dipole_a @ a_to_b
    along_b = dipole_b @ a_to_b
    axial = (5 * along_a * along_b / square - dipole_a @ dipole_b) * a_to_b
    strength = _COUPLING / (square * square * jnp.sqrt(square))
    return strength * (axial - along_a * dipole_b - along_b * dipole_a)


class Dipoles(AbstractActuator):
    """Electromagnetic formation flight of two equal satellites. The position is that of A from B.

    A's dipole has a fixed size and points at B. B's is steered, and is computed for the reference
    separation, so a position error is also a force error.

    Give each value with a unit, or as a plain number in model units.

    Args:
        mass: (kg) of each satellite.
        fixed_dipole: (A m^2) A's magnetic moment.
        max_dipole: (A m^2) the limit of each of B's three coils, which lie along the model's axes.

    Example:
        >>> coils = jaxsk.Dipoles("100 kg", fixed_dipole="1e5 A m^2")
        >>> scenario = jaxsk.load("hill-hold").replace(spacecraft=coils)

    References:
        Cai, Yang, Zhu and Zhang, Science China Technological Sciences 56, 2013.
    """

    mass: Scalar = quantity("kg", bounds=POSITIVE)
    fixed_dipole: Scalar = quantity("A m^2", bounds=POSITIVE)
    max_dipole: Scalar | None = quantity("A m^2", None, bounds=POSITIVE)

    @property
    def moved_mass(self) -> Scalar:
        return self.mass / 2  # the reduced mass

    def check_use(self, system: AbstractDynamics, law: TimedLaw, sample_time: float | None) -> None:
        super().check_use(system, law, sample_time)
        if not system.is_relative:
            raise InputError("dipoles act between two satellites; use a relative model")

    def linearised(self) -> "Dipoles":
        return self.replace(max_dipole=None)

    def allocate(self, acceleration: Vector, position: Vector) -> Vector:
        """The dipole of B that gives this relative `acceleration` at this `position`."""
        square = position @ position
        force = self.moved_mass * acceleration
        size = square * square / (_COUPLING * self.fixed_dipole)
        return size * (1.5 / square * (force @ position) * position - force)

    def _acceleration(self, steered: Vector, position: Vector) -> Vector:
        fixed = -self.fixed_dipole / jnp.sqrt(position @ position) * position
        return dipole_force(-position, fixed, steered) * (1 / self.moved_mass)

    def limit(self, command: Vector, target: Target, smoothing: Scalar) -> LimitedCommand:
        if self.max_dipole is None:
            return LimitedCommand(command, 0.0)
        share = self.allocate(command, target.position) / self.max_dipole
        steered = self.max_dipole * smooth.sat(share, smoothing)
        return LimitedCommand(self._acceleration(steered, target.position), jnp.abs(share).max())

    def deliver(self, command: Vector, position: Vector, target: Target, noise: Noise) -> Vector:
        return self._acceleration(self.allocate(command, target.position), position)
