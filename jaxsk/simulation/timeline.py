"""The steps of a run: even ones by arithmetic, or uneven ones from a table."""

import abc
import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsk.control.impulsive import LOOKAHEAD
from jaxsk.core import rk4
from jaxsk.core.arrays import Scalar, StateMatrix
from jaxsk.core.clock import Step, Ticks
from jaxsk.core.errors import InputError, located
from jaxsk.dynamics.base import AbstractDynamics
from jaxsk.hardware.fixes import FixPlan
from jaxsk.orbits.passages import passages
from jaxsk.orbits.propagation import local_time_scale
from jaxsk.orbits.reference import AbstractReference
from jaxsk.simulation.limits import check_steps
from jaxsk.simulation.run import Run

#: The longest step, as a fraction of the time scale of the motion where it is taken.
_STEP_SHARE = 0.04
_ROUNDING = 1e-9
#: Times closer than this share of the run are one.
_SLACK = 1e-10
_MOST_IN_TRANSIT = 1000
#: How many more steps a sample may be cut into, so that even steps land on every event.
_MORE_STRIDES = 4


class Needs(NamedTuple):
    """What the other parts of a scenario ask of its steps."""

    burns: bool = False
    fixes: tuple[float | None, float] | None = None  # the interval and the delay
    kicks: tuple[tuple[float, float | None], ...] = ()  # the first, and how often


class Events(NamedTuple):
    """Every fix, delivery and kick begins a step."""

    needs: Needs
    fixes: FixPlan | None
    kicks: tuple[Ticks, ...]

    @classmethod
    def of(cls, needs: Needs, samples: Ticks, duration: float) -> "Events":
        slack, plan = samples.slack, None
        if needs.fixes is not None:
            interval, delay = needs.fixes
            plan = FixPlan.of(Ticks(0.0, interval, slack) if interval else samples, delay)
            if plan.in_transit > _MOST_IN_TRANSIT:
                problem = f"puts {plan.in_transit:,} fixes on their way at once"
                remedy = "shorten it, or lengthen sensor.interval"
                raise InputError(
                    f"{problem}, of at most {_MOST_IN_TRANSIT:,}; {remedy}", "sensor.delay"
                )
        kicks = tuple(Ticks(first, every or 2 * duration, slack) for first, every in needs.kicks)
        return cls(needs, plan, kicks)

    @property
    def ticks(self) -> list[Ticks]:
        return [*self.kicks, *([self.fixes.taken, self.fixes.delivered] if self.fixes else [])]

    def fit(self, step: float, duration: float) -> bool:
        """Whether they all fall on even steps of this length."""
        times = self.among(np.zeros(0), duration)
        return bool(np.all(np.abs(times - step * np.round(times / step)) < _SLACK / 2 * duration))

    def among(self, edges: np.ndarray, duration: float) -> Float[np.ndarray, " edges"]:
        """The sorted edges, with the times of the events that are not yet among them."""
        for ticks in self.ticks:
            check_steps(duration / ticks.every)
            times = ticks.until(duration)
            near = edges.searchsorted(times - ticks.slack / 2) < edges.searchsorted(
                times + ticks.slack / 2
            )
            edges = np.sort(np.r_[edges, times[~near]])
        return edges


class AbstractTimeline(eqx.Module):
    """`interval` is the time between samples or, without them, between draws of noise."""

    steps: int = eqx.field(static=True)
    interval: float = eqx.field(static=True)
    events: Events = eqx.field(static=True)

    @property
    def has_jumps(self) -> bool:
        return self.events.needs.burns or bool(self.events.kicks)

    @abc.abstractmethod
    def __call__(self, index: Int[Array, ""]) -> Step: ...

    @abc.abstractmethod
    def nodes(self) -> tuple[Float[np.ndarray, " nodes"], Int[np.ndarray, " samples"]]:
        """The times between steps, and the steps that begin a sample."""


class EvenTimeline(AbstractTimeline):
    duration: float = eqx.field(static=True)
    strides: int = eqx.field(static=True)

    def __call__(self, index: Int[Array, ""]) -> Step:
        def time(node: Array) -> Scalar:
            even = jnp.maximum(node, 0) * (self.interval / self.strides)
            return jnp.where(node < self.steps, even, self.duration)

        times = time(index - 1), time(index), time(index + 1)
        if self.strides == 1:
            return Step(*times, index, True)
        return Step(*times, index // self.strides, index % self.strides == 0)

    def nodes(self) -> tuple[Float[np.ndarray, " nodes"], Int[np.ndarray, " samples"]]:
        times = np.r_[np.arange(self.steps) * (self.interval / self.strides), self.duration]
        return times, np.arange(0, self.steps, self.strides)


class UnevenTimeline(AbstractTimeline):
    """Steps that shorten near a body and land on every sample or burn."""

    times: Float[Any, " nodes"]
    samples: Int[Any, " nodes"]
    transitions: Float[Any, "burns 6 6"] | None

    def __call__(self, index: Int[Array, ""]) -> Step:
        nodes = jnp.clip(index + jnp.arange(-1, 2), 0, self.steps)
        (previous, start, end), (before, sample, _) = self._at(nodes)
        is_sample = jnp.where(index == 0, sample == 0, sample != before) & (index < self.steps)
        return Step(previous, start, end, jnp.maximum(sample, 0), is_sample)

    def nodes(self) -> tuple[Float[np.ndarray, " nodes"], Int[np.ndarray, " samples"]]:
        return np.asarray(self.times), np.flatnonzero(np.diff(self.samples[:-1], prepend=-1))

    def _at(self, nodes: Array) -> tuple[Array, Array]:
        return jnp.asarray(self.times)[nodes], jnp.asarray(self.samples)[nodes]


def make_timeline(
    system: AbstractDynamics, reference: AbstractReference, run: Run, needs: Needs
) -> AbstractTimeline:
    longest = run.step or 0.01 * system.time_scale
    interval = run.sample_time or run.step or min(system.time_scale, run.duration) / 1000
    check_steps(run.duration / min(interval, longest) * run.refinement)
    if needs.burns:
        return _with_burns(system, reference, run, longest, needs)
    if run.first_burn or run.burn_times or run.burn_at is not None:
        raise InputError('burn times need a spacecraft with kind = "impulsive"', "run")
    events = Events.of(needs, Ticks(0.0, interval, _SLACK * run.duration), run.duration)
    if min(interval, longest) <= _STEP_SHARE * reference.shortest_time_scale:
        fewest = max(math.ceil(interval / longest - _ROUNDING), 1)
        for strides in range(fewest, fewest + _MORE_STRIDES):
            if events.fit(interval / strides, run.duration):
                strides *= run.refinement
                steps = math.ceil(run.duration / interval * strides * (1 - 1e-12))
                return EvenTimeline(steps, interval, events, run.duration, strides)
    ticks = interval * np.arange(math.ceil(run.duration / interval - _ROUNDING))
    edges = events.among(np.r_[ticks, run.duration], run.duration)
    times = _paced(system, reference, edges, longest, run.refinement)
    return UnevenTimeline(len(times) - 1, interval, events, times, _latest(ticks, times), None)


def _burn_times(
    system: AbstractDynamics, reference: AbstractReference, run: Run, known: float
) -> tuple[np.ndarray, float]:
    """Those that are known, and the spacing at which they go on."""
    if run.burn_times is not None:
        return np.array(run.burn_times), run.burn_times[-1] - run.burn_times[-2]
    if run.burn_at is not None:
        ahead = (LOOKAHEAD + 2) * float(reference.period or run.duration)
        with located("run.burn_at"):
            burns = passages(system, reference, run.burn_at, min(run.duration + ahead, known))
            burns = burns[burns >= run.first_burn * (1 - _ROUNDING)]
            # A passage at the very end is after the run, however it rounds.
            burns[np.abs(burns - run.duration) < 1e-6 * run.duration] = run.duration
            if len(burns) < 2 or burns[0] >= run.duration:
                raise InputError(
                    "the reference does not pass there in the run; choose another place"
                )
        return burns, float(np.diff(burns).mean())
    if run.sample_time is None:
        remedy = "set it, or run.burn_times or run.burn_at"
        raise InputError(f"burns need a schedule; {remedy}", "run.sample_time")
    count = math.ceil((run.duration - run.first_burn) / run.sample_time - _ROUNDING)
    return run.first_burn + run.sample_time * np.arange(count), run.sample_time


def _with_burns(
    system: AbstractDynamics, reference: AbstractReference, run: Run, longest: float, needs: Needs
) -> UnevenTimeline:
    """Burn laws plan ahead, so the schedule is carried on past the end at its last spacing."""
    known = max(min(reference.last_time, system.last_time), run.duration)
    burns, interval = _burn_times(system, reference, run, known)
    burns_within = burns[burns < run.duration]
    samples = Ticks(float(burns[0]), interval, _SLACK * run.duration, tuple(burns_within.tolist()))
    events = Events.of(needs, samples, run.duration)
    planned = np.r_[burns, burns[-1] + interval * np.arange(1, LOOKAHEAD + 2)]
    planned = planned[: np.sum(burns < run.duration) + LOOKAHEAD + 1]
    edges = events.among(
        np.unique(np.r_[0, np.minimum(planned, known), run.duration]), run.duration
    )
    times = _paced(system, reference, edges, longest, run.refinement)
    each = np.asarray(_step_transitions(system, reference, times))
    legs = np.split(each, times.searchsorted(planned))[1:-1]
    transitions = [functools.reduce(np.matmul, leg[::-1], np.eye(6)) for leg in legs]
    times = times[times <= run.duration]
    return UnevenTimeline(
        len(times) - 1, interval, events, times, _latest(burns, times), np.array(transitions)
    )


def _latest(ticks: np.ndarray, times: np.ndarray) -> Int[np.ndarray, " nodes"]:
    """The number of the last tick at or before each time; -1 before the first."""
    return np.searchsorted(ticks, times, side="right") - 1


def _paced(
    system: AbstractDynamics,
    reference: AbstractReference,
    edges: np.ndarray,
    longest: float,
    refinement: int,
) -> Float[np.ndarray, " nodes"]:
    """Cut the time between edges into steps of equal length in local time scales."""
    finest = min(longest, reference.shortest_time_scale / 4)
    check_steps(edges[-1] / finest)
    probes = np.linspace(0, edges[-1], math.ceil(edges[-1] / finest) + 2)
    scales = np.asarray(_time_scales(system, reference, probes))
    pace = 1 / np.minimum(longest, _STEP_SHARE * scales)
    progress = np.r_[0, np.cumsum((pace[1:] + pace[:-1]) / 2 * np.diff(probes))]
    marks = np.interp(edges, probes, progress)
    counts = np.maximum(np.ceil(np.diff(marks) - 1e-6), 1).astype(int) * refinement
    check_steps(counts.sum())
    firsts = np.r_[0, np.cumsum(counts)]
    times = np.interp(np.interp(np.arange(firsts[-1] + 1), firsts, marks), progress, probes)
    times[firsts] = edges
    return times


@jax.jit
def _time_scales(system: AbstractDynamics, reference: AbstractReference, times: Any) -> Array:
    return jax.vmap(lambda t: local_time_scale(system, t, reference(t).state))(times)


@jax.jit
def _step_transitions(
    system: AbstractDynamics, reference: AbstractReference, times: Float[Any, " nodes"]
) -> Float[Array, "nodes-1 6 6"]:
    """The transition matrix along the reference over each step."""

    def rate(time: Scalar, matrix: StateMatrix) -> StateMatrix:
        return system.jacobian(time, reference(time).state) @ matrix

    return jax.vmap(lambda a, b: rk4.integrate(rate, a, b, jnp.eye(6)))(times[:-1], times[1:])
