"""One step of any optax optimiser on the parameters of a scheduled law."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PyTree

from jaxsk.core.errors import InputError
from jaxsk.learning.parameters import Parameters
from jaxsk.tuner.settings import LearnSettings
from jaxsk.tuner.space import Point

#: The merit and its gradient at a point, on the draws of the present step.
Merit = Callable[[Point], tuple[float, Point]]
#: Past the last planned step, as when validation fails, the rate is this share of the highest.
_RETRY_RATE = 0.15
#: Of Adam's two averages. They forget sooner than is usual, since training takes few steps.
_DECAYS = 0.8, 0.97


def is_optimizer(thing: object) -> bool:
    return hasattr(thing, "init") and hasattr(thing, "update")


def rate_share(step: int, steps: int) -> float:
    """Of the highest learning rate: a short rise, then half a cosine."""
    if step >= steps:
        return _RETRY_RATE
    if step < (rise := steps // 20):
        return 0.1 + 0.9 * step / rise
    return (1 + 29 * np.cos(np.pi / 2 * (step - rise) / (steps + 1 - rise)) ** 2) / 30


class Stepper:
    """The optimiser sees a dictionary of arrays by name, so masks and weight decay work."""

    def __init__(
        self,
        parameters: Parameters,
        settings: LearnSettings,
        optimizer: optax.GradientTransformation | None,
    ) -> None:
        self._parameters = parameters
        self._settings = settings
        self._is_own = optimizer is None
        if optimizer is None:
            clip = optax.clip_by_global_norm(settings.gradient_clip)
            optimizer = optax.chain(clip, optax.scale_by_adam(*_DECAYS))
        self._optimizer = optax.with_extra_args_support(optimizer)
        self._compiled = jax.jit(optimizer.update)
        self.state = optimizer.init(self._tree(parameters.space.start))

    def _tree(self, x: Point, is_change: bool = False) -> dict[str, Array]:
        return jax.device_put(self._parameters.as_tree(x, is_change))

    def __call__(self, step: int, x: Point, value: float, gradient: Point, merit: Merit) -> Point:
        tree = self._tree(x)
        slopes = self._tree(gradient, True)
        if self._is_own:
            rate = self._settings.learning_rate * rate_share(step, self._settings.steps)
            changes, self.state = self._compiled(slopes, self.state)
            changes = {name: -rate * np.asarray(change) for name, change in changes.items()}
        else:
            with jax.disable_jit():  # so that a line search can evaluate its trial points
                extras = {"value": value, "grad": slopes, "value_fn": self._function(x, merit)}
                changes, self.state = self._optimizer.update(slopes, self.state, tree, **extras)
        moved = {name: np.asarray(tree[name]) + np.asarray(changes[name]) for name in tree}
        return self._bounded(moved, x)

    def _bounded(self, tree: dict[str, np.ndarray], others: Point) -> Point:
        return self._parameters.space.clip(self._parameters.from_tree(tree, others))

    def _function(self, x: Point, merit: Merit) -> Callable[[PyTree], Float[Array, ""]]:
        def simulated(tree: PyTree) -> tuple[Float[Array, ""], dict[str, Array]]:
            with jax.disable_jit(False):
                value, gradient = merit(self._bounded(jax.device_get(tree), x))
            return jnp.asarray(value), self._tree(gradient, True)

        @jax.custom_jvp
        def function(tree: PyTree) -> Float[Array, ""]:
            return simulated(tree)[0]

        @function.defjvp
        def _(primals: Sequence[PyTree], tangents: Sequence[PyTree]) -> tuple[Array, Any]:
            value, slopes = simulated(primals[0])
            return value, sum(jnp.vdot(slopes[name], tangents[0][name]) for name in slopes)

        return function

    def saved(self) -> dict[str, np.ndarray]:
        return {f"optimizer_{i}": _plain(x) for i, x in enumerate(jax.tree.leaves(self.state))}

    def restore(self, saved: Mapping[str, Any]) -> None:
        """A checkpoint of an earlier release has none of this, and the optimiser starts anew."""
        fresh = self.saved()
        leaves, structure = jax.tree.flatten(self.state)
        found = {name: value for name, value in saved.items() if name.startswith("optimizer_")}
        if not found:
            return
        if {n: np.shape(v) for n, v in found.items()} != {n: v.shape for n, v in fresh.items()}:
            raise InputError("holds the work of another optimiser; use a new folder", "store")
        restored = (
            jax.random.wrap_key_data(found[name]) if _is_key(old) else jnp.asarray(found[name])
            for name, old in zip(fresh, leaves, strict=True)
        )
        self.state = jax.tree.unflatten(structure, list(restored))


def _is_key(leaf: object) -> bool:
    return jax.dtypes.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key)


def _plain(leaf: Array) -> np.ndarray:
    return np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)
