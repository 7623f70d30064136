"""Output regulation (Akiyama, Bando and Hokamoto 2018)."""

from jaxsk.control.base import Memory, Observation
from jaxsk.control.feedback import AbstractRiccatiLaw
from jaxsk.core.arrays import Scalar, Vector
from jaxsk.core.fields import gain
from jaxsk.models.dynamics import disturbances


class OutputRegulation(AbstractRiccatiLaw):
    """Output regulation: `LQR` plus the feed-forward that follows the reference exactly.

    Give each value with a unit, or as a plain number in model units.

    Args:
        q: the diagonal of the state weight, one number or six, in model units.
        r: the diagonal of the thrust weight, one number or three, in model units.
        about: where the motion is linearised: along the whole `orbit` for a periodic or
            time-varying gain, or at its `start` or a libration point (such as `L1`) for a constant
            one.
        position_scale, velocity_scale: factors on the finished gain, which are cheap to schedule.
        feedback: the gain matrix, which `prepare` sets.
        solar_pressure: (m/s^2) an estimate of that acceleration at 1 au, which is cancelled along
            the reference.

    Example:
        >>> law = jaxsk.OutputRegulation(q=1e3, solar_pressure="5e-8 m/s^2")
        >>> scenario = jaxsk.load("halo-l1").replace(law=law, sensor=None)

    References:
        Akiyama, Bando and Hokamoto, Journal of Guidance, Control, and Dynamics 41(6), 2018.
    """

    solar_pressure: Scalar | None = gain("m/s^2", None, size=None, scale="linear")

    def command(self, memory: Memory, seen: Observation) -> Vector:
        command = self.correction(seen.time, seen.error_state) + seen.feedforward
        if self.solar_pressure is None:
            return command
        where = seen.model.system, seen.time, seen.target.position
        return command - disturbances.solar_pressure(self.solar_pressure, *where)
