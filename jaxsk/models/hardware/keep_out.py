"""A cone of directions in which the spacecraft must not thrust."""

import math

import jax.numpy as jnp
import numpy as np

from jaxsk.core import smooth
from jaxsk.core.arrays import PerAxis, Scalar, Vector, norm
from jaxsk.core.distributions import nominal
from jaxsk.core.errors import InputError, located, unknown
from jaxsk.core.fields import Part, option, quantity
from jaxsk.models.hardware.actuator import Request

#: A small offset in an unusual direction, which picks a side for a command on the cone's axis.
_NUDGE = 1e-7 * np.array([0.3, 0.9, 0.1])


class KeepOut(Part):
    """A cone in which the spacecraft cannot thrust. A command inside is projected onto its wall.

    It bounds the direction of the acceleration, not that of the plume.

    Give each value with a unit, or as a plain number in model units.

    Args:
        towards: the body on its axis, such as `sun`, as seen from the reference.
        half_angle: (rad) of the cone.
        direction: a fixed axis in the model's axes, instead of `towards`.

    Example:
        >>> craft = jaxsk.Thrusters(keep_out=jaxsk.KeepOut("sun", "60 deg"))
        >>> scenario = jaxsk.load("halo-l1").replace(spacecraft=craft)
    """

    towards: str | None = option(str, None)
    half_angle: Scalar = quantity("rad", math.pi / 2, bounds=(0.0, math.pi))
    direction: PerAxis | None = quantity("", None, size=3)

    def __check_init__(self) -> None:
        if (self.towards is None) == (self.direction is None):
            raise InputError('give either towards = "sun", or a direction such as [1, 0, 0]')
        fixed = nominal(self.direction)
        if isinstance(fixed, np.ndarray) and not (fixed.shape and fixed.any()):
            raise InputError("give three numbers that are not all zero", "direction")

    def _axis(self, request: Request) -> Vector:
        if self.direction is not None:
            return self.direction / norm(self.direction)
        system = request.system
        name = str(self.towards).strip().lower()
        positions = {body.name.lower(): body.position for body in system.bodies(request.time)}
        with located("spacecraft.keep_out.towards"):
            if name != "sun" and name not in positions:
                raise unknown("body", self.towards, dict.fromkeys(["sun", *positions]))
            try:
                position = system.sun(request.time) if name == "sun" else positions[name]
            except InputError:
                problem = f"{type(system).__name__} does not know where the Sun is"
                raise InputError(f"{problem}; give a direction instead") from None
        line = position - request.target.position
        return line / norm(line)

    def nearest_allowed(self, command: Vector, request: Request) -> Vector:
        """Project a `command` out of the cone at the `request`'s time. Smoothing errs outwards."""
        axis = self._axis(request)
        size = norm(command)
        cosine = jnp.cos(self.half_angle)
        sine = jnp.sin(self.half_angle)
        nudged = command + (size + 1e-60) * _NUDGE
        across = nudged - (nudged @ axis) * axis
        across /= norm(across)
        along_wall = cosine * axis + sine * across
        inwards = sine * axis - cosine * across

        def positive_part(x: Scalar) -> Scalar:
            width = 0.0 if smooth.is_exact(request.smoothing) else request.smoothing * size
            return (x + smooth.abs(x, width)) / 2

        moved = command - positive_part(command @ inwards) * inwards
        # A cone wider than a half-space leaves some commands nearest to no thrust at all.
        behind = jnp.where(cosine < -1e-9, positive_part(-command @ along_wall), 0.0)
        moved += behind * along_wall
        # The rounding error of a fully cancelled command must not fire a thruster.
        return jnp.where(norm(moved) > 1e-9 * size, moved, 0.0)
