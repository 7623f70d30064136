"""The thrust over one step in closed form, so that no pulse or lag is too brief for the step."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk.core.arrays import Scalar, Vector, norm
from jaxsk.models.hardware.actuator import Push

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


class ThrustIntegrals(NamedTuple):
    """The thrust so far in a step: its value now, and its integrals."""

    thrust: Vector
    impulse: Vector
    travel: Vector  # the integral of the impulse
    spent: Scalar  # the integral of the thrust's norm

    @classmethod
    def start(cls, thrust: Vector) -> "ThrustIntegrals":
        return cls(thrust, jnp.zeros(3), jnp.zeros(3), jnp.zeros(()))

    def advance(self, demand: Vector, span: Scalar, lag: Scalar | None) -> "ThrustIntegrals":
        """Hold `demand` for `span`. The thrust follows it with the time constant `lag`."""
        thrust = demand
        impulse = span * demand
        spent = span * norm(demand)
        travel = span / 2 * impulse
        if lag is not None:
            gap = self.thrust - demand
            closed = -jnp.expm1(-span / lag)  # the fraction of the gap that closes
            thrust = self.thrust - closed * gap
            impulse += lag * closed * gap
            travel += lag * (span - lag * closed) * gap
            # Gauss quadrature over the remaining fraction of the gap, a well-behaved variable.
            left = [1 - closed * (1 + node) / 2 for node in _NODES]
            excess = [(norm(demand + share * gap) - norm(demand)) / share for share in left]
            spent += lag * closed / 2 * sum(w * e for w, e in zip(_WEIGHTS, excess, strict=True))
        travel += self.travel + span * self.impulse
        return ThrustIntegrals(thrust, self.impulse + impulse, travel, self.spent + spent)

    def as_push(self, step: Scalar) -> Push:
        """The jump and the acceleration that move a free mass exactly as this thrust does."""
        step = jnp.where(step > 0, step, 1.0)
        jump = 2 * self.travel / step - self.impulse
        return Push(jump, (self.impulse - jump) / step)


def pulse_ends(on_times: Float[Array, "#3"]) -> list[Scalar]:
    """The sorted times at which pulses end: one for all axes, or one for each axis."""
    if not on_times.shape:
        return [on_times]
    x, y, z = on_times
    low = jnp.minimum(x, y)
    high = jnp.maximum(x, y)
    return [jnp.minimum(low, z), jnp.maximum(low, jnp.minimum(high, z)), jnp.maximum(high, z)]
