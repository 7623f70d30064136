"""Random numbers as a pure function of a seed, a name and a count.

This is SplitMix64 (Steele, Lea and Flood, OOPSLA 2014). `jax.random` is not used because on a CPU
each of its calls compiles to a loop of its own, and costs more than a whole step of the simulator.
Its streams may also change between JAX releases, and a stored seed must replay in every release.
"""

import functools
import math
import zlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, UInt64

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_ONE_BITS = np.uint64(0x3FF0000000000000)
_SINE_SERIES = [(-1) ** k / math.factorial(2 * k + 1) for k in range(9)]
_ARTANH_SERIES = [2 / (2 * k + 1) for k in range(8)]


def _mix(z: UInt64[Array, "*shape"]) -> UInt64[Array, "*shape"]:
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


class Noise(NamedTuple):
    """A random stream. Drawing twice gives the same numbers; `branch` gives an independent one."""

    state: UInt64[Array, ""]

    @classmethod
    def of_run(cls, seed: Int[ArrayLike, ""], index: Int[ArrayLike, ""]) -> "Noise":
        return cls(jnp.zeros((), jnp.uint64)).branch(seed).branch(index)

    def branch(self, label: str | Int[ArrayLike, ""]) -> "Noise":
        count = zlib.crc32(label.encode()) if isinstance(label, str) else label
        return Noise(_branch_state(self.state, count))

    @functools.partial(jax.jit, static_argnums=1)
    def uniform(self, count: int) -> Float[Array, " count"]:
        """Draw uniform numbers strictly between 0 and 1."""
        return _mantissa(_bits(self.state, count) >> np.uint64(12)) - (1 - 2.0**-53)

    @functools.partial(jax.jit, static_argnums=1)
    def normal(self, count: int) -> Float[Array, " count"]:
        """Draw normal numbers by the Box-Muller method.

        The radius and the angle take 32 bits each, so the tails reach 6.7 sigma. The logarithm and
        sine are series, which XLA vectorises. XLA's own call libm, and would be a third of the cost
        of a noisy run.
        """
        bits = _bits(self.state, count)
        shift = np.uint64(32)
        high = bits >> shift
        low = bits << shift >> shift
        for_radius = _mantissa(high << np.uint64(20)) - (1 - 2.0**-33)
        for_angle = _mantissa(low << np.uint64(20)) - (1 - 2.0**-33)
        angle = math.pi * (for_angle - 0.5)
        return jnp.sqrt(-2 * _log(for_radius)) * angle * _polynomial(_SINE_SERIES, angle * angle)


class MedianNoise(Noise):
    """A stream that always gives its median, for the nominal loop."""

    def branch(self, label: str | Int[ArrayLike, ""]) -> "MedianNoise":
        return self

    def uniform(self, count: int) -> Float[Array, " count"]:  # type: ignore[override]
        return jnp.full(count, 0.5)

    def normal(self, count: int) -> Float[Array, " count"]:  # type: ignore[override]
        return jnp.zeros(count)


class ScaledNoise(NamedTuple):
    """A stream whose numbers lie `factor` times as far from their median."""

    inner: Noise
    factor: Float[Array, ""]

    @property
    def state(self) -> UInt64[Array, ""]:
        return self.inner.state

    def branch(self, label: str | Int[ArrayLike, ""]) -> "ScaledNoise":
        return ScaledNoise(self.inner.branch(label), self.factor)

    def uniform(self, count: int) -> Float[Array, " count"]:
        numbers = self.inner.uniform(count)
        return jnp.clip(numbers + (self.factor - 1) * (numbers - 0.5), 2.0**-53, 1 - 2.0**-53)

    def normal(self, count: int) -> Float[Array, " count"]:
        return self.factor * self.inner.normal(count)


# A step draws many times, and `jit` traces this function, `uniform` and `normal` only once.
@jax.jit
def _branch_state(state: UInt64[Array, ""], count: Int[ArrayLike, ""]) -> UInt64[Array, ""]:
    return _mix(state + _GOLDEN * (jnp.asarray(count).astype(jnp.uint64) + np.uint64(1)))


def _bits(state: UInt64[Array, ""], count: int) -> UInt64[Array, " count"]:
    return _mix(state + _GOLDEN * np.arange(1, count + 1, dtype=np.uint64))


def _mantissa(bits: UInt64[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The float from 1 to 2 whose mantissa is these 52 bits."""
    return lax.bitcast_convert_type(bits | _ONE_BITS, float)


def _polynomial(coefficients: list[Any], x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return functools.reduce(lambda total, c: total * x + c, coefficients[::-1])


def _log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The natural logarithm, from log(x / p) = 2 artanh((x - p) / (x + p)) for a power of two p."""
    exponent = (lax.bitcast_convert_type(x * 2**0.5, jnp.uint64) >> np.uint64(52)) << np.uint64(52)
    power = lax.bitcast_convert_type(exponent, float)  # the power of two nearest to x
    octaves = (_mantissa(exponent >> np.uint64(52)) - 1) * 2.0**52 - 1023
    ratio = (x - power) / (x + power)
    return octaves * math.log(2) + ratio * _polynomial(_ARTANH_SERIES, ratio * ratio)
