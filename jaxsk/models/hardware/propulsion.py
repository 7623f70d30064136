"""What thrusters and burns share: errors, forbidden thrust and the rocket equation."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsk.core import smooth
from jaxsk.core.arrays import PerAxis, Scalar, Vector, is_traced
from jaxsk.core.distributions import nominal
from jaxsk.core.errors import InputError
from jaxsk.core.fields import POSITIVE, Nested, Quantity, keyword
from jaxsk.core.units import STANDARD_GRAVITY, Units
from jaxsk.models.hardware.actuator import AbstractActuator, Request
from jaxsk.models.hardware.keep_out import KeepOut
from jaxsk.models.hardware.windows import Windows

#: At most this fraction of the mass is propellant. It is also the default.
_MAX_PROPELLANT_FRACTION = 0.99
#: A threshold is rounded over this many smoothing widths, so that few draws still see a slope.
_THRESHOLD_WIDTHS = 5


def rotate(vector: Vector, turn: Vector) -> Vector:
    """Rotate by the small rotation vector `turn`, keeping the length exactly (Cayley's form)."""
    sideways = jnp.cross(turn, vector)
    return vector + (sideways + jnp.cross(turn, sideways) / 2) / (1 + turn @ turn / 4)


def threshold_gate(size: PerAxis, threshold: PerAxis, smoothing: Scalar) -> Array:
    """0 for a size under the threshold, and 1 from there on."""
    width = 0.0 if smooth.is_exact(smoothing) else _THRESHOLD_WIDTHS * smoothing * threshold
    return smooth.step(size - (1 - 1e-12) * threshold, width)


def any_nonzero(*levels: PerAxis | None) -> bool:
    return any(np.any(level) for level in jax.tree.leaves(levels))


def exceeds(low: PerAxis | None, high: PerAxis | None) -> bool:
    """Whether `low` is nominally above `high`. False if either is missing or traced."""
    if low is None or high is None or is_traced((low, high)):
        return False
    return bool(np.any(nominal(low) > (1 + 1e-12) * np.asarray(nominal(high))))


class AbstractRocket(AbstractActuator):
    specific_impulse: Scalar | None = keyword(Quantity("s", None, POSITIVE, False), None)
    propellant: Scalar | None = keyword(Quantity("kg", None, POSITIVE, False), None)
    keep_out: KeepOut | None = keyword(Nested(KeepOut), None)
    windows: Windows | None = keyword(Nested(Windows), None)

    def __check_init__(self) -> None:
        if self.propellant is not None and self.specific_impulse is None:
            raise InputError("is missing; propellant is spent according to it", "specific_impulse")
        if self.specific_impulse is not None and self.moved_mass is None:
            raise InputError("a specific impulse needs the spacecraft's mass; add it", "mass")
        if exceeds(self.propellant, self.moved_mass):
            raise InputError("is more than the mass, which includes it; lower it", "propellant")

    def allowed(self, command: Vector, request: Request) -> Vector:
        """The command at the `request`'s time: out of any cone, and zero outside any windows."""
        if self.windows is not None:
            span = self.held_share * (request.sample_time or 0.0)
            is_open = self.windows.is_open(request.system, request.time, span)
            command = jnp.where(is_open, command, 0.0)
        return command if self.keep_out is None else self.keep_out.nearest_allowed(command, request)

    def mass_after(self, delta_v: Scalar, units: Units) -> Scalar | None:
        if self.specific_impulse is None or self.moved_mass is None:
            return self.moved_mass
        return self.moved_mass * jnp.exp(-delta_v / self.exhaust_velocity(units))

    def exhaust_velocity(self, units: Units) -> Scalar:
        """The effective exhaust velocity, in these model `units`."""
        assert self.specific_impulse is not None
        return self.specific_impulse * (STANDARD_GRAVITY / units.acceleration)

    def most_delta_v(self, units: Units) -> Scalar | None:
        if self.specific_impulse is None:
            return None
        share = 1.0 if self.propellant is None else self.propellant / self.moved_mass
        exhaust_velocity = self.exhaust_velocity(units)
        return -exhaust_velocity * jnp.log1p(-jnp.minimum(share, _MAX_PROPELLANT_FRACTION))

    def propellant_metric(self, delta_v: Scalar, units: Units) -> dict[str, Array]:
        """The propellant that this `delta_v` uses, by the rocket equation."""
        if self.specific_impulse is None:
            return {}
        share: Scalar = -jnp.expm1(-delta_v / self.exhaust_velocity(units))
        return {"propellant_kg": share * self.moved_mass}
