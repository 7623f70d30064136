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
    """Gauss-Jordan elimination with partial pivoting."""
    size = len(matrix)
    rows = jnp.arange(size)[:, None]

    def eliminate(k: Array, both: Array) -> Array:
        is_left = rows >= k
        best = jnp.argmax(jnp.where(is_left[:, 0], jnp.abs(both[:, k]), -1.0))
        pivot = both[best][None] * (1 / both[best, k])
        both = jnp.where((rows == best) & is_left, both[k][None], both)
        return jnp.where(rows == k, pivot, both - both[:, k][:, None] * pivot)

    return lax.fori_loop(0, size, eliminate, jnp.hstack([matrix, jnp.eye(size)]))[:, size:]


@inverse.defjvp
def _inverse_jvp(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
    result = inverse(*primals)
    return result, -(result @ tangents[0] @ result)


def definite_inverse(matrix: Matrix) -> Array:
    """The same for a positive definite matrix, which needs no pivoting and so no loop."""
    size = len(matrix)
    rows = np.arange(size)[:, None]
    both = jnp.hstack([matrix, np.eye(size)])
    for k in range(size):
        pivot = both[k : k + 1] / both[k, k]
        both = jnp.where(rows == k, pivot, both - both[:, k : k + 1] * pivot)
    return both[:, size:]


def product(left: Matrix, right: Matrix) -> Array:
    """`left @ right`, with no call to a library."""
    return jnp.sum(left.T[:, :, None] * right[:, None, :], axis=0)


def small_exponential(matrix: Matrix, order: int = 4) -> Array:
    """The Taylor series of exp, for a matrix whose eigenvalues are well below one."""
    result = identity = jnp.eye(len(matrix))
    for k in range(order, 0, -1):
        result = identity + matrix @ result / k
    return result


def exponential(matrix: Matrix, halvings: int) -> Array:
    """exp by scaling and squaring, for a matrix whose eigenvalues are well below 2^halvings."""
    small = small_exponential(matrix / 2**halvings)
    return lax.fori_loop(0, halvings, lambda _, power: power @ power, small)


def with_held_push(a: Float[Array, "6 6"]) -> Float[Array, "9 9"]:
    """A state matrix extended by a constant acceleration."""
    return jnp.pad(jnp.hstack([a, jnp.eye(6, 3, -3)]), ((0, 3), (0, 0)))


def held_push_rate(a: Float[Array, "6 6"], rows: Float[Array, "6 9"]) -> Float[Array, "6 9"]:
    """The rate of the `rows` of that extended system's transition matrix that are not constant.

    The compiler must keep a product with zero, which may be NaN, so blocks of zeros are left out.
    """
    return jnp.concatenate([rows[3:], a[3:] @ rows + np.eye(3, 9, 6)])


def carried(covariance: Matrix, rows: Float[Array, "6 9"]) -> Array:
    """F P F', where F is the identity but for these first `rows`."""
    half = jnp.concatenate([rows @ covariance[:9], covariance[6:]])
    return jnp.hstack([half[:, :9] @ rows.T, half[:, 6:]])


def symmetric(matrix: Matrix) -> Array:
    return (matrix + matrix.T) / 2


def mirrored(matrix: Matrix) -> Array:
    """Symmetric from the upper triangle alone, so that the lower one is never computed."""
    rows = [jnp.concatenate([matrix[:i, i], matrix[i, i:]]) for i in range(1, len(matrix))]
    return jnp.stack([matrix[0], *rows])


def variances(*sigmas: PerAxis | None) -> Matrix:
    """The covariance of independent vectors with these sigmas on each axis."""
    stacked = [jnp.broadcast_to(sigma, 3) for sigma in sigmas if sigma is not None]
    return jnp.concatenate(stacked)[None] ** 2 * np.eye(3 * len(stacked))
