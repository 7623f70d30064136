"""Feedback on mean orbital elements (Schaub and Junkins, Analytical Mechanics of Space Systems)."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsk.control.base import AbstractLaw, Memory, Model, Observation
from jaxsk.control.sizing import Proposal, Sizing
from jaxsk.core.arrays import PerState, Scalar, Vector
from jaxsk.core.fields import POSITIVE, gain, option, quantity
from jaxsk.core.units import EARTH_GM
from jaxsk.models.dynamics.earth_orbit import require_earth_orbit
from jaxsk.models.orbits import elements as sets

#: The proposed decay rate of an error in the semi-major axis, over the orbit's rate at perigee.
_DECAY_RATIO = 0.1
#: Beyond this inclination the equinoctial elements are closer to singular than the classical.
_RETROGRADE = math.radians(120)
#: A classical element keeps its full gain up to this multiple of the axis's sensitivity to thrust.
_SENSITIVITY_LIMIT = 5.0


class MeanElements(AbstractLaw):
    """Feedback on mean orbital elements, for formations in Earth orbit.

    The force is `-B' diag(k)` times the mean elements minus the reference's, with B from Gauss's
    equations. It needs a velocity. There is no integral, so a steady drag leaves a steady error.

    Give each value with a unit, or as a plain number in model units.

    Args:
        mass: (kg) the mass that turns the force into an acceleration.
        elements: `classical` for da/a, e, i, node, argument of perigee and mean anomaly.
            `equinoctial` for da/a, e sin and e cos of the perigee's longitude, tan(i/2) sin and cos
            of the node, and the mean longitude. With a `k` of your own, they are by default
            classical where the leader has a perigee and a node. Otherwise they are proposed.
        k: (N*m/s) a gain for each element.

    Example:
        >>> law = jaxsk.MeanElements(k="1e6 N*m/s", mass="500 kg", elements="equinoctial")

    References:
        Schaub and Junkins, Analytical Mechanics of Space Systems, AIAA.
    """

    k: PerState = gain("N*m/s", size=6)
    mass: Scalar = quantity("kg", 1.0, bounds=POSITIVE)
    elements: str | None = option(("classical", "equinoctial"), None)
    has_robust_proposal: ClassVar[bool] = False  # the proposal ignores the sample time

    @classmethod
    def propose(cls, sizing: Sizing) -> Proposal:
        """Propose lower gains for elements that a singularity makes very sensitive to thrust."""
        leader = require_earth_orbit(sizing.system, "this law", "kind").leader
        e = leader.eccentricity
        i = leader.inclination
        is_regular = min(e, 2 * math.sin(i)) * _SENSITIVITY_LIMIT >= 1
        is_classical = sets.has_classical(leader) and (is_regular or i > _RETROGRADE)
        elements = sizing.given.get("elements", "classical" if is_classical else "equinoctial")
        if elements == "classical":
            sets.check_classical(leader, "use equinoctial", "elements")
            node = 1 / (2 * math.sin(i) * _SENSITIVITY_LIMIT)
            perigee = 1 / (e * _SENSITIVITY_LIMIT)
            sensitivities = [1, 1, 1, node, max(node, perigee), perigee]
        else:
            tilt = math.tan(i / 2)
            eccentricity = e * tilt / 2
            node = (1 + tilt**2) / 4
            sensitivities = [1, eccentricity, eccentricity, node, node, tilt / 2]
        speed_square = (EARTH_GM / sizing.time_scale) ** (2 / 3)
        per_mass = _DECAY_RATIO / sizing.time_scale * speed_square / 4
        k = per_mass * sizing.given.get("mass", 1.0) / np.maximum(sensitivities, 1.0) ** 2
        return {"k": k, "elements": elements}

    def check_design(self, model: Model) -> None:
        leader = require_earth_orbit(model.system, "this law", "kind").leader
        sets.check_not_backwards(leader)
        if self.elements == "classical":
            sets.check_classical(leader, "use equinoctial", "elements")

    def command(self, memory: Memory, seen: Observation) -> Vector:
        system = require_earth_orbit(seen.model.system, "the mean-elements law")
        is_classical = self.elements != "equinoctial" and sets.has_classical(system.leader)
        difference = sets.classical_difference if is_classical else sets.equinoctial_difference
        frame = system.frame(seen.time)
        target = seen.target.state
        state = jnp.concatenate([seen.position, seen.velocity])
        actual = sets.mean_state(frame.inertial(state), system.j2)
        wanted = sets.mean_state(frame.inertial(target), system.j2)
        # Gauss's equations are the derivatives of the elements with respect to the velocity.
        errors, transposed = jax.vjp(lambda state: difference(state, wanted), actual)
        return -(frame.axes @ transposed(self.k * errors)[0][3:]) / self.mass
