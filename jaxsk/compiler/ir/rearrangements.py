"""JAX's operations that only move elements, applied to NumPy arrays of nodes or other objects."""

import math
from collections.abc import Callable, Sequence
from types import EllipsisType
from typing import Any

import numpy as np

from jaxsk.compiler.programs import Shape

#: For each axis, how many elements go before the array, after it, and between its elements.
Padding = Sequence[tuple[int, int, int]]


def rows_along(array: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """Flatten an array to a matrix whose rows run along `axes`."""
    moved = np.moveaxis(array, axes, range(-len(axes), 0))
    return moved.reshape(math.prod(moved.shape[: array.ndim - len(axes)]), -1)


def _broadcast(
    array: np.ndarray, shape: Shape, broadcast_dimensions: Sequence[int], **_: object
) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, array.shape, strict=True))
    return np.broadcast_to(array.reshape([sizes.get(a, 1) for a in range(len(shape))]), shape)


def _slice(
    array: np.ndarray,
    start_indices: Sequence[int],
    limit_indices: Sequence[int],
    strides: Sequence[int] | None,
) -> np.ndarray:
    slices = map(slice, start_indices, limit_indices, strides or [1] * array.ndim)
    index: tuple[slice | EllipsisType, ...] = (*slices, ...)
    return array[index]


def _reshape(
    array: np.ndarray, new_sizes: Shape, dimensions: Sequence[int] | None, **_: object
) -> np.ndarray:
    return (array if dimensions is None else array.transpose(dimensions)).reshape(new_sizes)


def _pad(array: np.ndarray, filling: np.ndarray, padding_config: Padding) -> np.ndarray:
    """Negative padding cuts elements off."""
    for axis, (low, high, gap) in enumerate(padding_config):
        count = array.shape[axis]
        places = np.arange(low + high + count + gap * max(count - 1, 0)) - low
        is_element = (places >= 0) & (places % (gap + 1) == 0) & (places < count * (gap + 1))
        extra = np.broadcast_to(filling, (*array.shape[:axis], 1, *array.shape[axis + 1 :]))
        both = np.concatenate([array, extra], axis)
        array = both.take(np.where(is_element, places // (gap + 1), count), axis)
    return array


def _unstack(array: np.ndarray, axis: int) -> list[np.ndarray]:
    return [part.squeeze(axis) for part in np.split(array, array.shape[axis], axis)]


REARRANGEMENTS: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
    "pad": _pad,
    "reshape": _reshape,
    "rev": lambda array, dimensions: np.flip(array, dimensions) if dimensions else array,
    "slice": _slice,
    "split": lambda array, sizes, axis: np.split(array, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda array, dimensions: array.squeeze(dimensions),
    "stack": lambda *arrays, axis: np.stack(arrays, axis),
    "tile": lambda array, reps: np.tile(array, reps),
    "transpose": lambda array, permutation: array.transpose(permutation),
    "unstack": _unstack,
}
