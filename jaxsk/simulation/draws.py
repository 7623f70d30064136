"""Drawing one run's values. A draw depends only on the seed, the run's index and the value's path."""

import zlib
from typing import Any

import jax
from jaxtyping import Array, Int, PRNGKeyArray

from jaxsk.simulation.scenario import Scenario


def run_key(seed: Int[Any, ""], index: Int[Any, ""]) -> PRNGKeyArray:
    return jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), index)


def stream(key: PRNGKeyArray, name: str) -> PRNGKeyArray:
    """An independent key, so that adding one source of chance leaves the others as they were."""
    return jax.random.fold_in(key, zlib.crc32(name.encode()))


def draw(scenario: Scenario, key: PRNGKeyArray) -> dict[str, Array]:
    """A value for each distribution, by path."""
    values = {}
    for path, distribution in scenario.dispersions.items():
        shape = distribution.random_shape
        uniform = jax.random.uniform(stream(key, path), shape, float, minval=2.0**-54)
        values[path] = distribution.quantile(uniform)
    return values
