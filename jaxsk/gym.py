"""A Gymnasium environment over the same closed loop. It needs the `gym` extra."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsk.control.base import AbstractLaw, Memory, Observation, Timing
from jaxsk.core.arrays import Vector, as_arrays
from jaxsk.core.distributions import nominal
from jaxsk.core.errors import InputError, import_extra
from jaxsk.core.noise import Noise
from jaxsk.simulation.loop import ClosedLoop, Flight
from jaxsk.simulation.scenario import Scenario
from jaxsk.simulation.tally import Status

gymnasium: Any = import_extra("gymnasium", "gym")
__all__ = ["StationKeepingEnv"]
_LARGEST = 1e12


class _Action(AbstractLaw):
    value: Vector
    kind: Timing = eqx.field(static=True)

    @property
    def timing(self) -> Timing:  # type: ignore[override]
        return self.kind

    def command(self, memory: Memory, seen: Observation) -> Vector:
        return self.value


class StationKeepingEnv(gymnasium.Env):
    """One step is one sample of the scenario. The agent takes the place of its law.

    The action, from -1 to 1 on each axis, is a share of `action_scale`: in m/s^2, or in m/s for
    burns, and by default the actuator's limit. The observation is what a law would see: the
    position error in km, the velocity error in m/s if there is one, and the cosine and sine of the
    orbit's phase.

    The rewards of an episode add up to -(delta-v in m/s + `error_weight` times mean error in km),
    less `failure_penalty` if it fails. `reset(seed=s)` draws what `simulate(scenario, s)` does.
    """

    metadata: ClassVar[dict[str, Any]] = {"render_modes": []}

    def __init__(
        self,
        scenario: Scenario,
        action_scale: float | None = None,
        error_weight: float = 0.1,
        failure_penalty: float = 1e3,
    ) -> None:
        craft, units = nominal(scenario.spacecraft), scenario.units
        law = _Action(jnp.zeros(3), craft.timing)
        self._scenario = jax.device_put(as_arrays(scenario.replace(law=law)))
        if action_scale is not None:
            self._scale = action_scale / craft.command_size(units)
        elif craft.full_scale is not None:
            self._scale = craft.full_scale
        else:
            raise InputError(
                "the spacecraft has no limit to scale actions by; give one", "action_scale"
            )
        self._error_weight, self._failure_penalty = error_weight, failure_penalty
        size = eqx.filter_eval_shape(_begin, self._scenario, np.int64(0))[2].shape
        self.action_space = gymnasium.spaces.Box(-1.0, 1.0, (3,), np.float64)
        self.observation_space = gymnasium.spaces.Box(-_LARGEST, _LARGEST, size, np.float64)

    def reset(
        self, *, seed: int | None = None, options: Any = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self._seed = np.int64(self.np_random.integers(2**62) if seed is None else seed)
        self._flight, self._index, observation = _begin(self._scenario, self._seed)
        self._cost = 0.0
        return np.array(observation), {}

    def step(
        self, action: Float[np.ndarray, "3"]
    ) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        command = self._scale * np.clip(np.asarray(action, float), -1, 1)
        self._flight, self._index, observation = _advance(
            self._scenario, self._seed, self._flight, self._index, command
        )
        tally, run, units = (
            jax.device_get(self._flight.tally),
            self._scenario.run,
            self._scenario.units,
        )
        fuel = float(tally.delta_v) * units.velocity
        cost = fuel + self._error_weight * float(tally.error_sum) * units.km / (
            run.duration - run.score_from
        )
        status = Status(int(tally.status))
        failed, ended = status != Status.OK, int(self._index) >= self._scenario.timeline.steps
        reward, self._cost = self._cost - cost - self._failure_penalty * failed, cost
        return (
            np.array(observation),
            reward,
            failed,
            ended and not failed,
            {"status": str(status), "delta_v_m_s": fuel},
        )


def _loop(scenario: Scenario, seed: Int[Any, ""]) -> ClosedLoop:
    noise = Noise.of_run(seed, 0)
    return ClosedLoop.of(scenario, scenario.draw(noise), noise, 0.0)


def _to_next_sample(
    loop: ClosedLoop, flight: Flight, index: Array, at_least: Array
) -> tuple[Flight, Array, Array]:
    timeline, units = loop.scenario.timeline, loop.scenario.units

    def unfinished(state: tuple[Flight, Array]) -> Array:
        waiting = (state[1] < at_least) | ~jnp.asarray(timeline(state[1]).is_sample)
        return jnp.where(
            state[1] < timeline.steps, waiting, state[1] == timeline.steps
        )  # the last node is scored too

    flight = jax.tree.map(lambda x: jnp.asarray(x, float), flight)
    flight, index = jax.lax.while_loop(
        unfinished, lambda s: (loop.step(*s)[0], s[1] + 1), (flight, index)
    )
    seen = loop.look(flight, index)
    period = seen.model.reference.period
    angle = 2 * jnp.pi * seen.time / (seen.model.duration if period is None else period)
    rates = [] if seen.measured_velocity is None else [seen.error_rate * units.velocity]
    observation = jnp.concatenate(
        [seen.error * units.km, *rates, jnp.stack([jnp.cos(angle), jnp.sin(angle)])]
    )
    return flight, index, jnp.clip(jnp.nan_to_num(observation), -_LARGEST, _LARGEST)


@eqx.filter_jit
def _begin(scenario: Scenario, seed: Int[Any, ""]) -> tuple[Flight, Array, Array]:
    loop, zero = _loop(scenario, seed), jnp.zeros((), int)
    return _to_next_sample(loop, loop.start(), zero, zero)


@eqx.filter_jit
def _advance(
    scenario: Scenario, seed: Int[Any, ""], flight: Flight, index: Array, command: Vector
) -> tuple[Flight, Array, Array]:
    loop = _loop(scenario.with_gains(value=command), seed)
    return _to_next_sample(loop, flight, index, index + 1)
