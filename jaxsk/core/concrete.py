"""Recover a tree's concrete values under a JAX transformation, and cache results by them."""

import functools
import hashlib
from collections.abc import Callable, Hashable, Mapping
from typing import Self, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxsk.core.arrays import Tree, key_as_numbers

Answer = TypeVar("Answer")
#: The number of results that a cached function keeps. Each key keeps a scenario's classes alive.
_CACHE_SIZE = 64


class LastConcrete(tuple[()]):
    """The values that a tree's leaves last had outside any transformation.

    It compares and hashes as an empty tuple. As a static field it therefore causes no
    recompilation, and yet is available inside `jax.jit`.
    """

    values: Mapping[jax.tree_util.KeyPath, object] = {}

    def updated(self, tree: PyTree) -> Self:
        record = type(self)()
        record.values = {
            path: self.values.get(path) if isinstance(leaf, jax.core.Tracer) else leaf
            for path, leaf in jax.tree.leaves_with_path(tree)
        }
        return record

    def replace_tracers(self, tree: Tree) -> Tree | None:
        """Replace the tracers in `tree` by their values. Return None if one was never concrete."""

        def value(path: jax.tree_util.KeyPath, leaf: object) -> object:
            if not isinstance(leaf, jax.core.Tracer):
                return leaf
            primal = leaf.to_concrete_value()  # this exists under `grad` without `jit`
            return self.values.get(path) if primal is None else np.asarray(primal)

        concrete = jax.tree.map_with_path(value, tree)
        return concrete if len(jax.tree.leaves(concrete)) == len(jax.tree.leaves(tree)) else None


def cache_by_value(function: Callable[[Tree], Answer]) -> Callable[[Tree], Answer]:
    """`functools.lru_cache` for a function of one tree of concrete arrays."""
    answers: dict[Hashable, Answer] = {}

    @functools.wraps(function)
    def cached(tree: Tree) -> Answer:
        leaves, structure = jax.tree.flatten(tree)
        key = (structure, *map(_cache_key, leaves))
        if key not in answers:
            answer = function(tree)
            for oldest in list(answers)[:-_CACHE_SIZE]:
                answers.pop(oldest, None)
            answers[key] = answer
        return answers[key]

    return cached


def _cache_key(leaf: PyTree) -> Hashable:
    if not eqx.is_array(leaf):
        return leaf
    numbers = np.asarray(key_as_numbers(leaf))
    return numbers.shape, hashlib.sha256(numbers.tobytes()).digest()
