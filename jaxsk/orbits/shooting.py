"""Multiple shooting, which carries a CR3BP orbit into the ephemeris model."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsk.core.arrays import Scalar, State
from jaxsk.dynamics.ephemeris import Ephemeris
from jaxsk.orbits.propagation import Arc, NoOrbitError, Propagator
from jaxsk.orbits.reference import AbstractReference
from jaxsk.orbits.spline import Spline

_LONGEST_ARC = 0.55  # short enough that an unstable mode grows only a few times
_JOINED = 1e-11


def into_ephemeris(system: Ephemeris, orbit: AbstractReference, duration: float) -> Spline:
    """A natural trajectory near a periodic orbit of `system.circular`, for at least `duration`."""
    assert orbit.period is not None
    # An odd number of arcs per turn keeps the joints away from the close pass half-way round.
    per_turn = 2 * math.ceil((orbit.period / _LONGEST_ARC - 1) / 2) + 1
    length = orbit.period / per_turn
    times = length * np.arange(math.ceil(duration / length) + 1)
    if times[-1] > system.last_time:
        times = np.r_[times[times < system.last_time - length / 10], system.last_time]

    def guess(time: Scalar) -> State:
        def position(time: Scalar) -> Any:
            return system.from_rotating(time, orbit(time).position)

        return jnp.concatenate(jax.jvp(position, (time,), (jnp.ones(()),)))

    propagator = Propagator(system)
    arcs = _join(propagator, times, np.array(jax.jit(jax.vmap(guess))(times)))

    def path(at: Any) -> Any:
        owner = np.clip(np.searchsorted(times, at, side="right") - 1, 0, len(arcs) - 1)
        return np.hstack([arcs[index].path(at[owner == index]) for index in np.unique(owner)])

    return propagator.tabulate(path, times[-1])


def _join(propagator: Propagator, times: np.ndarray, states: np.ndarray) -> list[Arc]:
    """Least-change Newton steps on all the joints at once, shortened when they overshoot."""
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    def fly(states: np.ndarray) -> tuple[list[Arc], np.ndarray]:
        legs = zip(states, times, times[1:], strict=False)
        arcs = [propagator.coast(*leg, tolerance=1e-12, dense=True) for leg in legs]
        return arcs, (np.array([arc.end for arc in arcs]) - states[1:]).ravel()

    arcs, gaps = fly(states)
    for _ in range(30):
        if np.abs(gaps).max() < _JOINED:
            return arcs
        blocks = sparse.block_diag([arc.transition for arc in arcs] + [np.zeros((0, 6))])
        jacobian = (blocks - sparse.eye(*blocks.shape, k=6)).tocsr()
        change = -(jacobian.T @ spsolve(jacobian @ jacobian.T, gaps)).reshape(-1, 6)
        for fraction in (1, 0.5, 0.25, 0.1):
            trial = fly(states + fraction * change)
            if np.linalg.norm(trial[1]) < np.linalg.norm(gaps):
                break
        else:
            break
        states, (arcs, gaps) = states + fraction * change, trial
    raise NoOrbitError(
        "multiple shooting found no natural trajectory near this orbit in the ephemeris model; "
        "try a shorter run, another epoch or another orbit"
    )
