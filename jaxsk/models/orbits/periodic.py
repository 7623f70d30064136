"""Periodic orbits of the CR3BP: their properties, and differential correction."""

import contextlib
import dataclasses
import functools
import warnings
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from jaxsk.core.arrays import Scalar, State
from jaxsk.core.errors import InputError
from jaxsk.core.physical import reads_units
from jaxsk.core.text import number
from jaxsk.models.dynamics.cr3bp import CR3BP
from jaxsk.models.orbits.propagation import TIGHT, Arc, NoOrbitError, Propagator
from jaxsk.models.orbits.spline import Spline

X, Y, Z, VX, VY, VZ = range(6)
_CLOSED = 1e-8  # the orbits of JPL's catalogue close this well
#: A correction may change a period by this share, and move a start by this many Hill radii.
_NEAR = 0.05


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
AXIAL = Symmetry((X, VY, VZ), Z, (Y, VX), 2)


@dataclasses.dataclass(frozen=True, eq=False)
class PeriodicOrbit:
    """An orbit of the CR3BP, as a state and a period. Its properties come from propagating them.

    Attributes:
        system: the three-body system.
        state: at time zero, in model units.
        period: in model units.

    Example:
        >>> system = jaxsk.CR3BP.named("sun-earth")
        >>> orbit = jaxsk.find_orbit(system, "halo", "L1", amplitude_z="110000 km")
        >>> orbit.monodromy.shape, orbit.stability_index > 1
        ((6, 6), True)
    """

    system: CR3BP = dataclasses.field(repr=False)
    state: State
    period: float

    @functools.cached_property
    def _arc(self) -> Arc:
        return Propagator(self.system).coast(self.state, 0.0, self.period, dense=True)

    @property
    def jacobi(self) -> float:
        """The orbit's Jacobi constant."""
        return float(self.system.jacobi_constant(np.asarray(self.state)))

    @property
    def monodromy(self) -> Float[np.ndarray, "6 6"]:
        """The state transition matrix over one period."""
        return self._arc.transition

    @property
    def stability_index(self) -> float:
        """`(m + 1 / m) / 2`, for the largest magnitude m of the monodromy matrix's eigenvalues."""
        largest = np.abs(np.linalg.eigvals(self.monodromy)).max()
        return float(largest + 1 / largest) / 2

    @property
    def end(self) -> State:
        """The state after one period."""
        return self._arc.end

    @property
    def closure(self) -> float:
        """The norm of the state's miss after one period."""
        return float(np.linalg.norm(self._arc.end - self.state))

    @property
    def impact(self) -> str | None:
        """The body whose surface the orbit passes beneath, if any."""
        times = np.linspace(0, self.period, 2001)
        for body in self.system.bodies(0.0):
            centre = np.asarray(body.position)

            def distance(time: Scalar, centre: np.ndarray = centre) -> np.ndarray:
                return np.linalg.norm(self._arc.path(time)[:3].T - centre, axis=-1)

            nearest = times[np.argmin(distance(times))]
            around = np.clip([nearest - times[1], nearest + times[1]], 0, self.period)
            search = {"bounds": around, "options": {"xatol": 1e-10}}
            if scipy.optimize.minimize_scalar(distance, **search).fun < body.radius:
                return body.name
        return None

    def reference(self) -> Spline:
        """The orbit as a reference that repeats exactly."""
        gap = self._arc.end - self.state
        if self.closure > 10 * _CLOSED:
            raise InputError(f"the orbit misses its start by {self.closure:.1e}; correct it first")

        def path(times: Float[np.ndarray, " times"]) -> Float[np.ndarray, "6 times"]:
            # The miss grows with the unstable mode, so it is taken out smoothly near the end.
            share = (times / self.period) ** 8
            states = self._arc.path(times) - np.outer(gap, share)
            states[3:] -= np.outer(gap[:3], 8 * share * (1 - times / self.period) / self.period)
            return states

        return Propagator(self.system).tabulate(path, self.period)


class Shot(NamedTuple):
    """An initial state, propagated to its next symmetric crossing."""

    state: State
    end: State
    period: float
    residual: Float[np.ndarray, " residuals"]
    jacobian: Float[np.ndarray, "residuals free"]
    transition: Float[np.ndarray, "6 6"]


def shoot(
    propagator: Propagator,
    symmetry: Symmetry,
    state: State,
    tolerance: float,
    period: float | None = None,
) -> Shot:
    """Propagate to the first crossing or, given a `period`, to the crossing that best matches it.

    Butterflies and figure-eights cross their plane of symmetry before half a period is over.
    """
    near = None if period is None else period / symmetry.parts
    end = 10.0 if near is None else 1.25 * near
    arc = propagator.coast(state, 0.0, end, tolerance, until_zero=symmetry.crossing, near=near)
    rate = propagator.rate(arc.end_time, arc.end)
    # The crossing time moves with the start.
    earlier_by = arc.transition[symmetry.crossing] / rate[symmetry.crossing]
    change = arc.transition - np.outer(rate, earlier_by)
    rows = list(symmetry.residual)
    period = symmetry.parts * arc.end_time
    jacobian = change[rows][:, list(symmetry.free)]
    return Shot(state, arc.end, period, arc.end[rows], jacobian, arc.transition)


def correct_symmetric(
    propagator: Propagator,
    symmetry: Symmetry,
    state: State,
    held: Float[np.ndarray, " free"],
    tolerance: float = TIGHT,
    period: float | None = None,
) -> Shot:
    """Apply Newton's method to the free components, stepping at right angles to `held`."""
    state = np.array(state, float)
    last = np.inf
    for _ in range(12):
        shot = shoot(propagator, symmetry, state, tolerance, period)
        change = np.linalg.lstsq(np.vstack([shot.jacobian, held]), np.r_[-shot.residual, 0])[0]
        size = np.abs(change).max()
        has_stalled_at_noise = last / 2 < size < 1e3 * tolerance
        if size < tolerance / 10 or has_stalled_at_noise:
            return shot
        if size > max(2 * last, 1e3 * tolerance):
            break
        state[list(symmetry.free)] += change
        last = size
    raise NoOrbitError("the differential correction does not converge; give a closer start")


@reads_units(period="s")
def correct_orbit(system: CR3BP, state: State, period: float) -> PeriodicOrbit:
    """Find the periodic orbit nearest to a state and a period that almost close.

    It uses differential correction. An orbit that starts at right angles to the xz plane and
    crosses it twice keeps its z, or its x if it is planar. Any other is changed as little as
    possible. A warning follows if the start moves far.

    Args:
        system: the three-body system.
        state: x, y, z, vx, vy and vz, in model units.
        period: with a unit or in model units.

    Returns:
        A `PeriodicOrbit`.

    Example:
        >>> state = [0.8233908, 0, 0.0009894, 0, 0.1263427, 0]
        >>> jaxsk.correct_orbit(jaxsk.CR3BP.named("earth-moon"), state, 2.743).closure < 1e-8
        True
    """
    given = PeriodicOrbit(system, np.array(state, float), period)
    if given.closure < _CLOSED:
        return given
    for correct in (_at_first_crossing, _over_whole_period, _across_plane, _across_axis):
        with contextlib.suppress(NoOrbitError):
            orbit = correct(given)
            moved = np.linalg.norm((orbit.state - given.state)[:3])
            if moved < _NEAR * system.escape_distance and abs(orbit.period / period - 1) < _NEAR:
                break
    else:
        miss = np.linalg.norm((given.end - given.state).reshape(2, 3), axis=1)
        units = system.units
        raise NoOrbitError(
            f"this is not a periodic orbit, nor near one: it misses its start by "
            f"{number(miss[0] * units.km)} km and {number(miss[1] * units.velocity)} m/s; check "
            "the state, the period and the mass ratio"
        )
    if moved > 1e-6:
        km = moved * system.units.km
        warnings.warn(f"the orbit's start was moved {km:.4g} km to make it close", stacklevel=2)
    return orbit


def _at_first_crossing(orbit: PeriodicOrbit) -> PeriodicOrbit:
    return _across_plane(orbit, is_timed=False)


def _across_plane(orbit: PeriodicOrbit, is_timed: bool = True) -> PeriodicOrbit:
    """Correct at the xz-plane crossing after half a period, or the first one if not `is_timed`."""
    symmetry, held = (SPATIAL, [0, 1, 0]) if abs(orbit.state[Z]) > _CLOSED else (PLANAR, [1, 0])
    return _by_symmetry(orbit, symmetry, held, orbit.period if is_timed else None)


def _across_axis(orbit: PeriodicOrbit) -> PeriodicOrbit:
    """Correct at the x-axis crossing. A figure-eight is too sensitive over a whole period."""
    return _by_symmetry(orbit, AXIAL, [0, 0, 1], orbit.period)


def _by_symmetry(
    orbit: PeriodicOrbit, symmetry: Symmetry, held: list[int], period: float | None
) -> PeriodicOrbit:
    start = np.where(np.isin(np.arange(6), symmetry.free), orbit.state, 0.0)
    if np.abs(start - orbit.state).max() > _CLOSED:
        raise NoOrbitError("the start does not have this symmetry")
    propagator = Propagator(orbit.system)
    shot = correct_symmetric(propagator, symmetry, start, np.array(held), period=period)
    return PeriodicOrbit(orbit.system, shot.state, shot.period)


def _over_whole_period(orbit: PeriodicOrbit) -> PeriodicOrbit:
    """Correct by minimum-norm Newton steps on the miss after a whole period."""
    propagator = Propagator(orbit.system)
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
