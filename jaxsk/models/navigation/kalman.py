"""A Kalman filter for late and missing fixes.

A late fix is used exactly, by keeping a clone of the states that it measures until it arrives
(stochastic cloning).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk.control.sizing import Proposal, Sizing
from jaxsk.core import matrices, rk4
from jaxsk.core.arrays import PerAxis, Scalar, State, Vector, safe_sqrt
from jaxsk.core.errors import InputError
from jaxsk.core.fields import POSITIVE, gain
from jaxsk.core.matrices import Matrix, diagonal_covariance, symmetric
from jaxsk.models.hardware.actuator import Push
from jaxsk.models.navigation.base import AbstractNavigator, Fix, OnBoard

#: The covariance's size grows with the square of the number of fixes in transit.
_MAX_IN_TRANSIT = 32


class KalmanState(NamedTuple):
    """The states are the error, its rate, a disturbance, then each fix's clone, newest first."""

    mean: Float[Array, " states"]
    covariance: Float[Array, "states states"]


class KalmanFilter(AbstractNavigator):
    """An extended Kalman filter, which gives any law a position and a velocity from late fixes.

    It estimates the error, its rate and a disturbance that walks at random. The estimate moves by
    the full nominal model, and its covariance by the model linearised on the reference. Late fixes
    are used exactly, by stochastic cloning. Its settings are the one-sigma values that it assumes,
    and `propose` sizes them for a scenario.

    Give each value with a unit, or as a plain number in model units.

    Args:
        position_noise: (m) of a fix.
        velocity_noise: (m/s) of a fix. Without it, measured velocities are not used.
        acceleration_noise: (m/s^2) as if held from one fix to the next.
        disturbance_drift: (m/s^2) the disturbance's random change in that time.
        initial_error: (m) the position error at the start.
        initial_velocity: (m/s) the velocity error at the start.
        initial_disturbance: (m/s^2) the disturbance at the start.

    Example:
        >>> scenario = jaxsk.load("hill-hold")
        >>> scenario = scenario.replace(navigation=jaxsk.propose(jaxsk.KalmanFilter, scenario))

    References:
        Roumeliotis and Burdick, Stochastic cloning, IEEE International Conference on Robotics and
        Automation, 2002.
    """

    position_noise: PerAxis = gain("m", bounds=POSITIVE, tuned=False, role="assumed noise")
    velocity_noise: PerAxis | None = gain(
        "m/s", None, bounds=POSITIVE, tuned=False, role="assumed noise"
    )
    acceleration_noise: PerAxis = gain("m/s^2", role="assumed noise")
    disturbance_drift: PerAxis = gain("m/s^2")
    initial_error: PerAxis = gain("m", tuned=False)
    initial_velocity: PerAxis = gain("m/s", tuned=False)
    initial_disturbance: PerAxis = gain("m/s^2", tuned=False)

    @classmethod
    def propose(cls, sizing: Sizing) -> Proposal:
        # Each noise alone would give the filter about the bandwidth of the law.
        noise = sizing.position_noise
        w = sizing.bandwidth
        proposal: Proposal = {
            "position_noise": noise,
            "acceleration_noise": noise * w**2,
            "disturbance_drift": noise * w**3 * (sizing.fix_interval or sizing.interval),
            "initial_error": max(sizing.initial_error, 10 * noise),
            "initial_velocity": sizing.initial_velocity,
            "initial_disturbance": sizing.disturbance,
        }
        if sizing.velocity_noise is not None:
            proposal["velocity_noise"] = sizing.velocity_noise
        return proposal

    @property
    def _fix_size(self) -> int:
        return 3 if self.velocity_noise is None else 6

    def start(self, at: OnBoard) -> KalmanState:
        if self.velocity_noise is not None and not at.has_velocity:
            problem = "the sensor measures no velocity; remove this, or set sensor.velocity_noise"
            raise InputError(problem, "navigation.velocity_noise")
        if at.in_transit > _MAX_IN_TRANSIT:
            problem = f"{at.in_transit} fixes are on their way at once, and the Kalman filter"
            remedy = "shorten it, or lengthen sensor.interval"
            raise InputError(f"{problem} keeps {_MAX_IN_TRANSIT}; {remedy}", "sensor.delay")
        sigmas = self.initial_error, self.initial_velocity, self.initial_disturbance
        covariance = diagonal_covariance(*sigmas)
        clones = at.in_transit * self._fix_size
        return KalmanState(jnp.zeros(9 + clones), jnp.pad(covariance, (0, clones)))

    def on_fix_taken(self, memory: KalmanState, at: OnBoard) -> KalmanState:
        def push_clone(rows: Array) -> Array:
            return jnp.concatenate([rows[:9], rows[: self._fix_size], rows[9 : -self._fix_size]])

        return KalmanState(push_clone(memory.mean), push_clone(push_clone(memory.covariance).T))

    def _measurement_matrix(self, memory: KalmanState, fix: Fix) -> Matrix:
        """The matrix H that selects this fix's clone from the state."""
        columns = np.arange(len(memory.mean)) - np.arange(self._fix_size)[:, None]
        return jnp.asarray(9 + self._fix_size * fix.newer == columns, float)

    def innovation(self, memory: KalmanState, at: OnBoard, fix: Fix) -> Vector:
        return fix.error - self._measurement_matrix(memory, fix)[:3] @ memory.mean

    def signals(self, memory: KalmanState, at: OnBoard) -> dict[str, Vector]:
        diagonal = jnp.stack([memory.covariance[i, i] for i in range(3)])
        return {"disturbance": memory.mean[6:9], "uncertainty": safe_sqrt(jnp.abs(diagonal))}

    def update(self, memory: KalmanState, at: OnBoard, fix: Fix) -> KalmanState:
        mean, covariance = memory
        measured = fix.error
        if self.velocity_noise is not None:
            measured = jnp.concatenate([fix.error, fix.error_rate])  # type: ignore[list-item]
        selector = self._measurement_matrix(memory, fix)
        cross = covariance @ selector.T
        noise = diagonal_covariance(self.position_noise, self.velocity_noise)
        gain = cross @ matrices.definite_inverse(selector @ cross + noise)
        innovation = measured - selector @ mean
        return KalmanState(mean + gain @ innovation, symmetric(covariance - gain @ cross.T))

    def estimate(self, memory: KalmanState, at: OnBoard) -> tuple[Vector, Vector]:
        return memory.mean[:3], memory.mean[3:6]

    def advance(self, memory: KalmanState, at: OnBoard, applied: Push, span: Scalar) -> KalmanState:
        model = at.model
        mean, covariance = memory

        def error_rate(time: Scalar, error: State) -> State:
            target = model.reference(time)
            position = target.position + error[:3]
            free = model.acceleration(time, position, target.velocity + error[3:])
            pushed = applied.acceleration + mean[6:9]
            return jnp.concatenate([error[3:], free - target.acceleration + pushed])

        def transition_rate(time: Scalar, rows: Matrix) -> Matrix:
            jacobian = model.system.jacobian(time, model.reference(time).state)
            return matrices.augmented_transition_rate(jacobian, rows)

        end = at.time + span
        after_jump = jnp.concatenate([mean[:3], mean[3:6] + applied.jump])
        mean = jnp.concatenate([rk4.integrate(error_rate, at.time, end, after_jump), mean[6:]])
        transition = rk4.integrate(transition_rate, at.time, end, jnp.eye(6, 9))
        process = jnp.pad(self._process_noise(span, at.interval), (0, len(mean) - 9))
        return KalmanState(mean, matrices.propagate_covariance(covariance, transition) + process)

    def _process_noise(self, span: Scalar, interval: float) -> Matrix:
        """The covariance that two white noises add through integrators, exact for any step."""
        total = jnp.zeros((9, 9))
        densities = (
            diagonal_covariance(self.acceleration_noise) * interval,
            diagonal_covariance(self.disturbance_drift) / interval,
        )
        # Each list counts the integrations from a noise to the error, its rate and the disturbance.
        for density, integrals in zip(densities, ([1, 0], [2, 1, 0]), strict=True):
            powers = np.add.outer(integrals, integrals) + 1
            factorials = np.maximum(integrals, 1)
            chain = span**powers / (powers * np.outer(factorials, factorials))
            total += jnp.kron(jnp.pad(chain, (0, 3 - len(integrals))), density)
        return total
