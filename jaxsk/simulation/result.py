"""What one run returns."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsk.control.base import Memory
from jaxsk.core.arrays import is_traced
from jaxsk.core.errors import InputError, unknown
from jaxsk.core.metric_table import METRICS, with_axes
from jaxsk.core.pandas_tables import DataFrame, by_component, data_frame
from jaxsk.core.text import Reported, Table
from jaxsk.simulation.loop import StepRecord
from jaxsk.simulation.metrics import Status, status_names
from jaxsk.simulation.scenario import Scenario

Value = TypeVar("Value")


class History(eqx.Module):
    """A run step by step, in the model's axes. Entries after a failure are NaN.

    Attributes:
        time_s: since the start.
        position_km, velocity_m_s: the true state.
        reference_km: where the spacecraft should be.
        error_km: the position minus the reference.
        command: what the law asked for, after limits: in m/s^2, or for burns in m/s.
        thrust: what was delivered, in the same unit.
        delta_v_m_s, delta_v_axes_m_s: the fuel so far, in norm and on each axis.
        memory: the law's own state, in model units.
        jump_m_s: the sum of the burns and kicks that come just after the velocity of the same row.

    Example:
        >>> history = jaxsk.simulate(jaxsk.load("hill-hold"), history=True).history
        >>> history.to_pandas()[["error_km.x", "delta_v_m_s"]].shape
        (301, 2)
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
    def of(cls, records: StepRecord, scenario: Scenario) -> "History":
        """From the loop's `records`, which are in the model units of `scenario`."""
        units = scenario.units
        effort = scenario.spacecraft.command_size(units)
        burns = jax.vmap(lambda thrust: scenario.spacecraft.expected(thrust).jump)
        return cls(
            time_s=records.time * units.time,
            position_km=records.position * units.km,
            velocity_m_s=records.velocity * units.velocity,
            reference_km=records.target.position * units.km,
            error_km=(records.position - records.target.position) * units.km,
            command=records.effort.command * effort,
            thrust=records.effort.thrust * effort,
            delta_v_m_s=records.delta_v * units.velocity,
            delta_v_axes_m_s=records.delta_v_axes * units.velocity,
            memory=records.memory,
            jump_m_s=(burns(records.effort.thrust) + records.kick) * units.velocity,
        )

    def flown(self) -> "History":
        """As NumPy arrays, without the entries after a failure."""
        kept = np.isfinite(np.asarray(self.time_s))
        return jax.tree.map(lambda column: np.asarray(column)[kept], self)

    def to_pandas(self) -> DataFrame:
        """A row for each time until the end or the failure. The law's `memory` is left out."""
        columns: dict[str, np.ndarray] = {}
        for name, values in vars(self.flown()).items():
            if name != "memory" and values is not None:
                columns |= by_component(name, values)
        return data_frame(columns, "time_s")


class Result(eqx.Module, Reported):
    """What `simulate` returns: one run, or with a leading axis several.

    Attributes:
        status: a `Status` value.
        end_time_s: when the run ended or failed.
        metrics: by name, in the unit that ends it. They end with the step in which a run fails.
        drawn: the value of each distribution by its key, in model units.
        history: a `History`, if it was asked for.

    Example:
        >>> result = jaxsk.simulate(jaxsk.load("hill-hold"), history=True)
        >>> result.summary()["status"], float(result.end_time_s)
        ('ok', 600.0)
    """

    status: Int[Array, "*runs"]
    end_time_s: Float[Array, "*runs"]
    metrics: dict[str, Array]
    drawn: dict[str, Array]
    history: History | None = None

    @property
    def ok(self) -> Bool[Array, "*runs"]:
        """Whether the run lasted to its end."""
        return self.status == Status.OK.value

    def tables(self) -> list[Table]:
        if is_traced(self) or np.ndim(self.status):
            return [Table(f"Result of shape {np.shape(self.status)}: {', '.join(self.metrics)}")]
        return Reported.tables(self)

    def to_pandas(self) -> DataFrame:
        """A row for each run, with its status and its metrics."""
        axes = np.ndim(self.status)
        runs = Result(self.status, self.end_time_s, self.metrics, {})
        flat = jax.tree.map(lambda x: np.reshape(x, (-1, *np.shape(x)[axes:])), runs)
        return data_frame(result_columns(flat))

    def __repr__(self) -> str:
        return Reported.__repr__(self)


#: A metric's name, or any differentiable function from a `Result` to a number.
Metric: TypeAlias = str | Callable[[Result], ArrayLike]


def metric_name(metric: Metric) -> str:
    return metric if isinstance(metric, str) else getattr(metric, "__name__", "custom")


def metric_value(metric: Metric, result: Result) -> Array:
    """The value of a metric in one run."""
    metrics = with_axes(result.metrics)
    if not callable(metric) and metric not in metrics:
        raise unknown("metric for this scenario", metric, result.metrics)
    value = jnp.asarray(metric(result) if callable(metric) else metrics[metric], float)
    if value.shape:
        problem = f"a metric must be one number, but this has the shape {value.shape}"
        raise InputError(f"{problem}; sum it")
    return value


def result_columns(results: Result) -> dict[str, np.ndarray]:
    """The status and the metrics of several runs."""
    columns = {"status": status_names(results.status), "end_time_s": np.asarray(results.end_time_s)}
    for name, values in in_order(results.metrics).items():
        columns |= by_component(name, values)
    return columns


def in_order(metrics: dict[str, Value]) -> dict[str, Value]:
    """Fuel and error first. JAX sorts the keys of a dictionary that it returns."""
    return {name: metrics[name] for name in (*METRICS, *metrics) if name in metrics}


def plain(value: Any) -> Any:
    """A number or a list for strict JSON, in which infinity and NaN become None."""
    if np.ndim(value):
        return [plain(item) for item in np.asarray(value)]
    return float(value) if math.isfinite(value) else None
