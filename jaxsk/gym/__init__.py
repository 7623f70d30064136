"""Gymnasium environments over the same closed loop. They need the `gym` extra.

Importing this package registers them as `jaxsk/StationKeeping-v0`, for `make` and `make_vec`.
"""

from jaxsk.gym.environments import StationKeepingEnv, StationKeepingVectorEnv, gymnasium

__all__ = ["StationKeepingEnv", "StationKeepingVectorEnv"]

gymnasium.register(
    "jaxsk/StationKeeping-v0",
    entry_point="jaxsk.gym:StationKeepingEnv",
    vector_entry_point="jaxsk.gym:StationKeepingVectorEnv",
)
