"""Estimate the fraction of the commanded thrust that the thrusters deliver.

Each axis has its own Kalman filter, whose states are the error, its rate, a disturbance and the
loss of thrust. The loss is observable only while the command or the loss changes; under a steady
command the estimate stays where it was.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk.control.base import Observation
from jaxsk.core.arrays import Scalar, Vector

#: The sigma of the initial loss, and of its random walk over the time scale of the motion.
_LOSS_SIGMA = 0.3
#: The sigma of the disturbance's random walk over that time, as a fraction of the typical command.
#: It is far smaller, so that a sudden lack of acceleration is attributed to the thrusters.
_DISTURBANCE_DRIFT = 0.03
#: The initial sigmas of the error and its rate, over the typical command's effect in that time.
_INITIAL_SIGMA = 10.0


class ThrustBelief(NamedTuple):
    """The filters' state. Rows are error, rate, disturbance and loss; the last axis is x, y, z."""

    mean: Float[Array, "4 3"]
    covariance: Float[Array, "4 4 3"]

    @classmethod
    def first(cls, seen: Observation, typical: Scalar) -> "ThrustBelief":
        """The initial state. `typical` is the size of a typical command."""
        span = seen.model.system.time_scale
        sigma = _INITIAL_SIGMA * typical
        sigmas = [sigma * span**2, sigma * span, typical, _LOSS_SIGMA]
        mean = jnp.stack([seen.error, seen.error_rate_or_zero, jnp.zeros(3), jnp.zeros(3)])
        return cls(mean, _diagonal_covariance(jnp.stack(sigmas) ** 2))

    @property
    def effectiveness(self) -> Scalar:
        """The fraction of the thrust that is delivered, averaged over the axes."""
        return 1 - jnp.clip(self.mean[3], -1.0, 1.0).sum() / 3

    def corrected(self, error: Vector, age: Scalar, variance: Vector) -> "ThrustBelief":
        """The measurement update, for a fix of the `error` that was taken `age` ago."""

        def at_fix_time(rows: Array) -> Array:
            return rows[0] - age * rows[1]

        cross = at_fix_time(self.covariance)
        gain = cross / (at_fix_time(cross) + variance)[None]
        mean = self.mean + gain * (error - at_fix_time(self.mean))[None]
        return ThrustBelief(mean, self.covariance - gain[:, None] * cross[None])

    def predicted(self, seen: Observation, applied: Vector, typical: Scalar) -> "ThrustBelief":
        h: Scalar = seen.model.sample_time

        def propagate(rows: Array, known: Vector | float = 0.0) -> Array:
            error, rate, disturbance, loss = rows
            push = known + disturbance - jnp.broadcast_to(applied, loss.shape) * loss
            return jnp.stack([error + h * rate + h * h / 2 * push, rate + h * push, *rows[2:]])

        # The drift uses the measured error, so that an unstable plant cannot destabilise the filter
        known = seen.drift(seen.error, self.mean[1]) + applied - seen.feedforward
        covariance = propagate(propagate(self.covariance).swapaxes(0, 1))
        drifts = jnp.stack([0.0, 0.0, _DISTURBANCE_DRIFT * typical, _LOSS_SIGMA]) ** 2
        covariance += _diagonal_covariance(drifts * h / seen.model.system.time_scale)
        mean = propagate(self.mean, known)
        return ThrustBelief(mean, (covariance + covariance.swapaxes(0, 1)) / 2)


def _diagonal_covariance(variances: Float[Array, "4"]) -> Float[Array, "4 4 3"]:
    return (variances[None] * np.eye(4))[:, :, None] * np.ones((1, 1, 3))
