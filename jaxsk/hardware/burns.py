"""Impulsive burns."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsk.core import smooth
from jaxsk.core.arrays import Scalar, Vector, norm
from jaxsk.core.fields import FRACTION, NOT_NEGATIVE, POSITIVE, quantity
from jaxsk.core.noise import Noise
from jaxsk.hardware.actuator import AbstractActuator, Limited
from jaxsk.orbits.reference import Target


class Burns(AbstractActuator):
    """A velocity change at each sample time.

    A burn under `min_burn` is skipped and one over `max_burn` is scaled down. `magnitude_error`
    (a fraction) and `pointing_error` (about each axis) are one sigma, drawn anew for each burn.
    """

    min_burn: Scalar | None = quantity("m/s", None, bounds=NOT_NEGATIVE)
    max_burn: Scalar | None = quantity("m/s", None, bounds=POSITIVE)
    magnitude_error: Scalar = quantity("", 0.0, bounds=FRACTION)
    pointing_error: Scalar = quantity("rad", 0.0, bounds=(0.0, 1.0))
    miss_probability: Scalar = quantity("", 0.0, bounds=FRACTION)
    is_impulsive: ClassVar[bool] = True

    @property
    def is_random(self) -> bool:
        levels = (self.magnitude_error, self.pointing_error, self.miss_probability)
        return any(np.any(level) for level in jax.tree.leaves(levels))

    def limit(self, command: Vector, target: Target, smoothing: Scalar) -> Limited:
        size = norm(command)
        if self.min_burn is not None:
            width = 0.0 if smooth.is_exact(smoothing) else 5 * smoothing * self.min_burn
            command = command * smooth.step(size - self.min_burn, width)
        if self.max_burn is None:
            return Limited(command, 0.0)
        load = size / self.max_burn
        return Limited(command / smooth.at_least_one(load, smoothing), load)

    def deliver(self, command: Vector, position: Vector, target: Target, noise: Noise) -> Vector:
        errors = noise.normal(4)
        turn = self.pointing_error * errors[:3]
        sideways = jnp.cross(turn, command)
        turned = command + (sideways + jnp.cross(turn, sideways) / 2) / (1 + turn @ turn / 4)
        happens = noise.branch("miss").uniform(1)[0] >= self.miss_probability
        return jnp.where(happens, 1 + self.magnitude_error * errors[3], 0.0) * turned
