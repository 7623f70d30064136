"""The linear extended state observer of a double integrator with an unknown acceleration."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxsk.control.base import Observation
from jaxsk.core.arrays import PerAxis, Vector


class Estimate(NamedTuple):
    """The observer's three states. The same tuple also holds their three gains."""

    error: Vector
    error_rate: Vector
    disturbance: Vector

    @classmethod
    def first(cls, seen: Observation) -> "Estimate":
        return cls(seen.error, seen.error_rate_or_zero, jnp.zeros(3))

    def rate(self, measured: Vector, known: Vector, gains: "Estimate") -> "Estimate":
        """The continuous observer's derivative, for a `measured` error and `known` acceleration."""
        innovation = measured - self.error
        return Estimate(
            self.error_rate + gains.error * innovation,
            self.disturbance + known + gains.error_rate * innovation,
            gains.disturbance * innovation,
        )

    def corrected(self, measured: Vector, gains: "Estimate") -> "Estimate":
        """The measurement update of the discrete observer."""
        innovation = measured - self.error
        return Estimate(*(old + gain * innovation for old, gain in zip(self, gains, strict=True)))

    def predicted(self, known: Vector, h: float) -> "Estimate":
        total = self.disturbance + known
        error = self.error + h * self.error_rate + h * h / 2 * total
        return Estimate(error, self.error_rate + h * total, self.disturbance)

    def signals(self, seen: Observation) -> dict[str, Vector]:
        return self._asdict() | {"innovation": seen.error - self.error}


def continuous_gains(bandwidth: PerAxis) -> Estimate:
    """The observer gains for a triple pole at -`bandwidth`."""
    return Estimate(3 * bandwidth, 3 * bandwidth**2, bandwidth**3)


def sampled_gains(bandwidth: PerAxis, h: float) -> Estimate:
    """The gains for a triple pole at exp(-bandwidth h): stable at any h, deadbeat at a long one."""
    gap = -jnp.expm1(-bandwidth * h)
    return Estimate(1 - (1 - gap) ** 3, 1.5 * gap**2 * (2 - gap) / h, gap**3 / h**2)
