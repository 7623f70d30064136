"""Distributions, which may stand in for any physical value, fault or gain."""

import abc
import dataclasses
import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float, PyTree

from jaxsk.core.arrays import AnyArray, is_traced
from jaxsk.core.errors import InputError
from jaxsk.core.physical import WithUnit, as_written, has_units

#: `jit` traces the many terms of this function once, and not for each distribution.
_normal_quantile = jax.jit(ndtri)


def as_floats(value: object) -> Float[AnyArray, "..."]:
    """Convert to a float64 array, so that changing a number never causes a recompilation."""
    return jnp.asarray(value, float) if is_traced(value) else np.asarray(value, float)


def _as_parameter(value: object) -> Any:
    return WithUnit(as_written(value)) if has_units(value) else as_floats(value)


def _parameter() -> Any:
    return eqx.field(converter=_as_parameter)


class AbstractDistribution(eqx.Module):
    """A quantity that differs from run to run. Its components are drawn independently."""

    @property
    @abc.abstractmethod
    def nominal(self) -> Float[AnyArray, "..."]:
        """The central value, which is all that a control law is told."""

    @abc.abstractmethod
    def quantile(self, probability: Float[Array, "*random"]) -> Array:
        """The value at this cumulative `probability`, which has the shape `random_shape`."""

    @abc.abstractmethod
    def extremes(self) -> npt.ArrayLike:
        """The values to check against the range that a field allows."""

    @property
    def random_shape(self) -> tuple[int, ...]:
        """The shape of the uniform numbers that one draw takes."""
        return jnp.shape(self.nominal)

    def broadcast_to(self, shape: tuple[int, ...]) -> Self:
        """This distribution on each component of an array of this `shape`, drawn independently."""
        return jax.tree.map(lambda leaf: leaf + np.zeros(shape), self)


class Normal(AbstractDistribution):
    """A Gaussian value, drawn once for each run and independently on each axis.

    It is cut off where its field requires: a mass, for example, is never drawn negative.

    Args:
        mean: the mean, with a unit or in model units.
        sigma: the standard deviation, given likewise or as a percentage of the mean.
        within: the range outside which it is cut off. The field that holds it sets this.

    Example:
        >>> craft = jaxsk.Thrusters(mass=jaxsk.Normal("500 kg", "2 %"))
        >>> print(jaxsk.load("halo-l1").replace(spacecraft=craft).spacecraft.mass.sigma)
        10.0
    """

    mean: Float[Any, "..."] = _parameter()
    sigma: Float[Any, "..."] = _parameter()
    within: tuple[float, float] = eqx.field(static=True, default=(-math.inf, math.inf))

    def __check_init__(self) -> None:
        if awaits_units(self):
            return
        _check_same_shape(self.mean, self.sigma)
        if not is_traced(self.sigma) and not np.all((self.sigma >= 0) & (self.sigma < np.inf)):
            raise InputError("must be finite and zero or more", "sigma")

    @property
    def nominal(self) -> Float[AnyArray, "..."]:
        return self.mean + 0 * self.sigma

    def extremes(self) -> npt.ArrayLike:
        return self.mean

    def quantile(self, probability: Float[Array, "*random"]) -> Array:
        sigma = jnp.where(self.sigma > 0, self.sigma, 1.0)
        low, high = (
            ndtr((edge - self.mean) / sigma) if math.isfinite(edge) else float(edge > 0)
            for edge in self.within
        )
        return self.mean + self.sigma * _normal_quantile(low + probability * (high - low))

    def truncated(self, low: float, high: float) -> Self:
        """A copy that is cut off at `low` and `high`."""
        return dataclasses.replace(self, within=(low, high))


class _AbstractInterval(AbstractDistribution):
    low: Float[Any, "..."] = _parameter()
    high: Float[Any, "..."] = _parameter()

    def __check_init__(self) -> None:
        if awaits_units(self):
            return
        _check_same_shape(self.low, self.high)
        if not is_traced(self) and np.any(self.low > self.high):
            raise InputError("the lower end exceeds the upper end; swap them")

    def extremes(self) -> npt.ArrayLike:
        return np.broadcast_arrays(self.low, self.high)


class Uniform(_AbstractInterval):
    """A value that is equally likely anywhere in a range, drawn once for each run.

    Args:
        low, high: the ends, with units or in model units.

    Example:
        >>> outage = jaxsk.Fault(onset=jaxsk.Uniform("30 d", "300 d"), duration="5 d")
        >>> scenario = jaxsk.load("halo-l1").replace(faults=[outage])
    """

    @property
    def nominal(self) -> Float[AnyArray, "..."]:
        return (self.low + self.high) / 2

    def quantile(self, probability: Float[Array, "*random"]) -> Array:
        return self.low + probability * (self.high - self.low)


class LogUniform(_AbstractInterval):
    """A value that is equally likely in each decade of a range, drawn once for each run.

    Args:
        low, high: the ends, above zero, with units or in model units.

    Example:
        >>> print(jaxsk.LogUniform(1, 100).nominal)
        10.0
    """

    def __check_init__(self) -> None:
        if not awaits_units(self) and not is_traced(self) and np.any(self.low <= 0):
            raise InputError("a log-uniform range must be above zero; use a uniform one")

    @property
    def nominal(self) -> Float[AnyArray, "..."]:
        return (self.low * self.high) ** 0.5

    def quantile(self, probability: Float[Array, "*random"]) -> Array:
        return self.low * (self.high / self.low) ** probability


class Choice(AbstractDistribution):
    """One of several values, each equally likely and taken whole, drawn once for each run.

    Args:
        values: the alternatives, with units or in model units. The first is the nominal one.

    Example:
        >>> one_axis = jaxsk.Choice([[1, 0, 0], [0, 1, 0], [0, 0, 1]])
        >>> fault = jaxsk.Fault(onset="100 d", duration="5 d", loss=one_axis)
    """

    values: Float[Any, "..."] = _parameter()

    def __check_init__(self) -> None:
        if awaits_units(self):
            return
        if self.values.ndim == 0 or len(self.values) == 0:
            raise InputError("a choice needs a list of at least one value")

    @property
    def nominal(self) -> Float[AnyArray, "..."]:
        return self.values[0]

    @property
    def random_shape(self) -> tuple[int, ...]:
        return ()

    def extremes(self) -> npt.ArrayLike:
        return self.values

    def quantile(self, probability: Float[Array, ""]) -> Array:
        return jnp.asarray(self.values)[(probability * len(self.values)).astype(int)]

    def broadcast_to(self, shape: tuple[int, ...]) -> Self:
        return dataclasses.replace(self, values=self.values[:, None] + np.zeros((1, *shape)))


def is_distribution(value: object) -> bool:
    return isinstance(value, AbstractDistribution)


def awaits_units(value: object) -> bool:
    """Whether a value or a distribution still has units, and so cannot be checked yet."""
    return any(map(has_units, vars(value).values() if is_distribution(value) else [value]))


def nominal(tree: PyTree) -> PyTree:
    """`tree` with every distribution replaced by its central value."""
    return jax.tree.map(
        lambda leaf: leaf.nominal if is_distribution(leaf) else leaf, tree, is_leaf=is_distribution
    )


def _check_same_shape(first: AnyArray, second: AnyArray) -> None:
    if first.shape and second.shape and first.shape != second.shape:
        raise InputError("its two parameters differ in length; give one number or equal lists")
