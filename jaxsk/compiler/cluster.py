"""Exchange arrays between the processes of a cluster.

JAX's `multihost_utils` does this only if all processes have the same number of devices.
"""

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree


def gather_everywhere(tree: PyTree) -> PyTree:
    """Give every process a complete NumPy copy of each sharded array."""
    return jax.tree.map(_gather_array, tree)


def _gather_array(array: Array) -> np.ndarray:
    if array.is_fully_addressable:
        return np.array(array)
    replicated = NamedSharding(array.sharding.mesh, PartitionSpec())  # type: ignore[attr-defined]
    return np.array(jax.jit(_identity, out_shardings=replicated)(array).addressable_data(0))


def _identity(array: Array) -> Array:
    return array


def broadcast_from_first(numbers: list[int]) -> list[int]:
    """Broadcast the first process's numbers. The call waits until all processes have made it."""
    if jax.process_count() == 1:
        return numbers
    devices = sorted(jax.devices(), key=lambda device: device.process_index)
    rows = NamedSharding(Mesh(np.array(devices), ("devices",)), PartitionSpec("devices"))
    shape = (len(devices), len(numbers))
    table = jax.make_array_from_callback(shape, rows, lambda _: np.array([numbers]))
    return _gather_array(table)[0].tolist()
