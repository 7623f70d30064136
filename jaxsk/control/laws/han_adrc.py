"""Han's nonlinear ADRC on the tracking error, parameterised by bandwidths.

Han, From PID to active disturbance rejection control, IEEE Trans. Ind. Electron. 56(3), 2009.
"""

from typing import Any

import jax.numpy as jnp

from jaxsk.control.base import Observation
from jaxsk.control.laws.linear_adrc import AbstractADRC
from jaxsk.control.observer import Estimate, continuous_gains, sampled_gains
from jaxsk.control.sizing import Proposal, Sizing
from jaxsk.core.arrays import PerAxis, Vector
from jaxsk.core.fields import POSITIVE, gain
from jaxsk.core.smooth import at_least_one, fal_gain

#: The range of the exponents. Han's are below one; above one, the gain rises with the error.
_EXPONENT_RANGE = (0.1, 6.0)
#: The sampled observer is stable for a velocity gain under 2 / h; deadbeat is 1.5 / h.
_MOST_VELOCITY_GAIN = 1.8
#: The fraction of its stability limit that the disturbance gain may reach. A triple pole needs from
#: a ninth to a third of the limit, so this cap is inactive in the linear zone.
_LIMIT_FRACTION = 0.9


def _exponent(default: float) -> Any:
    return gain("", default, bounds=_EXPONENT_RANGE)


class HanADRC(AbstractADRC):
    """Han's nonlinear ADRC: `LinearADRC` with gains that follow `fal` outside two linear zones.

    With all four exponents at one it is linear. The observer's gains are capped short of its
    stability limits, so it is stable at any sample time and for any innovation. Outside their zone,
    the feedback gains rise no further than half of what the sample time allows.

    Give each value with a unit, or as a plain number in model units.

    Args:
        controller_bandwidth: (1/s) the natural frequency of the error, in the linear zone.
        observer_bandwidth: (1/s) the triple pole of the observer, in its linear zone.
        observer_zone: (m) the innovation up to which the observer is linear.
        feedback_zone: (m) the error up to which the feedback is linear; for the velocity, this
            times `controller_bandwidth`.
        damping: the damping ratio in the linear zone.
        observer_velocity_exponent, observer_disturbance_exponent: the powers with which a larger
            innovation enters those two estimates.
        position_exponent, velocity_exponent: the powers with which larger estimates enter the
            command.

    Example:
        >>> zones = {"observer_zone": "3 km", "feedback_zone": "100 km"}
        >>> law = jaxsk.HanADRC(controller_bandwidth=8, observer_bandwidth=30, **zones)
        >>> scenario = jaxsk.load("halo-l1").replace(law=law)

    References:
        Han, From PID to active disturbance rejection control, IEEE Transactions on Industrial
        Electronics 56(3), 2009.
    """

    controller_bandwidth: PerAxis = gain("1/s", bounds=POSITIVE)
    observer_bandwidth: PerAxis = gain("1/s", bounds=POSITIVE)
    observer_zone: PerAxis = gain("m", bounds=POSITIVE)
    feedback_zone: PerAxis = gain("m", bounds=POSITIVE)
    damping: PerAxis = gain("", 1.0)
    observer_velocity_exponent: PerAxis = _exponent(0.5)
    observer_disturbance_exponent: PerAxis = _exponent(0.25)
    position_exponent: PerAxis = _exponent(0.75)
    velocity_exponent: PerAxis = _exponent(1.25)

    @classmethod
    def propose(cls, sizing: Sizing) -> Proposal:
        w = sizing.bandwidth
        return {
            "controller_bandwidth": w,
            "observer_bandwidth": 4 * w,
            "observer_zone": max(4 * sizing.position_noise, sizing.transient / 4),
            "feedback_zone": sizing.transient,
        }

    @classmethod
    def alternatives(cls, sizing: Sizing) -> list[Proposal]:
        """Propose two designs with a slow observer, which speeds up on an innovation above noise.

        The second is near to a sliding law: its command levels off, and so a capture takes little.
        """
        noise = sizing.position_noise
        return [
            {
                "observer_bandwidth": 2 * sizing.bandwidth,
                "observer_zone": 3 * noise,
                "observer_velocity_exponent": 3.0,
            },
            {
                "controller_bandwidth": 3 * sizing.bandwidth,
                "observer_bandwidth": sizing.bandwidth,
                "observer_zone": 4 * noise,
                "feedback_zone": noise / 2,
                "observer_velocity_exponent": 0.25,
                "observer_disturbance_exponent": 5.0,
                "position_exponent": 0.15,
                "velocity_exponent": 0.15,
            },
        ]

    def _observer_gains(self, memory: Estimate, seen: Observation, h: float | None) -> Estimate:
        width = seen.smoothing
        innovation = seen.error - memory.error
        w = self.observer_bandwidth
        position, velocity, disturbance = continuous_gains(w) if h is None else sampled_gains(w, h)
        size = innovation * (1 / self.observer_zone)
        velocity *= fal_gain(size, self.observer_velocity_exponent, width)
        disturbance *= fal_gain(size, self.observer_disturbance_exponent, width)
        if h is None:
            limit = position * velocity  # Routh's criterion
        else:
            velocity /= at_least_one(velocity * (h / _MOST_VELOCITY_GAIN), width)
            limit = 2 * position / (h * (2 - position)) * velocity  # Jury's criterion
        disturbance /= at_least_one(disturbance / (_LIMIT_FRACTION * limit), width)
        return Estimate(position, velocity, disturbance)

    def command(self, memory: Estimate, seen: Observation) -> Vector:
        w = self.controller_bandwidth
        zone = self.feedback_zone
        width = seen.smoothing
        stiffness = w * w * fal_gain(memory.error * (1 / zone), self.position_exponent, width)
        speed = memory.error_rate * (1 / (w * zone))
        linear_friction = 2 * self.damping * w
        friction = linear_friction * fal_gain(speed, self.velocity_exponent, width)
        h = seen.model.sample_time
        if h is not None:
            # A sampled double integrator is stable for stiffness h / 2 < friction < 2 / h.
            friction = jnp.minimum(friction, jnp.maximum(linear_friction, 1 / h))
            stiffness = jnp.minimum(stiffness, jnp.maximum(w * w, friction * (1 / h)))
        return -(stiffness * memory.error + friction * memory.error_rate + memory.disturbance)
