"""The single and the vectorised Gymnasium environment."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

import jax
import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxsk.core.errors import InputError, import_extra
from jaxsk.gym.episodes import OBSERVATION_BOUND, EpisodeReport, Episodes
from jaxsk.gym.rendering import MODES, RenderLog, RenderOutput
from jaxsk.simulation.metrics import Status, status_names
from jaxsk.simulation.scenario import Scenario

gymnasium: Any = import_extra("gymnasium", "gym")
_METADATA = {"render_modes": MODES, "render_fps": 30}
_NEXT_STEP = gymnasium.vector.AutoresetMode.NEXT_STEP
#: Drawn seeds must fit a signed 64-bit integer.
_SEED_BOUND = 2**62


class _ScoredEpisodes:
    """A batch of episodes with their rewards. Both environments are built on it."""

    def __init__(
        self, episodes: Episodes, runs: int, error_weight: float, penalty: float, mode: str | None
    ) -> None:
        self.episodes = episodes
        self.log = RenderLog(mode, runs)
        self._error_weight = error_weight
        self._failure_penalty = penalty
        box = gymnasium.spaces.Box
        self.action_space = box(-1.0, 1.0, (3,), np.float64)
        shape = (self.episodes.observation_size(),)
        self.observation_space = box(-OBSERVATION_BOUND, OBSERVATION_BOUND, shape, np.float64)
        self.report: Any = None

    def advance(
        self, actions: ArrayLike | None, seeds: Sequence[int], is_new: Bool[np.ndarray, " runs"]
    ) -> Float[np.ndarray, " runs"]:
        """Restart the new runs from `seeds`, apply any `actions` to the rest; return rewards."""
        if self.report is None and not is_new.all():
            raise gymnasium.error.ResetNeeded("call reset first, for all the runs")
        previous = report = self.report
        if actions is not None:
            report = self.episodes.advance(np.asarray(actions, float).reshape(len(is_new), 3))
        if is_new.any():
            every_seed = np.zeros(len(is_new), int)
            every_seed[is_new] = seeds
            fresh = self.episodes.begin(every_seed, is_new)
            running = report or fresh
            # Transposing puts the runs on the last axis, along which `is_new` broadcasts.
            report = jax.tree.map(lambda new, old: np.where(is_new, new.T, old.T).T, fresh, running)
        self.report = report
        self.log.add(report, is_new)
        return np.where(is_new, 0.0, self._cost(previous or report) - self._cost(report))

    def _cost(self, report: EpisodeReport) -> Float[np.ndarray, " runs"]:
        fuel_and_error = report.delta_v_m_s + self._error_weight * report.mean_error_km
        return fuel_and_error + self._failure_penalty * (report.status != Status.OK)

    @property
    def endings(self) -> tuple[Bool[np.ndarray, " runs"], Bool[np.ndarray, " runs"]]:
        """Gymnasium's `terminated` (the run failed) and `truncated` (it lasted to the end)."""
        failed = self.report.status != Status.OK
        return failed, self.report.has_ended & ~failed

    @property
    def info(self) -> dict[str, np.ndarray]:
        return {
            "status": status_names(self.report.status).astype(object),
            "delta_v_m_s": self.report.delta_v_m_s.copy(),
        }


class StationKeepingEnv(gymnasium.Env):
    """A scenario as a Gymnasium environment, with the agent in place of the law.

    The action is from -1 to 1 on each axis. The observation is what a law would see: the position
    error in km, the velocity error in m/s if there is one, and the cosine and sine of the orbit's
    phase.

    The rewards of an episode add up to minus its cost: the delta-v in m/s, plus the weighted mean
    error, plus the penalty if it fails. `reset(seed=s)` draws what `simulate(scenario, s)` does.

    Args:
        scenario: a `Scenario`, a built-in name or a file. Its law is ignored.
        action_scale: what an action of 1 commands: in m/s^2, or in m/s for burns. By default the
            actuator's limit.
        error_weight: the cost of the mean error, in m/s for each km.
        failure_penalty: the cost of a failed run, in m/s.
        render_mode: `ansi` or `rgb_array`.
        hold: the number of samples for which an action is held.

    Example:
        >>> from jaxsk.gym import StationKeepingEnv
        >>> observation, _ = StationKeepingEnv("hill-hold").reset(seed=0)
        >>> observation.shape
        (5,)
    """

    metadata: ClassVar[dict[str, Any]] = _METADATA

    def __init__(
        self,
        scenario: Scenario | str | Path = "halo-l1",
        action_scale: float | None = None,
        error_weight: float = 0.1,
        failure_penalty: float = 1e3,
        render_mode: str | None = None,
        hold: int = 1,
    ) -> None:
        episodes = Episodes(scenario, action_scale, hold)
        self._runs = _ScoredEpisodes(episodes, 1, error_weight, failure_penalty, render_mode)
        self.render_mode = render_mode
        self.action_space = self._runs.action_space
        self.observation_space = self._runs.observation_space

    def reset(
        self, *, seed: int | None = None, options: object = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        episode_seed = self.np_random.integers(_SEED_BOUND) if seed is None else seed
        self._runs.advance(None, [episode_seed], np.ones(1, bool))
        return self._runs.report.observation[0].copy(), {}

    def step(
        self, action: Float[np.ndarray, "3"]
    ) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        runs = self._runs
        reward = runs.advance(np.broadcast_to(action, 3), [], np.zeros(1, bool))
        info = {key: values.item() for key, values in runs.info.items()}
        failed, ended = runs.endings
        return runs.report.observation[0].copy(), reward.item(), failed.item(), ended.item(), info

    def metrics(self) -> dict[str, float]:
        """The metrics of `simulate`, for the episode so far."""
        return {name: values[0] for name, values in self._runs.episodes.metrics().items()}

    def render(self) -> RenderOutput:
        return self._runs.log.frame(0)


class StationKeepingVectorEnv(gymnasium.vector.VectorEnv):
    """Many copies of `StationKeepingEnv`, stepped in one compiled call.

    It behaves like Gymnasium's `SyncVectorEnv`: `reset(seed=s)` seeds the copies with s, s + 1 and
    so on, and a copy whose episode has ended restarts at the next step.

    Args:
        num_envs: the number of copies.
        scenario: a `Scenario`, a built-in name or a file. Its law is ignored.
        action_scale: what an action of 1 commands: in m/s^2, or in m/s for burns. By default the
            actuator's limit.
        error_weight: the cost of the mean error, in m/s for each km.
        failure_penalty: the cost of a failed run, in m/s.
        render_mode: `ansi` or `rgb_array`.
        hold: the number of samples for which an action is held.

    Example:
        >>> from jaxsk.gym import StationKeepingVectorEnv
        >>> observations, _ = StationKeepingVectorEnv(1000, "hill-hold").reset(seed=0)
        >>> observations.shape
        (1000, 5)
    """

    metadata: ClassVar[dict[str, Any]] = _METADATA | {"autoreset_mode": _NEXT_STEP}

    def __init__(
        self,
        num_envs: int,
        scenario: Scenario | str | Path = "halo-l1",
        action_scale: float | None = None,
        error_weight: float = 0.1,
        failure_penalty: float = 1e3,
        render_mode: str | None = None,
        hold: int = 1,
    ) -> None:
        if num_envs < 1:
            raise InputError("must be at least 1", "num_envs")
        episodes = Episodes(scenario, action_scale, hold)
        runs = _ScoredEpisodes(episodes, num_envs, error_weight, failure_penalty, render_mode)
        self._runs = runs
        self.num_envs = num_envs
        self.render_mode = render_mode
        self.single_action_space = runs.action_space
        self.single_observation_space = runs.observation_space
        batch_space = gymnasium.vector.utils.batch_space
        self.action_space = batch_space(runs.action_space, num_envs)
        self.observation_space = batch_space(runs.observation_space, num_envs)
        self._generators = [np.random.default_rng() for _ in range(num_envs)]

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: Mapping[str, ArrayLike] | None = None,
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Restart the copies that `options["reset_mask"]` selects, or by default all."""
        seeds: Any = [None] * self.num_envs if seed is None else seed
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
            seeds = range(seed, seed + self.num_envs)
        chosen = np.asarray((options or {}).get("reset_mask", [True] * self.num_envs), bool)
        for key, given in (("seed", seeds), ("reset_mask", chosen)):
            if np.shape(given) != (self.num_envs,):
                raise InputError(f"give one for each of the {self.num_envs} environments", key)
        new_seeds = [self._next_seed(i, seeds[i]) for i in np.flatnonzero(chosen)]
        self._runs.advance(None, new_seeds, chosen)
        return self._runs.report.observation.copy(), {}

    def _next_seed(self, index: int | np.integer, given: int | None = None) -> int:
        if given is None:
            return int(self._generators[index].integers(_SEED_BOUND))
        self._generators[index] = np.random.default_rng(given)
        return given

    def step(
        self, actions: Float[np.ndarray, "envs 3"]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        runs = self._runs
        is_over = np.zeros(self.num_envs, bool)
        if runs.report is not None:
            is_over = np.logical_or(*runs.endings)
        new_seeds = [self._next_seed(i) for i in np.flatnonzero(is_over)]
        rewards = runs.advance(actions, new_seeds, is_over)
        # Gymnasium's `_key` entries mark the copies for which `key` is valid.
        info = runs.info | {f"_{key}": ~is_over for key in runs.info}
        return runs.report.observation.copy(), rewards, *runs.endings, info

    def metrics(self) -> dict[str, Float[np.ndarray, " envs"]]:
        """The metrics of `simulate`, for each episode so far."""
        return self._runs.episodes.metrics()

    def render(self) -> tuple[RenderOutput, ...]:
        return tuple(map(self._runs.log.frame, range(self.num_envs)))
