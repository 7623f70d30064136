"""Accurate free flight with SciPy's DOP853, for building and checking orbits.

Orbits are found once, outside the compiled loop, by iterations of unknown length. SciPy does
that with nothing to compile but the right-hand side.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, PyTreeDef

from jaxsk.core.arrays import AnyArray, Scalar, State
from jaxsk.core.errors import InputError
from jaxsk.models.dynamics.base import AbstractDynamics
from jaxsk.models.dynamics.cr3bp import CR3BP
from jaxsk.models.orbits.spline import Spline

#: TIGHT, for results, is near the least tolerance that DOP853 takes. LOOSE is for quick searches.
TIGHT = 1e-13
LOOSE = 1e-9
#: A coast that needs more evaluations than this is falling into a point mass.
_MOST_EVALUATIONS = 400_000
#: This bounds the memory of a spline on an orbit that grazes a point mass.
_MOST_PIECES = 2**17

#: A function from times to the states at those times, as columns.
Path = Callable[[Float[np.ndarray, " times"]], Float[np.ndarray, "6 times"]]


class NoOrbitError(InputError):
    """A propagation or a correction did not succeed."""


class Arc(NamedTuple):
    end_time: float
    end: State
    transition: Float[np.ndarray, "6 6"]
    path: Path


@functools.partial(jax.jit, static_argnums=0)
def _variational(
    structure: PyTreeDef, leaves: list[Array], packed: Float[Array, "43"]
) -> Float[Array, "42"]:
    system = jax.tree.unflatten(structure, leaves)
    time = packed[0]
    state = packed[1:7]
    transition = packed[7:].reshape(6, 6)
    sensitivity = system.jacobian(time, state) @ transition
    return jnp.concatenate([system.rate(time, state), sensitivity.ravel()])


def _circular_variational(mu: float, packed: Float[np.ndarray, "43"]) -> Float[np.ndarray, "42"]:
    """`_variational` for the CR3BP, in NumPy: a family takes 10^5 calls, at 100 µs each in JAX."""
    x, y, z, vx, vy, vz = packed[1:7].tolist()
    dx1 = x + mu
    dx2 = x - 1 + mu
    across = y * y + z * z
    square1 = dx1 * dx1 + across + 1e-100
    square2 = dx2 * dx2 + across + 1e-100
    pull1 = (1 - mu) * square1**-1.5
    pull2 = mu * square2**-1.5
    tide1 = 3 * pull1 / square1
    tide2 = 3 * pull2 / square2
    pull = pull1 + pull2
    tide = tide1 + tide2
    mixed = tide1 * dx1 + tide2 * dx2
    lower = [
        [1 - pull + tide1 * dx1 * dx1 + tide2 * dx2 * dx2, mixed * y, mixed * z, 0, 2, 0],
        [mixed * y, 1 - pull + tide * y * y, tide * y * z, -2, 0, 0],
        [mixed * z, tide * y * z, tide * z * z - pull, 0, 0, 0],
    ]
    rate = vx, vy, vz, 2 * vy + x - pull1 * dx1 - pull2 * dx2, y - 2 * vx - pull * y, -pull * z
    return np.concatenate([rate, packed[25:], np.dot(lower, packed[7:].reshape(6, 6)).ravel()])


@jax.jit
def accelerations_and_time_scales(
    system: AbstractDynamics, times: Float[AnyArray, " times"], states: Float[AnyArray, "... 6"]
) -> tuple[Float[Array, "times 3"], Float[Array, " times"]]:
    def evaluate(time: Scalar, state: State) -> tuple[Array, Scalar]:
        return system.rate(time, state)[3:], local_time_scale(system, time, state)

    return jax.vmap(evaluate)(times, states)


def local_time_scale(system: AbstractDynamics, time: Scalar, state: State) -> Scalar:
    """The time in which the gravity gradient at a state bends neighbouring paths by a radian."""
    return (jnp.sum(system.jacobian(time, state)[3:, :3] ** 2) + 1e-300) ** -0.25


class Propagator:
    """Propagates unforced motion in one model, with the state transition matrix."""

    def __init__(self, system: AbstractDynamics) -> None:
        self.system = jax.tree.map(jnp.asarray, system)
        leaves, structure = jax.tree.flatten(self.system)
        # Flattening a module costs more than evaluating it, so it is done once.
        self._rate: Callable[..., AnyArray] = functools.partial(_variational, structure, leaves)
        if type(system) is CR3BP:
            self._rate = functools.partial(_circular_variational, float(system.mass_ratio))

    def rate(self, time: float, state: State) -> Float[np.ndarray, "6"]:
        return np.asarray(self._rate(np.r_[time, state, np.zeros(36)]))[:6]

    def coast(
        self,
        state: State,
        start: float,
        end: float,
        tolerance: float = TIGHT,
        until_zero: int | None = None,
        near: float | None = None,
        dense: bool = False,
    ) -> Arc:
        """Propagate from `start` to `end`, or until state component `until_zero` returns to zero.

        With `near`, stop at the zero that is nearest to that time instead of at the first.
        """
        budget = iter(range(_MOST_EVALUATIONS))

        def rate(time: float, y: np.ndarray) -> np.ndarray:
            if next(budget, None) is None:
                raise NoOrbitError("the propagation does not end; check the state and the period")
            return np.asarray(self._rate(np.concatenate([[time], y])))

        def crossing(time: float, y: np.ndarray) -> float | np.ndarray:
            return y[until_zero]

        slope = self.rate(start, state)
        if not np.all(np.abs(slope) < 1e20):
            raise NoOrbitError("the state lies at the centre of a body; check it")
        if until_zero is not None and near is None:
            crossing.terminal = True  # type: ignore[attr-defined]
            crossing.direction = -np.sign(slope[until_zero])  # type: ignore[attr-defined]
        solution = scipy.integrate.solve_ivp(
            rate,
            (start, end),
            np.r_[state, np.eye(6).ravel()],
            method="DOP853",
            rtol=tolerance,
            atol=np.r_[np.full(6, tolerance / 100), np.full(36, tolerance * 1e4)],
            events=None if until_zero is None else crossing,
            dense_output=dense,
        )
        times = solution.t[-1:]
        rows = solution.y.T[-1:]
        if until_zero is not None:
            is_later = solution.t_events[0] > start + 1e-6 * (end - start)
            times = solution.t_events[0][is_later]
            rows = solution.y_events[0][is_later]
        if not solution.success or not len(times):
            raise NoOrbitError("the trajectory runs into a body or does not come back")
        best = np.abs(times - (near or 0.0)).argmin()
        last = rows[best]
        return Arc(times[best], last[:6], last[6:].reshape(6, 6), lambda t: solution.sol(t)[:6])

    def tabulate(self, path: Path, span: float) -> Spline:
        """Return a periodic orbit as a spline, with enough knots for its closest pass."""
        pieces = 512
        while True:
            times = np.linspace(0, span, pieces + 1)
            states = path(times).T
            accelerations, scales = accelerations_and_time_scales(self.system, times, states)
            shortest = float(np.min(scales))
            if span / pieces <= shortest / 20 or pieces >= _MOST_PIECES:
                knots = np.c_[states, accelerations]
                return Spline.through(knots, span, periodic=True, time_scale=shortest)
            pieces = min(2 ** int(np.ceil(np.log2(20 * span / shortest))), _MOST_PIECES)
