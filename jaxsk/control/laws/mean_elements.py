"""Feedback on mean orbital elements (Schaub and Junkins, Analytical Mechanics of Space Systems)."""

import jax
import numpy as np

from jaxsk.control.base import AbstractLaw, Memory, Model, Observation
from jaxsk.control.sizing import Proposal, Sizing
from jaxsk.core.arrays import PerState, Scalar, Vector
from jaxsk.core.fields import POSITIVE, gain, option, quantity
from jaxsk.core.units import EARTH_GM
from jaxsk.dynamics.earth_orbit import require_earth_orbit
from jaxsk.orbits import elements as sets

#: The proposed rate at which an error in the axis decays, over the orbit's rate at perigee.
_GENTLE = 0.1


class MeanElements(AbstractLaw):
    """Feedback on mean orbital elements, for formations in Earth orbit.

    The force is `-B' diag(k)` times the mean elements minus the reference's, with B from Gauss's
    equations. It needs a velocity. There is no integral, so a steady drag leaves a steady error.

    Give each value with a unit, or as a plain number in model units.

    Args:
        mass: (kg) turns the force into an acceleration.
        elements: `classical` for da/a, e, i, node, argument of perigee and mean anomaly.
            `equinoctial` for da/a, e sin and e cos of the perigee's longitude, tan(i/2) sin and cos
            of the node, and the mean longitude. By default classical where the leader has a perigee
            and a node.
        k: (N*m/s) a gain for each element.

    Example:
        >>> law = jaxsk.MeanElements(k="1e6 N*m/s", mass="500 kg", elements="equinoctial")

    References:
        Schaub and Junkins, Analytical Mechanics of Space Systems, AIAA.
    """

    k: PerState = gain("N*m/s", size=6)
    mass: Scalar = quantity("kg", 1.0, bounds=POSITIVE)
    elements: str | None = option(("classical", "equinoctial"), None)

    @classmethod
    def propose(cls, sizing: Sizing) -> Proposal:
        speed_square = (EARTH_GM / sizing.time_scale) ** (2 / 3)
        per_mass = _GENTLE / sizing.time_scale * speed_square / 4
        return {"k": np.full(6, per_mass * sizing.given.get("mass", 1.0))}

    def check_design(self, model: Model) -> None:
        leader = require_earth_orbit(model.system, "this law", "kind").leader
        sets.check_not_backwards(leader)
        if self.elements == "classical":
            sets.check_classical(leader, "use equinoctial", "elements")

    def command(self, memory: Memory, seen: Observation) -> Vector:
        system = require_earth_orbit(seen.model.system, "the mean-elements law")
        is_classical = self.elements != "equinoctial" and sets.has_classical(system.leader)
        difference = sets.classical_difference if is_classical else sets.equinoctial_difference
        frame, target = system.frame(seen.time), seen.target.state
        own, wanted = (
            sets.mean_state(frame.inertial(state), system.j2)
            for state in (target + seen.error_state, target)
        )
        # Gauss's equations are the elements' derivatives by the velocity.
        errors, transposed = jax.vjp(lambda state: difference(state, wanted), own)
        return -(frame.axes @ transposed(self.k * errors)[0][3:]) / self.mass
