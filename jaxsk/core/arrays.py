"""Array types, and the few operations whose derivatives need care."""

import functools
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxsk.core.errors import Arguments, InputError, Returned
from jaxsk.core.processes import claim_jax

#: Arrays are NumPy's while a part is built or searched, and JAX's in a compiled program.
AnyArray: TypeAlias = Array | np.ndarray

# A declared field accepts a number, a list, an array or a distribution of the shape given.
Scalar: TypeAlias = Float[Any, ""]
PerAxis: TypeAlias = Float[Any, "#3"]
PerState: TypeAlias = Float[Any, "#6"]

Vector: TypeAlias = Float[Array, "3"]
State: TypeAlias = Float[Any, "6"]
StateMatrix: TypeAlias = Float[Array, "6 6"]

#: Whatever a part carries from one moment to the next: any pytree of float arrays.
Memory: TypeAlias = Any
#: A pytree that a function returns with its structure unchanged.
Tree = TypeVar("Tree")

#: The square of this offset is a normal double, so derivatives of `safe_sqrt` do not overflow.
_TINY = 1e-150


def safe_sqrt(square: Float[Any, "*shape"]) -> Float[Array, "*shape"]:
    """The square root, with a derivative of zero rather than NaN for a sum of squares at zero.

    An offset far below any rounding error does that without a branch in the compiled loop.
    """
    return jnp.sqrt(square + _TINY) - _TINY**0.5


def norm(vector: Float[Any, "... n"]) -> Float[Array, "..."]:
    return safe_sqrt(jnp.sum(vector * vector, axis=-1))


def inverse_cube(vector: Vector) -> Scalar:
    """1 / |vector|^3."""
    return _inverse_cube(vector @ vector)


@jax.custom_jvp
def _inverse_cube(square: Scalar) -> Scalar:
    return 1 / (square * jnp.sqrt(square))


@_inverse_cube.defjvp
def _inverse_cube_jvp(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Scalar, Scalar]:
    """This costs one product, where the chain rule costs six products and a division."""
    size = jnp.sqrt(primals[0])
    value = 1 / (primals[0] * size)
    return value, -1.5 * value * (value * size) * tangents[0]


def choose(condition: Bool[ArrayLike, ""], if_true: PyTree, if_false: PyTree) -> PyTree:
    """`jnp.where` over two pytrees, skipped when the condition is a plain `True`."""
    if condition is True:
        return if_true
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def require_float64() -> None:
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise InputError(
            "is off, and float32 cannot resolve a kilometre at 1 au; switch it on again, or call "
            "jaxsk inside `with jax.enable_x64(True):`",
            "jax_enable_x64",
        )


def as_arrays(tree: Tree) -> Tree:
    """Convert plain floats to arrays, so that they are traced rather than compiled in."""
    require_float64()
    claim_jax()
    return jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, float) else leaf, tree)


def is_key(leaf: object) -> bool:
    return jax.dtypes.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key)


def key_as_numbers(leaf: Any) -> Any:
    """One of JAX's random keys as its integers. Anything else is left as it is."""
    return jax.random.key_data(leaf) if is_key(leaf) else leaf


def outside_transformations() -> AbstractContextManager[object]:
    """A context in which JAX computes at once, even while `jit` or `grad` traces the caller."""
    return jax.core.eval_context()


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def takes_lists(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Let a function of arrays be given lists and tuples, which `jax.numpy` refuses."""

    def array(value: object) -> Any:
        return jnp.asarray(value, float) if isinstance(value, list | tuple) else value

    @functools.wraps(function)
    def converting(*positional: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        return function(*map(array, positional), **{k: array(v) for k, v in keywords.items()})

    return converting
