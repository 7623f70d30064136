"""The steps of a run: even ones by arithmetic, or uneven ones from a table."""

import abc
import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsk.control.impulsive import LOOKAHEAD
from jaxsk.core import rk4
from jaxsk.core.arrays import Scalar, StateMatrix
from jaxsk.core.errors import InputError
from jaxsk.dynamics.base import AbstractDynamics
from jaxsk.orbits.propagation import local_time_scale
from jaxsk.orbits.reference import AbstractReference
from jaxsk.simulation.limits import check_steps
from jaxsk.simulation.run import Run

#: The longest step, as a fraction of the time scale of the motion where it is taken.
_STEP_SHARE = 0.04
_ROUNDING = 1e-9


class Step(NamedTuple):
    """One step. Those past the end of the run have no length."""

    previous: Scalar
    start: Scalar
    end: Scalar
    sample: Int[Array, ""]
    is_sample: Bool[Any, ""]


class AbstractTimeline(eqx.Module):
    """`interval` is the time between samples or, without them, between draws of noise."""

    steps: int = eqx.field(static=True)
    interval: float = eqx.field(static=True)

    @abc.abstractmethod
    def __call__(self, index: Int[Array, ""]) -> Step: ...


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

    def _at(self, nodes: Array) -> tuple[Array, Array]:
        return jnp.asarray(self.times)[nodes], jnp.asarray(self.samples)[nodes]


def make_timeline(
    system: AbstractDynamics, reference: AbstractReference, run: Run, impulsive: bool
) -> AbstractTimeline:
    longest = run.step or 0.01 * system.time_scale
    interval = run.sample_time or run.step or min(system.time_scale, run.duration) / 1000
    check_steps(run.duration / min(interval, longest) * run.refinement)
    if impulsive:
        return _with_burns(system, reference, run, longest)
    if min(interval, longest) <= _STEP_SHARE * reference.shortest_time_scale:
        strides = max(math.ceil(interval / longest - _ROUNDING), 1) * run.refinement
        steps = math.ceil(run.duration / interval * strides * (1 - 1e-12))
        return EvenTimeline(steps, interval, run.duration, strides)
    ticks = interval * np.arange(math.ceil(run.duration / interval - _ROUNDING))
    times = _paced(system, reference, np.r_[ticks, run.duration], longest, run.refinement)
    return UnevenTimeline(len(times) - 1, interval, times, _latest(ticks, times), None)


def _with_burns(
    system: AbstractDynamics, reference: AbstractReference, run: Run, longest: float
) -> UnevenTimeline:
    """Burn laws plan ahead, so the schedule is carried on past the end at its last spacing."""
    if run.burn_times is not None:
        burns, interval = np.array(run.burn_times), run.burn_times[-1] - run.burn_times[-2]
    elif run.sample_time is not None:
        count = math.ceil((run.duration - run.first_burn) / run.sample_time - _ROUNDING)
        burns, interval = run.first_burn + run.sample_time * np.arange(count), run.sample_time
    else:
        raise InputError("burns need a schedule; set it, or run.burn_times", "run.sample_time")
    planned = np.r_[burns, burns[-1] + interval * np.arange(1, LOOKAHEAD + 2)]
    planned = planned[: np.sum(burns < run.duration) + LOOKAHEAD + 1]
    known = max(min(reference.last_time, system.last_time), run.duration)
    edges = np.unique(np.r_[0, np.minimum(planned, known), run.duration])
    times = _paced(system, reference, edges, longest, run.refinement)
    each = np.asarray(_step_transitions(system, reference, times))
    legs = np.split(each, times.searchsorted(planned))[1:-1]
    transitions = [functools.reduce(np.matmul, leg[::-1], np.eye(6)) for leg in legs]
    times = times[times <= run.duration]
    return UnevenTimeline(
        len(times) - 1, interval, times, _latest(burns, times), np.array(transitions)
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
