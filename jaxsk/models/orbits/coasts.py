"""Propagate long coasts about the Earth, in compiled steps of Dormand and Prince's eighth order."""

import math
from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsk.compiler.jit import small_jit
from jaxsk.compiler.scan import padded_scan
from jaxsk.core.arrays import AnyArray, Scalar, State, as_arrays
from jaxsk.models.dynamics.atmosphere import drag
from jaxsk.models.dynamics.base import AbstractDynamics
from jaxsk.models.dynamics.earth import POLE

#: The steps in a call are fixed, so that any duration reuses one compiled program.
_CHUNK = 1024
#: The air is found along the last pass through a chunk. Each pass gains two digits or so.
_PASSES_THROUGH_AIR = 3

#: From times and positions to the density times the ballistic coefficient.
Resistance = Callable[[Float[np.ndarray, " times"], Float[np.ndarray, "times 3"]], AnyArray]


def _stages() -> Float[np.ndarray, "stages stages+1"]:
    """For each stage: its time, then the next stage's weights on the slopes, the newest first."""
    tableau = diffrax.Dopri8.tableau
    count = len(tableau.a_lower)  # the stage after these is the step's end
    weights = [np.pad(row[::-1], (0, count - len(row))) for row in tableau.a_lower]
    return np.c_[np.r_[0, tableau.c[:-1]], weights]


def coast(
    model: AbstractDynamics,
    state: State,
    spacing: float,
    pieces: int,
    longest_step: float = math.inf,
    resistance: Resistance | None = None,
) -> Float[np.ndarray, "pieces+1 9"]:
    """The position, velocity and acceleration at even times. They end early if it is lost."""
    strides = max(math.ceil(spacing / longest_step), 1)
    step = np.float64(spacing / strides)
    model = jax.device_put(as_arrays(model))
    state = np.asarray(state, float)
    chunks = []
    for first in range(0, strides * pieces + 1, _CHUNK):
        drags = None if resistance is None else np.zeros(_CHUNK + 1)
        end, rows = jax.device_get(_coast_chunk(model, state, np.int64(first), step, drags))
        for _ in range(_PASSES_THROUGH_AIR if resistance and np.isfinite(end).all() else 0):
            times = step * (first + np.arange(_CHUNK + 1))
            drags = np.asarray(resistance(times, np.vstack([rows[:, :3], end[:3]])))  # type: ignore[misc]
            end, rows = jax.device_get(_coast_chunk(model, state, np.int64(first), step, drags))
        state = end
        chunks.append(rows[-first % strides :: strides])
        if not np.isfinite(state).all():
            break
    return np.concatenate(chunks)[: pieces + 1]


@small_jit
def _coast_chunk(
    model: AbstractDynamics,
    state: State,
    first: np.int64,
    length: Scalar,
    drags: Float[AnyArray, " steps+1"] | None,
) -> tuple[State, Float[Array, "steps 9"]]:
    stages = jnp.asarray(_stages())

    def step(start: State, index: Int[Array, ""]) -> tuple[State, Array]:
        def stage(number: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
            state, slopes = carry
            share, *_ = row = stages[number]
            slope = model.rate((first + index + share) * length, state)
            if drags is not None:
                resistance = drags[index] + share * (drags[index + 1] - drags[index])
                slope = slope.at[3:].add(drag(resistance, state[:3], state[3:], POLE))
            slopes = jnp.vstack([slope, slopes[:-1]])
            return start + length * (row[1:] @ slopes), slopes

        end, slopes = jax.lax.fori_loop(0, len(stages), stage, (start, jnp.zeros((len(stages), 6))))
        return end, jnp.concatenate([start, slopes[-1, 3:]])

    return padded_scan(step, state, _CHUNK)
