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

#: Each doubles the horizon, so a mode that outlasts these does not decay in double precision.
_MOST_DOUBLINGS = 60
#: The sum of squares that is left of the transition matrix, and about the solution's error.
_VANISHED = 1e-21
#: Bring a piece of the sweep within the range of a short series for the exponential.
_HALVINGS = 8
#: Attempts at a solution, and the relative residual at which one is accepted.
_GUESSES = 5
_TOLERANCE = 1e-7
#: Less than this is rounding.
_LEAST_DECAY = 1e-12

_Matrices = TypeVar("_Matrices", bound=tuple[Matrix, ...])
#: The number of turns so far, the last solution, its decay, and whether it is accepted.
_Attempt = tuple[Int[Array, ""] | int, Matrix, Scalar, Bool[Array, ""] | bool]


def _upper(matrix: Matrix) -> Array:
    """A symmetric matrix from its upper triangle, which spares the compiled loop the lower."""
    return jnp.where(np.tri(len(matrix), dtype=bool), matrix.T, matrix)


def _product(*factors: Array) -> Array:
    """Of matrices, and of vectors that stand for diagonal ones."""

    def times(left: Array, right: Array) -> Array:
        if right.ndim == 1:
            return left * jnp.broadcast_to(right, left.shape)
        return left @ right if left.ndim == 2 else left[:, None] * right

    return functools.reduce(times, factors)


class _Flow(NamedTuple):
    """The cost-to-go over an interval: S -> cost + decay' S (I + reach S)^-1 decay."""

    decay: Matrix
    reach: Matrix
    cost: Matrix

    def then(self, later: "_Flow") -> "_Flow":
        mixed = inverse(jnp.eye(len(self.cost)) + self.reach @ later.cost)
        through = mixed @ self.decay
        reached = later.decay @ _upper(mixed @ self.reach) @ later.decay.T
        paid = self.decay.T @ later.cost @ through
        return _Flow(later.decay @ through, _upper(later.reach + reached), _upper(self.cost + paid))

    def doubled(self, times: int) -> "_Flow":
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
    """`solve_care` with G = B R^-1 B'.

    Doubling fails where the anti-stabilising solution is singular, as when Q misses an unstable
    mode. It is then run for the difference from a guess: an arbitrary one, and then its own result.
    Where there is no solution, that creeps towards a loop that does not decay, and never settles.
    """
    arbitrary = _shift(a, g, q) / jnp.abs(g).max() * jnp.eye(len(a))

    def again(state: _Attempt) -> _Attempt:
        turn, last, last_decay, _ = state
        guess = jnp.where(last_decay > 0, last, (turn > 0) * arbitrary)
        p = guess + stabilising_solution(a - g @ guess, g, _residual(a, g, q, guess)[0])
        decay = _decay(a - g @ p)
        has_settled = (turn == 0) | (jnp.abs(decay - last_decay) < 1e-3 * decay)
        return turn + 1, p, decay, has_settled & (decay > _LEAST_DECAY) & _fits(a, g, q, p)

    first: _Attempt = 0, jnp.zeros_like(a), 0.0, False
    _, p, _, is_solved = lax.while_loop(lambda s: (s[0] < _GUESSES) & ~s[3], again, first)
    return jnp.where(is_solved, p, jnp.nan)


def _residual(a: Matrix, g: Matrix, q: Matrix, p: Matrix) -> tuple[Array, Array]:
    """And the sum of the sizes of its terms."""
    sizes = jnp.abs(p) @ (2 * jnp.abs(a) + jnp.abs(g @ p))
    return symmetric(2 * p @ a - p @ g @ p + q), symmetric(sizes + jnp.abs(q))


def _fits(a: Matrix, g: Matrix, q: Matrix, p: Matrix) -> Array:
    residual, sizes = _residual(a, g, q, p)
    scales = jnp.sqrt(jnp.diag(sizes) + 1e-9 * sizes.max())
    return jnp.all(jnp.abs(residual) <= _TOLERANCE * (jnp.outer(scales, scales) + sizes) + 1e-30)


def _decay(closed: Matrix) -> Scalar:
    """About the slowest mode's rate of decay over the fastest rate, by Gelfand's formula."""

    def square(power: Matrix, weight: Scalar) -> tuple[Array, Scalar]:
        size = jnp.abs(power).max()
        return (power / size) @ (power / size), -weight * jnp.log(size)

    identity = jnp.eye(len(closed))
    shift = _shift(closed, 0 * closed, closed)
    cayley = identity + 2 * shift * inverse(closed - shift * identity)
    return lax.scan(square, cayley, 0.5 ** jnp.arange(50))[1].sum()


@jax.custom_jvp
def stabilising_solution(a: Matrix, g: Matrix, q: Matrix) -> Array:
    """The same, unchecked. It is for thrust on every axis, and a Q that sees every mode.

    A vector stands for a diagonal G or Q, which spares the products with their zeros.
    """
    identity = jnp.eye(len(a))
    shift = _shift(a, g, q)
    shifted = inverse(a - shift * identity)
    coupled = inverse(a.T - shift * identity + _product(q, shifted, g))
    cayley = _Flow(
        identity + 2 * shift * coupled.T,
        2 * shift * _upper(_product(shifted, g, coupled)),
        2 * shift * _upper(_product(coupled, q, shifted)),
    )
    return _upper(_until_vanished(lambda flow: flow.then(flow), cayley)[-1])


def _implicit_derivative(
    solve: Callable[[Matrix, Matrix, Matrix], Array],
    primals: Sequence[Array],
    tangents: Sequence[Array],
) -> tuple[Array, Array]:
    a, g, q = primals
    da, dg, dq = tangents
    p = solve(a, g, q)
    g, dg, dq = (_as_matrix(each, len(a)) for each in (g, dg, dq))
    closed = a - g @ p
    shift = lax.stop_gradient(_shift(a, g, q))
    change = lax.custom_linear_solve(
        lambda x: closed.T @ x + x @ closed,
        p @ dg @ p - 2 * symmetric(p @ da) - dq,
        solve=lambda _, right: _lyapunov(closed, right, shift),
        transpose_solve=lambda _, right: _lyapunov(closed.T, right, shift),
    )
    return p, symmetric(change)


for _solve in (stabilising_solution, verified_solution):
    _solve.defjvp(functools.partial(_implicit_derivative, _solve))


def _shift(a: Matrix, g: Matrix, q: Matrix) -> Scalar:
    """A rate near the closed loop's fastest pole, and beyond every eigenvalue of A."""

    def size(matrix: Matrix) -> Scalar:
        return jnp.abs(matrix).reshape(len(a), -1).sum(1).max()

    rates = size(a @ a), size(_product(g, q)), jnp.sqrt(size(_product(a.T, q, a, g)))
    return 1.2 * jnp.sqrt(sum(rates))


def _lyapunov(a: Matrix, right: Matrix, shift: Scalar) -> Array:
    """X with A'X + XA = right for a stable A, by Smith's doubling."""
    shifted = inverse(a - shift * jnp.eye(len(a)))

    def double(pair: tuple[Matrix, Matrix]) -> tuple[Array, Array]:
        decay, total = pair
        return decay @ decay, total + decay.T @ total @ decay

    start = jnp.eye(len(a)) + 2 * shift * shifted, -2 * shift * (shifted.T @ right @ shifted)
    return _until_vanished(double, start)[-1]


def _until_vanished(double: Callable[[_Matrices], _Matrices], start: _Matrices) -> _Matrices:
    """Double until the first matrix vanishes; NaN if it never does."""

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
    """S at these times, for -S' = SA + A'S - SGS + Q, to fourth order.

    The solution is the periodic one, or else the one that ends at the algebraic solution.
    """
    size = len(q)

    def flow(middle: Scalar, h: Scalar) -> _Flow:
        offset = h / 12**0.5
        late, early = (
            jnp.block([[-m, g], [q, m.T]]) for m in (a(middle + offset), a(middle - offset))
        )
        magnus = h / 2 * (late + early) + h * offset / 2 * (early @ late - late @ early)
        # Halving and doubling keeps this exact for a loop far stiffer than one piece is long.
        exponential = small_exponential(magnus / 2**_HALVINGS)
        decay = inverse(exponential[:size, :size])
        reach = decay @ exponential[:size, size:]
        cost = exponential[size:, :size] @ decay
        return _Flow(decay, reach, cost).doubled(_HALVINGS)

    def backwards(later: _Flow, flow: _Flow) -> tuple[_Flow, Array]:
        combined = flow.then(later)
        return combined, combined.cost

    flows = jax.vmap(flow)((times[1:] + times[:-1]) / 2, jnp.diff(times))
    nothing = _Flow(jnp.eye(size), jnp.zeros_like(q), jnp.zeros_like(q))
    if periodic:
        ever = lax.scan(backwards, nothing, flows, reverse=True)[0].doubled(20)
        # A motion that a zero weight hides is left as it is, and so never decays.
        is_hidden = jnp.any(jnp.diag(q) == 0) & ~(jnp.abs(ever.decay).max() < 1e-3)
        end = jnp.where(is_hidden, jnp.nan, ever.cost)
    else:
        end = verified_solution(a(times[-1]), g, q)
    costs = lax.scan(backwards, nothing._replace(cost=end), flows, reverse=True)[1]
    return jnp.concatenate([costs, end[None]])
