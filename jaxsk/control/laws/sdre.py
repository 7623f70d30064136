"""The state-dependent Riccati equation (He, Zhang and Lv 2017, corrected)."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxsk.control.base import AbstractLaw, Memory, Model, Observation
from jaxsk.control.feedback import weight_diagonals
from jaxsk.control.riccati import stabilising_solution
from jaxsk.control.sizing import Proposal, Sizing
from jaxsk.core import smooth
from jaxsk.core.arrays import PerAxis, PerState, Scalar, Vector
from jaxsk.core.errors import InputError
from jaxsk.core.fields import POSITIVE, gain

#: `jit` traces it once for all the stages of a step, so stages with one state share a solution.
_solution = jax.jit(stabilising_solution)


class SDRE(AbstractLaw):
    """State-dependent Riccati control: LQR solved anew at every state.

    It uses the exact factorisation of the error dynamics, and needs a velocity. With s the size of
    the position error on each axis over `error_scale`, the diagonal weights are `Q = q + q_slope
    (s, s)` and `R = r + r_slope s^r_power`, in model units.

    Give each value with a unit, or as a plain number in model units.

    Args:
        error_scale: (m) the error that makes s one.
        q, q_slope: one number or six.
        r, r_slope, r_power: one number or three.
        q_cross: adds this times the y component of s to the first weight.

    Example:
        >>> law = jaxsk.SDRE(q=1e3, r_slope=0.1, error_scale="100 km")
        >>> scenario = jaxsk.load("halo-l1").replace(law=law, sensor=None)

    References:
        He, Zhang and Lv, Advances in Astronomy, 2017.
    """

    q: PerState = gain("", size=6)
    r: PerAxis = gain("", 1.0, bounds=POSITIVE)
    q_slope: PerState = gain("", 0.0, size=6)
    q_cross: Scalar = gain("", 0.0, size=None)
    r_slope: PerAxis = gain("", 0.0)
    r_power: PerAxis = gain("", 2.0, bounds=(1.0, 8.0), scale="interval", tuned=False)
    error_scale: Scalar = gain("m", size=None, bounds=POSITIVE, tuned=False)

    @classmethod
    def propose(cls, sizing: Sizing) -> Proposal:
        return {"q": sizing.state_weights(), "error_scale": sizing.transient}

    @classmethod
    def alternatives(cls, sizing: Sizing) -> list[Proposal]:
        """If R grows with the error, a law that is stiff near the reference and soft far from it.

        At the first error it is critically damped, so it coasts in and brakes late.
        """
        r_slope = np.max(sizing.given.get("r_slope", 0.0))
        if not r_slope:
            return []
        size = sizing.transient / sizing.given.get("error_scale", sizing.transient)
        far_r = r_slope * (1 + size ** np.min(sizing.given["r_power"]))
        rate = 2 * sizing.bandwidth
        stiffness = rate**4 * far_r
        return [
            {
                "q": np.repeat([stiffness, np.sqrt(stiffness * r_slope)], 3),
                "q_slope": np.repeat([stiffness / 10, 2 * rate**2 * far_r], 3) / size,
                "r": r_slope,
            }
        ]

    def check_design(self, model: Model) -> None:
        if not np.all(self.q):
            a = model.system.jacobian(0.0, model.reference(0.0).state)
            if not np.isfinite(stabilising_solution(a, *weight_diagonals(self.q, self.r))).all():
                problem = "leaves a motion that does not decay without weight, so no stabilising"
                raise InputError(f"{problem} solution is found; weight each position", "q")

    def command(self, memory: Memory, seen: Observation) -> Vector:
        error = seen.error_state
        size = smooth.abs(seen.error / self.error_scale, seen.smoothing)
        q = self.q + self.q_slope * jnp.tile(size, 2) + self.q_cross * size[1] * np.eye(6)[0]
        r = self.r + self.r_slope * jnp.exp(self.r_power * jnp.log(size + 1e-30))
        a = seen.model.system.factorised(seen.time, seen.target.state, error)
        return -(_solution(a, *weight_diagonals(q, r))[3:] @ error) / r
