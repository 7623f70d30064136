"""LQR on a Kalman filter that also estimates a disturbance."""

import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxsk.control.base import Model, Observation, Timing
from jaxsk.control.feedback import AbstractRiccatiLaw
from jaxsk.control.observer import Estimate
from jaxsk.control.sizing import Sizing
from jaxsk.core.arrays import PerAxis, Scalar, Vector
from jaxsk.core.fields import POSITIVE, gain
from jaxsk.core.matrices import (
    Matrix,
    definite_inverse,
    product,
    small_exponential,
    symmetric,
    variances,
    with_held_push,
)

#: The filter keeps its last gain after this many samples, which bounds its table.
_MOST_GAINS = 20_000


class LQG(AbstractRiccatiLaw):
    """u = feed-forward - K estimate - rejection disturbance, with a time-varying Kalman filter.

    The gains of the filter are the one-sigma values that it assumes. `acceleration_noise` is held
    over a sample, and `disturbance_drift` is the disturbance's random change in one. Velocity is
    used only if `velocity_noise` is given.
    """

    position_noise: PerAxis = gain("m", bounds=POSITIVE, design=True, tuned=False)
    velocity_noise: PerAxis | None = gain("m/s", None, bounds=POSITIVE, design=True)
    acceleration_noise: PerAxis = gain("m/s^2", 0.0, design=True)
    disturbance_drift: PerAxis = gain("m/s^2", design=True)
    initial_velocity: PerAxis = gain("m/s", design=True)
    initial_disturbance: PerAxis = gain("m/s^2", design=True)
    rejection: PerAxis = gain("", 1.0, scale="linear")
    kalman_gains: Float[Array, "samples 9 measured"] | None = None
    timing: ClassVar[Timing] = "sampled"

    @classmethod
    def propose(cls, sizing: Sizing) -> dict[str, Any]:
        # A filter with the poles of a third-order Butterworth at w has drift / noise = w^3 h.
        drift = sizing.position_noise * (3 * sizing.bandwidth) ** 3 * sizing.interval
        return {
            "q": sizing.state_weights(),
            "position_noise": sizing.position_noise,
            "disturbance_drift": drift,
            "initial_velocity": sizing.initial_velocity,
            "initial_disturbance": sizing.disturbance,
        }

    def prepare(self, model: Model) -> Self:
        return self.with_feedback(model).replace(kalman_gains=self._filter(model))

    def _filter(self, model: Model) -> Float[Array, "samples 9 measured"]:
        h: Scalar = model.sample_time
        noise = variances(self.position_noise, self.velocity_noise)
        measured = len(noise)
        kick = np.kron([[h * h / 2, 0], [h, 0], [0, 1]], np.eye(3))
        process = kick @ variances(self.acceleration_noise, self.disturbance_drift) @ kick.T

        @jax.checkpoint
        def update(covariance: Matrix, step: Matrix) -> tuple[Matrix, Matrix]:
            ahead = product(product(step, covariance), step.T) + process
            weights = definite_inverse(ahead[:measured, :measured] + noise)
            gain = product(ahead[:, :measured], weights)
            return symmetric(ahead - product(gain, ahead[:measured])), gain

        count = min(math.ceil(model.duration / h), _MOST_GAINS)
        first = variances(self.position_noise, self.initial_velocity, self.initial_disturbance)
        steps = jax.vmap(lambda time: transition(model, time))(h * jnp.arange(count))
        gains = lax.scan(update, first, steps)[1]
        return jnp.concatenate([jnp.zeros((1, 9, measured)), gains])  # `start` took the first

    def start(self, seen: Observation) -> Estimate:
        return Estimate.first(seen)

    def estimate(self, memory: Estimate, seen: Observation) -> Estimate:
        assert self.kalman_gains is not None, "call prepare first"
        state = jnp.concatenate(memory)
        measured = seen.error if self.velocity_noise is None else seen.error_state
        gain = self.kalman_gains[jnp.minimum(seen.sample, len(self.kalman_gains) - 1)]
        return Estimate(*jnp.split(state + gain @ (measured - state[: len(measured)]), 3))

    def command(self, memory: Estimate, seen: Observation) -> Vector:
        correction = self.correction(seen.time, jnp.concatenate(memory[:2]))
        return seen.feedforward + correction - self.rejection * memory.disturbance

    def rate(self, memory: Estimate, seen: Observation, applied: Vector) -> Estimate:
        pushed = memory.disturbance + applied - seen.feedforward
        return Estimate(memory.error_rate, seen.drift(*memory[:2]) + pushed, jnp.zeros(3))

    def signals(self, memory: Estimate, seen: Observation) -> dict[str, Vector]:
        return memory.signals(seen)


def transition(model: Model, time: Scalar) -> Matrix:
    """Of the error, its rate and the disturbance, over the sample that starts at this time."""
    h: Scalar = model.sample_time
    a = model.system.jacobian(time + h / 2, model.reference(time + h / 2).state)
    return small_exponential(h * with_held_push(a), order=3)
