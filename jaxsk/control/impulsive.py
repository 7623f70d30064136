"""The base class of impulsive laws that have one gain matrix for each burn."""

import abc
from typing import ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsk.control.base import AbstractLaw, Memory, Model, Observation, Timing
from jaxsk.core.arrays import Scalar, Vector, norm
from jaxsk.core.fields import gain
from jaxsk.models.hardware.propulsion import threshold_gate


class AbstractBurnLaw(AbstractLaw):
    """Burn j is -burn_scale K_j (state - reference), or none if that is under `threshold`."""

    burn_scale: Scalar = gain("", 1.0, size=None, tuned=False, role="scale")
    table: Float[Array, "burns 3 6"] | None = None
    threshold: Scalar | None = gain("m/s", None, size=None)
    timing: ClassVar[Timing] = "impulsive"

    @abc.abstractmethod
    def design(self, transitions: Float[Array, "burns 6 6"]) -> Float[Array, "burns 3 6"]:
        """Compute the gains from the state's `transitions` from each burn to the next."""

    def linearised(self) -> Self:
        return self.replace(threshold=None)

    def prepare(self, model: Model) -> Self:
        return self.replace(table=self.design(jnp.asarray(model.transitions)))

    def command(self, memory: Memory, seen: Observation) -> Vector:
        assert self.table is not None, "call prepare first"
        k = self.table[jnp.clip(seen.sample, 0, len(self.table) - 1)]
        burn = -self.burn_scale * (k @ seen.error_state)
        if self.threshold is None:
            return burn
        return burn * threshold_gate(norm(burn), self.threshold, seen.smoothing)
