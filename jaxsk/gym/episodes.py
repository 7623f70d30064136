"""A batch of closed-loop runs that pause for an action at each sample."""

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
from jaxsk.gym.workers import refuse_forked_worker
from jaxsk.io.config.scenarios import load
from jaxsk.simulation.devices import map_over_runs
from jaxsk.simulation.loop import ClosedLoop, LoopState
from jaxsk.simulation.refinement import with_refined_step
from jaxsk.simulation.scenario import Scenario

#: Observations are clipped to this, so that the space of a lost run is still bounded.
OBSERVATION_BOUND = 1e12


class _ConstantCommand(AbstractLaw):
    value: Vector
    kind: Timing = eqx.field(static=True)

    @property
    def timing(self) -> Timing:  # type: ignore[override]
        return self.kind

    def command(self, memory: Memory, seen: Observation) -> Vector:
        return self.value


class EpisodeReport(NamedTuple):
    """Each run's progress. `mean_error_km` is the part of its final mean accumulated so far."""

    observation: Float[Any, "runs observed"]
    time_s: Float[Any, " runs"]
    error_km: Float[Any, " runs"]
    delta_v_m_s: Float[Any, " runs"]
    mean_error_km: Float[Any, " runs"]
    status: Int[Any, " runs"]
    has_ended: Bool[Any, " runs"]


class _EpisodeState(NamedTuple):
    seed: Int[Array, ""]
    loop_state: LoopState
    step: Int[Array, ""]


class Episodes:
    """The runs. An action is a fraction of `action_scale` (in SI), held for `hold` samples."""

    def __init__(
        self, scenario: Scenario | str | Path, action_scale: float | None, hold: int
    ) -> None:
        refuse_forked_worker()
        scenario = scenario if isinstance(scenario, Scenario) else load(scenario)
        craft = nominal(scenario.spacecraft)
        if action_scale is None and craft.full_scale is None:
            problem = "the spacecraft has no limit to scale actions by; give one"
            raise InputError(problem, "action_scale")
        if action_scale is not None and not 0 < action_scale < np.inf:
            raise InputError("must be above zero", "action_scale")
        if not isinstance(hold, int | np.integer) or hold < 1:
            raise InputError("give a whole number of samples, at least 1", "hold")
        self._scale: Any = craft.full_scale
        if action_scale is not None:
            self._scale = action_scale / craft.command_size(scenario.units)
        law = _ConstantCommand(jnp.zeros(3), craft.timing)
        self._scenario = jax.device_put(as_arrays(with_refined_step(scenario).replace(law=law)))
        self._hold = int(hold)
        self._runs: Any = None

    def observation_size(self) -> int:
        shapes = eqx.filter_eval_shape(_begin, self._scenario, np.zeros(1, int))
        return shapes[1].observation.shape[1]

    def begin(
        self, seeds: Int[np.ndarray, " runs"], chosen: Bool[np.ndarray, " runs"]
    ) -> EpisodeReport:
        """Restart the `chosen` runs. The report is valid for those runs only."""
        claim_jax()
        runs, report = _begin(self._scenario, seeds)
        self._runs = runs if chosen.all() else _choose_per_run(chosen, runs, self._runs)
        return jax.tree.map(np.array, report)

    def advance(self, actions: Float[np.ndarray, "runs 3"]) -> EpisodeReport:
        claim_jax()
        commands = self._scale * np.clip(actions, -1, 1)
        self._runs, report = _advance(self._scenario, self._runs, commands, self._hold)
        return jax.tree.map(np.array, report)

    def metrics(self) -> dict[str, Float[np.ndarray, " runs"]]:
        claim_jax()
        return jax.tree.map(np.array, _metrics(self._scenario, self._runs))


def _closed_loop(scenario: Scenario, seed: Int[Array, ""]) -> ClosedLoop:
    noise = Noise.of_run(seed, 0)
    return ClosedLoop.of(scenario, scenario.draw(noise), noise, 0.0)


def _run_samples(
    loop: ClosedLoop, run: _EpisodeState, samples: int
) -> tuple[_EpisodeState, EpisodeReport]:
    """Simulate this number of `samples`, and stop where the next sample begins."""
    timeline = loop.scenario.timeline

    def should_continue(state: tuple[LoopState, Array, Array]) -> Array:
        _, step, simulated = state
        before_next_action = (simulated < samples) | ~jnp.asarray(timeline(step).is_sample)
        # The last node is scored too.
        return jnp.where(step < timeline.steps, before_next_action, step == timeline.steps)

    def take_step(state: tuple[LoopState, Array, Array]) -> tuple[LoopState, Array, Array]:
        loop_state, step, simulated = state
        return loop.step(loop_state, step)[0], step + 1, simulated + timeline(step).is_sample

    loop_state = jax.tree.map(lambda x: jnp.asarray(x, float), run.loop_state)
    start = loop_state, run.step, 0 * run.step
    loop_state, step, _ = jax.lax.while_loop(should_continue, take_step, start)
    return _EpisodeState(run.seed, loop_state, step), _report(loop, loop_state, step)


def _report(loop: ClosedLoop, loop_state: LoopState, step: Array) -> EpisodeReport:
    scenario = loop.scenario
    seen = loop.next_observation(loop_state, step)
    accumulated = loop_state.accumulated
    units = scenario.units
    period = seen.model.reference.period
    angle = 2 * jnp.pi * seen.time / (seen.model.duration if period is None else period)
    rates = [] if seen.measured_velocity is None else [seen.error_rate * units.velocity]
    phase = jnp.stack([jnp.cos(angle), jnp.sin(angle)])
    observation = jnp.nan_to_num(jnp.concatenate([seen.error * units.km, *rates, phase]))
    run = scenario.run
    return EpisodeReport(
        observation=jnp.clip(observation, -OBSERVATION_BOUND, OBSERVATION_BOUND),
        time_s=accumulated.time * units.time,
        error_km=accumulated.last_error * units.km,
        delta_v_m_s=accumulated.delta_v * units.velocity,
        mean_error_km=accumulated.error_sum * units.km / (run.duration - run.score_from),
        status=accumulated.status.astype(int),
        has_ended=step >= scenario.timeline.steps,
    )


@eqx.filter_jit
def _begin(
    scenario: Scenario, seeds: Int[np.ndarray, " runs"]
) -> tuple[_EpisodeState, EpisodeReport]:
    def one_run(seed: Array) -> tuple[_EpisodeState, EpisodeReport]:
        loop = _closed_loop(scenario, seed)
        return _run_samples(loop, _EpisodeState(seed, loop.start(), jnp.zeros((), int)), 0)

    return map_over_runs(one_run, seeds)


@eqx.filter_jit
def _advance(
    scenario: Scenario, runs: _EpisodeState, commands: Float[Array, "runs 3"], hold: int
) -> tuple[_EpisodeState, EpisodeReport]:
    def one_run(pair: tuple[_EpisodeState, Vector]) -> tuple[_EpisodeState, EpisodeReport]:
        run, command = pair
        return _run_samples(_closed_loop(scenario.with_gains(value=command), run.seed), run, hold)

    return map_over_runs(one_run, (runs, commands))


@eqx.filter_jit
def _metrics(scenario: Scenario, runs: _EpisodeState) -> dict[str, Array]:
    return map_over_runs(
        lambda run: _closed_loop(scenario, run.seed).scorer.metrics(run.loop_state.accumulated),
        runs,
    )


_choose_per_run = jax.jit(jax.vmap(choose))
