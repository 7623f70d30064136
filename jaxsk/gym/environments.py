"""One episode at a time, or thousands, behind Gymnasium's interfaces."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

import jax
import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxsk.core.errors import InputError, import_extra
from jaxsk.gym.episodes import LARGEST, Episodes, Report
from jaxsk.gym.rendering import MODES, Frame, Log
from jaxsk.gym.workers import refuse_forked_worker
from jaxsk.simulation.metrics import Status, status_names
from jaxsk.simulation.scenario import Scenario

gymnasium: Any = import_extra("gymnasium", "gym")
_METADATA = {"render_modes": MODES, "render_fps": 30}
#: Drawn seeds must fit a signed 64-bit integer.
_SEEDS = 2**62


class _Game:
    """The episodes with their rewards, which both environments share."""

    def __init__(
        self,
        runs: int,
        scenario: Scenario | str | Path,
        action_scale: float | None,
        error_weight: float,
        failure_penalty: float,
        render_mode: str | None,
        hold: int,
    ) -> None:
        refuse_forked_worker()
        self.log = Log(render_mode, runs)
        self._weights = (error_weight, failure_penalty)
        self.episodes = Episodes(scenario, action_scale, hold)
        box = gymnasium.spaces.Box
        self.action_space = box(-1.0, 1.0, (3,), np.float64)
        self.observation_space = box(-LARGEST, LARGEST, (self.episodes.observed(),), np.float64)
        self.report: Any = None

    def move(
        self, actions: ArrayLike | None, seeds: Sequence[int], is_new: Bool[np.ndarray, " runs"]
    ) -> Float[np.ndarray, " runs"]:
        """The rewards. New runs begin from the `seeds`, and the others take any actions."""
        if self.report is None and not is_new.all():
            raise gymnasium.error.ResetNeeded("call reset first, for all the runs")
        before = report = self.report
        if actions is not None:
            report = self.episodes.advance(np.asarray(actions, float).reshape(len(is_new), 3))
        if is_new.any():
            every_seed = np.zeros(len(is_new), int)
            every_seed[is_new] = seeds
            fresh = self.episodes.begin(every_seed, is_new)
            report = jax.tree.map(lambda a, b: np.where(is_new, a.T, b.T).T, fresh, report or fresh)
        self.report = report
        self.log.add(report, is_new)
        return np.where(is_new, 0.0, self._cost(before or report) - self._cost(report))

    def _cost(self, report: Report) -> Float[np.ndarray, " runs"]:
        error_weight, failure_penalty = self._weights
        fuel_and_error = report.delta_v_m_s + error_weight * report.mean_error_km
        return fuel_and_error + failure_penalty * (report.status != Status.OK)

    @property
    def endings(self) -> tuple[Bool[np.ndarray, " runs"], Bool[np.ndarray, " runs"]]:
        """Which runs have failed, and which have lasted to the end."""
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
        hold: for how many samples an action stands.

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
        game = _Game(1, scenario, action_scale, error_weight, failure_penalty, render_mode, hold)
        self._game = game
        self.render_mode = render_mode
        self.action_space = game.action_space
        self.observation_space = game.observation_space

    def reset(
        self, *, seed: int | None = None, options: object = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        drawn = self.np_random.integers(_SEEDS) if seed is None else seed
        self._game.move(None, [drawn], np.ones(1, bool))
        return self._game.report.observation[0].copy(), {}

    def step(
        self, action: Float[np.ndarray, "3"]
    ) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        game = self._game
        reward = game.move(np.broadcast_to(action, 3), [], np.zeros(1, bool))
        info = {key: x.item() for key, x in game.info.items()}
        failed, ended = game.endings
        return game.report.observation[0].copy(), reward.item(), failed.item(), ended.item(), info

    def metrics(self) -> dict[str, float]:
        """Those of `simulate`, for the episode so far."""
        return {name: values[0] for name, values in self._game.episodes.metrics().items()}

    def render(self) -> Frame:
        return self._game.log.frame(0)


class StationKeepingVectorEnv(gymnasium.vector.VectorEnv):
    """Many of `StationKeepingEnv`, stepped in one compiled call.

    It gives what Gymnasium's `SyncVectorEnv` of them would: `reset(seed=s)` seeds them with s, s +
    1 and so on, and one that has ended begins again at the next step.

    Args:
        num_envs: how many.
        scenario: a `Scenario`, a built-in name or a file. Its law is ignored.
        action_scale: what an action of 1 commands: in m/s^2, or in m/s for burns. By default the
            actuator's limit.
        error_weight: the cost of the mean error, in m/s for each km.
        failure_penalty: the cost of a failed run, in m/s.
        render_mode: `ansi` or `rgb_array`.
        hold: for how many samples an action stands.

    Example:
        >>> from jaxsk.gym import StationKeepingVectorEnv
        >>> observations, _ = StationKeepingVectorEnv(1000, "hill-hold").reset(seed=0)
        >>> observations.shape
        (1000, 5)
    """

    metadata: ClassVar[dict[str, Any]] = _METADATA | {
        "autoreset_mode": gymnasium.vector.AutoresetMode.NEXT_STEP
    }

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
        rules = action_scale, error_weight, failure_penalty, render_mode, hold
        self._game = game = _Game(num_envs, scenario, *rules)
        self.num_envs = num_envs
        self.render_mode = render_mode
        self.single_action_space = game.action_space
        self.single_observation_space = game.observation_space
        self.action_space = gymnasium.vector.utils.batch_space(game.action_space, num_envs)
        self.observation_space = gymnasium.vector.utils.batch_space(
            game.observation_space, num_envs
        )
        self._generators = [np.random.default_rng() for _ in range(num_envs)]

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: Mapping[str, ArrayLike] | None = None,
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """`options["reset_mask"]` chooses which; by default all."""
        seeds: Any = [None] * self.num_envs if seed is None else seed
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
            seeds = range(seed, seed + self.num_envs)
        chosen = np.asarray((options or {}).get("reset_mask", [True] * self.num_envs), bool)
        for key, given in (("seed", seeds), ("reset_mask", chosen)):
            if np.shape(given) != (self.num_envs,):
                raise InputError(f"give one for each of the {self.num_envs} environments", key)
        self._game.move(None, [self._seed(i, seeds[i]) for i in np.flatnonzero(chosen)], chosen)
        return self._game.report.observation.copy(), {}

    def _seed(self, place: int | np.integer, given: int | None = None) -> int:
        if given is None:
            return int(self._generators[place].integers(_SEEDS))
        self._generators[place] = np.random.default_rng(given)
        return given

    def step(
        self, actions: Float[np.ndarray, "envs 3"]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        game = self._game
        is_over = np.zeros(self.num_envs, bool)
        if game.report is not None:
            is_over = np.logical_or(*game.endings)
        rewards = game.move(actions, [*map(self._seed, np.flatnonzero(is_over))], is_over)
        info = game.info | {f"_{key}": ~is_over for key in game.info}
        return game.report.observation.copy(), rewards, *game.endings, info

    def metrics(self) -> dict[str, Float[np.ndarray, " envs"]]:
        """Those of `simulate`, for each episode so far."""
        return self._game.episodes.metrics()

    def render(self) -> tuple[Frame, ...]:
        return tuple(map(self._game.log.frame, range(self.num_envs)))
