"""The state-dependent Riccati equation (He, Zhang and Lv 2017, corrected)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsk.control.base import AbstractLaw, Memory, Model, Observation
from jaxsk.control.feedback import weight_matrices
from jaxsk.control.riccati import stabilising_solution
from jaxsk.control.sizing import Sizing
from jaxsk.core import smooth
from jaxsk.core.arrays import PerAxis, PerState, Scalar, Vector
from jaxsk.core.errors import InputError
from jaxsk.core.fields import POSITIVE, gain, quantity

#: Traced once for all the stages of a step, and so solved once where two have the same state.
_solution = jax.jit(stabilising_solution)


class SDRE(AbstractLaw):
    """LQR solved anew at every state, on the exact factorisation of the error dynamics.

    With s = |position error| / error_scale on each axis, the diagonal weights are
    Q = q + q_slope (s, s), plus q_cross s_y on the first, and R = r + r_slope s^r_power.
    """

    q: PerState = gain("", 1.0, size=6)
    r: PerAxis = gain("", 1.0, bounds=POSITIVE)
    q_slope: PerState = gain("", 0.0, size=6)
    q_cross: Scalar = gain("", 0.0, size=None)
    r_slope: PerAxis = gain("", 0.0)
    r_power: PerAxis = gain("", 2.0, bounds=(1.0, 8.0), scale="interval", tuned=False)
    error_scale: Scalar = quantity("m", 1.0, bounds=POSITIVE)

    @classmethod
    def propose(cls, sizing: Sizing) -> dict[str, Any]:
        return {"q": sizing.state_weights()}

    def check_design(self, model: Model) -> None:
        if not np.all(self.q):
            a = model.system.jacobian(0.0, model.reference(0.0).state)
            if not np.isfinite(stabilising_solution(a, *weight_matrices(self.q, self.r))).all():
                problem = "leaves a motion that does not decay without weight, so no stabilising"
                raise InputError(f"{problem} solution is found; weight each position", "q")

    def command(self, memory: Memory, seen: Observation) -> Vector:
        error = seen.error_state
        size = smooth.abs(seen.error / self.error_scale, seen.smoothing)
        q = self.q + self.q_slope * jnp.tile(size, 2) + self.q_cross * size[1] * np.eye(6)[0]
        r = self.r + self.r_slope * jnp.exp(self.r_power * jnp.log(size + 1e-30))
        a = seen.model.system.factorised(seen.time, seen.target.state, error)
        return -(_solution(a, *weight_matrices(q, r))[3:] @ error) / r
