"""LQR with an extended state observer, and its variants (Narula and Biggs 2018, corrected)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxsk.control.base import Observation
from jaxsk.control.feedback import AbstractRiccatiLaw
from jaxsk.control.observer import Estimate, continuous_gains
from jaxsk.control.sizing import Proposal, Sizing
from jaxsk.core import smooth
from jaxsk.core.arrays import PerAxis, Scalar, Vector
from jaxsk.core.fields import POSITIVE, gain


class ObserverMemory(NamedTuple):
    estimate: Estimate
    log_sigma: Scalar


class ObserverLQR(AbstractRiccatiLaw):
    """LQR with an extended state observer, and optionally a sliding term or an adaptive gain.

    The command is `-K x / max(sigma, sigma_floor) - disturbance - sliding_gain sat(e /
    boundary_layer)`. By default it is the paper's AUMC; with `sliding_gain` it is AUSMC; and with
    `adaptation_rate` it is AAUMC. It needs a velocity.

    Give each value with a unit, or as a plain number in model units.

    Args:
        q: the diagonal of the state weight, one number or six, in model units.
        r: the diagonal of the thrust weight, one number or three, in model units.
        about: where the motion is linearised: along the whole `orbit` for a periodic or
            time-varying gain, or at its `start` or a libration point (such as `L1`) for a constant
            one.
        position_scale, velocity_scale: factors on the finished gain, which are cheap to schedule.
        feedback: the gain matrix, which `prepare` sets.
        observer_bandwidth: (1/s) the observer's triple pole.
        sliding_gain: (m/s^2) the size of the sliding term.
        boundary_layer: (m) the error at which that term saturates.
        adaptation_rate: in model units. Sigma starts at 1, and its logarithm falls at this times
            the 1-norm of x over its squared 2-norm.
        sigma_floor: the least sigma, which bounds the adaptive gain.

    Example:
        >>> law = jaxsk.ObserverLQR(q=1e3, observer_bandwidth="0.5 rad/d")
        >>> scenario = jaxsk.load("halo-l1").replace(law=law, sensor=None)

    References:
        Narula and Biggs, Journal of Guidance, Control, and Dynamics 41(4), 2018.
    """

    observer_bandwidth: PerAxis = gain("1/s")
    sliding_gain: PerAxis | None = gain("m/s^2", None)
    boundary_layer: PerAxis = gain("m", bounds=POSITIVE, tuned=False)
    adaptation_rate: Scalar | None = gain("", None, size=None)
    sigma_floor: Scalar = gain("", 0.1, size=None, bounds=(1e-6, 1.0), tuned=False)

    @classmethod
    def propose(cls, sizing: Sizing) -> Proposal:
        w = sizing.bandwidth
        push = np.max(sizing.given.get("sliding_gain", 0.0))
        return {
            "q": sizing.state_weights(),
            # One RK4 step a sample, on a held measurement, needs a slower observer than ADRC's.
            "observer_bandwidth": w,
            # Within the layer, the sliding term is then no stiffer than the regulator.
            "boundary_layer": max(sizing.error, push / w**2),
        }

    def start(self, seen: Observation) -> ObserverMemory:
        return ObserverMemory(Estimate.first(seen), jnp.zeros(()))

    def command(self, memory: ObserverMemory, seen: Observation) -> Vector:
        command = self.correction(seen.time, seen.error_state)
        if self.adaptation_rate is not None:
            above_floor = jnp.exp(memory.log_sigma) / self.sigma_floor
            command /= self.sigma_floor * smooth.at_least_one(above_floor, seen.smoothing)
        if self.sliding_gain is not None:
            surface = seen.error * (1 / self.boundary_layer)
            command -= self.sliding_gain * smooth.sat(surface, seen.smoothing)
        return command - memory.estimate.disturbance

    def rate(self, memory: ObserverMemory, seen: Observation, applied: Vector) -> ObserverMemory:
        known = seen.drift(seen.error, seen.error_rate) + applied
        gains = continuous_gains(self.observer_bandwidth)
        estimate = memory.estimate.rate(seen.error, known, gains)
        if self.adaptation_rate is None:
            return ObserverMemory(estimate, jnp.zeros(()))
        error = seen.error_state
        fall = self.adaptation_rate * smooth.abs(error).sum() / (error @ error + 1e-60)
        return ObserverMemory(estimate, -fall)

    def settled(self, memory: ObserverMemory) -> ObserverMemory:
        return memory._replace(log_sigma=jnp.array(-1e3))  # sigma only falls

    def signals(self, memory: ObserverMemory, seen: Observation) -> dict[str, Vector]:
        return memory.estimate.signals(seen)
