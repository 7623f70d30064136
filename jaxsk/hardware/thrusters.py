"""Throttled thrusters."""

import math

import jax.numpy as jnp
import numpy as np

from jaxsk.core import smooth
from jaxsk.core.arrays import PerAxis, Scalar, Vector, norm
from jaxsk.core.distributions import nominal
from jaxsk.core.errors import InputError
from jaxsk.core.fields import POSITIVE, option, quantity
from jaxsk.core.noise import Noise
from jaxsk.hardware.actuator import AbstractActuator, Limited
from jaxsk.orbits.reference import Target


class Thrusters(AbstractActuator):
    """Any acceleration up to `max_thrust` / `mass`, on each axis or in norm. Mass is constant.

    If `mass` is a distribution, force is commanded for its nominal value and acts on the drawn one.
    """

    mass: Scalar | None = quantity("kg", None, bounds=POSITIVE)
    max_thrust: PerAxis | None = quantity("N", None, size=3, bounds=POSITIVE)
    limit_on: str = option(("axis", "norm"), "axis")
    assumed_mass: Scalar | None = None

    def __post_init__(self) -> None:
        if self.max_thrust is not None and self.mass is None:
            raise InputError("a thrust limit needs the spacecraft's mass; add it", "mass")
        self.assumed_mass = nominal(self.mass)

    @property
    def moved_mass(self) -> Scalar | None:
        return self.mass

    @property
    def most_acceleration(self) -> float:
        if self.max_thrust is None:
            return math.inf
        return float(np.min(nominal(self.max_thrust) / self.assumed_mass))

    def limit(self, command: Vector, target: Target, smoothing: Scalar) -> Limited:
        if self.max_thrust is None:
            return Limited(command, 0.0)
        most = self.max_thrust / self.assumed_mass
        share = command * (1 / most)
        if self.limit_on == "norm":
            return Limited(command / smooth.at_least_one(norm(share), smoothing), norm(share))
        return Limited(most * smooth.sat(share, smoothing), jnp.abs(share).max())

    def deliver(self, command: Vector, position: Vector, target: Target, noise: Noise) -> Vector:
        return command if self.assumed_mass is None else command * (self.assumed_mass / self.mass)
