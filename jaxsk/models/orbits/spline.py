"""A reference stored as a table: cheap to evaluate, and accurate through a close pass."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsk.core.arrays import AnyArray, Scalar
from jaxsk.models.orbits.reference import AbstractReference, Target


class Spline(AbstractReference):
    """Quintic pieces of equal length that match position, velocity and acceleration at the knots.

    A periodic spline wraps time, so it cannot drift however long the run.
    """

    coefficients: Float[AnyArray, "pieces 6 3"]
    span: float = eqx.field(static=True)
    periodic: bool = eqx.field(static=True)
    time_scale: float = eqx.field(static=True, default=math.inf)

    @classmethod
    def through(
        cls,
        knots: Float[np.ndarray, "knots 9"],
        span: float,
        *,
        periodic: bool = False,
        time_scale: float = math.inf,
    ) -> "Spline":
        """Fit rows of position, velocity and acceleration at even times, both ends included."""
        coefficients = fit_quintics(knots[:-1], knots[1:], span / (len(knots) - 1))
        return cls(coefficients, float(span), periodic, float(time_scale))

    @property
    def period(self) -> float | None:
        return self.span if self.periodic else None

    @property
    def last_time(self) -> float:
        return math.inf if self.periodic else self.span

    @property
    def shortest_time_scale(self) -> float:
        return self.time_scale

    def __call__(self, time: Scalar) -> Target:
        pieces = len(self.coefficients)
        phase = time / self.span
        place = pieces * (phase - jnp.floor(phase) if self.periodic else phase)
        piece = jnp.clip(jnp.floor(place), 0, pieces - 1)
        rate = pieces / self.span
        return evaluate_piece(self.coefficients, piece.astype(int), place - piece, rate)


def fit_quintics(
    left: Float[np.ndarray, "pieces 9"],
    right: Float[np.ndarray, "pieces 9"],
    h: Float[np.ndarray, "#pieces 1"] | float,
) -> Float[np.ndarray, "pieces 6 3"]:
    """Fit each piece of length `h` to its ends, as a quintic in the elapsed share of the piece."""
    r = left[:, :3]
    v = h * left[:, 3:6]
    a = h * h * left[:, 6:]
    # These are the residuals, at the right end, of the parabola that fits the left end.
    dr = right[:, :3] - r - v - a / 2
    dv = h * right[:, 3:6] - v - a
    da = h * h * right[:, 6:] - a
    higher = [10 * dr - 4 * dv + da / 2, 7 * dv - 15 * dr - da, 6 * dr - 3 * dv + da / 2]
    return np.stack([r, v, a / 2, *higher], axis=1)


@jax.jit  # so that it is traced once, and not for each stage of a step
def evaluate_piece(
    coefficients: Float[AnyArray, "pieces 6 3"], piece: Int[Array, ""], s: Scalar, rate: Scalar
) -> Target:
    """Evaluate one piece, of length 1 / `rate`, at the elapsed share `s`."""
    table = jnp.asarray(coefficients)
    c = table.at[piece].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return Target(
        c[0] + s * (c[1] + s * (c[2] + s * (c[3] + s * (c[4] + s * c[5])))),
        rate * (c[1] + s * (2 * c[2] + s * (3 * c[3] + s * (4 * c[4] + s * 5 * c[5])))),
        rate**2 * (2 * c[2] + s * (6 * c[3] + s * (12 * c[4] + s * 20 * c[5]))),
    )
