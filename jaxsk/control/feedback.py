"""LQR gains, constant or varying along the reference, for the laws that are built on them."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk.compiler.jit import small_jit
from jaxsk.control.base import AbstractLaw, Model
from jaxsk.control.riccati import sweep_riccati, verified_solution
from jaxsk.control.sizing import Proposal, Sizing
from jaxsk.core.arrays import PerAxis, PerState, Scalar, State, StateMatrix, Vector, as_arrays
from jaxsk.core.errors import InputError, located
from jaxsk.core.fields import POSITIVE, gain, option
from jaxsk.models.dynamics.cr3bp import POINTS
from jaxsk.models.orbits.trajectory import interval_index

#: The number of intervals in the table of K(t) over a period or a run.
_PIECES = 512
#: Equal intervals would miss the close passes of a long reference, so its own knots are used.
_KNOTS_PER_PIECE = 8
_NO_SOLUTION = (
    "leaves a motion that does not decay without weight, so the Riccati equation has no "
    "stabilising solution; give each position a weight above zero"
)


class Feedback(eqx.Module):
    """K(t), interpolated linearly in a table over `span`, or at uneven `times`.

    A table of one entry is constant.
    """

    table: Float[Array, "times 3 6"]
    span: Scalar = 0.0
    periodic: bool = eqx.field(static=True, default=False)
    times: Float[Array, " times"] | None = None

    def __call__(self, time: Scalar) -> Float[Array, "3 6"]:
        pieces = len(self.table) - 1
        if pieces == 0:
            return self.table[0]
        if self.times is None:
            phase = time / self.span
            place = pieces * (phase - jnp.floor(phase) if self.periodic else jnp.clip(phase, 0, 1))
            piece = jnp.minimum(jnp.floor(place), pieces - 1).astype(int)
            share = place - piece
        else:
            piece = interval_index(self.times, time)
            share = (time - self.times[piece]) / (self.times[piece + 1] - self.times[piece])
        return self.table[piece] + share * (self.table[piece + 1] - self.table[piece])


def weight_diagonals(q: PerState, r: PerAxis) -> tuple[Float[Array, "6"], Float[Array, "6"]]:
    """The diagonals of G = B R^-1 B' and of Q, for thrust that acts on the velocities."""
    return jnp.concatenate([jnp.zeros(3), jnp.broadcast_to(1 / r, 3)]), jnp.broadcast_to(q, 6)


def design_feedback(model: Model, about: str, q: PerState, r: PerAxis) -> Feedback:
    """Solve for the LQR gain, with the motion linearised where `about` says."""

    def state_matrix(time: Scalar) -> StateMatrix:
        return model.system.jacobian(time, model.reference(time).state)

    g_matrix, q_matrix = map(jnp.diag, weight_diagonals(q, r))
    period = model.period
    span: Scalar = model.duration if period is None else period
    uneven_times = None
    if about == "orbit":
        knots = model.reference.knot_times
        system_knots = model.system.knot_times
        if knots is None and system_knots is not None:
            knots = system_knots[: system_knots.searchsorted(span) + 1]
        if knots is not None and len(knots) > _KNOTS_PER_PIECE * _PIECES:
            uneven_times = jnp.concatenate([knots[:-1:_KNOTS_PER_PIECE], knots[-1:]])
        times = span * jnp.linspace(0, 1, _PIECES + 1) if uneven_times is None else uneven_times
        costs = sweep_riccati(state_matrix, g_matrix, q_matrix, times, period is not None)
    else:
        with located("about"):
            is_start = about == "start"
            a = state_matrix(0.0) if is_start else model.system.at_libration_point(about)
        costs = verified_solution(a, g_matrix, q_matrix)[None]
    table = costs[:, 3:] / jnp.reshape(r, (1, -1, 1))
    return Feedback(table, span, period is not None, uneven_times)


@small_jit
def _has_feedback(model: Model, about: str, q: PerState, r: PerAxis) -> Array:
    return jnp.isfinite(design_feedback(model, about, q, r).table).all()


class AbstractRiccatiLaw(AbstractLaw):
    """A law with LQR feedback, for diagonal weights `q` and `r` in model units.

    `about` is where the motion is linearised: a libration point, the `start` of the reference, or
    the whole `orbit`, which gives a periodic or time-varying gain. The two scales multiply the
    finished gain, which makes them cheap to schedule.
    """

    q: PerState = gain("", size=6, design=True)
    r: PerAxis = gain("", 1.0, bounds=POSITIVE, design=True, tuned=False)
    about: str = option(("orbit", "start", *POINTS), "orbit")
    position_scale: PerAxis = gain("", 1.0, tuned=False, role="scale")
    velocity_scale: PerAxis = gain("", 1.0, tuned=False, role="scale")
    feedback: Feedback | None = None

    @classmethod
    def propose(cls, sizing: Sizing) -> Proposal:
        return {"q": sizing.state_weights()}

    def check_design(self, model: Model) -> None:
        if np.all(self.q):
            return
        if not _has_feedback(*as_arrays((model, self.about, self.q, self.r))):
            raise InputError(_NO_SOLUTION, "q")

    def with_feedback(self, model: Model) -> Self:
        """A copy of the law with its Riccati equation solved and `feedback` set."""
        return self.replace(feedback=design_feedback(model, self.about, self.q, self.r))

    def prepare(self, model: Model) -> Self:
        return self.with_feedback(model)

    def correction(self, time: Scalar, error: State) -> Vector:
        """The LQR command, -K(time) error, with the position and velocity scales applied."""
        assert self.feedback is not None, "call prepare first"
        k = self.feedback(time)
        on_position = k[:, :3] @ error[:3]
        on_velocity = k[:, 3:] @ error[3:]
        return -(self.position_scale * on_position + self.velocity_scale * on_velocity)
