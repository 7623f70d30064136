"""A long reference that does not repeat, with knots where it needs them, and planned burns."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsk.core.arrays import AnyArray, Scalar, Vector
from jaxsk.models.dynamics.base import AbstractDynamics
from jaxsk.models.dynamics.disturbances import solar_pressure
from jaxsk.models.orbits.arcs import Knots
from jaxsk.models.orbits.reference import AbstractReference, Target
from jaxsk.models.orbits.spline import evaluate_piece, fit_quintics

#: A time this share of the span before a joint counts as at it. A run's steps round by less.
SLACK = 2e-10


class Trajectory(AbstractReference):
    """Quintic pieces between uneven `times`, in segments that meet at `joint_times`.

    Attributes:
        jumps: the change of velocity at each joint.
        time_scale: the time scale of the motion at its closest pass.
        solar_pressure: the pressure at 1 au under which the path is natural. The law is told of it.
    """

    times: Float[AnyArray, " knots"]
    coefficients: Float[AnyArray, "knots-1 6 3"]
    jumps: Float[AnyArray, "joints 3"]
    joint_times: tuple[float, ...] = eqx.field(static=True)
    span: float = eqx.field(static=True)
    time_scale: float = eqx.field(static=True)
    solar_pressure: float = eqx.field(static=True)

    @classmethod
    def through(
        cls, first: Knots, last: Knots, span: float, pressure: float, joints: Sequence[float] = ()
    ) -> "Trajectory":
        """Fit the pieces whose ends are `first` and `last`, which are in time order."""
        after = first.time.searchsorted(np.array(joints))
        left, right = (np.c_[knots.state, knots.acceleration] for knots in (first, last))
        return cls(
            np.r_[first.time, last.time[-1]],
            fit_quintics(left, right, (last.time - first.time)[:, None]),
            (first.state[after] - last.state[after - 1])[:, 3:],
            tuple(map(float, joints)),
            float(span),
            float(min(first.time_scale.min(), last.time_scale.min())),
            float(pressure),
        )

    @property
    def last_time(self) -> float:
        return self.span

    @property
    def shortest_time_scale(self) -> float:
        return self.time_scale

    @property
    def knot_times(self) -> Float[AnyArray, " knots"]:
        return self.times

    @property
    def joints(self) -> tuple[float, ...]:
        return self.joint_times

    @property
    def planned_burns(self) -> Float[AnyArray, "joints 3"]:
        return self.jumps

    def stated_push(
        self, system: AbstractDynamics, time: Scalar, position: Vector
    ) -> Vector | None:
        if not self.solar_pressure:
            return None
        return solar_pressure(self.solar_pressure, system, time, position)

    def __call__(self, time: Scalar) -> Target:
        return self.during(time, time)

    def during(self, start: Scalar, time: Scalar) -> Target:
        times = jnp.asarray(self.times)
        inside = time
        if self.joint_times:
            bounds = np.r_[-np.inf, self.joint_times, np.inf]
            segment = interval_index(bounds, start + SLACK * self.span)
            low = jnp.asarray(bounds[:-1])[segment]
            high = jnp.asarray(np.nextafter(bounds[1:], 0))[segment]
            inside = jnp.clip(time, low, high)
        piece = interval_index(times, inside)
        rate = 1 / (times[piece + 1] - times[piece])
        return evaluate_piece(self.coefficients, piece, (time - times[piece]) * rate, rate)


def interval_index(edges: Float[AnyArray, " edges"], time: Scalar) -> Int[Array, ""]:
    """Return the index of the interval that holds `time`, or of the nearest one if none does."""
    inner = jnp.asarray(edges)[1:-1]
    return jnp.searchsorted(inner, time, side="right", method="scan_unrolled").astype(int)
