"""The fuel floor: the least fuel that perfect foreknowledge needs, on the linearised motion."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, Int

from jaxsk.analysis.boxes import ERROR_METRICS, least_error, sides_of
from jaxsk.analysis.checks import AS_TUNED, Check
from jaxsk.analysis.cone_program import LinearDraw, least_fuel
from jaxsk.analysis.goals import Limit, Limits, as_limits
from jaxsk.compiler.jit import unoptimised_jit
from jaxsk.core import paths
from jaxsk.core.arrays import AnyArray, Scalar, as_arrays
from jaxsk.core.distributions import nominal
from jaxsk.core.errors import InputError, unknown
from jaxsk.core.metric_table import BOX_METRICS, with_axes
from jaxsk.core.noise import Noise
from jaxsk.models.dynamics.base import AbstractDynamics
from jaxsk.models.hardware.thrusters import Thrusters
from jaxsk.models.hardware.windows import Windows
from jaxsk.simulation.evaluation import Evaluation
from jaxsk.simulation.randomness import draws_noise
from jaxsk.simulation.result import plain
from jaxsk.simulation.scenario import Scenario
from jaxsk.simulation.timeline import UnevenTimeline

#: The cone program grows with the draws, so it takes few.
DRAWS = 8
#: A leg is integrated in at least so many steps, of at most this share of the time scale.
_STEPS_PER_LEG = 2
_LONGEST_STEP = 0.15
#: Enough impulses to stand for continuous thrust, and few enough to solve in seconds.
_FEWEST_NODES = 150
_USUAL_NODES = 1000
_NODES_PER_TIME_SCALE = 25
#: A run of many orbits needs more, to burn at the best place of each. These take a minute.
_FEWEST_PER_TIME_SCALE = 3.8
_MOST_NODES = 40_000
#: The steps of all the draws together, which take 800 bytes each.
_MOST_STEPS = 1_000_000
#: The share of the escape distance up to which the linearised motion is taken to hold.
_LINEAR = 0.01
#: A floor under this share of the tuned fuel is as good as zero, and a ratio to it says nothing.
_NEGLIGIBLE = 1e-6


def usable_limits(limits: Sequence[Limit]) -> list[Limit]:
    """The error limits that the cone program can impose. Omitting one only lowers the floor.

    A percentile is not convex. From p99 up it is imposed on each of the few runs, else omitted.
    """
    usable = []
    for limit in limits:
        if limit.goal.metric not in ERROR_METRICS or limit.relative:
            continue
        if not limit.over.startswith("p"):
            usable.append(limit)
        elif limit.goal.level >= 0.99:
            usable.append(dataclasses.replace(limit, over="worst"))
    return usable


def fuel_floor(
    scenario: Scenario, limits: Limits, runs: int = DRAWS, seed: int = 0, per_axis: bool = False
) -> Float[np.ndarray, "runs *axes"]:
    """Find the least fuel with which any controller could meet the error limits.

    This is the optimal open-loop control with perfect foreknowledge, as a second-order cone program
    on the motion linearised about the reference. It keeps the thrust limit and the windows, and
    leaves out noise, kicks, faults and a keep-out cone.

    Args:
        scenario: its law is ignored.
        limits: as for `tune`. Those on the mean error, the largest error and a box count, unless
            they are relative or under the 99th percentile. A limit on the mean over the runs
            couples them.
        runs: how many of the first draws of `evaluate` to solve.
        seed: as for `evaluate`.
        per_axis: whether each axis pays for itself, as with separate thrusters for north-south and
            east-west. Their sum is then minimised, and each run has three values.

    Returns:
        The delta-v of each run in m/s. It is infinite if no thrust can meet the limits.

    Example:
        >>> jaxsk.fuel_floor(jaxsk.load("hill-hold"), {"mean_error": "5 cm"}, runs=2).shape
        (2,)
    """
    usable = usable_limits(as_limits(limits))
    if not usable:
        raise InputError("a fuel floor needs a limit on an error, such as max_error", "limits")
    times, nodes, may_burn = _grid(scenario)
    indices = np.arange(runs if scenario.dispersions else 1)
    if len(times) * len(indices) > _MOST_STEPS:
        raise InputError("is too long for a fuel floor; shorten it, or take fewer runs", "run")
    sides = sides_of(scenario.system, scenario.reference, times[nodes])
    for name in (limit.goal.name for limit in usable if limit.goal.name in BOX_METRICS):
        if name not in sides:
            raise unknown("metric for this scenario", name, sides, "limits")
    halves = np.interp(np.arange(2 * len(times) - 1) / 2, np.arange(len(times)), times)
    is_steady = tuple(not draws_noise(force, scenario.model) for force in scenario.disturbances)
    linearised = _linearise(as_arrays(scenario), np.int64(seed), indices, halves, is_steady)
    starts, rates, thrusts = jax.device_get(linearised)
    draws = []
    for i, start in enumerate(starts):
        if i == 0 or not np.array_equal(rates[i], rates[i - 1]):
            legs = _leg_transitions(times, nodes, rates[i])
        draws.append(LinearDraw(start, legs[:, :6, :6], legs[:, :6, 6], thrusts[i]))
    burn_times = may_burn * _open_times(scenario, halves, times[nodes])
    length = least_error(usable, scenario.system)
    assert length is not None
    fuel = least_fuel(draws, times[nodes], burn_times, usable, sides, length, scenario, per_axis)
    joints = scenario.timeline.events.joints
    joint_count = len(joints.listed or ()) if joints else 0
    planned = np.asarray(scenario.burn_plan.planned_burns)[:joint_count]
    fuel += (np.abs(planned) if per_axis else np.linalg.norm(planned, axis=1)).sum(0)
    return np.resize(fuel, (runs, *fuel.shape[1:])) * scenario.units.velocity


def _node_count(scenario: Scenario) -> int:
    scales = scenario.run.duration / scenario.system.time_scale
    usual = np.clip(_NODES_PER_TIME_SCALE * scales, _FEWEST_NODES, _USUAL_NODES)
    return int(max(usual, min(_FEWEST_PER_TIME_SCALE * scales, _MOST_NODES)))


def _open_times(
    scenario: Scenario, probes: Float[np.ndarray, " probes"], nodes: Float[np.ndarray, " nodes"]
) -> Float[np.ndarray, " legs"]:
    """The time that each leg's impulse stands for: the allowed time around its node."""
    edges = np.r_[0, (nodes[1:] + nodes[:-1]) / 2]
    if scenario.windows is None:
        return np.diff(edges)
    system = as_arrays(nominal(scenario.system))
    if scenario.spacecraft.is_impulsive:
        return np.diff(edges) * np.asarray(_is_open(scenario.windows, system, nodes[:-1]))
    is_open = _is_open(scenario.windows, system, (probes[1:] + probes[:-1]) / 2)
    return np.diff(np.interp(edges, probes, np.r_[0, np.cumsum(np.diff(probes) * is_open)]))


@unoptimised_jit
def _is_open(windows: Windows, system: AbstractDynamics, times: Float[AnyArray, " times"]) -> Array:
    return jax.vmap(lambda time: jnp.asarray(windows.is_open(system, time, 0.0)))(times)


def _grid(scenario: Scenario) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Integration times, the nodes among them, and which nodes may burn."""
    timeline = scenario.timeline
    duration = scenario.run.duration
    count = _node_count(scenario)
    if not isinstance(timeline, UnevenTimeline):
        leg = duration / count / scenario.system.time_scale
        steps = max(math.ceil(leg / _LONGEST_STEP), _STEPS_PER_LEG)
        times = np.linspace(0, duration, steps * count + 1)
        return times, np.arange(0, len(times), steps), np.ones(count, bool)
    times, starts = timeline.nodes()
    even = np.searchsorted(times, np.linspace(0, duration, count + 1)[:-1])
    nodes = np.unique(np.r_[even, starts if timeline.has_timetable else 0, timeline.steps])
    sample = np.asarray(timeline.samples)[nodes[:-1]]
    edges = times[np.r_[starts, -1]]
    since = times[nodes[:-1]] - edges[sample]
    length = np.diff(edges)[sample]
    return times, nodes, (sample >= 0) & (since <= scenario.spacecraft.held_share * length)


@unoptimised_jit
def _linearise(
    scenario: Scenario,
    seed: np.int64,
    indices: Int[AnyArray, " runs"],
    times: Float[np.ndarray, " times"],
    is_steady: tuple[bool, ...],
) -> tuple[Float[Array, "runs 6"], Float[Array, "runs times 7 7"], Float[Array, "runs 3"]]:
    """Each draw's first error, matrices at `times` (steps' ends and middles), and thrust limit."""

    def one_draw(index: AnyArray) -> tuple[Array, Array, Array]:
        noise = Noise.of_run(seed, index)
        drawn = paths.with_leaves(scenario, scenario.draw(noise))
        system = drawn.system
        reference = drawn.reference
        craft = drawn.spacecraft

        def affine(time: Scalar) -> Float[Array, "7 7"]:
            target = reference(time)
            at = drawn.instant(time, target, noise)
            push = system.acceleration(time, target.position, target.velocity) - target.acceleration
            push += sum(force(at) for force in itertools.compress(drawn.disturbances, is_steady))
            return jnp.pad(system.jacobian(time, target.state), (0, 1)).at[3:6, 6].set(push)

        limited = isinstance(craft, Thrusters) and craft.max_thrust is not None
        most = craft.max_thrust / craft.mass if limited else jnp.inf  # type: ignore[attr-defined]
        start = jnp.concatenate(drawn.injection.start(reference(0.0))) - reference(0.0).state
        return start, jax.vmap(affine)(times), jnp.broadcast_to(most, 3)

    return jax.vmap(one_draw)(indices)


def _leg_transitions(
    times: np.ndarray, nodes: np.ndarray, rates: np.ndarray
) -> Float[np.ndarray, "legs 7 7"]:
    """Integrate (error, 1) from `rates` at each step's ends and middle, by fourth-order Magnus."""
    h = np.diff(times)[:, None, None]
    first = rates[:-1:2]
    middle = rates[1::2]
    last = rates[2::2]
    commutator = last @ first - first @ last
    steps = scipy.linalg.expm(h / 6 * (first + 4 * middle + last) + h * h / 12 * commutator)
    legs = (steps[start:end] for start, end in itertools.pairwise(nodes))
    return np.array([functools.reduce(np.matmul, leg[::-1]) for leg in legs])


@dataclasses.dataclass(frozen=True)
class FloorGap:
    """Mean fuel on the same `runs`. If the floor is only an estimate, `doubt` says why."""

    runs: int
    floor_m_s: float
    tuned_m_s: float
    ratio: float | None
    is_bound: bool
    doubt: str | None


def floor_gap(after: Evaluation, checks: list[Check]) -> FloorGap | None:
    """A tune's fuel beside the floor, both on its first validation draws.

    A limit that the law exceeds on these few draws is loosened to match, or the two would not be
    doing the same job.
    """
    runs = min(
        after.runs, max(DRAWS * _USUAL_NODES // max(_node_count(after.scenario), _USUAL_NODES), 1)
    )
    as_tuned = [c for c in checks if c.scenario == 0 and c.condition == AS_TUNED]
    checks = [c for c in as_tuned if c.metric in ERROR_METRICS]
    limits = usable_limits([Limit(c.metric, c.limit, c.over) for c in checks])
    if not limits or after.failed or runs * len(_grid(after.scenario)[0]) > _MOST_STEPS:
        return None
    metrics = {name: values[:runs] for name, values in with_axes(after.metrics).items()}
    limits = [
        dataclasses.replace(limit, value=max(limit.value, limit.goal.of(metrics[limit.goal.name])))
        for limit in limits
    ]
    floor = fuel_floor(after.scenario, limits, runs, after.seed).mean()
    if not math.isfinite(floor):
        return None
    tuned = metrics["delta_v_m_s"].mean()
    doubt = _doubt(after.scenario, metrics["max_error_km"].max(), floor > tuned)
    ratio = plain(tuned / floor) if floor > _NEGLIGIBLE * tuned else None
    return FloorGap(runs, float(floor), float(tuned), ratio, doubt is None, doubt)


def _doubt(scenario: Scenario, error_km: float, is_beaten: bool) -> str | None:
    """Why the floor is only an estimate, or None if it is a bound."""
    model = scenario.model
    if scenario.kicks or any(draws_noise(force, model) for force in scenario.disturbances):
        return "it leaves out kicks and random disturbances, which may help or hinder"
    if error_km > _LINEAR * model.system.escape_distance * scenario.units.km:
        return "the errors are too large for its linear model"
    return "its grid of impulses is too coarse for this motion" if is_beaten else None
