"""A linear function with a transpose of its own, under any of JAX's transformations.

`jax.custom_vjp` has no forward mode, and `jax.custom_derivatives.linear_call` has no `vmap`.
"""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from jaxsk.compiler.ir.loop import picked, replaced

_LINEAR = Primitive("linear_function")
_LINEAR.multiple_results = True


@dataclasses.dataclass(frozen=True)
class Linear:
    """Both directions take a list of the `fixed` arguments, and a list of the others.

    In the lists that `backward` takes and gives, None stands for zero.
    """

    forward: Callable[[list[Array], list[Array]], list[Array]]
    backward: Callable[[list[Array], list[Array | None]], list[Array | None]]
    fixed: int
    types: tuple[ShapedArray, ...]

    def __call__(self, *arguments: Array) -> list[Array]:
        return _LINEAR.bind(*arguments, function=self)


def _applied(*arguments: Array, function: Linear) -> list[Array]:
    return function.forward([*arguments[: function.fixed]], [*arguments[function.fixed :]])


def _transposed(
    cotangents: Sequence[Array | ad.Zero], *arguments: Array, function: Linear
) -> list[Array | None]:
    given = [None if isinstance(x, ad.Zero) else x for x in cotangents]
    found = function.backward([*arguments[: function.fixed]], given)
    pairs = zip(found, arguments[function.fixed :], strict=True)
    return [None] * function.fixed + [x if ad.is_undefined_primal(y) else None for x, y in pairs]


def jvp_where_varied(
    function: Callable[..., list[Array]], primals: Sequence[Array], tangents: Sequence[Array]
) -> tuple[list[Array], list[Array]]:
    """As `jax.jvp`, with the tangents that JAX gives to a rule, of which some stand for zero."""
    varied = [not isinstance(x, ad.Zero) for x in tangents]
    return jax.jvp(
        lambda *own: function(*replaced(primals, varied, own)),
        picked(primals, varied),
        picked(tangents, varied),
    )


def _differentiated(
    primals: Sequence[Array], tangents: Sequence[Array], *, function: Linear
) -> tuple[list[Array], list[Array]]:
    return jvp_where_varied(lambda *own: _applied(*own, function=function), primals, tangents)


def _batched(
    arguments: Sequence[Array], axes: Sequence[int | None], *, function: Linear
) -> tuple[list[Array], list[int]]:
    size = next(x.shape[axis] for x, axis in zip(arguments, axes, strict=True) if axis is not None)
    fixed = [*axes[: function.fixed]]
    others = [*axes[function.fixed :]]

    def backward(given: list[Array], cotangents: list[Array | None]) -> list[Array | None]:
        found = jax.vmap(function.backward, (fixed, 0), axis_size=size)(given, cotangents)
        return [
            x if x is None else x.sum(0) if axis is None else jnp.moveaxis(x, 0, axis)
            for x, axis in zip(found, others, strict=True)
        ]

    types = tuple(ShapedArray((size, *own.shape), own.dtype) for own in function.types)
    batched = Linear(jax.vmap(function.forward, (fixed, others)), backward, function.fixed, types)
    return batched(*arguments), [0] * len(types)


_LINEAR.def_impl(_applied)
_LINEAR.def_abstract_eval(lambda *_, function: function.types)
ad.primitive_jvps[_LINEAR] = _differentiated
ad.primitive_transposes[_LINEAR] = _transposed
batching.primitive_batchers[_LINEAR] = _batched
mlir.register_lowering(_LINEAR, mlir.lower_fun(_applied, multiple_results=True))
