"""LQG that propagates its covariance in the loop, so that a schedule can vary the assumed noise."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk.control.base import AbstractLaw, Model, Observation
from jaxsk.control.laws.lqg import LQG, transition
from jaxsk.control.observer import Estimate
from jaxsk.core.arrays import Memory, PerAxis, Scalar, Vector
from jaxsk.core.fields import POSITIVE, gain
from jaxsk.core.matrices import diagonal_covariance, from_upper_triangle

#: The position's sigma before the first fix, over that of a fix. It is in effect infinite.
_INITIAL_SIGMA = 1e4
#: The gains and signals that need the covariance in the loop.
_NEED_COVARIANCE = {
    "position_noise",
    "velocity_noise",
    "acceleration_noise",
    "disturbance_drift",
    "uncertainty",
}


class LQGMemory(NamedTuple):
    """The covariance is split in two blocks, each small enough to compile to scalar code."""

    estimate: Estimate
    motion_rows: Float[Array, "6 9"]
    disturbance_block: Float[Array, "3 3"]


class RunningLQG(LQG):
    """`LQG` with its filter gains computed in the loop. With constant gains the two agree."""

    position_noise: PerAxis = gain("m", bounds=POSITIVE, tuned=False, role="assumed noise")
    velocity_noise: PerAxis | None = gain("m/s", None, bounds=POSITIVE, role="assumed noise")
    acceleration_noise: PerAxis = gain("m/s^2", 0.0, role="assumed noise")
    disturbance_drift: PerAxis = gain("m/s^2")

    def prepare(self, model: Model) -> Self:
        return self.with_feedback(model)

    def start(self, seen: Observation) -> Memory:
        position = _INITIAL_SIGMA * self.position_noise
        covariance = diagonal_covariance(position, self.initial_velocity, self.initial_disturbance)
        return LQGMemory(Estimate.first(seen), covariance[:6], covariance[6:, 6:])

    def estimate(self, memory: Memory, seen: Observation) -> Memory:
        """Update with one component of the measurement at a time, which needs no inverse."""
        state = jnp.concatenate(memory.estimate)
        _, motion_rows, disturbance_block = memory
        measured = seen.error if self.velocity_noise is None else seen.error_state
        sigmas = [self.position_noise, self.velocity_noise]
        noise = jnp.concatenate([jnp.broadcast_to(s * s, 3) for s in sigmas if s is not None])
        for i in range(len(measured)):
            # The first velocity is skipped, since `initial_velocity` is the sigma after that fix.
            is_used = 1.0 if i < 3 else jnp.asarray(seen.sample > 0, float)
            row = motion_rows[i]
            gain = row * (is_used / (row[i] + noise[i]))
            state += gain * (measured[i] - state[i])
            motion_rows -= jnp.outer(gain[:6], row)
            disturbance_block -= jnp.outer(gain[6:], row[6:])
        return LQGMemory(Estimate(*jnp.split(state, 3)), motion_rows, disturbance_block)

    def command(self, memory: Memory, seen: Observation) -> Vector:
        return super().command(memory.estimate, seen)

    def advance(self, memory: Memory, seen: Observation, applied: Vector) -> LQGMemory:
        h: Scalar = seen.model.sample_time
        step = transition(seen.model, seen.time)
        estimate, motion_rows, disturbance_block = memory
        last_rows = jnp.hstack([motion_rows[:, 6:].T, disturbance_block])
        moved = step[:, :6] @ motion_rows + step[:, 6:] @ last_rows
        noise_input = np.kron([[h * h / 2], [h]], np.eye(3))
        motion = moved @ step.T
        motion += noise_input @ diagonal_covariance(self.acceleration_noise) @ noise_input.T
        motion = from_upper_triangle(motion)
        return LQGMemory(
            super().advance(estimate, seen, applied),
            jnp.hstack([motion, moved[:, 6:]]),
            from_upper_triangle(disturbance_block + diagonal_covariance(self.disturbance_drift)),
        )

    def signals(self, memory: Memory, seen: Observation) -> dict[str, Vector]:
        uncertainty = jnp.sqrt(jnp.stack([memory.motion_rows[i, i] for i in range(3)]))
        is_first = seen.sample == 0
        uncertainty = jnp.where(is_first, self.position_noise, uncertainty)
        return memory.estimate.signals(seen) | {"uncertainty": uncertainty}


def as_schedulable(law: AbstractLaw, names: tuple[str, ...]) -> AbstractLaw:
    """The law in a form that can vary the gains, and give the signals, that are in `names`."""
    if type(law) is LQG and _NEED_COVARIANCE.intersection(names):
        return RunningLQG(**vars(law))
    return law
