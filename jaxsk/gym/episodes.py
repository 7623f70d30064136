"""Runs of the closed loop that wait for an action at each sample, all in one compiled call."""

from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsk.control.base import AbstractLaw, Memory, Observation, Timing
from jaxsk.core.arrays import Vector, as_arrays, choose
from jaxsk.core.distributions import nominal
from jaxsk.core.errors import InputError
from jaxsk.core.noise import Noise
from jaxsk.core.processes import claim_jax
from jaxsk.io.config.scenarios import load
from jaxsk.simulation.devices import over_runs
from jaxsk.simulation.loop import ClosedLoop, LoopState
from jaxsk.simulation.refinement import refined
from jaxsk.simulation.scenario import Scenario

#: Observations are clipped to this, so that the space of a lost run is still bounded.
LARGEST = 1e12


class _Action(AbstractLaw):
    value: Vector
    kind: Timing = eqx.field(static=True)

    @property
    def timing(self) -> Timing:  # type: ignore[override]
        return self.kind

    def command(self, memory: Memory, seen: Observation) -> Vector:
        return self.value


class Report(NamedTuple):
    """Of each run. `mean_error_km` is the part of the run's mean that has built up so far."""

    observation: Float[Any, "runs observed"]
    time_s: Float[Any, " runs"]
    error_km: Float[Any, " runs"]
    delta_v_m_s: Float[Any, " runs"]
    mean_error_km: Float[Any, " runs"]
    status: Int[Any, " runs"]
    has_ended: Bool[Any, " runs"]


class _Run(NamedTuple):
    seed: Int[Array, ""]
    loop_state: LoopState
    step: Int[Array, ""]


class Episodes:
    """An action is a share of `action_scale`, in SI units, and stands for `hold` samples."""

    def __init__(
        self, scenario: Scenario | str | Path, action_scale: float | None, hold: int
    ) -> None:
        scenario = scenario if isinstance(scenario, Scenario) else load(scenario)
        craft = nominal(scenario.spacecraft)
        if action_scale is None and craft.full_scale is None:
            raise InputError(
                "the spacecraft has no limit to scale actions by; give one", "action_scale"
            )
        if action_scale is not None and not 0 < action_scale < np.inf:
            raise InputError("must be above zero", "action_scale")
        if not isinstance(hold, int | np.integer) or hold < 1:
            raise InputError("give a whole number of samples, at least 1", "hold")
        self._scale: Any = craft.full_scale
        if action_scale is not None:
            self._scale = action_scale / craft.command_size(scenario.units)
        law = _Action(jnp.zeros(3), craft.timing)
        self._scenario = jax.device_put(as_arrays(refined(scenario).replace(law=law)))
        self._hold = int(hold)
        self._runs: Any = None

    def observed(self) -> int:
        """The length of an observation."""
        shapes = eqx.filter_eval_shape(_begin, self._scenario, np.zeros(1, int))
        return shapes[1].observation.shape[1]

    def begin(self, seeds: Int[np.ndarray, " runs"], chosen: Bool[np.ndarray, " runs"]) -> Report:
        """The `chosen` start anew. The report holds for those only."""
        claim_jax()
        runs, report = _begin(self._scenario, seeds)
        self._runs = runs if chosen.all() else _merged(chosen, runs, self._runs)
        return jax.tree.map(np.array, report)

    def advance(self, actions: Float[np.ndarray, "runs 3"]) -> Report:
        claim_jax()
        commands = self._scale * np.clip(actions, -1, 1)
        self._runs, report = _advance(self._scenario, self._runs, commands, self._hold)
        return jax.tree.map(np.array, report)

    def metrics(self) -> dict[str, Float[np.ndarray, " runs"]]:
        claim_jax()
        return jax.tree.map(np.array, _metrics(self._scenario, self._runs))


def _loop(scenario: Scenario, seed: Int[Array, ""]) -> ClosedLoop:
    noise = Noise.of_run(seed, 0)
    return ClosedLoop.of(scenario, scenario.draw(noise), noise, 0.0)


def _to_sample(loop: ClosedLoop, run: _Run, samples: int) -> tuple[_Run, Report]:
    """Simulate so many samples, and on to the start of the next."""
    timeline = loop.scenario.timeline

    def unfinished(state: tuple[LoopState, Array, Array]) -> Array:
        _, step, simulated = state
        waiting = (simulated < samples) | ~jnp.asarray(timeline(step).is_sample)
        # The last node is scored too.
        return jnp.where(step < timeline.steps, waiting, step == timeline.steps)

    def run_ahead(state: tuple[LoopState, Array, Array]) -> tuple[LoopState, Array, Array]:
        loop_state, step, simulated = state
        return loop.step(loop_state, step)[0], step + 1, simulated + timeline(step).is_sample

    loop_state = jax.tree.map(lambda x: jnp.asarray(x, float), run.loop_state)
    loop_state, step, _ = jax.lax.while_loop(
        unfinished, run_ahead, (loop_state, run.step, 0 * run.step)
    )
    return _Run(run.seed, loop_state, step), _report(loop, loop_state, step)


def _report(loop: ClosedLoop, loop_state: LoopState, step: Array) -> Report:
    scenario = loop.scenario
    seen = loop.look(loop_state, step)
    accumulated = loop_state.accumulated
    units = scenario.units
    period = seen.model.reference.period
    angle = 2 * jnp.pi * seen.time / (seen.model.duration if period is None else period)
    rates = [] if seen.measured_velocity is None else [seen.error_rate * units.velocity]
    phase = jnp.stack([jnp.cos(angle), jnp.sin(angle)])
    observation = jnp.nan_to_num(jnp.concatenate([seen.error * units.km, *rates, phase]))
    figures = (
        jnp.clip(observation, -LARGEST, LARGEST),
        accumulated.time * units.time,
        accumulated.last_error * units.km,
        accumulated.delta_v * units.velocity,
        accumulated.error_sum * units.km / (scenario.run.duration - scenario.run.score_from),
    )
    return Report(*figures, accumulated.status.astype(int), step >= scenario.timeline.steps)


@eqx.filter_jit
def _begin(scenario: Scenario, seeds: Int[np.ndarray, " runs"]) -> tuple[_Run, Report]:
    def one(seed: Array) -> tuple[_Run, Report]:
        loop = _loop(scenario, seed)
        return _to_sample(loop, _Run(seed, loop.start(), jnp.zeros((), int)), 0)

    return over_runs(one, seeds)


@eqx.filter_jit
def _advance(
    scenario: Scenario, runs: _Run, commands: Float[Array, "runs 3"], hold: int
) -> tuple[_Run, Report]:
    def one(pair: tuple[_Run, Vector]) -> tuple[_Run, Report]:
        run, command = pair
        return _to_sample(_loop(scenario.with_gains(value=command), run.seed), run, hold)

    return over_runs(one, (runs, commands))


@eqx.filter_jit
def _metrics(scenario: Scenario, runs: _Run) -> dict[str, Array]:
    return over_runs(
        lambda run: _loop(scenario, run.seed).scorer.metrics(run.loop_state.accumulated), runs
    )


_merged = jax.jit(jax.vmap(choose))
