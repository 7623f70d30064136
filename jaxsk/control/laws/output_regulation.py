"""Output regulation (Akiyama, Bando and Hokamoto 2018)."""

from jaxsk.control.base import Memory, Observation
from jaxsk.control.feedback import AbstractRiccatiLaw
from jaxsk.core.arrays import Scalar, Vector
from jaxsk.core.fields import gain
from jaxsk.dynamics import disturbances


class OutputRegulation(AbstractRiccatiLaw):
    """LQR feedback plus the acceleration that flies the reference exactly.

    `solar_pressure` is an estimate of that acceleration at 1 au, cancelled along the reference.
    """

    solar_pressure: Scalar | None = gain("m/s^2", None, size=None, scale="linear")

    def command(self, memory: Memory, seen: Observation) -> Vector:
        command = self.correction(seen.time, seen.error_state) + seen.feedforward
        if self.solar_pressure is None:
            return command
        where = seen.model.system, seen.time, seen.target.position
        return command - disturbances.solar_pressure(self.solar_pressure, *where)
