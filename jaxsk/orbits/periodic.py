"""Periodic orbits of the CR3BP: their properties, and differential correction."""

import dataclasses
import functools
import warnings
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsk.core.arrays import State
from jaxsk.core.errors import InputError
from jaxsk.dynamics.cr3bp import CR3BP
from jaxsk.orbits.propagation import TIGHT, Arc, NoOrbitError, Propagator
from jaxsk.orbits.spline import Spline

X, Y, Z, VX, VY, VZ = range(6)
_CLOSED = 1e-8  # as well as JPL's catalogue closes


class Symmetry(NamedTuple):
    """An orbit closes if the `residual` components vanish when component `crossing` next does.

    That happens after 1 / `parts` of a period. Only the `free` components of the start vary.
    """

    free: tuple[int, ...]
    crossing: int
    residual: tuple[int, ...]
    parts: int


SPATIAL = Symmetry((X, Z, VY), Y, (VX, VZ), 2)
PLANAR = Symmetry((X, VY), Y, (VX,), 2)
VERTICAL = Symmetry((X, VY, VZ), VZ, (Y, VX), 4)


@dataclasses.dataclass(frozen=True, eq=False)
class PeriodicOrbit:
    """A state and a period. Every property is computed by propagating them."""

    system: CR3BP = dataclasses.field(repr=False)
    state: State
    period: float

    @functools.cached_property
    def _arc(self) -> Arc:
        return Propagator(self.system).coast(self.state, 0.0, self.period, dense=True)

    @property
    def jacobi(self) -> float:
        return float(self.system.jacobi_constant(np.asarray(self.state)))

    @property
    def monodromy(self) -> Float[np.ndarray, "6 6"]:
        return self._arc.transition

    @property
    def stability_index(self) -> float:
        """(|m| + 1 / |m|) / 2 for the largest eigenvalue m of the monodromy matrix."""
        largest = np.abs(np.linalg.eigvals(self.monodromy)).max()
        return float(largest + 1 / largest) / 2

    @property
    def closure(self) -> float:
        """The norm of the state's miss after one period."""
        return float(np.linalg.norm(self._arc.end - self.state))

    @property
    def impact(self) -> str | None:
        """The body whose surface the orbit passes beneath, if any."""
        from scipy.optimize import minimize_scalar

        times = np.linspace(0, self.period, 2001)
        for body in self.system.bodies(0.0):
            centre = np.asarray(body.position)

            def distance(time: Any, centre: Any = centre) -> Any:
                return np.linalg.norm(self._arc.path(time)[:3].T - centre, axis=-1)

            nearest = times[np.argmin(distance(times))]
            around = np.clip([nearest - times[1], nearest + times[1]], 0, self.period)
            closest = minimize_scalar(distance, bounds=around, options={"xatol": 1e-10})
            if closest.fun < body.radius:
                return body.name
        return None

    def reference(self) -> Spline:
        """The orbit as a reference that repeats exactly."""
        gap = self._arc.end - self.state
        if self.closure > 10 * _CLOSED:
            raise InputError(f"the orbit misses its start by {self.closure:.1e}; correct it first")

        def path(times: Any) -> Any:
            # The miss grows with the unstable mode, so it is taken out smoothly near the end.
            share = (times / self.period) ** 8
            states = self._arc.path(times) - np.outer(gap, share)
            states[3:] -= np.outer(gap[:3], 8 * share * (1 - times / self.period) / self.period)
            return states

        return Propagator(self.system).tabulate(path, self.period, periodic=True)


class Shot(NamedTuple):
    """A start flown to its next symmetric crossing."""

    state: State
    end: State
    period: float
    residual: Float[np.ndarray, " residuals"]
    jacobian: Float[np.ndarray, "residuals free"]


def shoot(propagator: Propagator, symmetry: Symmetry, state: State, tolerance: float) -> Shot:
    arc = propagator.coast(state, 0.0, 10.0, tolerance=tolerance, until_zero=symmetry.crossing)
    rate = propagator.rate(arc.end_time, arc.end)
    # The crossing time moves with the start.
    change = arc.transition - np.outer(
        rate, arc.transition[symmetry.crossing] / rate[symmetry.crossing]
    )
    rows, columns = list(symmetry.residual), list(symmetry.free)
    return Shot(
        state, arc.end, symmetry.parts * arc.end_time, arc.end[rows], change[rows][:, columns]
    )


def correct_symmetric(
    propagator: Propagator,
    symmetry: Symmetry,
    state: State,
    held: Float[np.ndarray, " free"],
    tolerance: float = TIGHT,
) -> Shot:
    """Newton's method on the free components, moving at right angles to the direction `held`."""
    state, last = np.array(state, float), np.inf
    for _ in range(12):
        shot = shoot(propagator, symmetry, state, tolerance)
        change = np.linalg.lstsq(np.vstack([shot.jacobian, held]), np.r_[-shot.residual, 0])[0]
        size = np.abs(change).max()
        if size < tolerance / 10 or last / 2 < size < 1e3 * tolerance:  # the second: at the noise
            return shot
        if size > max(2 * last, 1e3 * tolerance):
            break
        state[list(symmetry.free)] += change
        last = size
    raise NoOrbitError("the differential correction does not converge; give a closer start")


def correct_orbit(system: CR3BP, state: State, period: float) -> PeriodicOrbit:
    """The periodic orbit nearest to a state and period that almost close.

    A start at right angles to the xz plane keeps its z, or its x if the orbit is planar.
    """
    given = PeriodicOrbit(system, np.array(state, float), period)
    if given.closure < _CLOSED:
        return given
    propagator, start = Propagator(system), np.array(state, float)
    if np.abs(start[[Y, VX, VZ]]).max() < _CLOSED:
        start[[Y, VX, VZ]] = 0
        symmetry, held = (SPATIAL, [0, 1, 0]) if abs(start[Z]) > _CLOSED else (PLANAR, [1, 0])
        shot = correct_symmetric(propagator, symmetry, start, np.array(held))
        orbit = PeriodicOrbit(system, shot.state, shot.period)
    else:
        orbit = _close(propagator, given)
    moved = np.linalg.norm((orbit.state - given.state)[:3])
    if moved > 0.05 * system.escape_distance or abs(orbit.period / period - 1) > 0.05:
        raise NoOrbitError(
            f"this is not a periodic orbit: it misses its start by {given.closure:.2g}; check the "
            "state, the period and the mass ratio"
        )
    if moved > 1e-6:
        km = moved * system.units.km
        warnings.warn(f"the orbit's start was moved {km:.4g} km to make it close", stacklevel=2)
    return orbit


def _close(propagator: Propagator, orbit: PeriodicOrbit) -> PeriodicOrbit:
    """Least-change Newton steps on the miss after a whole period."""
    for _ in range(15):
        arc = propagator.coast(orbit.state, 0.0, orbit.period)
        miss = arc.end - orbit.state
        if np.linalg.norm(miss) < _CLOSED / 100:
            return orbit
        jacobian = np.c_[arc.transition - np.eye(6), propagator.rate(0.0, arc.end)]
        # The Jacobi constant makes one of the six equations redundant.
        left, singular, right = np.linalg.svd(jacobian, full_matrices=False)
        change = -right[:5].T @ (left[:, :5].T @ miss / singular[:5])
        if abs(change[6]) > orbit.period / 2:
            break
        orbit = PeriodicOrbit(orbit.system, orbit.state + change[:6], orbit.period + change[6])
    raise NoOrbitError("no periodic orbit is near; check the state, the period and the mass ratio")
