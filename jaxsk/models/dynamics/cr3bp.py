"""The circular restricted three-body problem."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk.core.arrays import Scalar, State, StateMatrix, Vector, inverse_cube, takes_lists
from jaxsk.core.errors import InputError, unknown
from jaxsk.core.fields import POSITIVE, quantity
from jaxsk.core.units import AU, GM, RADIUS, YEAR, Units
from jaxsk.models.dynamics.base import AbstractDynamics, Body

X_AXIS, _, Z_AXIS = np.eye(3)
MASS_RATIOS = (POSITIVE[0], 0.5)
POINTS = ("L1", "L2", "L3", "L4", "L5")
_EARTH_MOON_GM = GM["earth"] + GM["moon"]

#: Mass ratio, units and the radii of the two bodies in metres.
SYSTEMS = {
    "sun-earth": (
        3.040357143e-6,
        Units(1.495978714e11, 1 / 1.99098670e-7),
        (RADIUS["sun"], RADIUS["earth"]),
    ),
    "earth-moon": (0.012150585609624, Units(3.844e8, 375190.26), (RADIUS["earth"], RADIUS["moon"])),
    "saturn-titan": (
        2.366393158331484e-4,
        Units(1.19567715191758e9, 212238.272684231),
        (6.0268e7, 2.5747e6),
    ),
    "jupiter-europa": (2.52801752854e-5, Units(6.711e8, 48843.9), (7.1492e7, 1.5608e6)),
}


def primary_positions(mass_ratio: Scalar, separation: Scalar = 1.0) -> tuple[Vector, Vector]:
    primary = -mass_ratio * separation
    secondary = (1 - mass_ratio) * separation
    return jnp.stack([primary, 0.0, 0.0]), jnp.stack([secondary, 0.0, 0.0])


@jax.jit  # so that it is traced once, and not for each stage of a step
def gravity(mass_ratio: Scalar, position: Vector, separation: Scalar = 1.0) -> Vector:
    """The gravitational acceleration due to both primaries."""
    primary, secondary = primary_positions(mass_ratio, separation)
    r1 = position - primary
    r2 = position - secondary
    return (mass_ratio - 1) * inverse_cube(r1) * r1 - mass_ratio * inverse_cube(r2) * r2


def frame_acceleration(position: Vector, velocity: Vector, spin: Scalar = 1.0) -> Vector:
    """Coriolis and centrifugal terms of axes that turn about z."""
    x = spin * (2 * velocity[1] + spin * position[0])
    y = spin * (spin * position[1] - 2 * velocity[0])
    return jnp.stack([x, y, 0.0])


class CR3BP(AbstractDynamics):
    """The circular restricted three-body problem, in barycentric rotating axes.

    The primary is at `x = -mu` and the secondary at `x = 1 - mu`.

    Args:
        mass_ratio: mu, the secondary's share of the two masses.
        units: the distance between the bodies, and the time in which they turn by a radian.
        radii: of the primary and the secondary, in m, for impacts. By default those of the known
            system with these units, if there is one.

    Example:
        >>> system = jaxsk.CR3BP.named("earth-moon")
        >>> print(f"{system.libration_point('L1')[0]:.4f}")
        0.8369
    """

    mass_ratio: Scalar = quantity(bounds=MASS_RATIOS)
    units: Units = eqx.field(static=True)  # type: ignore[misc]
    radii: tuple[float, float] | None = eqx.field(static=True, default=None)

    @classmethod
    def named(cls, name: str) -> "CR3BP":
        """The system by `name`: `sun-earth`, `earth-moon`, `saturn-titan`, `jupiter-europa`."""
        if name not in SYSTEMS:
            raise unknown("system", name, SYSTEMS)
        return cls(*SYSTEMS[name])

    @property
    def name(self) -> str | None:
        """The known system that these units describe, to within the spread of published values."""
        for name, (_, units, _) in SYSTEMS.items():
            same_length = math.isclose(units.length, self.units.length, rel_tol=0.05)
            same_time = math.isclose(units.time, self.units.time, rel_tol=0.05)
            if same_length and same_time:
                return name
        return None

    @property
    def escape_distance(self) -> Scalar:
        return (self.mass_ratio / 3) ** (1 / 3)  # the secondary's Hill radius

    @takes_lists
    def acceleration(self, time: Scalar, position: Vector, velocity: Vector) -> Vector:
        return frame_acceleration(position, velocity) + gravity(self.mass_ratio, position)

    def bodies(self, time: Scalar) -> tuple[Body, ...]:
        names = self.name.title().split("-") if self.name else ("primary", "secondary")
        radii = self.radii or (SYSTEMS[self.name][2] if self.name else (0.0, 0.0))
        positions = primary_positions(self.mass_ratio)
        return tuple(
            Body(name, position, radius / self.units.length)
            for name, position, radius in zip(names, positions, radii, strict=True)
        )

    def sun(self, time: Scalar) -> Vector:
        if math.isclose(self.units.gm, GM["sun"], rel_tol=0.02):
            return primary_positions(self.mass_ratio)[0]
        if not math.isclose(self.units.gm, _EARTH_MOON_GM, rel_tol=0.02):
            raise InputError(
                "CR3BP does not know where the Sun is, since its units are those of neither the "
                "Sun and a planet nor the Earth and the Moon; check that time_unit is the period "
                "over 2π, or use a 'constant' or 'periodic' disturbance instead"
            )
        angle = (2 * math.pi * self.units.time / YEAR - 1) * time  # along +x at time zero
        return AU / self.units.length * jnp.stack([jnp.cos(angle), jnp.sin(angle), 0.0])

    def about_secondary(self, time: Scalar, state: State) -> tuple[State, Scalar]:
        offset = state[:3] - primary_positions(self.mass_ratio)[1]
        return jnp.r_[offset, state[3:] + jnp.cross(Z_AXIS, offset)], self.mass_ratio

    def libration_point(self, name: str) -> Vector:
        """The position of the point of this `name`, `L1` to `L5`, in model units."""
        if name not in POINTS:
            raise unknown("libration point", name, POINTS)
        mu = self.mass_ratio
        if name in ("L4", "L5"):
            return (0.5 - mu) * X_AXIS + np.array([0, 0.75**0.5 * (1 if name == "L4" else -1), 0])
        x = {"L1": 1 - mu - self.escape_distance, "L2": 1 - mu + self.escape_distance}.get(name, -1)
        for _ in range(10):  # Newton's method, in operators that NumPy and JAX share
            pulls = (1 - mu) / abs(x + mu) ** 3, mu / abs(x - 1 + mu) ** 3
            x = x - (x - pulls[0] * (x + mu) - pulls[1] * (x - 1 + mu)) / (1 + 2 * sum(pulls))
        return x * X_AXIS

    def at_libration_point(self, name: str) -> StateMatrix:
        return self.jacobian(0.0, jnp.concatenate([self.libration_point(name), jnp.zeros(3)]))

    @takes_lists
    def jacobi_constant(self, state: State) -> Scalar:
        """For a `state` in model units, `C = x^2 + y^2 + 2 (1 - mu) / r1 + 2 mu / r2 - v^2`."""
        mu = self.mass_ratio
        x, y, z = state[:3]
        velocity = state[3:]
        to_primary = ((x + mu) ** 2 + y**2 + z**2) ** 0.5
        to_secondary = ((x - 1 + mu) ** 2 + y**2 + z**2) ** 0.5
        return x**2 + y**2 + 2 * (1 - mu) / to_primary + 2 * mu / to_secondary - velocity @ velocity

    def factorised(self, time: Scalar, state: State, offset: State) -> StateMatrix:
        return rotating_model(gravity_difference(self.mass_ratio, state[:3], offset[:3]))


def gravity_difference(mass_ratio: Scalar, position: Vector, offset: Vector) -> Float[Array, "3 3"]:
    """G such that G offset = gravity(position + offset) - gravity(position), exactly.

    Nothing cancels and nothing is divided by the offset, so G holds to rounding from a millimetre
    up, and is the gravity gradient at zero offset.
    """
    total = jnp.zeros((3, 3))
    for mass, body in zip((1 - mass_ratio, mass_ratio), primary_positions(mass_ratio), strict=True):
        d = position - body
        a = jnp.linalg.norm(d)
        b = jnp.linalg.norm(d + offset)
        c = (a * a + a * b + b * b) / ((a + b) * (a * b) ** 3)  # (1/a^3 - 1/b^3) / (b^2 - a^2)
        total += mass * (c * jnp.outer(d, 2 * d + offset) - np.eye(3) / b**3)
    return total


def rotating_model(gradient: Float[Array, "3 3"], spin: Scalar = 1.0) -> StateMatrix:
    """The state matrix in axes that turn at `spin`, for a gravity gradient in units of spin^2."""
    coriolis = np.array([[0.0, 2, 0], [-2, 0, 0], [0, 0, 0]])
    stiffness = spin**2 * (gradient + np.diag([1.0, 1, 0]))
    return jnp.block([[np.zeros((3, 3)), np.eye(3)], [stiffness, spin * coriolis]])


def require_circular(system: AbstractDynamics, what: str) -> CR3BP:
    if not isinstance(system, CR3BP):
        raise InputError(f"{what} needs the model 'cr3bp', not {type(system).__name__}")
    return system
