"""Algebraic and periodic Riccati equations, by structure-preserving doubling.

Chu, Fan and Lin, Linear Algebra and its Applications 396, 55-80, 2005.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsk.core.arrays import AnyArray, Scalar
from jaxsk.core.matrices import Matrix, inverse, small_exponential, symmetric

#: Each doubling doubles the horizon. A mode that outlasts this many does not decay in float64.
_MOST_DOUBLINGS = 60
#: Doubling stops at this sum of squares of the transition matrix, which is about the error left.
_VANISHED = 1e-21
#: Each interval of a sweep is halved this often, so that a short series gives its exponential.
_HALVINGS = 8
#: The most attempts at a solution, and the relative residual at which one is accepted.
_MOST_ATTEMPTS = 5
_TOLERANCE = 1e-7
#: A smaller decay rate cannot be told from rounding error.
_LEAST_DECAY = 1e-12

_Matrices = TypeVar("_Matrices", bound=tuple[Matrix, ...])


class _Attempt(NamedTuple):
    number: Int[Array, ""] | int
    solution: Matrix
    decay: Scalar
    is_accepted: Bool[Array, ""] | bool


def _from_upper(matrix: Matrix) -> Array:
    """The symmetric matrix with this upper triangle. The lower triangle is never computed."""
    return jnp.where(np.tri(len(matrix), dtype=bool), matrix.T, matrix)


def _product(*factors: Array) -> Array:
    """Multiply matrices, where a vector stands for a diagonal matrix."""

    def times(left: Array, right: Array) -> Array:
        if right.ndim == 1:
            return left * jnp.broadcast_to(right, left.shape)
        return left @ right if left.ndim == 2 else left[:, None] * right

    return functools.reduce(times, factors)


class _RiccatiMap(NamedTuple):
    """Carries the cost-to-go back an interval: S -> cost + decay' S (I + reach S)^-1 decay."""

    decay: Matrix
    reach: Matrix
    cost: Matrix

    def then(self, later: "_RiccatiMap") -> "_RiccatiMap":
        """The map over this interval followed by the `later` one."""
        mixed = inverse(jnp.eye(len(self.cost)) + self.reach @ later.cost)
        through = mixed @ self.decay
        added_reach = later.decay @ _from_upper(mixed @ self.reach) @ later.decay.T
        added_cost = self.decay.T @ later.cost @ through
        return _RiccatiMap(
            later.decay @ through,
            _from_upper(later.reach + added_reach),
            _from_upper(self.cost + added_cost),
        )

    def doubled(self, times: int) -> "_RiccatiMap":
        return lax.fori_loop(0, times, lambda _, flow: flow.then(flow), self)


def solve_care(a: Matrix, b: Matrix, q: Matrix, r: Matrix) -> Array:
    """Solve the continuous algebraic Riccati equation `A'P + PA - P B R^-1 B'P + Q = 0`.

    It works under `jax.jit` and inside the loop. Its derivative comes from the equation, not from
    the iteration.

    Args:
        a: the state matrix.
        b: the input matrix.
        q: the state weight, which need not be definite. A number stands for that multiple of the
            identity, and a vector for a diagonal.
        r: the input weight, given likewise.

    Returns:
        The stabilising solution P, or NaN where there is none.

    Example:
        >>> p = jaxsk.solve_care([[0, 1], [0, 0]], [0, 1], q=[1, 0], r=1)
        >>> print(f"{p[1, 0]:.3f} {p[1, 1]:.3f}")  # the gains of a double integrator
        1.000 1.414

    References:
        Chu, Fan and Lin, Linear Algebra and its Applications 396, 55-80, 2005 (the doubling
        algorithm).
    """
    a = jnp.atleast_2d(jnp.asarray(a, float))
    b = jnp.reshape(jnp.asarray(b, float), (len(a), -1))
    q = _as_matrix(q, len(a))
    r = _as_matrix(r, b.shape[1])
    return verified_solution(a, b @ inverse(r) @ b.T, symmetric(q))


def _as_matrix(weights: ArrayLike, size: int) -> Array:
    weights = jnp.asarray(weights, float)
    return weights if weights.ndim == 2 else jnp.diag(jnp.broadcast_to(weights, size))


@jax.custom_jvp
def verified_solution(a: Matrix, g: Matrix, q: Matrix) -> Array:
    """Solve the algebraic Riccati equation with G = B R^-1 B', and check the result.

    Doubling fails where the anti-stabilising solution is singular, as when Q misses an unstable
    mode. It is then rerun for the difference from a guess: an arbitrary one, and then the last
    result. If there is no solution, the decay rate creeps towards zero and the result is NaN.
    """
    arbitrary = _cayley_shift(a, g, q) / jnp.abs(g).max() * jnp.eye(len(a))

    def try_again(last: _Attempt) -> _Attempt:
        guess = jnp.where(last.decay > 0, last.solution, (last.number > 0) * arbitrary)
        p = guess + stabilising_solution(a - g @ guess, g, _residual(a, g, q, guess)[0])
        decay = _relative_decay(a - g @ p)
        has_settled = (last.number == 0) | (jnp.abs(decay - last.decay) < 1e-3 * decay)
        is_accepted = has_settled & (decay > _LEAST_DECAY) & _satisfies_equation(a, g, q, p)
        return _Attempt(last.number + 1, p, decay, is_accepted)

    final = lax.while_loop(
        lambda last: (last.number < _MOST_ATTEMPTS) & ~last.is_accepted,
        try_again,
        _Attempt(0, jnp.zeros_like(a), 0.0, False),
    )
    return jnp.where(final.is_accepted, final.solution, jnp.nan)


def _residual(a: Matrix, g: Matrix, q: Matrix, p: Matrix) -> tuple[Array, Array]:
    """The residual of the Riccati equation at P, and the sum of the magnitudes of its terms."""
    sizes = jnp.abs(p) @ (2 * jnp.abs(a) + jnp.abs(g @ p))
    return symmetric(2 * p @ a - p @ g @ p + q), symmetric(sizes + jnp.abs(q))


def _satisfies_equation(a: Matrix, g: Matrix, q: Matrix, p: Matrix) -> Array:
    residual, sizes = _residual(a, g, q, p)
    scales = jnp.sqrt(jnp.diag(sizes) + 1e-9 * sizes.max())
    return jnp.all(jnp.abs(residual) <= _TOLERANCE * (jnp.outer(scales, scales) + sizes) + 1e-30)


def _relative_decay(closed: Matrix) -> Scalar:
    """Estimate the slowest mode's decay rate over the fastest rate, by Gelfand's formula."""

    def square(power: Matrix, weight: Scalar) -> tuple[Array, Scalar]:
        size = jnp.abs(power).max()
        return (power / size) @ (power / size), -weight * jnp.log(size)

    identity = jnp.eye(len(closed))
    shift = _cayley_shift(closed, 0 * closed, closed)
    cayley = identity + 2 * shift * inverse(closed - shift * identity)
    return lax.scan(square, cayley, 0.5 ** jnp.arange(50))[1].sum()


@jax.custom_jvp
def stabilising_solution(a: Matrix, g: Matrix, q: Matrix) -> Array:
    """`verified_solution` without its checks, for thrust on every axis and (A, Q) observable.

    A vector stands for a diagonal G or Q, which avoids the products with their zeros.
    """
    identity = jnp.eye(len(a))
    shift = _cayley_shift(a, g, q)
    shifted = inverse(a - shift * identity)
    coupled = inverse(a.T - shift * identity + _product(q, shifted, g))
    cayley = _RiccatiMap(
        identity + 2 * shift * coupled.T,
        2 * shift * _from_upper(_product(shifted, g, coupled)),
        2 * shift * _from_upper(_product(coupled, q, shifted)),
    )
    return _from_upper(_double_until_converged(lambda flow: flow.then(flow), cayley)[-1])


def _implicit_derivative(
    solve: Callable[[Matrix, Matrix, Matrix], Array],
    primals: Sequence[Array],
    tangents: Sequence[Array],
) -> tuple[Array, Array]:
    """Differentiate the Riccati equation itself, which gives a Lyapunov equation for dP."""
    a, g, q = primals
    da, dg, dq = tangents
    p = solve(a, g, q)
    g, dg, dq = (_as_matrix(weights, len(a)) for weights in (g, dg, dq))
    closed = a - g @ p
    shift = lax.stop_gradient(_cayley_shift(a, g, q))
    change = lax.custom_linear_solve(
        lambda x: closed.T @ x + x @ closed,
        p @ dg @ p - 2 * symmetric(p @ da) - dq,
        solve=lambda _, right: _lyapunov(closed, right, shift),
        transpose_solve=lambda _, right: _lyapunov(closed.T, right, shift),
    )
    return p, symmetric(change)


for _solve in (stabilising_solution, verified_solution):
    _solve.defjvp(functools.partial(_implicit_derivative, _solve))


def _cayley_shift(a: Matrix, g: Matrix, q: Matrix) -> Scalar:
    """A rate near the closed loop's fastest pole, and beyond every eigenvalue of A."""

    def size(matrix: Matrix) -> Scalar:
        return jnp.abs(matrix).reshape(len(a), -1).sum(1).max()

    rates = size(a @ a), size(_product(g, q)), jnp.sqrt(size(_product(a.T, q, a, g)))
    return 1.2 * jnp.sqrt(sum(rates))


def _lyapunov(a: Matrix, right: Matrix, shift: Scalar) -> Array:
    """Solve A'X + XA = right for a stable A, by Smith's doubling."""
    shifted = inverse(a - shift * jnp.eye(len(a)))

    def double(pair: tuple[Matrix, Matrix]) -> tuple[Array, Array]:
        decay, total = pair
        return decay @ decay, total + decay.T @ total @ decay

    start = jnp.eye(len(a)) + 2 * shift * shifted, -2 * shift * (shifted.T @ right @ shifted)
    return _double_until_converged(double, start)[-1]


def _double_until_converged(
    double: Callable[[_Matrices], _Matrices], start: _Matrices
) -> _Matrices:
    """Apply `double` until the first matrix vanishes. The result is NaN if it never does."""

    def remains(state: _Matrices) -> Array:
        return jnp.sum(state[0] ** 2)

    _, end = lax.while_loop(
        lambda loop: (loop[0] < _MOST_DOUBLINGS) & (remains(loop[1]) > _VANISHED),
        lambda loop: (loop[0] + 1, double(loop[1])),
        (0, start),
    )
    return jax.tree.map(lambda matrix: jnp.where(remains(end) <= _VANISHED, matrix, jnp.nan), end)


def sweep_riccati(
    a: Callable[[Scalar], Matrix],
    g: Matrix,
    q: Matrix,
    times: Float[AnyArray, " times"],
    periodic: bool,
) -> Float[Array, "times n n"]:
    """Solve -S' = SA + A'S - SGS + Q backwards for S at these times, to fourth order.

    The solution is the periodic one, or else the one that ends at the algebraic solution.
    """
    size = len(q)

    def hamiltonian(matrix: Matrix) -> Array:
        return jnp.block([[-matrix, g], [q, matrix.T]])

    def flow(middle: Scalar, h: Scalar) -> _RiccatiMap:
        offset = h / 12**0.5
        late, early = map(hamiltonian, [a(middle + offset), a(middle - offset)])
        magnus = h / 2 * (late + early) + h * offset / 2 * (early @ late - late @ early)
        # Halving and doubling keeps this exact for a loop far stiffer than one piece is long.
        exponential = small_exponential(magnus / 2**_HALVINGS)
        decay = inverse(exponential[:size, :size])
        reach = decay @ exponential[:size, size:]
        cost = exponential[size:, :size] @ decay
        return _RiccatiMap(decay, reach, cost).doubled(_HALVINGS)

    def backwards(later: _RiccatiMap, flow: _RiccatiMap) -> tuple[_RiccatiMap, Array]:
        combined = flow.then(later)
        return combined, combined.cost

    flows = jax.vmap(flow)((times[1:] + times[:-1]) / 2, jnp.diff(times))
    identity = _RiccatiMap(jnp.eye(size), jnp.zeros_like(q), jnp.zeros_like(q))
    if periodic:
        many_periods = lax.scan(backwards, identity, flows, reverse=True)[0].doubled(20)
        # A mode that a zero weight hides from the cost is not controlled, and may never decay.
        is_hidden = jnp.any(jnp.diag(q) == 0) & ~(jnp.abs(many_periods.decay).max() < 1e-3)
        end = jnp.where(is_hidden, jnp.nan, many_periods.cost)
    else:
        end = verified_solution(a(times[-1]), g, q)
    costs = lax.scan(backwards, identity._replace(cost=end), flows, reverse=True)[1]
    return jnp.concatenate([costs, end[None]])
