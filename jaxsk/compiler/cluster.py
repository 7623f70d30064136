"""What the processes of a cluster tell each other.

JAX's `multihost_utils` does this only if they all have the same number of devices.
"""

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree


def gathered(tree: PyTree) -> PyTree:
    """The whole of each array, in NumPy and in every process."""
    return jax.tree.map(_gathered, tree)


def _gathered(array: Array) -> np.ndarray:
    if array.is_fully_addressable:
        return np.array(array)
    everywhere = NamedSharding(array.sharding.mesh, PartitionSpec())  # type: ignore[attr-defined]
    return np.array(jax.jit(_same, out_shardings=everywhere)(array).addressable_data(0))


def _same(array: Array) -> Array:
    return array


def from_first(numbers: list[int]) -> list[int]:
    """Those of the first process. None goes on before all have come here."""
    if jax.process_count() == 1:
        return numbers
    devices = sorted(jax.devices(), key=lambda device: device.process_index)
    rows = NamedSharding(Mesh(np.array(devices), ("devices",)), PartitionSpec("devices"))
    shape = len(devices), len(numbers)
    return _gathered(jax.make_array_from_callback(shape, rows, lambda _: np.array([numbers])))[
        0
    ].tolist()
