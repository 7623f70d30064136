"""Sensors, which give the flight software its fixes of position and velocity."""

import abc
from typing import NamedTuple

from jaxsk.core.arrays import Memory, PerAxis, Vector
from jaxsk.core.fields import NOT_NEGATIVE, POSITIVE, Option, Part, Quantity, keyword, quantity
from jaxsk.core.noise import Noise
from jaxsk.models.dynamics.base import Instant
from jaxsk.models.hardware.propulsion import any_nonzero


class Reading(NamedTuple):
    position: Vector
    velocity: Vector | None


class AbstractSensor(Part):
    """The base class of sensors, which measure the position and perhaps the velocity.

    Only `measure` is required. A stateful sensor adds `start`, and `update` at each fix, `rate`
    between fixes, or both. In these methods `memory` is that state, and `at` an `Instant`.

    Give each value with a unit, or as a plain number in model units.

    Args:
        interval: (s) between fixes; by default one is taken at every sample.
        delay: (s) from taking a fix to its arrival.
        cut_off: with burns, fixes are by default taken `delay` before each, and the newest is
            carried to the burn's time. If false, they are taken at the burns and used as they are.

    Example:
        >>> class Rounded(jaxsk.AbstractSensor):
        ...     def measure(self, memory, at):
        ...         return at.position.round(2), None
        >>> scenario = jaxsk.load("hill-hold").replace(sensor=Rounded(interval="10 s"))
    """

    interval: float | None = keyword(Quantity("s", None, POSITIVE, False, static=True), None)
    delay: float = keyword(Quantity("s", None, NOT_NEGATIVE, False, static=True), 0.0)
    cut_off: bool | None = keyword(Option(bool), None)

    @property
    def is_random(self) -> bool:
        """Whether it draws noise. A subclass that does not override this is traced to find out."""
        return True

    def start(self) -> Memory:
        """The memory at time zero."""
        return ()

    def update(self, memory: Memory, at: Instant) -> Memory:
        """The memory for a new fix."""
        return memory

    def rate(self, memory: Memory, at: Instant) -> Memory | None:
        """The memory's time derivative; None if it stands still between fixes."""
        return None

    @abc.abstractmethod
    def measure(self, memory: Memory, at: Instant) -> tuple[Vector, Vector | None]:
        """The position, and the velocity or None."""


class Sensor(AbstractSensor):
    """Fixes with Gaussian noise, which is drawn anew for each fix and axis.

    Give each value with a unit, or as a plain number in model units.

    Args:
        position_noise: (m) one sigma.
        velocity_noise: (m/s) one sigma. Velocity is measured only if this is given; zero means
            exactly.
        position_bias: (m) added to every fix.
        interval: (s) between fixes; by default one is taken at every sample.
        delay: (s) from taking a fix to its arrival.
        cut_off: with burns, fixes are by default taken `delay` before each, and the newest is
            carried to the burn's time. If false, they are taken at the burns and used as they are.

    Example:
        >>> tracking = jaxsk.Sensor("2 km", "1 cm/s", interval="1 d", delay="6 h")
        >>> scenario = jaxsk.load("halo-l1").replace(sensor=tracking)
    """

    position_noise: PerAxis = quantity("m", 0.0, size=3, bounds=NOT_NEGATIVE, role="noise")
    velocity_noise: PerAxis | None = quantity(
        "m/s", None, size=3, bounds=NOT_NEGATIVE, role="noise"
    )
    position_bias: PerAxis = quantity("m", 0.0, size=3)

    @property
    def is_random(self) -> bool:
        return any_nonzero(self.position_noise, self.velocity_noise)

    def read(
        self, position: Vector, velocity: Vector, noise: Noise
    ) -> tuple[Vector, Vector | None]:
        """A fix of this `position` and `velocity`, with this `noise`."""
        position = position + (self.position_bias + self.position_noise * noise.normal(3))
        if self.velocity_noise is None:
            return position, None
        return position, velocity + self.velocity_noise * noise.branch("velocity").normal(3)

    def measure(self, memory: Memory, at: Instant) -> tuple[Vector, Vector | None]:
        return self.read(at.position, at.velocity, at.noise)


class ExactSensor(AbstractSensor):
    """The sensor of a scenario that declares none. It returns the true state."""

    @property
    def is_random(self) -> bool:
        return False

    def measure(self, memory: Memory, at: Instant) -> tuple[Vector, Vector | None]:
        return at.position, at.velocity
