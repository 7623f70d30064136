"""The steps of a run: even ones by arithmetic, or uneven ones from a table."""

import abc
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxsk.control.base import Survey
from jaxsk.core.arrays import AnyArray, Scalar
from jaxsk.core.clock import Step, Ticks
from jaxsk.core.errors import InputError, located
from jaxsk.core.limits import check_steps
from jaxsk.models.dynamics.base import AbstractDynamics
from jaxsk.models.hardware.fixes import FixPlan
from jaxsk.models.hardware.timetable import LOOKAHEAD, RunTimes, Timetable
from jaxsk.models.orbits.pacing import STEP_SHARE, step_times, transitions_between, usual_step
from jaxsk.models.orbits.reference import AbstractReference
from jaxsk.simulation.run import Run

#: Times that differ by less than this share are equal; converting their units rounds them.
_ROUNDING = 1e-9
#: Times closer than this share of the run's duration are equal.
_SLACK = 1e-10
#: This is limited because each fix in transit is part of the loop's state.
_MOST_IN_TRANSIT = 1000
#: How many more steps a sample may be cut into, so that even steps land on every event.
_MORE_STRIDES = 4


class Needs(NamedTuple):
    """What the other parts of a scenario ask of its steps."""

    timetable: Callable[[AbstractDynamics, AbstractReference, RunTimes], Timetable | None]
    survey: Survey | None = None
    fixes: tuple[float | None, float] | None = None  # the interval and the delay
    kicks: tuple[tuple[float, float | None], ...] = ()  # each kick's first time and interval
    joints: tuple[float, ...] = ()  # where one segment of the reference meets the next
    cut_off: bool = False  # whether fixes are timed for the commands, and carried to them


class Events(NamedTuple):
    """The samples, fixes, deliveries, kicks and joints of the reference. Each begins a step."""

    needs: Needs
    samples: Ticks
    fixes: FixPlan | None
    kicks: tuple[Ticks, ...]
    joints: Ticks | None

    @classmethod
    def of(cls, needs: Needs, samples: Ticks, duration: float) -> "Events":
        slack = samples.slack
        plan = None
        if needs.fixes is not None:
            interval, delay = needs.fixes
            taken = samples
            if interval:
                taken = Ticks(0.0, interval, slack)
            elif needs.cut_off:
                taken = _cut_offs(samples, delay)
            plan = FixPlan.of(taken, delay, needs.cut_off)
            if plan.in_transit > _MOST_IN_TRANSIT:
                problem = f"puts {plan.in_transit:,} fixes on their way at once"
                remedy = "shorten it, or lengthen sensor.interval"
                message = f"{problem}, of at most {_MOST_IN_TRANSIT:,}; {remedy}"
                raise InputError(message, "sensor.delay")
        kicks = tuple(Ticks(first, every or 2 * duration, slack) for first, every in needs.kicks)
        within = tuple(time for time in needs.joints if time < duration - slack)
        joints = Ticks(within[0], duration, slack, within) if within else None
        return cls(needs, samples, plan, kicks, joints)

    @property
    def jumps(self) -> list[Ticks]:
        return [*self.kicks, self.joints] if self.joints else list(self.kicks)

    @property
    def ticks(self) -> list[Ticks]:
        return [*self.jumps, self.fixes.taken, self.fixes.delivered] if self.fixes else self.jumps

    def landmarks(self, duration: float) -> Float[np.ndarray, " landmarks"]:
        """The times of jumps and of a timetable's commands, which a history must not miss."""
        return np.concatenate([self.samples.listed or (), *(t.until(duration) for t in self.jumps)])

    def fall_on_steps(self, step: float, duration: float) -> bool:
        """Whether all the events fall on even steps of this length."""
        times = self.merge_into(np.zeros(0), duration)
        return bool(np.all(np.abs(times - step * np.round(times / step)) < _SLACK / 2 * duration))

    def merge_into(self, edges: np.ndarray, duration: float) -> Float[np.ndarray, " edges"]:
        """Add the times of the events to the sorted `edges`, unless they are there already."""
        for ticks in self.ticks:
            check_steps(duration / ticks.every)
            times = ticks.until(duration)
            margin = ticks.slack / 2
            is_present = edges.searchsorted(times - margin) < edges.searchsorted(times + margin)
            edges = np.sort(np.r_[edges, times[~is_present]])
        return edges


def _cut_offs(commands: Ticks, delay: float) -> Ticks:
    """The times of fixes taken `delay` before each command, but none before the start."""
    earliest = delay - commands.slack
    times = tuple(max(time - delay, 0.0) for time in commands.listed or () if time >= earliest)
    if not times:
        raise InputError("is so long that no fix arrives before a burn; shorten it", "sensor.delay")
    return Ticks(times[0], commands.every, commands.slack, times)


class AbstractTimeline(eqx.Module):
    """The steps of a run.

    Attributes:
        interval: the time between samples or, without them, between draws of noise.
        landmarks: the steps that begin with one of the events' landmarks.
    """

    steps: int = eqx.field(static=True)
    interval: float = eqx.field(static=True)
    events: Events = eqx.field(static=True)
    landmarks: tuple[int, ...] = eqx.field(static=True)

    @property
    def has_timetable(self) -> bool:
        """Whether each sample has a time of its own, and a law may have a gain for each."""
        return self.events.samples.listed is not None

    @abc.abstractmethod
    def __call__(self, index: Int[Array, ""]) -> Step: ...

    @abc.abstractmethod
    def nodes(self) -> tuple[Float[np.ndarray, " nodes"], Int[np.ndarray, " samples"]]:
        """The times between steps, and the steps that begin a sample."""


class EvenTimeline(AbstractTimeline):
    duration: float = eqx.field(static=True)
    strides: int = eqx.field(static=True)  # steps per sample

    def __call__(self, index: Int[Array, ""]) -> Step:
        def time(node: Array) -> Scalar:
            even = jnp.maximum(node, 0) * (self.interval / self.strides)
            return jnp.where(node < self.steps, even, self.duration)

        if self.strides == 1:
            return Step(time(index - 1), time(index), time(index + 1), index, True)
        is_sample = index % self.strides == 0
        return Step(time(index - 1), time(index), time(index + 1), index // self.strides, is_sample)

    def nodes(self) -> tuple[Float[np.ndarray, " nodes"], Int[np.ndarray, " samples"]]:
        times = np.r_[np.arange(self.steps) * (self.interval / self.strides), self.duration]
        return times, np.arange(0, self.steps, self.strides)


class UnevenTimeline(AbstractTimeline):
    """Steps that shorten near a body and land on every sample."""

    times: Float[AnyArray, " nodes"]
    samples: Int[AnyArray, " nodes"]
    transitions: Float[AnyArray, "commands 6 6"] | None = None
    survey: PyTree = None

    @classmethod
    def through(
        cls, times: np.ndarray, ticks: np.ndarray, events: Events, *planning: PyTree
    ) -> "UnevenTimeline":
        marks = times.searchsorted(events.landmarks(times[-1]) - events.samples.slack)
        latest = np.searchsorted(ticks, times, side="right") - 1  # -1 before the first
        steps = len(times) - 1
        interval = events.samples.every
        return cls(steps, interval, events, tuple(marks.tolist()), times, latest, *planning)

    def __call__(self, index: Int[Array, ""]) -> Step:
        nodes = jnp.clip(index + jnp.arange(-1, 2), 0, self.steps)
        previous, start, end = jnp.asarray(self.times)[nodes]
        before, sample, _ = jnp.asarray(self.samples)[nodes]
        is_sample = jnp.where(index == 0, sample == 0, sample != before) & (index < self.steps)
        return Step(previous, start, end, jnp.maximum(sample, 0), is_sample)

    def nodes(self) -> tuple[Float[np.ndarray, " nodes"], Int[np.ndarray, " samples"]]:
        return np.asarray(self.times), np.flatnonzero(np.diff(self.samples[:-1], prepend=-1))


def make_timeline(
    system: AbstractDynamics, reference: AbstractReference, run: Run, needs: Needs
) -> AbstractTimeline:
    longest = run.step or usual_step(system)
    interval = run.sample_time or run.step or min(system.time_scale, run.duration) / 1000
    check_steps(run.duration / min(interval, longest) * run.refinement)
    timetable = needs.timetable(system, reference, run)
    if timetable is not None:
        return _by_timetable(system, reference, run, longest, needs, timetable)
    events = Events.of(needs, Ticks(0.0, interval, _SLACK * run.duration), run.duration)
    if min(interval, longest) <= STEP_SHARE * reference.shortest_time_scale:
        fewest = max(math.ceil(interval / longest - _ROUNDING), 1)
        for strides in range(fewest, fewest + _MORE_STRIDES):
            if events.fall_on_steps(interval / strides, run.duration):
                strides *= run.refinement
                steps = math.ceil(run.duration / interval * strides * (1 - 1e-12))
                marks = np.round(events.landmarks(run.duration) / interval * strides).astype(int)
                landmarks = tuple(marks.tolist())
                return EvenTimeline(steps, interval, events, landmarks, run.duration, strides)
    ticks = interval * np.arange(math.ceil(run.duration / interval - _ROUNDING))
    edges = events.merge_into(np.r_[ticks, run.duration], run.duration)
    times = step_times(system, reference, edges, longest, run.refinement)
    return UnevenTimeline.through(times, ticks, events)


def _by_timetable(
    system: AbstractDynamics,
    reference: AbstractReference,
    run: Run,
    longest: float,
    needs: Needs,
    timetable: Timetable,
) -> UnevenTimeline:
    """Steps that land on a timetable, which is extended past the end since laws plan ahead."""
    last_time = max(min(reference.last_time, system.last_time), run.duration)
    ticks, interval = timetable
    within = ticks[ticks < run.duration]
    samples = Ticks(float(ticks[0]), interval, _SLACK * run.duration, tuple(within.tolist()))
    events = Events.of(needs, samples, run.duration)
    planned = np.r_[ticks, ticks[-1] + interval * np.arange(1, LOOKAHEAD + 2)]  # the last spacing
    planned = planned[: len(within) + LOOKAHEAD + 1]
    edges = np.unique(np.r_[0, np.minimum(planned, last_time), run.duration])
    edges = events.merge_into(edges, run.duration)
    times = step_times(system, reference, edges, longest, run.refinement)
    transitions = transitions_between(system, reference, times, planned)
    with located("law"):
        survey = needs.survey(system, reference, within) if needs.survey else None
    return UnevenTimeline.through(times[times <= run.duration], ticks, events, transitions, survey)
