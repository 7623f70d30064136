"""The sums and extremes that accumulate inside the loop, and the metrics made from them."""

import enum
from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, Shaped

from jaxsk.core import smooth
from jaxsk.core.arrays import AnyArray, Memory, PerAxis, Scalar, Vector, choose, norm, safe_sqrt
from jaxsk.core.clock import Step
from jaxsk.models.hardware.actuator import ThrustStatistics
from jaxsk.simulation.scenario import Scenario


class Status(enum.IntEnum):
    """How a run ended: `OK`, `DIVERGED`, `IMPACT`, `NON_FINITE` or `NO_PROPELLANT`.

    A run has diverged when its error passes the `diverge_at` of its `Run`.

    Example:
        >>> print(jaxsk.Status(4))
        no-propellant
    """

    OK = 0
    DIVERGED = 1
    IMPACT = 2
    NON_FINITE = 3
    NO_PROPELLANT = 4

    def __str__(self) -> str:
        return self.name.lower().replace("_", "-")


def status_names(statuses: Int[AnyArray, "*runs"]) -> Shaped[np.ndarray, "*runs"]:
    return np.array([str(status) for status in Status])[np.asarray(statuses)]


class Effort(NamedTuple):
    """What the actuator did in one step. `impulse` spans the step; `thrust` is at its start."""

    command: Vector
    thrust: Vector
    impulse: Vector
    load: Scalar
    own_delta_v: Scalar | None  # None if it is the norm of the impulse

    @property
    def delta_v(self) -> Scalar:
        return norm(self.impulse) if self.own_delta_v is None else self.own_delta_v

    def with_burn(self, burn: Vector | None) -> "Effort":
        """Add a planned burn, which the actuator did not make."""
        if burn is None:
            return self
        return self._replace(impulse=self.impulse + burn, own_delta_v=self.delta_v + norm(burn))


class Accumulator(NamedTuple):
    """The running sums and extremes of a run, in model units. A failure freezes them."""

    status: Scalar = 0.0  # a float, like the rest, so that it shares their vector lanes
    time: Scalar = 0.0
    delta_v: Scalar = 0.0
    delta_v_axes: PerAxis = 0.0
    scored_delta_v: Scalar = 0.0
    scored_time: Scalar = 0.0
    error_sum: Scalar = 0.0
    error_axes_sum: PerAxis = 0.0
    largest_error: Scalar = 0.0
    largest_axes: PerAxis = 0.0
    largest_box: Memory = None  # the model's own errors, in the units of their metrics
    last_error: Scalar = 0.0
    settled_at: Scalar = 0.0
    peak_square: Scalar = 0.0
    peak_axis: Scalar = 0.0
    saturated_time: Scalar = 0.0
    last_thrust: PerAxis = 0.0
    changes: Scalar = 0.0  # scored samples, over which the squared changes of thrust are summed
    change_squares: Scalar = 0.0
    captured_at: Scalar = jnp.inf
    transfer_cost: Scalar = 0.0
    keeping_cost: Scalar = 0.0
    totals: Memory = None  # sums that the actuator keeps itself

    @classmethod
    def empty(cls, totals: dict[str, Array], box: Iterable[str]) -> "Accumulator":
        vectors = "delta_v_axes", "error_axes_sum", "largest_axes", "last_thrust"
        zeros = dict.fromkeys(vectors, jnp.zeros(3))
        return cls(**zeros, largest_box=dict.fromkeys(box, 0.0), totals=totals)


def _larger(a: Scalar, b: Scalar) -> Scalar:
    """Quicker than `jnp.maximum`, as it ignores NaN. A step with a NaN is not scored anyway."""
    return jnp.where(b > a, b, a)


class Scorer(NamedTuple):
    scenario: Scenario
    smoothing: Scalar

    @property
    def threshold(self) -> Scalar:
        """The error under which the run has settled: by default 10 km, or 1 cm if relative."""
        if self.scenario.run.settle_within is not None:
            return self.scenario.run.settle_within
        system = self.scenario.system
        return (0.01 if system.is_relative else 1e4) / system.units.length

    def add(
        self,
        accumulated: Accumulator,
        step: Step,
        position: Vector,
        velocity: Vector,
        error: Vector,
        effort: Effort,
        totals: dict[str, Array],
    ) -> Accumulator:
        """Score the state at the start of a step and the effort during it."""
        distance = norm(error)
        status = self._status(step, position, velocity, distance, effort)
        scored = self._add_error(accumulated, step, position, error, distance)
        scored = self._add_effort(scored, step, effort)._replace(totals=totals)
        budget = self.scenario.spacecraft.most_delta_v(self.scenario.units)
        if budget is not None:
            is_empty = (status == 0) & (scored.delta_v > budget)
            status = jnp.where(is_empty, float(Status.NO_PROPELLANT), status)
        if self.scenario.run.capture_within is not None:
            scored = self._add_capture_costs(scored, step, distance, effort)
        # The step in which a run diverges or hits a body still counts; a non-finite one cannot.
        is_running = accumulated.status == 0
        scored = choose(is_running & (status != Status.NON_FINITE.value), scored, accumulated)
        return scored._replace(status=jnp.where(is_running, status, accumulated.status))

    def _status(
        self, step: Step, position: Vector, velocity: Vector, distance: Scalar, effort: Effort
    ) -> Scalar:
        system = self.scenario.system
        limit = self.scenario.run.diverge_at
        lost = distance > (system.escape_distance if limit is None else limit)
        status = jnp.where(lost, float(Status.DIVERGED), 0.0)
        length = step.end - step.start
        inverse_speed_squared = 1 / (velocity @ velocity + 1e-150)
        for body in system.bodies(step.start):
            # Test the step's whole chord, since a step can be longer than a moon is wide.
            offset = position - body.position
            time_to_nearest = jnp.maximum(-(offset @ velocity) * inverse_speed_squared, 0.0)
            time_in_step = jnp.where(time_to_nearest < length, time_to_nearest, length)
            nearest = offset + time_in_step * velocity
            status = jnp.where(nearest @ nearest < body.radius**2, float(Status.IMPACT), status)
        finite = jnp.isfinite(distance + effort.impulse @ effort.impulse)
        return jnp.where(finite, status, float(Status.NON_FINITE))

    def _scored_length(self, start: Scalar, end: Scalar) -> Scalar:
        return jnp.maximum(end - jnp.maximum(start, self.scenario.run.score_from), 0.0)

    def _add_error(
        self,
        accumulated: Accumulator,
        step: Step,
        position: Vector,
        error: Vector,
        distance: Scalar,
    ) -> Accumulator:
        weight = self._scored_length((step.previous + step.start) / 2, (step.start + step.end) / 2)
        # Interpolate when the error fell through the threshold, so that this time has a derivative.
        above = accumulated.last_error - self.threshold
        share = above / jnp.maximum(_larger(accumulated.last_error - distance, above), 1e-150)
        crossing = step.previous + jnp.maximum(share, 0.0) * (step.start - step.previous)
        is_scored = jnp.sign(weight)
        box = self.scenario.system.box_errors(step.start, position)
        largest_box = accumulated.largest_box
        return accumulated._replace(
            time=step.start,
            scored_time=accumulated.scored_time + weight,
            error_sum=accumulated.error_sum + weight * distance,
            error_axes_sum=accumulated.error_axes_sum + weight * jnp.abs(error),
            largest_error=_larger(accumulated.largest_error, is_scored * distance),
            largest_axes=_larger(accumulated.largest_axes, is_scored * jnp.abs(error)),
            largest_box={n: _larger(largest_box[n], is_scored * jnp.abs(box[n])) for n in box},
            last_error=distance,
            settled_at=jnp.where(above > 0, crossing, accumulated.settled_at),
        )

    def _add_effort(self, accumulated: Accumulator, step: Step, effort: Effort) -> Accumulator:
        length = step.end - step.start
        spent = effort.delta_v
        has_length = jnp.sign(length)
        scored_length = self._scored_length(step.start, step.end)
        scored_share = scored_length / jnp.where(length > 0, length, 1.0)
        change = effort.thrust - accumulated.last_thrust
        change_square = choose(step.is_sample, change @ change, 0.0)
        counted = jnp.sign(scored_share) * jnp.sign(step.start) * jnp.asarray(step.is_sample, float)
        saturated = smooth.step(effort.load - 1, self.smoothing)
        return accumulated._replace(
            delta_v=accumulated.delta_v + spent,
            delta_v_axes=accumulated.delta_v_axes + jnp.abs(effort.impulse),
            scored_delta_v=accumulated.scored_delta_v + scored_share * spent,
            peak_square=_larger(
                accumulated.peak_square, has_length * (effort.thrust @ effort.thrust)
            ),
            peak_axis=_larger(accumulated.peak_axis, has_length * jnp.abs(effort.thrust).max()),
            saturated_time=accumulated.saturated_time + length * saturated,
            last_thrust=choose(step.is_sample, effort.thrust, accumulated.last_thrust),
            changes=accumulated.changes + counted,
            change_squares=accumulated.change_squares + counted * change_square,
        )

    def _add_capture_costs(
        self, accumulated: Accumulator, step: Step, distance: Scalar, effort: Effort
    ) -> Accumulator:
        """Split the fuel into the transfer, until capture, and one period of keeping after it."""
        period = self.scenario.reference.period
        within = distance < self.scenario.run.capture_within
        captured_at = jnp.minimum(accumulated.captured_at, jnp.where(within, step.start, jnp.inf))
        time_left = captured_at + (jnp.inf if period is None else period) - step.start
        length = jnp.where(step.end > step.start, step.end - step.start, 1.0)
        captured = captured_at <= step.start
        spent = jnp.abs(effort.impulse).sum()
        share = jnp.clip(jnp.where(captured, time_left, 0.0), 0.0, length) / length
        return accumulated._replace(
            captured_at=captured_at,
            transfer_cost=accumulated.transfer_cost + jnp.where(captured, 0.0, spent),
            keeping_cost=accumulated.keeping_cost + share * spent,
        )

    def metrics(self, accumulated: Accumulator) -> dict[str, Array]:
        """The metrics in physical units. Infinity stands for a time that never came."""
        scenario = self.scenario
        units = self.scenario.units
        sum_to_mean_km = units.km / accumulated.scored_time
        settling = self._settling_time(accumulated)
        peaks = accumulated.largest_box | {
            "max_error_km": accumulated.largest_error * units.km,
            "max_error_axes_km": accumulated.largest_axes * units.km,
        }
        metrics = {
            "delta_v_m_s": accumulated.delta_v * units.velocity,
            "delta_v_axes_m_s": accumulated.delta_v_axes * units.velocity,
            "scored_delta_v_m_s": accumulated.scored_delta_v * units.velocity,
            "mean_error_km": accumulated.error_sum * sum_to_mean_km,
            "mean_error_axes_km": accumulated.error_axes_sum * sum_to_mean_km,
            **{n: jnp.where(accumulated.scored_time > 0, x, jnp.nan) for n, x in peaks.items()},
            "final_error_km": accumulated.last_error * units.km,
            "settling_time_s": settling * units.time,
        }
        if scenario.faults:
            cleared = jnp.stack([fault.end for fault in scenario.faults]).max()
            metrics["recovery_time_s"] = jnp.maximum(settling - cleared, 0.0) * units.time
        if scenario.run.capture_within is not None:
            metrics |= self._capture_metrics(accumulated)
        chatter = safe_sqrt(accumulated.change_squares / jnp.maximum(accumulated.changes, 1.0))
        peaks = safe_sqrt(accumulated.peak_square), accumulated.peak_axis
        usage = ThrustStatistics(accumulated.delta_v, *peaks, chatter, accumulated.saturated_time)
        return metrics | scenario.spacecraft.metrics(usage, accumulated.totals, units)

    def _settling_time(self, accumulated: Accumulator) -> Scalar:
        """A smoothed run that never settles gets a stand-in that falls with its last error."""
        excess = jnp.maximum(accumulated.last_error / self.threshold, 1.0)
        stand_in = self.scenario.run.duration * (1 + jnp.log(excess))
        never = jnp.where(jnp.asarray(self.smoothing) > 0, stand_in, jnp.inf)
        return jnp.where((excess > 1) | (accumulated.status != 0), never, accumulated.settled_at)

    def _capture_metrics(self, accumulated: Accumulator) -> dict[str, Array]:
        units = self.scenario.units
        period = self.scenario.reference.period
        captured = jnp.isfinite(accumulated.captured_at)
        complete = accumulated.captured_at + (0.0 if period is None else period) <= accumulated.time
        transfer = accumulated.transfer_cost * units.velocity
        keeping = accumulated.keeping_cost * units.velocity
        return {
            "capture_time_s": accumulated.captured_at * units.time,
            "transfer_delta_v_m_s": jnp.where(captured, transfer, jnp.inf),
            "keeping_delta_v_m_s": jnp.where(complete, keeping, jnp.inf),
        }
