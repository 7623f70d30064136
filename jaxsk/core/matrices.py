"""Small dense linear algebra in plain operations.

A LAPACK call inside a loop costs more than these matrices do, and stops XLA from compiling the
loop whole. So does a product of matrices with 8 rows or more, except in a step of `simulate`.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxsk.core.arrays import PerAxis

Matrix: TypeAlias = Float[Any, "rows columns"]


@jax.custom_jvp
def inverse(matrix: Matrix) -> Array:
    """Invert a matrix by Gauss-Jordan elimination with partial pivoting."""
    size = len(matrix)
    rows = jnp.arange(size)[:, None]

    def eliminate(k: Array, augmented: Array) -> Array:
        is_pending = rows >= k
        best = jnp.argmax(jnp.where(is_pending[:, 0], jnp.abs(augmented[:, k]), -1.0))
        pivot = augmented[best][None] * (1 / augmented[best, k])
        augmented = jnp.where((rows == best) & is_pending, augmented[k][None], augmented)
        return jnp.where(rows == k, pivot, augmented - augmented[:, k][:, None] * pivot)

    return lax.fori_loop(0, size, eliminate, jnp.hstack([matrix, jnp.eye(size)]))[:, size:]


@inverse.defjvp
def _inverse_jvp(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
    result = inverse(*primals)
    return result, -(result @ tangents[0] @ result)


def definite_inverse(matrix: Matrix) -> Array:
    """Invert a positive definite matrix, which needs no pivoting and so no compiled loop."""
    size = len(matrix)
    rows = np.arange(size)[:, None]
    augmented = jnp.hstack([matrix, np.eye(size)])
    for k in range(size):
        pivot = augmented[k : k + 1] / augmented[k, k]
        augmented = jnp.where(rows == k, pivot, augmented - augmented[:, k : k + 1] * pivot)
    return augmented[:, size:]


def product(left: Matrix, right: Matrix) -> Array:
    """`left @ right`, with no call to a library."""
    return jnp.sum(left.T[:, :, None] * right[:, None, :], axis=0)


def small_exponential(matrix: Matrix) -> Array:
    """The Taylor series of exp to fourth order, for eigenvalues well below one."""
    result = identity = jnp.eye(len(matrix))
    for k in (4, 3, 2, 1):
        result = identity + matrix @ result / k
    return result


def exponential(matrix: Matrix, halvings: int) -> Array:
    """The exponential by scaling and squaring, for eigenvalues well below 2^halvings."""
    small = small_exponential(matrix / 2**halvings)
    return lax.fori_loop(0, halvings, lambda _, power: power @ power, small)


def augment_with_acceleration(a: Float[Array, "6 6"]) -> Float[Array, "9 9"]:
    """The state matrix `a`, augmented with three states for a constant acceleration."""
    return jnp.pad(jnp.hstack([a, jnp.eye(6, 3, -3)]), ((0, 3), (0, 0)))


def augmented_transition_rate(
    a: Float[Array, "6 6"], rows: Float[Array, "6 9"]
) -> Float[Array, "6 9"]:
    """The rate of the first six `rows` of the transition matrix of `augment_with_acceleration(a)`.

    The other rows are constant. Blocks of zeros are omitted by hand, because the compiler must
    keep a product with zero in case it is NaN.
    """
    return jnp.concatenate([rows[3:], a[3:] @ rows + np.eye(3, 9, 6)])


def propagate_covariance(covariance: Matrix, rows: Float[Array, "6 9"]) -> Array:
    """Propagate a covariance P to F P F', where F is the identity except for its first `rows`."""
    half = jnp.concatenate([rows @ covariance[:9], covariance[6:]])
    return jnp.hstack([half[:, :9] @ rows.T, half[:, 6:]])


def symmetric(matrix: Matrix) -> Array:
    return (matrix + matrix.T) / 2


def from_upper_triangle(matrix: Matrix) -> Array:
    """The symmetric matrix with this upper triangle. The lower triangle is never computed."""
    rows = [jnp.concatenate([matrix[:i, i], matrix[i, i:]]) for i in range(1, len(matrix))]
    return jnp.stack([matrix[0], *rows])


def diagonal_covariance(*sigmas: PerAxis | None) -> Matrix:
    """The covariance of independent vectors with these sigmas on each axis."""
    stacked = [jnp.broadcast_to(sigma, 3) for sigma in sigmas if sigma is not None]
    return jnp.concatenate(stacked)[None] ** 2 * np.eye(3 * len(stacked))
