"""LQR on a Kalman filter that also estimates a disturbance."""

import math
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsk.compiler.scan import padded_scan
from jaxsk.control.base import Model, Observation, Timing
from jaxsk.control.feedback import AbstractRiccatiLaw
from jaxsk.control.observer import Estimate
from jaxsk.control.sizing import Proposal, Sizing
from jaxsk.core import matrices
from jaxsk.core.arrays import PerAxis, Scalar, Vector
from jaxsk.core.fields import POSITIVE, gain
from jaxsk.core.matrices import Matrix, diagonal_covariance, from_upper_triangle, product

#: The filter keeps its last gain after this many samples, which bounds its table.
_MOST_GAINS = 20_000


class LQG(AbstractRiccatiLaw):
    """LQR on a time-varying Kalman filter that also estimates a disturbance.

    The command is `feed-forward - K estimate - rejection disturbance`. The filter's settings are
    the one-sigma values that it assumes. It keeps its last gain after 20,000 samples.

    Give each value with a unit, or as a plain number in model units.

    Args:
        q: the diagonal of the state weight, one number or six, in model units.
        r: the diagonal of the thrust weight, one number or three, in model units.
        about: where the motion is linearised: along the whole `orbit` for a periodic or
            time-varying gain, or at its `start` or a libration point (such as `L1`) for a constant
            one.
        position_scale, velocity_scale: factors on the finished gain, which are cheap to schedule.
        feedback: the gain matrix, which `prepare` sets.
        position_noise: (m) the noise of a position fix.
        velocity_noise: (m/s) the noise of a velocity fix. Without it, velocities are not used.
        acceleration_noise: (m/s^2) a random acceleration that is held over one sample. Assuming one
            widens the margins, so `tune` tries it even if it is zero.
        disturbance_drift: (m/s^2) the disturbance's random change in one sample.
        initial_velocity: (m/s) the velocity error at the start.
        initial_disturbance: (m/s^2) the disturbance at the start.
        rejection: the share of the estimated disturbance that is cancelled.
        kalman_gains: the filter's gain at each sample, which `prepare` sets.

    Example:
        >>> scenario = jaxsk.load("halo-l1")
        >>> law = jaxsk.propose(jaxsk.LQG, scenario, error_km=5, position_noise="1 km")
        >>> scenario = scenario.replace(law=law)

    References:
        Chu, Fan and Lin, Linear Algebra and its Applications 396, 55-80, 2005 (the doubling
        algorithm).
    """

    position_noise: PerAxis = gain(
        "m", bounds=POSITIVE, design=True, tuned=False, role="assumed noise"
    )
    velocity_noise: PerAxis | None = gain(
        "m/s", None, bounds=POSITIVE, design=True, role="assumed noise"
    )
    acceleration_noise: PerAxis = gain("m/s^2", 0.0, design=True, role="assumed noise")
    disturbance_drift: PerAxis = gain("m/s^2", design=True)
    initial_velocity: PerAxis = gain("m/s", design=True)
    initial_disturbance: PerAxis = gain("m/s^2", design=True)
    rejection: PerAxis = gain("", 1.0, scale="linear")
    kalman_gains: Float[Array, "samples 9 measured"] | None = None
    timing: ClassVar[Timing] = "sampled"

    @classmethod
    def propose(cls, sizing: Sizing) -> Proposal:
        # A filter with the poles of a third-order Butterworth at w has drift / noise = w^3 h.
        drift = sizing.position_noise * (3 * sizing.bandwidth) ** 3 * sizing.interval
        return {
            "q": sizing.state_weights(),
            "position_noise": sizing.position_noise,
            "acceleration_noise": sizing.position_noise * (2 * sizing.bandwidth) ** 2,
            "disturbance_drift": drift,
            "initial_velocity": sizing.initial_velocity,
            "initial_disturbance": sizing.disturbance,
        }

    def prepare(self, model: Model) -> Self:
        return self.with_feedback(model).replace(kalman_gains=self._kalman_gains(model))

    def _kalman_gains(self, model: Model) -> Float[Array, "samples 9 measured"]:
        h: Scalar = model.sample_time
        noise = diagonal_covariance(self.position_noise, self.velocity_noise)
        measured = len(noise)
        noise_input = np.kron([[h * h / 2, 0], [h, 0], [0, 1]], np.eye(3))
        random_inputs = diagonal_covariance(self.acceleration_noise, self.disturbance_drift)
        process = noise_input @ random_inputs @ noise_input.T
        count = min(math.ceil(model.duration / h), _MOST_GAINS)

        def update(covariance: Matrix, sample: Int[Array, ""]) -> tuple[Matrix, Matrix]:
            step = transition(model, h * jnp.minimum(sample, count - 1))
            prior = from_upper_triangle(matrices.propagate_covariance(covariance, step) + process)
            weights = matrices.definite_inverse(prior[:measured, :measured] + noise)
            gain = product(prior[:, :measured], weights)
            return from_upper_triangle(prior - product(gain, prior[:measured])), gain

        sigmas = self.position_noise, self.initial_velocity, self.initial_disturbance
        gains = padded_scan(update, diagonal_covariance(*sigmas), count)[1][:count]
        # The first gain is zero, because `start` has already used the first fix.
        return jnp.concatenate([jnp.zeros((1, 9, measured)), gains])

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


def transition(model: Model, time: Scalar) -> Float[Array, "6 9"]:
    """The matrix that carries (error, rate, disturbance) at `time` to the next (error, rate)."""
    h: Scalar = model.sample_time
    a = model.system.jacobian(time + h / 2, model.reference(time + h / 2).state)
    rows = identity = jnp.eye(6, 9)
    for k in (3, 2, 1):  # the Taylor series of the exponential, by Horner's rule
        rows = identity + h / k * matrices.augmented_transition_rate(a, rows)
    return rows
