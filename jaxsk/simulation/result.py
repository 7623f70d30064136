"""What one run returns."""

import math
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsk.control.base import Memory
from jaxsk.core.arrays import is_traced
from jaxsk.core.text import Printable, Table
from jaxsk.simulation.loop import Record
from jaxsk.simulation.scenario import Scenario
from jaxsk.simulation.tally import METRICS, Status
from jaxsk.summaries.runs import run_table


class History(eqx.Module):
    """A run step by step, in the model's axes. Entries after a failure are NaN.

    `command` is what the law asked for after limits, and `thrust` what was delivered: an
    acceleration in m/s^2, or for burns a velocity change in m/s. `delta_v_m_s` is the total so
    far. `memory` is the law's own, in model units. `jump_m_s` is the sum of the burns and kicks
    that come just after the velocity of the same row.
    """

    time_s: Float[Array, " times"]
    position_km: Float[Array, "times 3"]
    velocity_m_s: Float[Array, "times 3"]
    reference_km: Float[Array, "times 3"]
    error_km: Float[Array, "times 3"]
    command: Float[Array, "times 3"]
    thrust: Float[Array, "times 3"]
    delta_v_m_s: Float[Array, " times"]
    delta_v_axes_m_s: Float[Array, "times 3"]
    memory: Memory
    jump_m_s: Float[Array, "times 3"] | None = None

    @classmethod
    def of(cls, records: Record, scenario: Scenario) -> "History":
        units = scenario.units
        effort = scenario.spacecraft.command_size(units)
        burns = jax.vmap(lambda thrust: scenario.spacecraft.expected(thrust).jump)
        return cls(
            records.time * units.time,
            records.position * units.km,
            records.velocity * units.velocity,
            records.target.position * units.km,
            (records.position - records.target.position) * units.km,
            records.effort.command * effort,
            records.effort.thrust * effort,
            records.delta_v * units.velocity,
            records.delta_v_axes * units.velocity,
            records.memory,
            (burns(records.effort.thrust) + records.kick) * units.velocity,
        )

    def flown(self) -> "History":
        """As NumPy arrays, without the entries after a failure."""
        kept = np.isfinite(np.asarray(self.time_s))
        return jax.tree.map(lambda column: np.asarray(column)[kept], self)


class Result(eqx.Module, Printable):
    """One run, or with a leading axis several.

    Attributes:
        status: a `Status` value.
        end_time_s: when the run ended or failed.
        metrics: in the units that their names give. After a failure they cover the time before it.
        drawn: the value of each distribution, in model units.
        history: if it was asked for.
    """

    status: Int[Array, "*runs"]
    end_time_s: Float[Array, "*runs"]
    metrics: dict[str, Array]
    drawn: dict[str, Array]
    history: History | None = None

    @property
    def ok(self) -> Any:
        return self.status == Status.OK.value

    def summary(self) -> dict[str, Any]:
        """One run as plain data, with None for a figure that does not exist."""
        metrics = {name: plain(value) for name, value in in_order(self.metrics).items()}
        status = str(Status(int(self.status)))
        return {"status": status, "end_time_s": plain(self.end_time_s), "metrics": metrics}

    def tables(self) -> list[Table]:
        if is_traced(self) or np.ndim(self.status):
            return [Table(f"Result of shape {np.shape(self.status)}: {', '.join(self.metrics)}")]
        return [run_table(self.summary())]

    def __repr__(self) -> str:
        return Printable.__repr__(self)


def in_order(metrics: dict[str, Any]) -> dict[str, Any]:
    """Fuel and error first. JAX sorts the keys of a dictionary that it returns."""
    return {name: metrics[name] for name in METRICS if name in metrics}


def plain(value: Any) -> Any:
    """A number or a list for strict JSON, in which infinity and NaN become None."""
    if np.ndim(value):
        return [plain(item) for item in np.asarray(value)]
    return float(value) if math.isfinite(value) else None
