"""The thrust over one step in closed form, so that no pulse or lag is too brief for the step."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk.core.arrays import Scalar, Vector, norm
from jaxsk.models.hardware.actuator import Push

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


class Course(NamedTuple):
    """The thrust so far in a step: its value now, and its integrals."""

    thrust: Vector
    impulse: Vector
    travel: Vector  # the impulse's own integral
    spent: Scalar  # the integral of its norm

    @classmethod
    def of(cls, thrust: Vector) -> "Course":
        return cls(thrust, jnp.zeros(3), jnp.zeros(3), jnp.zeros(()))

    def then(self, demand: Vector, span: Scalar, lag: Scalar | None) -> "Course":
        """After a constant demand for `span`, which the thrust follows with the time `lag`."""
        thrust = demand
        impulse = span * demand
        spent = span * norm(demand)
        travel = span / 2 * impulse
        if lag is not None:
            gap = self.thrust - demand
            closed = -jnp.expm1(-span / lag)
            thrust = self.thrust - closed * gap
            impulse += lag * closed * gap
            travel += lag * (span - lag * closed) * gap
            # Gauss's rule in the share of the gap that is left, where the integrand is gentle.
            left = [1 - closed * (1 + node) / 2 for node in _NODES]
            excess = [(norm(demand + share * gap) - norm(demand)) / share for share in left]
            spent += lag * closed / 2 * sum(w * e for w, e in zip(_WEIGHTS, excess, strict=True))
        travel += self.travel + span * self.impulse
        return Course(thrust, self.impulse + impulse, travel, self.spent + spent)

    def as_push(self, step: Scalar) -> Push:
        """The jump and the acceleration that move a free mass exactly as this thrust does."""
        step = jnp.where(step > 0, step, 1.0)
        jump = 2 * self.travel / step - self.impulse
        return Push(jump, (self.impulse - jump) / step)


def pulse_ends(on_times: Float[Array, "#3"]) -> list[Scalar]:
    """In order. There is one for all axes, or one for each."""
    if not on_times.shape:
        return [on_times]
    x, y, z = on_times
    low = jnp.minimum(x, y)
    high = jnp.maximum(x, y)
    return [jnp.minimum(low, z), jnp.maximum(low, jnp.minimum(high, z)), jnp.maximum(high, z)]
