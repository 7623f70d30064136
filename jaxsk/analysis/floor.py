"""The fuel floor: the least that perfect foreknowledge needs, on the linearised motion."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk.analysis.cone_program import Line, least_fuel
from jaxsk.analysis.goals import Limit, as_limits
from jaxsk.core import paths
from jaxsk.core.arrays import Scalar, as_arrays
from jaxsk.core.errors import InputError
from jaxsk.core.noise import Noise
from jaxsk.dynamics.base import Instant
from jaxsk.hardware.thrusters import Thrusters
from jaxsk.simulation.randomness import draws_noise
from jaxsk.simulation.scenario import Scenario
from jaxsk.simulation.timeline import UnevenTimeline

ERROR_METRICS = ("mean_error_km", "max_error_km")
DRAWS, _STRIDES = 8, 2
_FEWEST_NODES, _MOST_NODES = 150, 1000


def usable_limits(limits: Sequence[Limit]) -> list[Limit]:
    """Leaving a limit out can only lower the floor. A percentile is not convex."""
    return [
        x
        for x in limits
        if x.goal.metric in ERROR_METRICS and not x.relative and not x.over.startswith("p")
    ]


def fuel_floor(
    scenario: Scenario,
    limits: Mapping[Any, float] | Sequence[Limit],
    runs: int = DRAWS,
    seed: int = 0,
) -> Float[np.ndarray, " runs"]:
    """The least delta-v in m/s for each of the first draws of `evaluate` with this seed.

    It solves a second-order cone program for the motion linearised on the reference, under the
    limits on mean and peak error and on thrust. A limit on the mean over the draws couples them.
    Noise, kicks, faults and a keep-out are left out. The result is infinite if no thrust can meet
    the limits.
    """
    usable = usable_limits(as_limits(limits))
    if not usable:
        raise InputError("a fuel floor needs a limit on mean_error_km or max_error_km", "limits")
    times, nodes, may_burn = _grid(scenario)
    indices = np.arange(runs if scenario.dispersions else 1)
    halves = np.interp(np.arange(2 * len(times) - 1) / 2, np.arange(len(times)), times)
    steady = tuple(not draws_noise(force, scenario.model) for force in scenario.disturbances)
    drawn = jax.device_get(_linearise(as_arrays(scenario), np.int64(seed), indices, halves, steady))
    lines = [_coarsened(times, nodes, *draw) for draw in zip(*drawn, strict=True)]
    fuel = least_fuel(lines, times[nodes], may_burn, usable, scenario)
    joints = scenario.timeline.events.joints
    planned = np.asarray(scenario.reference.planned_burns)[
        : len(joints.listed or ()) if joints else 0
    ]
    return (np.resize(fuel, runs) + np.linalg.norm(planned, axis=1).sum()) * scenario.units.velocity


def _grid(scenario: Scenario) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Integration times, the nodes among them, and which nodes may burn."""
    timeline, duration = scenario.timeline, scenario.run.duration
    count = int(np.clip(25 * duration / scenario.system.time_scale, _FEWEST_NODES, _MOST_NODES))
    if not isinstance(timeline, UnevenTimeline):
        times = np.linspace(0, duration, _STRIDES * count + 1)
        return times, np.arange(0, len(times), _STRIDES), np.ones(count, bool)
    times, starts = timeline.nodes()
    even = np.searchsorted(times, np.linspace(0, duration, count + 1)[:-1])
    nodes = np.unique(np.r_[even, starts if timeline.has_timetable else 0, timeline.steps])
    sample, edges = np.asarray(timeline.samples)[nodes[:-1]], times[np.r_[starts, -1]]
    since, length = times[nodes[:-1]] - edges[sample], np.diff(edges)[sample]
    return times, nodes, (sample >= 0) & (since <= scenario.spacecraft.held_share * length)


@eqx.filter_jit
def _linearise(scenario: Scenario, seed: Any, indices: Any, times: Any, steady: Any) -> Any:
    def one(index: Array) -> Any:
        noise = Noise.of_run(seed, index)
        drawn = paths.with_leaves(scenario, scenario.draw(noise))
        system, reference, craft = drawn.system, drawn.reference, drawn.spacecraft

        def affine(time: Scalar) -> Float[Array, "7 7"]:
            target = reference(time)
            at = Instant(time, target.position, target.velocity, system, noise)
            push = system.acceleration(*at[:3]) - target.acceleration
            push += sum(force(at) for force in itertools.compress(drawn.disturbances, steady))
            return jnp.pad(system.jacobian(time, target.state), (0, 1)).at[3:6, 6].set(push)

        limited = isinstance(craft, Thrusters) and craft.max_thrust is not None
        most = craft.max_thrust / craft.mass if limited else jnp.inf  # type: ignore[attr-defined]
        start = jnp.concatenate(drawn.injection.start(reference(0.0))) - reference(0.0).state
        return start, jax.vmap(affine)(times), jnp.broadcast_to(most, 3)

    return jax.vmap(one)(indices)


def _coarsened(
    times: np.ndarray, nodes: np.ndarray, start: np.ndarray, rates: np.ndarray, most: np.ndarray
) -> Line:
    """From the matrices of (error, 1)' at each step's ends and middle, by Magnus's fourth order."""
    from scipy.linalg import expm

    h, first, middle, last = np.diff(times)[:, None, None], rates[:-1:2], rates[1::2], rates[2::2]
    steps = expm(h / 6 * (first + 4 * middle + last) + h * h / 12 * (last @ first - first @ last))
    legs = np.array(
        [functools.reduce(np.matmul, steps[a:b][::-1]) for a, b in itertools.pairwise(nodes)]
    )
    return Line(start, legs[:, :6, :6], legs[:, :6, 6], most)
