"""Dotted paths into nested modules, such as `disturbances.0.acceleration`."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import jax
from jaxtyping import PyTree

from jaxsk.core.arrays import Tree
from jaxsk.core.distributions import is_distribution
from jaxsk.core.fields import Nested, Quantity, declarations


def _dotted(path: jax.tree_util.KeyPath) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def leaves(tree: PyTree) -> dict[str, Any]:
    """Every array and distribution in `tree`, by its path."""
    pairs = jax.tree.leaves_with_path(tree, is_leaf=is_distribution)
    return {_dotted(path): leaf for path, leaf in pairs}


def with_leaves(tree: Tree, values: Mapping[str, object]) -> Tree:
    """`tree` with the leaves at the given paths replaced, without validation."""
    pairs, structure = jax.tree.flatten_with_path(tree, is_distribution)
    return jax.tree.unflatten(structure, [values.get(_dotted(path), leaf) for path, leaf in pairs])


def arrays(tree: PyTree) -> dict[str, Any]:
    """Every float and numerical array by its path, including those inside distributions."""
    pairs = jax.tree.leaves_with_path(tree)
    return {_dotted(path): leaf for path, leaf in pairs if _is_numerical(leaf)}


def with_arrays(tree: Tree, values: Mapping[str, object]) -> Tree:
    return jax.tree.map_with_path(lambda path, leaf: values.get(_dotted(path), leaf), tree)


def _is_numerical(leaf: object) -> bool:
    return isinstance(leaf, float) or getattr(getattr(leaf, "dtype", ""), "kind", "O") in "biuf"


def quantities(tree: PyTree) -> dict[str, Quantity]:
    """The declaration of every numerical field that has a value and can vary between runs."""
    return dict(_walk(tree, ""))


def _walk(node: object, prefix: str) -> Iterator[tuple[str, Quantity]]:
    if isinstance(node, tuple):
        for index, item in enumerate(node):
            yield from _walk(item, f"{prefix}{index}.")
    elif dataclasses.is_dataclass(node):
        declared = declarations(node)
        for field in dataclasses.fields(node):
            value = getattr(node, field.name)
            declaration = declared.get(field.name)
            if declaration is None or isinstance(declaration, Nested):
                yield from _walk(value, f"{prefix}{field.name}.")
            elif isinstance(declaration, Quantity) and not declaration.static and value is not None:
                yield prefix + field.name, declaration
