"""Distributions, which may stand in for any physical value, fault or gain."""

import abc
import dataclasses
import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float

from jaxsk.core.arrays import is_traced
from jaxsk.core.errors import InputError


def as_floats(value: Any) -> Any:
    """A float64 array, so that changing a number never changes a compiled program."""
    return jnp.asarray(value, float) if is_traced(value) else np.asarray(value, float)


class AbstractDistribution(eqx.Module):
    """A quantity that differs from run to run. Its components are drawn independently."""

    @property
    @abc.abstractmethod
    def nominal(self) -> Any:
        """The central value, which is all that a control law is told."""

    @abc.abstractmethod
    def quantile(self, probability: Float[Array, "*random"]) -> Array:
        """The value for uniform numbers of shape `random_shape`."""

    @abc.abstractmethod
    def extremes(self) -> Any:
        """The values to check against the range that a field allows."""

    @property
    def random_shape(self) -> tuple[int, ...]:
        return jnp.shape(self.nominal)

    def broadcast_to(self, shape: tuple[int, ...]) -> Self:
        return jax.tree.map(lambda leaf: leaf + np.zeros(shape), self)


class Normal(AbstractDistribution):
    """Gaussian, cut off where its field requires: a mass, for one, is never drawn negative."""

    mean: Any = eqx.field(converter=as_floats)
    sigma: Any = eqx.field(converter=as_floats)
    within: tuple[float, float] = eqx.field(static=True, default=(-math.inf, math.inf))

    def __check_init__(self) -> None:
        _check_same_shape(self.mean, self.sigma)
        if not is_traced(self.sigma) and not np.all((self.sigma >= 0) & (self.sigma < np.inf)):
            raise InputError("must be finite and zero or more", "sigma")

    @property
    def nominal(self) -> Any:
        return self.mean + 0 * self.sigma

    def extremes(self) -> Any:
        return self.mean

    def quantile(self, probability: Float[Array, "*random"]) -> Array:
        sigma = jnp.where(self.sigma > 0, self.sigma, 1.0)
        low, high = (
            ndtr((edge - self.mean) / sigma) if math.isfinite(edge) else float(edge > 0)
            for edge in self.within
        )
        return self.mean + self.sigma * ndtri(low + probability * (high - low))

    def truncated(self, low: float, high: float) -> Self:
        return dataclasses.replace(self, within=(low, high))


class _AbstractInterval(AbstractDistribution):
    low: Any = eqx.field(converter=as_floats)
    high: Any = eqx.field(converter=as_floats)

    def __check_init__(self) -> None:
        _check_same_shape(self.low, self.high)
        if not is_traced(self) and np.any(self.low > self.high):
            raise InputError("the lower end exceeds the upper end; swap them")

    def extremes(self) -> Any:
        return np.broadcast_arrays(self.low, self.high)


class Uniform(_AbstractInterval):
    """Equally likely anywhere from `low` to `high`."""

    @property
    def nominal(self) -> Any:
        return (self.low + self.high) / 2

    def quantile(self, probability: Float[Array, "*random"]) -> Array:
        return self.low + probability * (self.high - self.low)


class LogUniform(_AbstractInterval):
    """Equally likely in each decade from `low` to `high`."""

    def __check_init__(self) -> None:
        if not is_traced(self) and np.any(self.low <= 0):
            raise InputError("a log-uniform range must be above zero; use a uniform one")

    @property
    def nominal(self) -> Any:
        return (self.low * self.high) ** 0.5

    def quantile(self, probability: Float[Array, "*random"]) -> Array:
        return self.low * (self.high / self.low) ** probability


class Choice(AbstractDistribution):
    """One of `values`, each equally likely and taken whole. The first is the nominal one."""

    values: Any = eqx.field(converter=as_floats)

    def __check_init__(self) -> None:
        if self.values.ndim == 0 or len(self.values) == 0:
            raise InputError("a choice needs a list of at least one value")

    @property
    def nominal(self) -> Any:
        return self.values[0]

    @property
    def random_shape(self) -> tuple[int, ...]:
        return ()

    def extremes(self) -> Any:
        return self.values

    def quantile(self, probability: Float[Array, ""]) -> Array:
        return jnp.asarray(self.values)[(probability * len(self.values)).astype(int)]

    def broadcast_to(self, shape: tuple[int, ...]) -> Self:
        return dataclasses.replace(self, values=self.values[:, None] + np.zeros((1, *shape)))


def is_distribution(value: Any) -> bool:
    return isinstance(value, AbstractDistribution)


def nominal(tree: Any) -> Any:
    """`tree` with every distribution replaced by its central value."""
    return jax.tree.map(
        lambda leaf: leaf.nominal if is_distribution(leaf) else leaf, tree, is_leaf=is_distribution
    )


def _check_same_shape(first: Any, second: Any) -> None:
    if first.shape and second.shape and first.shape != second.shape:
        raise InputError("its two parameters differ in length; give one number or equal lists")
