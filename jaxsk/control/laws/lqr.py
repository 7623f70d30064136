"""The linear-quadratic regulator."""

from jaxsk.control.base import Memory, Observation
from jaxsk.control.feedback import AbstractRiccatiLaw
from jaxsk.core.arrays import Vector


class LQR(AbstractRiccatiLaw):
    """u = -K (state - reference), with the continuous-time gain and no feed-forward."""

    def command(self, memory: Memory, seen: Observation) -> Vector:
        return self.correction(seen.time, seen.error_state)
