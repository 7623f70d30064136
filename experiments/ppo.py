"""Stable-Baselines3's PPO on halo-l1-uncertain: `python -m experiments.ppo SECONDS [SEED]`.

It is given what a careful user would give it: the Kalman filter of the tuned LQG, one decision a
day, actions that cannot break the limit on thrust, and scales that resolve both the capture and the
far gentler keeping.
"""

import sys
import time
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

import jaxsk
from jaxsk.gym import StationKeepingVectorEnv

LQG = Path(__file__).parent.parent / "tuning" / "gains" / "halo-l1-uncertain-lqg.toml"
ENVS = 64
TEST_RUNS = 1000
TEST_SEED = 10**9
#: The action is in m/s^2 on each axis. PPO takes no limits, so the error has a weight instead, in
#: m/s for a km.
RULES = {
    "action_scale": 0.6e-3 / 500 / 3**0.5,
    "hold": 24,
    "error_weight": 0.01,
    "failure_penalty": 30,
}
#: The usual errors in km and m/s, then the phase.
SIZES = np.array([10, 10, 10, 0.01, 0.01, 0.01, 1, 1])


def mission() -> jaxsk.Scenario:
    law = tomllib.loads(LQG.read_text())["law"]
    shared = (
        "position_noise acceleration_noise disturbance_drift initial_velocity initial_disturbance"
    )
    navigation = {"kind": "kalman"} | {key: law[key] for key in shared.split()}
    return jaxsk.load(
        "halo-l1-uncertain", set={"navigation": navigation, "run.diverge_at": "20000 km"}
    )


def observed(observations: np.ndarray) -> np.ndarray:
    return np.arcsinh(observations / SIZES[None])


def commanded(actions: np.ndarray) -> np.ndarray:
    return np.sinh(4 * np.clip(actions, -1, 1)) / np.sinh(4)


class Adapter(VecEnv):
    """Stable-Baselines3 has its own interface, in which an episode restarts in the step it ends."""

    def __init__(self, inner: StationKeepingVectorEnv, seed: int) -> None:
        self.inner = inner
        self.first_seed = seed
        super().__init__(inner.num_envs, inner.single_observation_space, inner.single_action_space)

    def reset(self) -> np.ndarray:
        return observed(self.inner.reset(seed=self.first_seed)[0])

    def step_async(self, actions: np.ndarray) -> None:
        self.actions = actions

    def step_wait(self) -> Any:
        seen, rewards, failed, ended, _ = self.inner.step(commanded(self.actions))
        pairs = zip(observed(seen), ended, strict=True)
        infos = [{"terminal_observation": x, "TimeLimit.truncated": cut} for x, cut in pairs]
        if (over := failed | ended).any():
            seen = self.inner.reset(options={"reset_mask": over})[0]
        return observed(seen), rewards, over, infos

    def close(self) -> None:
        self.inner.close()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self.inner, attr_name)] * self.num_envs

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        return [False] * self.num_envs

    set_attr = env_method = None  # PPO calls neither


class Deadline(BaseCallback):
    def __init__(self, end: float) -> None:
        super().__init__()
        self.end = end

    def _on_step(self) -> bool:
        return time.monotonic() < self.end


def judge(agent: PPO, scenario: jaxsk.Scenario) -> str:
    """With no exploration, over the runs that do not fail."""
    runs = StationKeepingVectorEnv(TEST_RUNS, scenario, **RULES)
    seen = runs.reset(seed=TEST_SEED)[0]
    ended = np.zeros(TEST_RUNS, bool)
    for _ in range(scenario.timeline.steps // RULES["hold"]):
        actions = agent.predict(observed(seen), deterministic=True)[0]
        seen, _, _, ended, _ = runs.step(commanded(actions))
    if not ended.any():
        return f"all {TEST_RUNS} runs fail"
    metrics = {name: values[ended] for name, values in runs.metrics().items()}
    fuel, error = (metrics[name].mean() for name in ("delta_v_m_s", "mean_error_km"))
    return (
        f"{fuel:.3f} m/s, mean error {error:.1f} km, "
        f"peak thrust {1e3 * np.quantile(metrics['peak_thrust_n'], 0.95):.2f} mN (p95), "
        f"{TEST_RUNS - ended.sum()} of {TEST_RUNS} runs fail"
    )


def main(seconds: float, seed: int = 0) -> None:
    end = time.monotonic() + seconds
    scenario = mission()
    inner = Adapter(StationKeepingVectorEnv(ENVS, scenario, **RULES), seed * ENVS)
    agent = PPO(
        "MlpPolicy",
        VecNormalize(inner, norm_obs=False),
        n_steps=128,
        batch_size=512,
        policy_kwargs={"log_std_init": -1.0},
        seed=seed,
    )
    agent.learn(10**9, Deadline(end))
    print(f"PPO after {agent.num_timesteps:,} decisions: {judge(agent, scenario)}")


if __name__ == "__main__":
    main(float(sys.argv[1]), *map(int, sys.argv[2:]))
