"""What the control law gets to see."""

import jax
import numpy as np

from jaxsk.core.arrays import PerAxis, Vector
from jaxsk.core.fields import NOT_NEGATIVE, Part, quantity
from jaxsk.core.noise import Noise


class Sensor(Part):
    """Gaussian noise, one sigma per axis, held over each sample (or step, without samples).

    Velocity is measured only if `velocity_noise` is given; zero means exactly.
    """

    position_noise: PerAxis = quantity("m", 0.0, size=3, bounds=NOT_NEGATIVE)
    velocity_noise: PerAxis | None = quantity("m/s", None, size=3, bounds=NOT_NEGATIVE)
    position_bias: PerAxis = quantity("m", 0.0, size=3)

    @property
    def is_random(self) -> bool:
        levels = jax.tree.leaves((self.position_noise, self.velocity_noise))
        return any(np.any(level) for level in levels)

    def read(
        self, position: Vector, velocity: Vector, noise: Noise
    ) -> tuple[Vector, Vector | None]:
        position = position + (self.position_bias + self.position_noise * noise.normal(3))
        if self.velocity_noise is None:
            return position, None
        return position, velocity + self.velocity_noise * noise.branch("velocity").normal(3)
