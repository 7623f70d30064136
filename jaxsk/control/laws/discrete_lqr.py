"""LQR over a sequence of burns."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxsk.control.impulsive import AbstractBurnLaw
from jaxsk.control.sizing import Proposal, Sizing
from jaxsk.core.arrays import PerAxis, PerState
from jaxsk.core.fields import POSITIVE, gain
from jaxsk.core.matrices import Matrix, inverse, symmetric


class DiscreteLQR(AbstractBurnLaw):
    """LQR over a sequence of burns: it minimises the sum of `x'Qx + dv'R dv` over all of them.

    The gains come from the discrete Riccati recursion along the reference. It needs `Burns` and a
    velocity.

    Give each value with a unit, or as a plain number in model units.

    Args:
        q: the diagonal of Q, one number or six, in model units.
        r: the diagonal of R, one number or three, in model units.
        burn_scale: a factor on every burn.
        threshold: (m/s) a smaller burn is skipped.
        table: the gain matrix of each burn, which `prepare` sets.

    Example:
        >>> law = jaxsk.DiscreteLQR(q=[10, 10, 10, 1, 1, 1])
        >>> scenario = jaxsk.load("jwst-like").replace(law=law)
    """

    q: PerState = gain("", size=6, design=True)
    r: PerAxis = gain("", 1.0, bounds=POSITIVE, design=True, tuned=False)

    @classmethod
    def propose(cls, sizing: Sizing) -> Proposal:
        # A position error costs as much as the burn that would remove it in one time constant.
        return {"q": np.repeat([sizing.bandwidth**2, 1.0], 3) * sizing.thrust_weight}

    def design(self, transitions: Float[Array, "burns 6 6"]) -> Float[Array, "burns 3 6"]:
        q = jnp.diag(jnp.broadcast_to(self.q, 6))
        r = jnp.diag(jnp.broadcast_to(self.r, 3))

        def backwards(cost: Matrix, transition: Matrix) -> tuple[Matrix, Matrix]:
            after = transition.T @ cost @ transition
            k = inverse(r + after[3:, 3:]) @ after[3:]
            return symmetric(q + after - after[:, 3:] @ k), k

        return lax.scan(backwards, q, transitions, reverse=True)[1]
