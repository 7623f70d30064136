"""LQG with its covariance carried in flight, for a schedule that moves the assumed noise."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk.control.base import AbstractLaw, Model, Observation
from jaxsk.control.laws.lqg import LQG, transition
from jaxsk.control.observer import Estimate
from jaxsk.core.arrays import Memory, PerAxis, Scalar, Vector
from jaxsk.core.fields import POSITIVE, gain
from jaxsk.core.matrices import mirrored, variances

#: Before the first fix, the position's sigma over that of a fix: as good as unknown.
_UNKNOWN = 1e4
_OF_THE_COVARIANCE = {
    "position_noise",
    "velocity_noise",
    "acceleration_noise",
    "disturbance_drift",
    "uncertainty",
}


class Belief(NamedTuple):
    """The covariance is in two pieces, each small enough to be compiled on scalars."""

    estimate: Estimate
    of_motion: Float[Array, "6 9"]
    of_disturbance: Float[Array, "3 3"]


class RunningLQG(LQG):
    """With constant gains it commands what `LQG` does."""

    position_noise: PerAxis = gain("m", bounds=POSITIVE, tuned=False, role="assumed noise")
    velocity_noise: PerAxis | None = gain("m/s", None, bounds=POSITIVE, role="assumed noise")
    acceleration_noise: PerAxis = gain("m/s^2", 0.0, role="assumed noise")
    disturbance_drift: PerAxis = gain("m/s^2")

    def prepare(self, model: Model) -> Self:
        return self.with_feedback(model)

    def start(self, seen: Observation) -> Memory:
        sigmas = _UNKNOWN * self.position_noise, self.initial_velocity, self.initial_disturbance
        first = variances(*sigmas)
        return Belief(Estimate.first(seen), first[:6], first[6:, 6:])

    def estimate(self, memory: Memory, seen: Observation) -> Memory:
        """One component at a time, which needs no inverse."""
        state = jnp.concatenate(memory.estimate)
        _, of_motion, of_disturbance = memory
        measured = seen.error if self.velocity_noise is None else seen.error_state
        sigmas = (each for each in (self.position_noise, self.velocity_noise) if each is not None)
        noise = jnp.concatenate([jnp.broadcast_to(sigma * sigma, 3) for sigma in sigmas])
        for i in range(len(measured)):
            # `initial_velocity` is the sigma after the first fix.
            counts = 1.0 if i < 3 else jnp.asarray(seen.sample > 0, float)
            row = of_motion[i]
            gain = row * (counts / (row[i] + noise[i]))
            state += gain * (measured[i] - state[i])
            of_motion -= jnp.outer(gain[:6], row)
            of_disturbance -= jnp.outer(gain[6:], row[6:])
        return Belief(Estimate(*jnp.split(state, 3)), of_motion, of_disturbance)

    def command(self, memory: Memory, seen: Observation) -> Vector:
        return super().command(memory.estimate, seen)

    def advance(self, memory: Memory, seen: Observation, applied: Vector) -> Belief:
        h: Scalar = seen.model.sample_time
        step = transition(seen.model, seen.time)
        estimate, of_motion, of_disturbance = memory
        last_rows = jnp.hstack([of_motion[:, 6:].T, of_disturbance])
        moved = step[:, :6] @ of_motion + step[:, 6:] @ last_rows
        kick = np.kron([[h * h / 2], [h]], np.eye(3))
        motion = mirrored(moved @ step.T + kick @ variances(self.acceleration_noise) @ kick.T)
        return Belief(
            super().advance(estimate, seen, applied),
            jnp.hstack([motion, moved[:, 6:]]),
            mirrored(of_disturbance + variances(self.disturbance_drift)),
        )

    def signals(self, memory: Memory, seen: Observation) -> dict[str, Vector]:
        uncertainty = jnp.sqrt(jnp.stack([memory.of_motion[i, i] for i in range(3)]))
        is_first = seen.sample == 0
        uncertainty = jnp.where(is_first, self.position_noise, uncertainty)
        return memory.estimate.signals(seen) | {"uncertainty": uncertainty}


def schedulable(law: AbstractLaw, names: tuple[str, ...]) -> AbstractLaw:
    """The same law, in a form that can vary the gains and give the signals of these names."""
    is_needed = type(law) is LQG and _OF_THE_COVARIANCE.intersection(names)
    return RunningLQG(**vars(law)) if is_needed else law
