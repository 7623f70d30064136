"""The linear-quadratic regulator."""

from jaxsk.control.base import Memory, Observation
from jaxsk.control.feedback import AbstractRiccatiLaw
from jaxsk.core.arrays import Vector


class LQR(AbstractRiccatiLaw):
    """The linear-quadratic regulator, `u = -K (state - reference)`, with no feed-forward.

    K solves the continuous-time Riccati equation. The law needs a velocity, from the sensor or from
    a `KalmanFilter`.

    Args:
        q: the diagonal of the state weight, one number or six, in model units.
        r: the diagonal of the thrust weight, one number or three, in model units.
        about: where the motion is linearised: along the whole `orbit` for a periodic or
            time-varying gain, or at its `start` or a libration point (such as `L1`) for a constant
            one.
        position_scale, velocity_scale: factors on the finished gain, which are cheap to schedule.
        feedback: the gain matrix, which `prepare` sets.

    Example:
        >>> law = jaxsk.LQR(q=[1e4, 1e4, 1e4, 100, 100, 100], about="L1")
        >>> scenario = jaxsk.load("halo-l1").replace(law=law, sensor=None)

    References:
        Chu, Fan and Lin, Linear Algebra and its Applications 396, 55-80, 2005 (the doubling
        algorithm).
    """

    def command(self, memory: Memory, seen: Observation) -> Vector:
        return self.correction(seen.time, seen.error_state)
