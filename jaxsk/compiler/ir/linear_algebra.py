"""Factors and solves of small matrices in plain operations, where JAX would call LAPACK.

Each gives what JAX's primitive of that name does, on any leading axes. The methods are those of
Golub and Van Loan, Matrix Computations, chapters 3 and 4.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int


@functools.partial(jnp.vectorize, signature="(n,n)->(n,n)")
def cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower factor, from the lower triangle; all NaN unless the matrix is positive definite."""
    columns = []
    is_definite = jnp.array(True)
    rest = matrix
    for k in range(len(matrix)):
        is_definite &= rest[0, 0] > 0
        diagonal = jnp.sqrt(rest[0, 0])
        below = rest[1:, 0] / diagonal
        columns.append(jnp.concatenate([matrix[:k, k], diagonal[None], below]))
        rest = rest[1:, 1:] - jnp.outer(below, below)
    return jnp.where(is_definite, jnp.stack(columns, axis=1), jnp.nan)


@functools.partial(jnp.vectorize, signature="(m,n)->(m,n),(k),(m)")
def lu(
    matrix: Float[Array, "m n"],
) -> tuple[Float[Array, "m n"], Int[Array, " k"], Int[Array, " m"]]:
    """LU with partial pivoting. Returns both factors in one matrix, the pivots, the row order."""
    swaps = []
    for k in range(min(matrix.shape)):
        swaps.append(k + jnp.argmax(jnp.abs(matrix[k:, k])).astype(jnp.int32))
        matrix = _swap_rows(matrix, k, swaps[k])
        pivot = matrix[k, k]
        factors = matrix[k + 1 :, k] / jnp.where(pivot == 0, 1, pivot)
        rest = matrix[k + 1 :, k + 1 :] - jnp.outer(factors, matrix[k, k + 1 :])
        below = jnp.hstack([matrix[k + 1 :, :k], factors[:, None], rest])
        matrix = jnp.vstack([matrix[: k + 1], below])
    pivots = jnp.stack(swaps)
    return matrix, pivots, permutation_of(pivots, len(matrix))


def permutation_of(pivots: Int[Array, "*batch k"], permutation_size: int) -> Int[Array, "*batch m"]:
    """The order of the rows after each has been swapped with its pivot's."""

    def one(pivots: Int[Array, " k"]) -> Int[Array, " m"]:
        order = jnp.arange(permutation_size, dtype=jnp.int32)[:, None]
        for k, pivot in enumerate(pivots):
            order = _swap_rows(order, k, pivot)
        return order[:, 0]

    return jnp.vectorize(one, signature="(k)->(m)")(pivots)


def _swap_rows(rows: Array, k: int, later: Int[Array, ""]) -> Array:
    """Swap row `k` with the row `later`, which is not above it."""
    rest = rows[k:]
    is_other = np.arange(k + 1, len(rows))[:, None] == later
    return jnp.vstack([rows[:k], rest[later - k], jnp.where(is_other, rest[:1], rest[1:])])


def triangular_solve(
    a: Float[Array, "*batch n n"],
    b: Float[Array, "*batch rows columns"],
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Float[Array, "*batch rows columns"]:
    """Solve A X = B, or X A = B, by substitution. A is real, so `conjugate_a` has no effect."""
    if transpose_a == left_side:
        a = a.mT
        lower = not lower
    right = b if left_side else b.mT
    solved: dict[int, Array] = {}
    for i in range(a.shape[-1])[:: 1 if lower else -1]:
        row = right[..., i, :]
        for j, known in solved.items():
            row -= a[..., i, j, None] * known
        solved[i] = row if unit_diagonal else row / a[..., i, i, None]
    return jnp.stack([solved[i] for i in sorted(solved)], axis=-2 if left_side else -1)
