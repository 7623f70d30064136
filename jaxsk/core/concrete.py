"""A tree's concrete values: finding them under a JAX transformation, and caching by them."""

import functools
import hashlib
from collections.abc import Callable, Hashable, Mapping
from typing import Self, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxsk.core.arrays import Tree

Answer = TypeVar("Answer")
#: Answers that a function keeps. Each key holds the classes of a scenario alive.
_MOST_REMEMBERED = 64


class LastConcrete(tuple[()]):
    """The values that a tree's leaves last had outside any transformation.

    It is an empty tuple to whatever compares or hashes it, so as a static field it causes no
    compilation, and yet reaches the inside of `jax.jit`.
    """

    values: Mapping[jax.tree_util.KeyPath, object] = {}

    def updated(self, tree: PyTree) -> Self:
        found = type(self)()
        found.values = {
            path: self.values.get(path) if isinstance(leaf, jax.core.Tracer) else leaf
            for path, leaf in jax.tree.leaves_with_path(tree)
        }
        return found

    def put_into(self, tree: Tree) -> Tree | None:
        """`tree` with no tracer; None if one stands for a value that was never concrete."""

        def value(path: jax.tree_util.KeyPath, leaf: object) -> object:
            if not isinstance(leaf, jax.core.Tracer):
                return leaf
            primal = leaf.to_concrete_value()  # it has one under `grad` alone
            return self.values.get(path) if primal is None else np.asarray(primal)

        found = jax.tree.map_with_path(value, tree)
        return found if len(jax.tree.leaves(found)) == len(jax.tree.leaves(tree)) else None


def remembering(function: Callable[[Tree], Answer]) -> Callable[[Tree], Answer]:
    """`functools.lru_cache` for a function of one tree of concrete arrays."""
    answers: dict[Hashable, Answer] = {}

    @functools.wraps(function)
    def remembered(tree: Tree) -> Answer:
        leaves, structure = jax.tree.flatten(tree)
        if (key := (structure, *map(_content, leaves))) not in answers:
            answer = function(tree)
            for oldest in list(answers)[:-_MOST_REMEMBERED]:
                answers.pop(oldest, None)
            answers[key] = answer
        return answers[key]

    return remembered


def _content(leaf: PyTree) -> Hashable:
    if not eqx.is_array(leaf):
        return leaf
    is_key = jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    numbers = np.asarray(jax.random.key_data(leaf) if is_key else leaf)
    return numbers.shape, hashlib.sha256(numbers.tobytes()).digest()
