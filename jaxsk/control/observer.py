"""The linear extended state observer of a double integrator with an unknown acceleration."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxsk.control.base import Observation
from jaxsk.core.arrays import PerAxis, Vector


class Estimate(NamedTuple):
    error: Vector
    error_rate: Vector
    disturbance: Vector

    @classmethod
    def first(cls, seen: Observation) -> "Estimate":
        return cls(seen.error, seen.error_rate_or_zero, jnp.zeros(3))

    def rate(self, measured: Vector, known: Vector, bandwidth: PerAxis) -> "Estimate":
        """The continuous observer, with a triple pole at -`bandwidth`."""
        innovation = measured - self.error
        return Estimate(
            self.error_rate + 3 * bandwidth * innovation,
            self.disturbance + known + 3 * bandwidth**2 * innovation,
            bandwidth**3 * innovation,
        )

    def corrected(self, measured: Vector, bandwidth: PerAxis, h: float) -> "Estimate":
        """The update of the discrete observer, whose triple pole is exp(-bandwidth h).

        It is stable at any sample time, and becomes deadbeat when that is very long.
        """
        innovation, gap = measured - self.error, -jnp.expm1(-bandwidth * h)
        return Estimate(
            self.error + (1 - (1 - gap) ** 3) * innovation,
            self.error_rate + 1.5 * gap**2 * (2 - gap) / h * innovation,
            self.disturbance + gap**3 / h**2 * innovation,
        )

    def predicted(self, known: Vector, h: float) -> "Estimate":
        total = self.disturbance + known
        error = self.error + h * self.error_rate + h * h / 2 * total
        return Estimate(error, self.error_rate + h * total, self.disturbance)

    def signals(self, seen: Observation) -> dict[str, Vector]:
        innovation = seen.error - self.error
        return {"error": self.error, "innovation": innovation, "disturbance": self.disturbance}
