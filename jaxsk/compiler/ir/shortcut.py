"""A function with a fast form, which gives way to a general one under `vmap` or a derivative.

`jax.custom_batching.custom_vmap` would trace both forms, and has no reverse mode.
"""

import dataclasses
from collections.abc import Callable, Sequence

import jax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from jaxsk.compiler.ir.linear import jvp_where_varied

_SHORTCUT = Primitive("shortcut")
_SHORTCUT.multiple_results = True


@dataclasses.dataclass(frozen=True)
class Shortcut:
    """`quick` and `general` take the same arrays, and return a list of arrays of these `types`."""

    quick: Callable[..., list[Array]]
    general: Callable[..., list[Array]]
    types: tuple[ShapedArray, ...]

    def __call__(self, *arguments: Array) -> list[Array]:
        return _SHORTCUT.bind(*arguments, function=self)


def _impl(*arguments: Array, function: Shortcut) -> list[Array]:
    return function.quick(*arguments)


def _jvp_rule(
    primals: Sequence[Array], tangents: Sequence[Array], *, function: Shortcut
) -> tuple[list[Array], list[Array]]:
    return jvp_where_varied(function.general, primals, tangents)


def _batching_rule(
    arguments: Sequence[Array], axes: Sequence[int | None], *, function: Shortcut
) -> tuple[list[Array], list[int]]:
    return jax.vmap(function.general, tuple(axes))(*arguments), [0] * len(function.types)


_SHORTCUT.def_impl(_impl)
_SHORTCUT.def_abstract_eval(lambda *_, function: function.types)
ad.primitive_jvps[_SHORTCUT] = _jvp_rule
batching.primitive_batchers[_SHORTCUT] = _batching_rule
mlir.register_lowering(_SHORTCUT, mlir.lower_fun(_impl, multiple_results=True))
