"""Schedules: functions from on-board signals to factors on a law's gains."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray


class AbstractSchedule(eqx.Module):
    """Maps inputs to the natural logarithms of gain factors, once a sample.

    Its floating-point arrays are what training changes. A subclass is built as
    `cls(inputs, outputs, key)` and should start at zero output, which is the base law.
    """

    def start(self) -> Any:
        """The state carried between samples."""
        return ()

    @abc.abstractmethod
    def __call__(
        self, state: Any, inputs: Float[Array, " inputs"]
    ) -> tuple[Any, Float[Array, " outputs"]]: ...


class Rule(AbstractSchedule):
    """Zhu's rule, for any gain and any signal.

    With x the decades by which a signal exceeds its threshold, a gain is multiplied by
    1 + slope x, or for a negative slope divided by 1 + |slope| x.
    """

    slopes: Float[Any, "outputs inputs"]
    thresholds: Float[Any, " inputs"]

    def __init__(self, inputs: int, outputs: int, key: PRNGKeyArray | None = None) -> None:
        self.slopes, self.thresholds = np.zeros((outputs, inputs)), np.zeros(inputs)

    def __call__(self, state: Any, inputs: Float[Array, " inputs"]) -> tuple[Any, Array]:
        excess = jnp.maximum(inputs - self.thresholds, 0.0)[None]
        rising = self.slopes >= 0
        up, down = jnp.where(rising, self.slopes, 0.0), jnp.where(rising, 0.0, -self.slopes)
        return state, jnp.log((1 + up * excess) / (1 + down * excess)).sum(1)


class MLP(AbstractSchedule):
    """One hidden layer."""

    weights: Float[Any, "width inputs"]
    biases: Float[Any, " width"]
    readout: Float[Any, "outputs width"]

    def __init__(self, inputs: int, outputs: int, key: PRNGKeyArray, width: int = 8) -> None:
        self.weights, self.biases = _layer(inputs, width, key)
        self.readout = np.zeros((outputs, width))

    def __call__(self, state: Any, inputs: Float[Array, " inputs"]) -> tuple[Any, Array]:
        return state, self.readout @ _squash(self.weights @ inputs + self.biases)


class Recurrent(AbstractSchedule):
    """Leaky units with learned memories from a few samples to hundreds, to recall a fault."""

    weights: Float[Any, "width inputs"]
    biases: Float[Any, " width"]
    feedback: Float[Any, "width width"]
    log_memory: Float[Any, " width"]
    readout: Float[Any, "outputs width"]

    def __init__(self, inputs: int, outputs: int, key: PRNGKeyArray, width: int = 6) -> None:
        self.weights, self.biases = _layer(inputs, width, key)
        self.feedback, self.readout = np.zeros((width, width)), np.zeros((outputs, width))
        self.log_memory = np.linspace(0.0, 6.0, width)

    def start(self) -> Float[Array, " width"]:
        return jnp.zeros_like(self.biases)

    def __call__(self, state: Any, inputs: Float[Array, " inputs"]) -> tuple[Any, Array]:
        drive = _squash(self.weights @ inputs + self.feedback @ state + self.biases)
        state = state + jax.nn.sigmoid(-self.log_memory) * (drive - state)
        return state, self.readout @ state


SCHEDULES: dict[str, Any] = {"rule": Rule, "mlp": MLP, "recurrent": Recurrent}


def _layer(inputs: int, width: int, key: PRNGKeyArray) -> tuple[np.ndarray, np.ndarray]:
    draws = np.asarray(jax.random.normal(key, (width, inputs + 1)))
    return 1.5 * draws[:, 1:] / inputs**0.5, 0.5 * draws[:, 0]


def _squash(x: Array) -> Array:
    return x / jnp.sqrt(1 + x * x)  # the shape of tanh at a fraction of its cost in float64
