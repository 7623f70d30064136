"""Random numbers as a pure function of a seed, a name and a count.

This is SplitMix64 (Steele, Lea and Flood, OOPSLA 2014). `jax.random` is not used because on a CPU
each of its calls compiles to a loop of its own, and costs more than a whole step of the simulator.
Its streams may also change between JAX releases, and a stored seed must replay in every release.
"""

import zlib
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, UInt64

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_ONE_BITS = np.uint64(0x3FF0000000000000)


def _mix(z: UInt64[Array, "*shape"]) -> UInt64[Array, "*shape"]:
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


class Noise(NamedTuple):
    """A stream. Asking it twice gives the same numbers; `branch` gives an independent one."""

    state: UInt64[Array, ""]

    @classmethod
    def of_run(cls, seed: Int[Any, ""], index: Int[Any, ""]) -> "Noise":
        return cls(jnp.zeros((), jnp.uint64)).branch(seed).branch(index)

    def branch(self, label: str | Int[Any, ""]) -> "Noise":
        count = zlib.crc32(label.encode()) if isinstance(label, str) else label
        step = jnp.asarray(count).astype(jnp.uint64) + np.uint64(1)
        return Noise(_mix(self.state + _GOLDEN * step))

    def uniform(self, count: int) -> Float[Array, " count"]:
        """Strictly between 0 and 1."""
        bits = _mix(self.state + _GOLDEN * np.arange(1, count + 1, dtype=np.uint64))
        return lax.bitcast_convert_type(bits >> np.uint64(12) | _ONE_BITS, float) - (1 - 2.0**-53)

    def normal(self, count: int) -> Float[Array, " count"]:
        return 2**0.5 * lax.erf_inv(2 * self.uniform(count) - 1)
