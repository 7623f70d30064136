"""Test vectors: the flight software's measurements in a simulated run, and its commands."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsk.core.arrays import Scalar, Vector, as_arrays
from jaxsk.core.noise import Noise
from jaxsk.export.flight_law import FlightLaw, calling_steps
from jaxsk.models.hardware.sensor import Reading
from jaxsk.simulation.loop import ClosedLoop, LoopState
from jaxsk.simulation.scenario import Scenario

#: This limit keeps the file of test vectors small enough to read.
_MOST_CALLS = 2000
#: Fractions of the largest command: the usual tolerance, and the most that rounding may explain.
_TOLERANCE = 1e-9
_MOST_ROUNDING = 1e-6
#: In m/s^2 or m/s. Commands smaller than this are themselves only rounding error.
_NEGLIGIBLE_COMMAND = 1e-13
#: One nudge of the measurements is only a sample of what rounding can do, so it gets this margin.
_MARGIN = 4
_HEADINGS = "time_s,x_m,y_m,z_m,vx_m_s,vy_m_s,vz_m_s,command_x,command_y,command_z"


class Vectors(NamedTuple):
    """Rows of time, position, velocity and command, in SI. The first row is for `start`.

    `tolerance` is in the command's unit. It is looser than usual only where the last digit of a
    measurement moves the command by more, as it can for an error of a kilometre at 1 au.
    """

    rows: Float[np.ndarray, "calls+1 10"]
    tolerance: float

    @classmethod
    def of(cls, scenario: Scenario, law: FlightLaw, seed: int) -> "Vectors":
        calls = calling_steps(scenario.timeline)[:_MOST_CALLS]
        simulated = _simulate_rows(as_arrays(scenario), np.int64(seed), int(calls[-1]) + 1)
        first, steps, is_alive = jax.device_get(simulated)
        rows = np.vstack([first, steps[calls[is_alive[calls]]]])
        # Replayed without its plant, a law may amplify rounding. The vectors end before that shows.
        nudged = np.nextafter(rows, np.random.default_rng(0).choice([-np.inf, np.inf], rows.shape))
        commands = np.asarray(_replay(law, np.c_[rows[:, 0], nudged[:, 1:7]]))
        deviation = np.maximum.accumulate(np.abs(commands - rows[1:, 7:]).max(1))
        largest = np.abs(rows[1:, 7:]).max()
        count = max(int(np.sum(deviation <= max(_MOST_ROUNDING * largest, _NEGLIGIBLE_COMMAND))), 1)
        tolerance = max(_TOLERANCE * largest, _MARGIN * deviation[count - 1], _NEGLIGIBLE_COMMAND)
        return cls(rows[: count + 1], tolerance)

    @property
    def largest_command(self) -> float:
        return float(np.abs(self.rows[1:, 7:]).max())

    def csv(self) -> str:
        return "".join(f"{','.join(map(str, row))}\n" for row in [[_HEADINGS], *self.rows.tolist()])


@eqx.filter_jit
def _simulate_rows(
    scenario: Scenario, seed: Int[ArrayLike, ""], steps: int
) -> tuple[Array, Array, Array]:
    """Return the row for `start`, a row for each step, and whether the run was alive at each."""
    noise = Noise.of_run(seed, 0)
    units = scenario.units
    loop = ClosedLoop.of(scenario, scenario.draw(noise), noise, 0.0)

    def row(time: Scalar, reading: Reading, is_new: Bool[ArrayLike, ""], command: Vector) -> Array:
        velocity = jnp.zeros(3) if reading.velocity is None else reading.velocity * units.velocity
        fix = jnp.where(is_new, jnp.r_[reading.position * units.length, velocity], math.nan)
        return jnp.r_[time * units.time, fix, command * scenario.spacecraft.command_size(units)]

    def step(loop_state: LoopState, index: Array) -> tuple[LoopState, tuple[Array, Array]]:
        now = scenario.timeline(index)
        after, record = loop.advance(loop_state, now)
        values = row(now.start, *loop.delivery(loop_state, now), record.effort.command)
        is_alive = (loop_state.accumulated.status == 0) & jnp.isfinite(values[7:]).all()
        return after, (values, is_alive)

    start = loop.start()
    now = scenario.timeline(jnp.zeros((), int))
    first = row(0.0, loop.first_reading(start, now), True, jnp.zeros(3))
    rows, is_alive = jax.lax.scan(step, start, jnp.arange(steps))[1]
    return first, rows, is_alive


def _replay(law: FlightLaw, rows: Float[np.ndarray, "calls+1 7"]) -> Float[Array, "calls 3"]:
    def replay(rows: Array) -> Array:
        memory = law.start(rows[0, 0], rows[0, 1:4], rows[0, 4:])
        return jax.lax.scan(lambda m, x: law.step(m, x[0], x[1:4], x[4:]), memory, rows[1:])[1]

    return jax.jit(replay)(rows)
