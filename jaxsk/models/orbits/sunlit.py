"""An orbit that is natural under solar pressure, with a bias that can be tuned."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk.core.arrays import Scalar, State, Vector
from jaxsk.core.errors import InputError
from jaxsk.core.fields import gain, quantity
from jaxsk.core.physical import reads_units
from jaxsk.core.units import Units
from jaxsk.models.dynamics.base import AbstractDynamics
from jaxsk.models.dynamics.cr3bp import CR3BP
from jaxsk.models.dynamics.disturbances import solar_pressure
from jaxsk.models.orbits import periodic
from jaxsk.models.orbits.periodic import VX, VZ, PeriodicOrbit, Y, Z, correct_symmetric
from jaxsk.models.orbits.propagation import NoOrbitError, Propagator
from jaxsk.models.orbits.reference import AbstractReference, FixedPoint, Target

#: One continuation step adds at most this pressure, as a share of the pull at the Hill radius.
_STRIDE = 2e-3
#: A state component below this is a rounded zero.
_SYMMETRIC = 1e-8


class SunlitOrbit(AbstractReference):
    """An orbit that is natural under `solar_pressure` + `bias`, both at 1 au.

    The control law is told only of `solar_pressure`. The spacecraft thus thrusts away from the Sun
    by the bias on average, and can correct both ways by thrusting more or less. The orbit is a
    quadratic in the bias through three corrected `orbits`, at -`spread`, zero and `spread`.
    """

    orbits: tuple[AbstractReference, ...]
    spread: float = eqx.field(static=True)
    solar_pressure: Scalar = quantity("m/s^2", static=True)
    bias: Scalar | None = gain("m/s^2", None, size=None, scale="linear")

    @property
    def _weights(self) -> list[Scalar]:
        x: Scalar = 0.0 if self.bias is None else self.bias / self.spread
        return [x * (x - 1) / 2, 1 - x * x, x * (x + 1) / 2]

    @property
    def period(self) -> Scalar | None:
        if self.orbits[0].period is None:
            return None
        return sum(w * orbit.period for w, orbit in zip(self._weights, self.orbits, strict=True))

    @property
    def shortest_time_scale(self) -> float:
        return self.orbits[1].shortest_time_scale

    def stated_push(self, system: AbstractDynamics, time: Scalar, position: Vector) -> Vector:
        return solar_pressure(self.solar_pressure, system, time, position)

    def __call__(self, time: Scalar) -> Target:
        def at_same_phase(orbit: AbstractReference) -> Target:
            pace = 1.0 if orbit.period is None else orbit.period / self.period
            position, velocity, acceleration = orbit(pace * time)
            return Target(position, pace * velocity, pace**2 * acceleration)

        low, _, high = self._weights
        targets = map(at_same_phase, self.orbits)
        return jax.tree.map(lambda a, b, c: b + low * (a - b) + high * (c - b), *targets)


class _InSunlight(AbstractDynamics):
    circular: CR3BP
    pressure: Scalar

    @property
    def units(self) -> Units:
        return self.circular.units

    def acceleration(self, time: Scalar, position: Vector, velocity: Vector) -> Vector:
        push = solar_pressure(self.pressure, self.circular, time, position)
        return self.circular.acceleration(time, position, velocity) + push


@reads_units(solar_pressure="m/s^2", bias="m/s^2")
def in_sunlight(
    system: AbstractDynamics,
    reference: AbstractReference,
    solar_pressure: float,
    bias: float | None = None,
) -> SunlitOrbit:
    """Find the orbit or equilibrium near a reference that is natural under solar pressure.

    Args:
        system: the circular problem of the Sun and a planet.
        reference: a libration point, or an orbit that starts where it crosses the xz plane at right
            angles. The orbit keeps its z there, or if that is zero, its speed.
        solar_pressure: the acceleration at 1 au that the mission expects, with a unit or in model
            units.
        bias: how much more the orbit is designed for, which the thrusters then supply. This lets a
            craft that cannot thrust sunward correct both ways. If it is given, `tune` varies it.

    Returns:
        A reference.

    Example:
        >>> system = jaxsk.CR3BP.named("sun-earth")
        >>> l2 = jaxsk.FixedPoint(system.libration_point("L2"))
        >>> shifted = jaxsk.in_sunlight(system, l2, "1e-7 m/s^2")
        >>> bool(shifted(0.0).position[0] < l2.position[0])
        True
    """
    if not isinstance(system, CR3BP) or np.any(system.sun(1.0) != system.bodies(0.0)[0].position):
        raise InputError("needs the model 'cr3bp' with the Sun as its primary", "solar_pressure")
    stride = _STRIDE * 3 * float(system.escape_distance)
    spread = max(min(abs(solar_pressure), stride), abs(bias or 0.0), 1e-3 * stride)
    find = _equilibrium if isinstance(reference, FixedPoint) else _orbit
    current = reference
    last_pressure = 0.0
    orbits = []
    for pressure in solar_pressure + spread * np.array([-1, 0, 1]):
        count = int(abs(pressure - last_pressure) / stride) + 1
        for between in np.linspace(last_pressure, pressure, count + 1)[1:]:
            current = find(_InSunlight(system, np.asarray(between)), current)
        orbits.append(current)
        last_pressure = pressure
    return SunlitOrbit(tuple(orbits), float(spread), solar_pressure, bias=bias)


def _equilibrium(system: _InSunlight, near: AbstractReference) -> FixedPoint:
    propagator = Propagator(system)
    state = np.asarray(near(0.0).state)
    start = state.copy()
    for _ in range(8):
        miss = propagator.rate(0.0, state)[3:]
        state = state - np.r_[np.linalg.solve(_gradient(system, state), miss), 0, 0, 0]
    if not np.linalg.norm(state - start) < 0.01 * system.circular.escape_distance:
        raise NoOrbitError("only a libration point stays at rest; name one", "solar_pressure")
    return FixedPoint(state[:3])


@jax.jit
def _gradient(system: _InSunlight, state: State) -> Float[Array, "3 3"]:
    return system.jacobian(0.0, jnp.asarray(state))[3:, :3]


def _orbit(system: Any, near: AbstractReference) -> AbstractReference:
    """`system` is an `_InSunlight`, which stands in for the `CR3BP` of a `PeriodicOrbit`."""
    start = np.array(near(0.0).state)
    start[np.abs(start) < _SYMMETRIC] = 0.0
    if near.period is None or start[[Y, VX]].any() or (start[Z] and start[VZ]):
        needed = "a periodic orbit that starts at right angles to the xz plane, such as a halo"
        raise InputError(f"needs {needed}", "solar_pressure")
    if start[Z]:
        symmetry = periodic.SPATIAL
        held = [0, 1, 0]
    elif start[VZ]:
        symmetry = periodic.VERTICAL
        held = [0, 0, 1]
    else:
        symmetry = periodic.PLANAR
        held = [0, 1]
    try:
        period = float(near.period)
        shot = correct_symmetric(Propagator(system), symmetry, start, np.array(held), period=period)
        return PeriodicOrbit(system, shot.state, shot.period).reference()
    except InputError:
        problem = "no orbit near this one is natural under so much; lower it, or change the orbit"
        raise NoOrbitError(problem, "solar_pressure") from None
