"""A linear function with a custom transpose, which works under all transformations of JAX.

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

from jaxsk.compiler.ir.loop import masked, substitute

_LINEAR = Primitive("linear_function")
_LINEAR.multiple_results = True


@dataclasses.dataclass(frozen=True)
class Linear:
    """A function that is linear in all but its first `fixed` arguments, with results of `types`.

    `forward` takes the fixed arguments and the linear ones as two lists. `backward`, the transpose,
    takes the fixed arguments and the cotangents. In its lists, None stands for zero.
    """

    forward: Callable[[list[Array], list[Array]], list[Array]]
    backward: Callable[[list[Array], list[Array | None]], list[Array | None]]
    fixed: int
    types: tuple[ShapedArray, ...]

    def __call__(self, *arguments: Array) -> list[Array]:
        return _LINEAR.bind(*arguments, function=self)


def _impl(*arguments: Array, function: Linear) -> list[Array]:
    return function.forward([*arguments[: function.fixed]], [*arguments[function.fixed :]])


def _transpose_rule(
    cotangents: Sequence[Array | ad.Zero], *arguments: Array, function: Linear
) -> list[Array | None]:
    weights = [None if isinstance(x, ad.Zero) else x for x in cotangents]
    results = function.backward([*arguments[: function.fixed]], weights)
    pairs = zip(results, arguments[function.fixed :], strict=True)
    return [None] * function.fixed + [x if ad.is_undefined_primal(y) else None for x, y in pairs]


def jvp_where_varied(
    function: Callable[..., list[Array]], primals: Sequence[Array], tangents: Sequence[Array]
) -> tuple[list[Array], list[Array]]:
    """`jax.jvp` for use in a JVP rule, where some tangents are symbolic zeros."""
    varied = [not isinstance(x, ad.Zero) for x in tangents]
    return jax.jvp(
        lambda *inputs: function(*substitute(primals, varied, inputs)),
        masked(primals, varied),
        masked(tangents, varied),
    )


def _jvp_rule(
    primals: Sequence[Array], tangents: Sequence[Array], *, function: Linear
) -> tuple[list[Array], list[Array]]:
    return jvp_where_varied(lambda *inputs: _impl(*inputs, function=function), primals, tangents)


def _batching_rule(
    arguments: Sequence[Array], axes: Sequence[int | None], *, function: Linear
) -> tuple[list[Array], list[int]]:
    size = next(x.shape[axis] for x, axis in zip(arguments, axes, strict=True) if axis is not None)
    fixed_axes = [*axes[: function.fixed]]
    linear_axes = [*axes[function.fixed :]]

    def unbatch(cotangent: Array, axis: int | None) -> Array:
        return cotangent.sum(0) if axis is None else jnp.moveaxis(cotangent, 0, axis)

    def backward(given: list[Array], cotangents: list[Array | None]) -> list[Array | None]:
        results = jax.vmap(function.backward, (fixed_axes, 0), axis_size=size)(given, cotangents)
        pairs = zip(results, linear_axes, strict=True)
        return [None if x is None else unbatch(x, axis) for x, axis in pairs]

    types = tuple(ShapedArray((size, *aval.shape), aval.dtype) for aval in function.types)
    forward = jax.vmap(function.forward, (fixed_axes, linear_axes))
    batched = Linear(forward, backward, function.fixed, types)
    return batched(*arguments), [0] * len(types)


_LINEAR.def_impl(_impl)
_LINEAR.def_abstract_eval(lambda *_, function: function.types)
ad.primitive_jvps[_LINEAR] = _jvp_rule
ad.primitive_transposes[_LINEAR] = _transpose_rule
batching.primitive_batchers[_LINEAR] = _batching_rule
mlir.register_lowering(_LINEAR, mlir.lower_fun(_impl, multiple_results=True))
