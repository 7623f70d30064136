"""Where runs take a scheduled law: the ranges of its inputs, and the extremes of its settings."""

import math
from typing import Any, NamedTuple, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxsk.compiler.placement import cpu
from jaxsk.compiler.scan import padded_scan
from jaxsk.control.monitor import input_names
from jaxsk.control.residual import FEEDBACK_WEIGHTS, HeldResidual
from jaxsk.core.arrays import is_traced, norm
from jaxsk.core.distributions import nominal
from jaxsk.core.noise import Noise
from jaxsk.simulation.devices import DeviceBatcher, map_over_runs
from jaxsk.simulation.loop import ClosedLoop, LoopState
from jaxsk.simulation.scenario import Scenario

#: Moments at even intervals that are kept of each run.
_MOMENTS = 32
#: Runs that are surveyed together, and that stand for all where no number is given.
_RUNS = 64

#: The logarithm of each of a schedule's factors, and then the weights of its residual.
Settings: TypeAlias = Float[np.ndarray, " settings"]


class Visits(NamedTuple):
    """What a schedule read and set in some runs, in model units. What follows a failure is NaN.

    Attributes:
        inputs: at even intervals.
        low: the least of each input in each of the guard's stretches, or in the whole run.
        command: the mean of its norm.
        settings: at those intervals, and wherever one of them or the reach to a wall was extreme.
        is_guarded: whether the guard acted.
    """

    inputs: Float[Any, "runs moments inputs"]
    low: Float[Any, "runs stretches inputs"]
    high: Float[Any, "runs stretches inputs"]
    command: Float[Any, " runs"]
    settings: Float[Any, "runs points settings"]
    times: Float[Any, "runs points"]
    is_guarded: Bool[Any, " runs"]

    @property
    def pool(self) -> tuple[Float[np.ndarray, "points settings"], Float[np.ndarray, " points"]]:
        """The settings of all runs, and their times."""
        is_flown = np.isfinite(self.settings).all(2)
        if not is_flown.any():
            return np.zeros((1, self.settings.shape[2])), np.zeros(1)
        return self.settings[is_flown], self.times[is_flown]

    def join(self, other: Self) -> Self:
        """Add what the same draws visit under another condition. The `command` stays."""
        return self._replace(
            inputs=np.hstack([self.inputs, other.inputs]),
            low=np.fmin(self.low, other.low),
            high=np.fmax(self.high, other.high),
            settings=np.hstack([self.settings, other.settings]),
            times=np.hstack([self.times, other.times]),
            is_guarded=self.is_guarded | other.is_guarded,
        )


class Surveyor:
    """Simulates runs for their `Visits`. One compiled program serves all laws of the same form."""

    def __init__(self, scenario: Scenario) -> None:
        self._is_random = scenario.is_random
        # Each run carries far more numbers than a GPU's thread has registers.
        self._batcher = DeviceBatcher(_survey_block, _RUNS if self._is_random else 1, cpu())

    def __call__(self, scenario: Scenario, seed: int, runs: int) -> Visits:
        indices = np.arange(runs if self._is_random else 1)
        visits = self._batcher((scenario, np.int64(seed)), indices)
        return jax.tree.map(lambda column: column[: len(indices)], visits)


def loop_setting_count(law: Any) -> int:
    """How many of a scheduled law's settings change the linearised loop. They come first."""
    return len(law.factor_names) + (FEEDBACK_WEIGHTS if law.weight_names else 0)


def frozen_scenario(scenario: Scenario, settings: Settings | Array | None) -> Scenario:
    """The nominal scenario with its schedule held at these settings. None leaves it as it is."""
    if settings is None:
        return scenario
    scenario = nominal(scenario)
    scheduled: Any = scenario.law
    count = len(scheduled.factor_names)
    factors = settings.__array_namespace__().exp(settings[:count])
    law = scheduled.frozen(factors)
    if scheduled.weight_names:
        law = HeldResidual(law, settings[count : loop_setting_count(scheduled)])
    parts = law, scheduled.steered(scenario.navigation, factors)
    if not is_traced(parts):
        parts = jax.tree.map(lambda x: np.asarray(x) if eqx.is_array(x) else x, parts)
    return eqx.tree_at(
        lambda s: (s.law, s.navigation), scenario, parts, is_leaf=lambda node: node is None
    )


def extreme_settings(scenario: Scenario) -> list[Settings | None]:
    """The visited settings at which one setting, or their sum, is least or greatest.

    So are those that come nearest to each wall of a fence, where the margins are least. A law with
    no schedule has the one entry None.
    """
    if scenario.law.setting_range.size == 0:
        return [None]
    law: Any = scenario.law
    visited = Surveyor(scenario)(scenario, 0, _RUNS).pool[0]
    pool = visited[:, : loop_setting_count(law)]
    reaches = np.c_[pool, pool.sum(1), -pool, -pool.sum(1)]
    if law.fence is not None:
        reaches = np.c_[reaches, visited @ law.fence.walls[law.fence.walls.any(1)].T]
    return list(np.unique(pool[reaches.argmax(0)], axis=0))


def settings_near(scenario: Scenario, time: float) -> Settings | None:
    """The settings of the first run, at the nearest moment that is kept of it."""
    if scenario.law.setting_range.size == 0:
        return None
    pool, times = Surveyor(scenario)(scenario, 0, 1).pool
    return pool[np.abs(times - time).argmin()]


def _survey_block(shared: PyTree, indices: Array) -> Visits:
    return map_over_runs(lambda index: _survey_run(shared[0], shared[1], index), indices)


class _Extremes(NamedTuple):
    """What a run has reached so far. A point is the time, followed by the settings."""

    reaches: Float[Array, " directions"]
    points: Float[Array, "directions 1+settings"]
    low: Float[Array, "stretches inputs"]
    high: Float[Array, "stretches inputs"]
    command_sum: Float[Array, ""]
    steps: Float[Array, ""]
    is_guarded: Bool[Array, ""]


def _survey_run(scenario: Scenario, seed: Array, index: Array) -> Visits:
    """The extremes are found as the run goes, which is several times as fast as from a history."""
    noise = Noise.of_run(seed, index)
    loop = ClosedLoop.of(scenario, scenario.draw(noise), noise, 0.0)
    law: Any = scenario.law
    nodes = scenario.timeline.steps + 1
    count = law.setting_range.shape[1]
    walls = jnp.zeros((0, count)) if law.fence is None else law.fence.walls
    starts = jnp.zeros(1) if law.guard is None else law.guard.starts
    ends = jnp.append(starts[1:], jnp.inf)

    def step(carry: tuple[LoopState, _Extremes], number: Array) -> tuple[Any, tuple[Array, Array]]:
        state, seen = carry
        after, record = loop.step(state, number)
        memory = record.memory
        is_flown = (state.accumulated.status == 0) & (number < nodes)
        weights = [] if memory.weights is None else [memory.weights]
        settings = jnp.hstack([jnp.log(memory.factors), *weights])
        point = jnp.hstack([record.time, settings])
        reaches = jnp.hstack([settings, -settings, *(wall @ settings for wall in walls)])
        is_further = is_flown & (reaches > seen.reaches)
        is_inside = (is_flown & (starts <= record.time) & (record.time < ends))[:, None]
        inputs = memory.inputs[None]
        is_guarded = law.guard is not None and memory.guarded_until > 0
        seen = _Extremes(
            reaches=jnp.where(is_further, reaches, seen.reaches),
            points=jnp.where(is_further[:, None], point[None], seen.points),
            low=jnp.where(is_inside & (inputs < seen.low), inputs, seen.low),
            high=jnp.where(is_inside & (inputs > seen.high), inputs, seen.high),
            command_sum=seen.command_sum + jnp.where(is_flown, norm(record.effort.command), 0.0),
            steps=seen.steps + is_flown,
            is_guarded=seen.is_guarded | (is_flown & is_guarded),
        )
        moment = jnp.where(is_flown, point, jnp.nan), jnp.where(is_flown, memory.inputs, jnp.nan)
        return (after, seen), moment

    directions = 2 * count + len(walls)
    unseen = jnp.full((len(starts), len(input_names(law.inputs))), jnp.inf)
    nothing = _Extremes(
        reaches=jnp.full(directions, -jnp.inf),
        points=jnp.full((directions, 1 + count), jnp.nan),
        low=unseen,
        high=-unseen,
        command_sum=jnp.zeros(()),
        steps=jnp.zeros(()),
        is_guarded=jnp.asarray(False),
    )
    every = math.ceil(nodes / _MOMENTS)
    (_, seen), (moments, inputs) = padded_scan(step, (loop.start(), nothing), nodes, every)
    kept = math.ceil(nodes / every)
    points = jnp.vstack([moments[:kept], seen.points])
    return Visits(
        inputs=inputs[:kept],
        low=seen.low,
        high=seen.high,
        command=seen.command_sum / seen.steps,
        settings=points[:, 1:],
        times=points[:, 0],
        is_guarded=seen.is_guarded,
    )
