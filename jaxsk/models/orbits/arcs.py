"""Propagate many arcs at once with a compiled integrator, for references that are years long."""

import functools
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsk.core.arrays import AnyArray, Scalar, as_arrays
from jaxsk.models.dynamics.base import AbstractDynamics
from jaxsk.models.dynamics.disturbances import solar_pressure
from jaxsk.models.orbits.propagation import TIGHT, local_time_scale

#: The number of arcs in one call is fixed, so that all calls share one compiled program.
_LANES = 32
#: An arc that needs more steps than this has almost hit a body.
_MOST_STEPS = 4000
#: Years into a run, the rounding of the time moves the bodies by more than `TIGHT`. A tolerance
#: under this share of the time would only shorten the steps, tenfold by the thirtieth year.
_ROUNDING_OF_TIME = 4 * np.finfo(float).eps
#: With this many pieces per time scale, a quintic's acceleration is right to a part in a million.
_PIECES_PER_TIME_SCALE = 16
#: Pieces of six hours resolve the Moon's tide on a spacecraft that is far from the Moon.
_LONGEST_PIECE_S = 21600.0
#: Seeds for the derivative of an arc's end with respect to its initial state, or to its push.
BY_STATE = np.eye(12, 6)
BY_PUSH = np.eye(12, 6, -6)


class Knots(NamedTuple):
    """Points on arcs. A point that the integrator could not reach has a state of NaN.

    Attributes:
        push: an acceleration added to the model's, followed by its constant rate of change.
        acceleration: the total, including the push.
        body: the index of the body that the point lies inside, or -1.
    """

    time: Float[np.ndarray, " knots"]
    state: Float[np.ndarray, "knots 6"]
    push: Float[np.ndarray, "knots 6"]
    acceleration: Float[np.ndarray, "knots 3"]
    time_scale: Float[np.ndarray, " knots"]
    body: Int[np.ndarray, " knots"]

    def at(self, rows: np.ndarray | list[int]) -> "Knots":
        return Knots(*(column[rows] for column in self))

    @classmethod
    def concatenate(cls, *parts: "Knots") -> "Knots":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def is_lost(self) -> Bool[np.ndarray, " knots"]:
        return (self.body >= 0) | ~np.isfinite(self.state).all(1)


class Arcs:
    """Propagates arcs in one model under a known solar pressure, which is given at 1 au."""

    def __init__(self, system: AbstractDynamics, pressure: float) -> None:
        self.system = system
        on_device = jax.device_put(as_arrays(system))
        self._integrate = functools.partial(_integrate_arcs, on_device, jnp.float64(pressure))

    def propagate(
        self,
        starts: Float[np.ndarray, " arcs"],
        states: Float[np.ndarray, "arcs 6"],
        ends: Float[np.ndarray, " arcs"],
        pushes: Float[np.ndarray, "#arcs 6"] | float = 0.0,
        by: Float[np.ndarray, "12 6"] = BY_STATE,
    ) -> tuple[Knots, Float[np.ndarray, "arcs 6 6"]]:
        """Return each arc's end, forwards or back in time, and its Jacobian for the seed `by`."""
        rows = np.c_[starts, ends, states, np.broadcast_to(pushes, states.shape)]
        padded = np.pad(rows, ((0, -len(rows) % _LANES), (0, 0)), "edge")
        batches = [self._integrate(batch, by) for batch in padded.reshape(-1, _LANES, 14)]
        *fields, jacobians = (np.concatenate(x)[: len(rows)] for x in zip(*batches, strict=True))
        return Knots(np.asarray(ends), *fields), jacobians

    def knots(
        self,
        times: np.ndarray,
        states: np.ndarray,
        pushes: Float[np.ndarray, "#arcs 6"] | float = 0.0,
    ) -> Knots:
        return self.propagate(times, states, times, pushes)[0]

    def subdivide(self, first: Knots, last: Knots) -> tuple[Knots, Knots]:
        """Halve the arcs until quintics fit them, and return the pieces' ends in time order."""
        done: list[tuple[Knots, Knots]] = []
        longest = _LONGEST_PIECE_S / self.system.units.time
        while True:
            scale = np.minimum(first.time_scale, last.time_scale) / _PIECES_PER_TIME_SCALE
            is_long = last.time - first.time > np.minimum(scale, longest)
            is_long &= ~(first.is_lost | last.is_lost)
            done.append((first.at(~is_long), last.at(~is_long)))
            if not is_long.any():
                break
            first = first.at(is_long)
            last = last.at(is_long)
            halfway = (first.time + last.time) / 2
            middle = self.propagate(first.time, first.state, halfway, first.push)[0]
            first = Knots.concatenate(first, middle)
            last = Knots.concatenate(middle, last)
        first, last = (Knots.concatenate(*ends) for ends in zip(*done, strict=True))
        order = np.argsort(first.time)
        return first.at(order), last.at(order)


@eqx.filter_jit
def _integrate_arcs(
    system: AbstractDynamics,
    pressure: Scalar,
    rows: Float[Any, "lanes 14"],
    by: Float[AnyArray, "12 6"],
) -> tuple[Array, ...]:
    def acceleration(time: Scalar, point: Float[Array, "12"]) -> Array:
        sunlight = solar_pressure(pressure, system, time, point[:3])
        return system.acceleration(time, point[:3], point[3:6]) + sunlight + point[6:9]

    def rates(time: Scalar, columns: Float[Array, "12 7"], _: None) -> Array:
        """The first column holds the state and the push; the others hold their sensitivities."""
        point = columns[:, 0]
        tangents = columns[:, 1:]
        value, linear_map = jax.linearize(lambda point: acceleration(time, point), point)
        accelerations = jnp.c_[value, jax.vmap(linear_map, 1, 1)(tangents)]
        return jnp.concatenate([columns[3:6], accelerations, columns[9:], jnp.zeros((3, 7))])

    def integrate(row: Array) -> tuple[Array, ...]:
        start = row[0]
        end = row[1]
        point = row[2:]
        first_step = local_time_scale(system, start, point[:6]) / 8
        relative = jnp.maximum(TIGHT, _ROUNDING_OF_TIME * jnp.abs(start))
        absolute = relative * jnp.linalg.norm(point[:3])
        control = diffrax.PIDController(relative, absolute, norm=lambda x: jnp.abs(x[:6, 0]).max())
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(rates),  # type: ignore[arg-type]
            diffrax.Dopri8(),
            start,
            end,
            jnp.where(end > start, first_step, -first_step),
            jnp.c_[point, by],
            stepsize_controller=control,
            adjoint=diffrax.ForwardMode(),
            max_steps=_MOST_STEPS,
            throw=False,
        )
        columns = jnp.where(solution.result == diffrax.RESULTS.successful, solution.ys[0], jnp.nan)
        point = columns[:, 0]
        body = jnp.asarray(-1)
        for number, (_, centre, radius) in enumerate(system.bodies(end)):
            body = jnp.where(jnp.linalg.norm(point[:3] - centre) < radius, number, body)
        scale = local_time_scale(system, end, point[:6])
        return point[:6], point[6:], acceleration(end, point), scale, body, columns[:6, 1:]

    return jax.vmap(integrate)(rows)
