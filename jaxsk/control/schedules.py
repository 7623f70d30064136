"""Schedules: functions from on-board signals to factors on a law's gains."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxsk.core.arrays import AnyArray, Memory
from jaxsk.core.errors import InputError


class AbstractSchedule(eqx.Module):
    """The base class of schedules, which turn signals into the logarithms of gain factors.

    A subclass is built as `cls(inputs, outputs, key)`, and is called once a sample as `state,
    outputs = schedule(state, inputs)`. Training changes its floating-point arrays. It should start
    with outputs of zero, which give the base law.

    Example:
        >>> import jax.numpy as jnp
        >>> class Linear(jaxsk.AbstractSchedule):
        ...     slopes: jnp.ndarray
        ...
        ...     def __init__(self, inputs, outputs, key):
        ...         self.slopes = jnp.zeros((outputs, inputs))
        ...
        ...     def __call__(self, state, inputs):
        ...         return state, self.slopes @ inputs
        >>> print(Linear(3, 2, None)((), jnp.ones(3))[1])
        [0. 0.]
    """

    def start(self) -> Memory:
        """The state carried between samples."""
        return ()

    @abc.abstractmethod
    def __call__(
        self, state: Memory, inputs: Float[Array, " inputs"]
    ) -> tuple[Memory, Float[Array, " outputs"]]: ...


class Rule(AbstractSchedule):
    """An interpretable schedule: Zhu's rule, for any gain and any signal.

    With x the decades by which a signal exceeds its threshold, a gain is multiplied by `1 + slope
    x`, or for a negative slope divided by `1 - slope x`. The slopes start at zero.

    Args:
        inputs, outputs: how many there are of each.
        key: unused, since nothing is random.

    Example:
        >>> jaxsk.Rule(inputs=3, outputs=2).slopes.shape
        (2, 3)

    References:
        Zhu, Karimi, Zhang, Gao and Wang, Mathematical Problems in Engineering, 2014,
        doi:10.1155/2014/410989.
    """

    slopes: Float[AnyArray, "outputs inputs"]
    thresholds: Float[AnyArray, " inputs"]

    def __init__(self, inputs: int, outputs: int, key: PRNGKeyArray | None = None) -> None:
        self.slopes = np.zeros((outputs, inputs))
        self.thresholds = np.zeros(inputs)

    def __call__(self, state: Memory, inputs: Float[Array, " inputs"]) -> tuple[Memory, Array]:
        excess = jnp.maximum(inputs - self.thresholds, 0.0)[None]
        rising = self.slopes >= 0
        up = jnp.where(rising, self.slopes, 0.0)
        down = jnp.where(rising, 0.0, -self.slopes)
        return state, jnp.log((1 + up * excess) / (1 + down * excess)).sum(1)


class MLP(AbstractSchedule):
    """A schedule with one hidden layer, whose output starts at zero.

    Args:
        inputs, outputs: how many there are of each.
        key: a JAX random key, for the first weights.
        width: the number of hidden units.

    Example:
        >>> import functools
        >>> wide = functools.partial(jaxsk.MLP, width=32)  # for `learn(schedule=wide)`
    """

    weights: Float[AnyArray, "width inputs"]
    biases: Float[AnyArray, " width"]
    readout: Float[AnyArray, "outputs width"]

    def __init__(self, inputs: int, outputs: int, key: PRNGKeyArray, width: int = 8) -> None:
        self.weights, self.biases = _random_layer(inputs, width, key)
        self.readout = np.zeros((outputs, width))

    def __call__(self, state: Memory, inputs: Float[Array, " inputs"]) -> tuple[Memory, Array]:
        return state, _matvec(self.readout, _squash(_matvec(self.weights, inputs) + self.biases))


class Recurrent(AbstractSchedule):
    """A schedule of leaky units that remember for a few samples to hundreds, to recall a fault.

    Args:
        inputs, outputs: how many there are of each.
        key: a JAX random key, for the first weights.
        width: the number of units.

    Example:
        >>> import jax
        >>> jaxsk.Recurrent(3, 2, jax.random.key(0), width=4).start().shape
        (4,)
    """

    weights: Float[AnyArray, "width inputs"]
    biases: Float[AnyArray, " width"]
    feedback: Float[AnyArray, "width width"]
    log_memory: Float[AnyArray, " width"]
    readout: Float[AnyArray, "outputs width"]

    def __init__(self, inputs: int, outputs: int, key: PRNGKeyArray, width: int = 6) -> None:
        self.weights, self.biases = _random_layer(inputs, width, key)
        self.feedback = np.zeros((width, width))
        self.readout = np.zeros((outputs, width))
        self.log_memory = np.linspace(0.0, 6.0, width)

    def start(self) -> Float[Array, " width"]:
        return jnp.zeros_like(self.biases)

    def __call__(self, state: Memory, inputs: Float[Array, " inputs"]) -> tuple[Memory, Array]:
        drive = _squash(_matvec(self.weights, inputs) + _matvec(self.feedback, state) + self.biases)
        state = state + jax.nn.sigmoid(-self.log_memory) * (drive - state)
        return state, _matvec(self.readout, state)


class Network(AbstractSchedule):
    """A schedule made of any Equinox module and a linear output layer that starts at zero.

    The module maps the inputs to a vector. If it has a `hidden_size`, it is a recurrent cell,
    called as `module(inputs, state)`, whose state is a vector or, as an LSTM's, a pair of them.
    """

    module: PyTree
    readout: Float[AnyArray, "outputs features"]

    def __init__(self, module: PyTree, inputs: int, outputs: int) -> None:
        def in_float64(leaf: object) -> object:
            return np.asarray(leaf, float) if eqx.is_inexact_array(leaf) else leaf

        self.module = jax.tree.map(in_float64, module)
        zeros = np.zeros(inputs)
        try:
            features = eqx.filter_eval_shape(_features, self.module, self.start(), zeros)[1]
        except (TypeError, ValueError) as error:
            remedy = f"give one that takes a vector of the {inputs} inputs"
            raise InputError(f"{remedy} ({error})", "schedule") from None
        self.readout = np.zeros((outputs, features.size))

    def start(self) -> Memory:
        if not hasattr(self.module, "hidden_size"):
            return ()
        zeros = jnp.zeros(self.module.hidden_size)
        return (zeros, zeros) if isinstance(self.module, eqx.nn.LSTMCell) else zeros

    def __call__(self, state: Memory, inputs: Float[Array, " inputs"]) -> tuple[Memory, Array]:
        state, features = _features(self.module, state, inputs)
        return state, _matvec(self.readout, features)


def _features(
    module: PyTree, state: Memory, inputs: Float[Array, " inputs"]
) -> tuple[Memory, Array]:
    if not hasattr(module, "hidden_size"):
        return (), jnp.ravel(module(inputs))
    state = module(inputs, state)
    return state, jax.tree.leaves(state)[0]


SCHEDULES: dict[str, Callable[..., AbstractSchedule]] = {
    "rule": Rule,
    "mlp": MLP,
    "recurrent": Recurrent,
}


def _random_layer(inputs: int, width: int, key: PRNGKeyArray) -> tuple[np.ndarray, np.ndarray]:
    draws = np.asarray(jax.random.normal(key, (width, inputs + 1)))
    return 1.5 * draws[:, 1:] / inputs**0.5, 0.5 * draws[:, 0]


def _matvec(matrix: Float[AnyArray, "rows columns"], vector: Float[Array, " columns"]) -> Array:
    """Multiply row by row, because the compiler turns only small arrays into scalar code."""
    return jnp.stack([row @ vector for row in matrix])


def _squash(x: Array) -> Array:
    return x / jnp.sqrt(1 + x * x)  # the shape of tanh at a fraction of its cost in float64
