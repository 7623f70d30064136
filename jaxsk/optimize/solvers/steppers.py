"""One step of an optax optimiser: jaxsk's own Adam, or any that a user gives."""

import io
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PyTree, UInt8

from jaxsk.core.arrays import is_key, key_as_numbers
from jaxsk.core.errors import InputError
from jaxsk.optimize.parameters.blocks import LinearBlock, Point
from jaxsk.optimize.parameters.space import Space

#: The merit and its gradient at a point, on the draws of the present step.
Merit: TypeAlias = Callable[[Point], tuple[float, Point]]
#: Past the last planned step, as when validation fails, the rate is this share of the highest.
_RETRY_RATE = 0.15
#: Adam's two averages forget sooner than is usual, since there are few steps.
_DECAYS = 0.8, 0.97


class Adam:
    """Adam with a clipped gradient. Its rate rises briefly, and then falls along a cosine."""

    def __init__(self, space: Space, rate: float, steps: int, clip: float = 1.0) -> None:
        cosine = optax.warmup_cosine_decay_schedule(0.1, 1.0, steps // 20, steps + 1, 1 / 30)
        shares = optax.join_schedules([cosine, optax.constant_schedule(_RETRY_RATE)], [steps])
        optimizer = optax.chain(optax.clip_by_global_norm(clip), optax.scale_by_adam(*_DECAYS))
        self.state = optimizer.init(space.start)
        self._space = space
        self._schedule = jax.jit(lambda step: rate * shares(step))
        self._update = jax.jit(optimizer.update)

    def __call__(self, step: int, x: Point, value: float, gradient: Point, merit: Merit) -> Point:
        direction, self.state = self._update(gradient, self.state)
        return self._space.clip(x - float(self._schedule(step)) * np.asarray(direction))


class UserOptimizer:
    """It sees a dictionary of arrays by name, so that masks and weight decay work."""

    def __init__(self, space: Space, optimizer: optax.GradientTransformation) -> None:
        self._space = space
        self._optimizer = optax.with_extra_args_support(optimizer)
        self.state = optimizer.init(self._as_tree(space.start))

    def _as_tree(self, x: Point, is_gradient: bool = False) -> dict[str, Array]:
        """A network's weights themselves, and the coordinates of the gains."""
        tree = {block.path: x[part] for block, part in self._space.gain_parts()}
        for block, part in self._space.parts():
            if isinstance(block, LinearBlock):
                tree |= block.changes(x[part]) if is_gradient else block.values(x[part])
        return jax.device_put({path.removeprefix("law."): leaf for path, leaf in tree.items()})

    def _as_point(self, tree: dict[str, Array]) -> Point:
        values = {f"law.{name}": np.asarray(leaf) for name, leaf in tree.items()}
        blocks: Any = self._space.blocks
        parts = [x.locate(values) if isinstance(x, LinearBlock) else values[x.path] for x in blocks]
        return self._space.clip(np.concatenate(parts))

    def __call__(self, step: int, x: Point, value: float, gradient: Point, merit: Merit) -> Point:
        tree = self._as_tree(x)
        slopes = self._as_tree(gradient, is_gradient=True)
        search = {"value": value, "grad": slopes, "value_fn": self._for_jax(merit)}
        with jax.disable_jit():  # so that a line search can simulate its trial points
            changes, self.state = self._optimizer.update(slopes, self.state, tree, **search)
        return self._as_point(optax.apply_updates(tree, changes))

    def _for_jax(self, merit: Merit) -> Callable[[PyTree], Float[Array, ""]]:
        """The merit as a function that JAX can differentiate."""

        def simulate(tree: PyTree) -> tuple[Float[Array, ""], dict[str, Array]]:
            with jax.disable_jit(False):
                value, gradient = merit(self._as_point(tree))
            return jnp.asarray(value), self._as_tree(gradient, is_gradient=True)

        def derivative(primals: Sequence[PyTree], tangents: Sequence[PyTree]) -> tuple[Array, Any]:
            value, slopes = simulate(primals[0])
            return value, sum(jnp.vdot(slopes[name], tangents[0][name]) for name in slopes)

        function = jax.custom_jvp(lambda tree: simulate(tree)[0])
        function.defjvp(derivative)
        return function


def serialize(state: optax.OptState) -> UInt8[np.ndarray, " bytes"]:
    buffer = io.BytesIO()
    eqx.tree_serialise_leaves(buffer, jax.device_put(jax.tree.map(key_as_numbers, state)))
    return np.frombuffer(buffer.getvalue(), np.uint8)


def deserialize(stored: UInt8[np.ndarray, " bytes"], like: optax.OptState) -> optax.OptState:
    if len(stored) != len(serialize(like)):
        raise InputError("holds the work of another optimiser; use a new folder", "store")
    numbers = jax.device_put(jax.tree.map(key_as_numbers, like))
    state = eqx.tree_deserialise_leaves(io.BytesIO(stored.tobytes()), numbers)
    return jax.tree.map(lambda x, y: jax.random.wrap_key_data(y) if is_key(x) else y, like, state)
