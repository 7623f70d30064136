"""Cancellation of the unstable mode, the baseline of station-keeping by burns."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxsk.control.impulsive import AbstractBurnLaw
from jaxsk.core.arrays import Scalar
from jaxsk.core.fields import gain
from jaxsk.core.matrices import Matrix


class UnstableMode(AbstractBurnLaw):
    """Floquet-mode control: the least burn that cancels the error's fastest-growing part.

    The other modes, such as a drift in phase, are left alone. On a reference that does not repeat,
    it cancels the part that grows most over the coming burns. It needs `Burns` and a velocity.

    Give each value with a unit, or as a plain number in model units.

    Args:
        burn_scale: the fraction of the unstable part that each burn removes.
        threshold: (m/s) a smaller burn is skipped.
        table: the gain matrix of each burn, which `prepare` sets.

    Example:
        >>> law = jaxsk.UnstableMode(threshold="1 cm/s")
        >>> scenario = jaxsk.load("jwst-like").replace(law=law)
    """

    burn_scale: Scalar = gain("", 1.0, size=None, role="scale")

    def free_modes(self) -> tuple[int, str]:
        return 5, "every mode but the unstable one"

    def design(self, transitions: Float[Array, "burns 6 6"]) -> Float[Array, "burns 3 6"]:
        # Carried back over many burns, any quadratic form tends to w w', where w measures the mode.
        def backwards(form: Matrix, transition: Matrix) -> tuple[Matrix, Matrix]:
            form = transition.T @ form @ transition
            form /= jnp.trace(form[3:, 3:])
            return form, form[3:]

        return lax.scan(backwards, jnp.eye(6), transitions, reverse=True)[1]
