"""Multiple shooting, which carries a CR3BP orbit into the ephemeris model."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from jaxsk.core.arrays import AnyArray, Scalar, State
from jaxsk.core.hooks import Progress, silent
from jaxsk.core.physical import reads_units
from jaxsk.models.dynamics.ephemeris import Ephemeris
from jaxsk.models.orbits.arcs import Arcs, Knots
from jaxsk.models.orbits.propagation import NoOrbitError, accelerations_and_time_scales
from jaxsk.models.orbits.reference import AbstractReference, sample
from jaxsk.models.orbits.trajectory import Trajectory

_LONGEST_ARC = 0.55  # short enough that an unstable mode grows only a few times
#: Arcs are joined at a gap under _JOINED, or under _ROUNDED if rounding errors allow no less.
_JOINED = 1e-11
_ROUNDED = 1e-9
#: An orbit has a close pass if its slowest time scale exceeds its fastest by this factor.
_CLOSE_PASS = 20.0
#: Over more turns with a close pass than this, short arcs seldom converge.
_FEW_TURNS = 12
#: Over more turns than the first of these, plain steps often stall, and over the second they always
#: do with a close pass. They still come first where they may succeed, because which of the nearby
#: trajectories is found depends on the steps, and stored results replay on it.
_MANY_TURNS = 128
_TOO_MANY_TURNS = 256
#: This damping holds back the slow modes that a long step moved, and lets the gaps close.
_CORRECTING = 1e-6
#: The orbit is sampled at this many phases to place the joints.
_PHASES = 512
#: A coast has left its orbit when it is further from it than this share of its extent.
_STRAYED = 0.15
_STAGE = "carrying the orbit into the ephemeris"


class _Attempt(NamedTuple):
    """One way to join the arcs.

    Attributes:
        joints: the times at which the arcs meet.
        damping: the initial Levenberg damping. Zero gives Newton steps.
        coasts: whether to finish by coasting from the middle, as only a stable orbit can.
        corrections: how many damped steps may follow a step that widens the gaps, to mend it.
    """

    joints: Float[np.ndarray, " joints"]
    damping: float
    iterations: int
    coasts: bool = False
    corrections: int = 0


@reads_units(duration="s", solar_pressure="m/s^2")
def into_ephemeris(
    system: Ephemeris,
    orbit: AbstractReference,
    duration: float,
    *,
    solar_pressure: float = 0.0,
    progress: Progress = silent,
) -> Trajectory:
    """Carry a periodic orbit into the ephemeris model, by multiple shooting.

    Args:
        system: from `load_ephemeris`.
        orbit: a periodic reference of `system.circular`.
        duration: the least that it must cover, with a unit or in model units.
        solar_pressure: the acceleration at 1 au under which it is natural, given likewise.
        progress: called as `progress(stage, done, total, note)`.

    Returns:
        A reference that is a natural motion of `system`.

    Example:
        >>> system = jaxsk.load_ephemeris("2026-01-01", days=90)
        >>> reference = jaxsk.into_ephemeris(system, jaxsk.load("halo-l1").reference, "40 d")
    """
    arcs = Arcs(system, solar_pressure)
    attempts = _attempts(system, orbit, duration)
    end = max(attempt.joints[-1] for attempt in attempts)
    least_gap = math.inf
    progress(_STAGE, 0, None, "compiling")
    for attempt in attempts:
        times = attempt.joints
        states, gap = _join_arcs(arcs, attempt, np.array(_guesses(system, orbit, times)), progress)
        if attempt.coasts and gap >= _ROUNDED:
            states, gap = _coast_from_middle(arcs, system, orbit, times, states)
        least_gap = min(least_gap, gap)
        if gap < _ROUNDED:
            first, last = arcs.subdivide(*_legs(arcs, times, states, end))
            if not (first.is_lost.any() or last.is_lost.any()):
                return Trajectory.through(first, last, end, solar_pressure)
    outcome = "no natural trajectory near this orbit in the ephemeris model"
    if least_gap < _ROUNDED:
        outcome = "only a trajectory that passes below a surface in the ephemeris model"
    remedy = "try a shorter run, another epoch or another orbit"
    raise NoOrbitError(f"multiple shooting found {outcome}; {remedy}")


def _attempts(system: Ephemeris, orbit: AbstractReference, duration: float) -> list[_Attempt]:
    """List the ways to join the arcs, starting with the likeliest to converge."""
    assert orbit.period is not None
    period = float(orbit.period)
    # An odd number of arcs per turn keeps the joints away from the close pass half-way round.
    length = period / (2 * math.ceil((period / _LONGEST_ARC - 1) / 2) + 1)
    even = length * np.arange(math.ceil(duration / length) + 1)
    if even[-1] > system.last_time:
        even = np.r_[even[even < system.last_time - length / 10], system.last_time]
    attempts = [_Attempt(even, 0.0, 30), _Attempt(even, 1e-2, 12, True), _Attempt(even, 1e-2, 150)]

    phases = period * np.arange(_PHASES) / _PHASES
    target = sample(orbit, phases)
    states = np.hstack([target.position, target.velocity])
    scales = np.asarray(accelerations_and_time_scales(system.circular, phases, states)[1])
    # A joint near a close pass is far too sensitive, so put the joints where motion is slowest.
    slowest = phases[(scales >= np.roll(scales, 1)) & (scales > np.roll(scales, -1))]
    far = np.add.outer(period * np.arange(math.ceil(even[-1] / period)), slowest).ravel()
    far = far[far <= even[-1]]
    turns = even[-1] / period
    has_close_pass = len(far) > 1 and scales.max() > _CLOSE_PASS * scales.min()
    if len(far) > 1:
        place = 1 if turns <= _FEW_TURNS else 0
        attempts.insert(place if has_close_pass else len(attempts), _Attempt(far, 1e-2, 60))
    place = len(attempts)
    if turns > _MANY_TURNS:
        place = int(turns <= _TOO_MANY_TURNS) if has_close_pass else 2
    attempts.insert(place, _Attempt(far if has_close_pass else even, 1e-2, 40, corrections=2))
    return attempts


@eqx.filter_jit
def _guesses(
    system: Ephemeris, orbit: AbstractReference, times: Float[AnyArray, " joints"]
) -> Float[Array, "joints 6"]:
    def position(time: Scalar) -> Array:
        return system.from_rotating(time, orbit(time).position)

    def state(time: Scalar) -> State:
        return jnp.concatenate(jax.jvp(position, (time,), (jnp.ones(()),)))

    return jax.vmap(state)(times)


def _join_arcs(
    arcs: Arcs, attempt: _Attempt, states: Float[np.ndarray, "joints 6"], progress: Progress
) -> tuple[Float[np.ndarray, "joints 6"], float]:
    """Move all joints by minimum-norm steps, and return their states and the largest gap left.

    A Newton step that overshoots is shortened; a damped one is damped more (Levenberg's method).
    Over many turns the way to the solution is long and curved, so such steps grow tiny. Correcting
    a long step instead takes about as few iterations for any number of turns.
    """

    def propagate(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ends, transitions = arcs.propagate(times[:-1], states[:-1], times[1:])
        return (ends.state - states[1:]).ravel(), transitions

    def step(gaps: np.ndarray, transitions: np.ndarray, weight: float) -> np.ndarray:
        blocks = scipy.sparse.block_diag([*transitions, scipy.sparse.coo_matrix((0, 6))])
        jacobian = (blocks - scipy.sparse.eye(*blocks.shape, k=6)).tocsr()
        normal = jacobian @ jacobian.T + weight * scipy.sparse.eye(len(gaps))
        return -(jacobian.T @ scipy.sparse.linalg.spsolve(normal, gaps)).reshape(-1, 6)

    times, damping, iterations, _, corrections = attempt
    gaps, transitions = propagate(states)
    gap = math.inf
    for done in range(iterations):
        before = gap
        gap = np.abs(gaps).max()
        if not _JOINED <= gap < math.inf or before / 2 < gap < _ROUNDED:
            break
        km = np.abs(gaps.reshape(-1, 6)[:, :3]).max() * arcs.system.units.km
        progress(_STAGE, done + 1, None, f"{len(transitions)} arcs meet to {km:.3g} km")
        if damping:
            tries = [(1.0, damping * 10.0**power) for power in range(8)]
        else:
            tries = [(share, 0.0) for share in (1, 0.5, 0.25, 0.1)]
        for share, weight in tries:
            moved = states + share * step(gaps, transitions, weight)
            trial = propagate(moved)
            for _ in range(corrections):
                if np.linalg.norm(gaps) <= np.linalg.norm(trial[0]) < math.inf:
                    moved = moved + step(*trial, max(weight, _CORRECTING))
                    trial = propagate(moved)
            if np.linalg.norm(trial[0]) < np.linalg.norm(gaps):
                break
        else:
            break
        states = moved
        gaps, transitions = trial
        damping = weight / 10
    return states, float(np.nan_to_num(np.abs(gaps).max(), nan=math.inf))


def _coast_from_middle(
    arcs: Arcs, system: Ephemeris, orbit: AbstractReference, times: np.ndarray, states: np.ndarray
) -> tuple[Float[np.ndarray, "joints 6"], float]:
    """Coast both ways from the middle joint. The gap is zero, or infinite if the coast strays.

    On a stable orbit an error in phase persists for years, so shooting converges too slowly.
    """
    states = states.copy()
    middle = len(times) // 2
    positions = sample(orbit, np.linspace(0, float(orbit.period or 0), _PHASES)).position
    shape = np.asarray(positions - system.circular.bodies(0.0)[1].position[None])
    for step in range(middle):
        known = np.array([middle - step, min(middle + step, len(times) - 2)])
        new = known + np.array([-1, 1])
        states[new] = arcs.propagate(times[known], states[known], times[new])[0].state
        rotating = np.asarray(_in_rotating_axes(system, times[new], states[new, :3]))
        distances = np.linalg.norm(rotating[:, None] - shape[None], axis=2).min(1)
        if not distances.max() < _STRAYED * np.linalg.norm(np.ptp(shape, axis=0)):
            return states, math.inf
    return states, 0.0


@eqx.filter_jit
def _in_rotating_axes(
    system: Ephemeris, times: Float[AnyArray, " times"], positions: Float[AnyArray, "times 3"]
) -> Float[Array, "times 3"]:
    return jax.vmap(system.for_display)(times, jnp.asarray(positions))


def _legs(arcs: Arcs, times: np.ndarray, states: np.ndarray, end: float) -> tuple[Knots, Knots]:
    """Return the ends of each arc, adding a coast before the first joint and after the last."""
    outer = arcs.propagate(times[[0, -1]], states[[0, -1]], np.array([0.0, end]))[0]
    knots = Knots.concatenate(outer.at([0]), arcs.knots(times, states), outer.at([1]))
    has_length = np.flatnonzero(np.diff(knots.time) > 1e-6)
    return knots.at(has_length), knots.at(has_length + 1)
