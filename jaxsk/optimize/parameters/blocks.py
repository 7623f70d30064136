"""Blocks of coordinates, each of which sets some values of a scenario."""

import abc
from collections.abc import Mapping
from typing import Any, TypeAlias

import equinox as eqx
import numpy as np
from jaxtyping import Float, PyTree

#: A NumPy array in a solver, and a tracer in a compiled program.
Point: TypeAlias = Float[Any, " parameters"]
Points: TypeAlias = Float[np.ndarray, "sets parameters"]


class AbstractBlock(eqx.Module):
    """Some coordinates, with their first values and their bounds."""

    start: Point
    low: Point
    high: Point

    @abc.abstractmethod
    def values(self, x: Point) -> dict[str, PyTree]:
        """The scenario's values at these coordinates, by path."""

    @property
    @abc.abstractmethod
    def changes_design(self) -> bool:
        """Whether the values enter work that is too costly to repeat for each run."""


class LinearBlock(AbstractBlock):
    """Whole arrays, moved from `origin` along the columns of `basis`, or element by element."""

    origin: dict[str, np.ndarray]
    basis: Float[np.ndarray, "values parameters"] | None

    @classmethod
    def of(cls, origin: dict[str, np.ndarray], basis: np.ndarray | None = None) -> "LinearBlock":
        size = sum(map(np.size, origin.values())) if basis is None else basis.shape[1]
        return cls(np.zeros(size), np.full(size, -np.inf), np.full(size, np.inf), origin, basis)

    @property
    def changes_design(self) -> bool:
        return True

    def changes(self, x: Point) -> dict[str, PyTree]:
        """How far each array is from its origin."""
        flat = x if self.basis is None else self.basis @ x
        changes = {}
        for path, origin in sorted(self.origin.items()):
            changes[path] = flat[: np.size(origin)].reshape(np.shape(origin))
            flat = flat[np.size(origin) :]
        return changes

    def values(self, x: Point) -> dict[str, PyTree]:
        return {path: self.origin[path] + change for path, change in self.changes(x).items()}

    def locate(self, values: Mapping[str, np.ndarray]) -> Point:
        """The inverse of `values`, for a block with no basis."""
        changes = (np.ravel(values[path] - origin) for path, origin in sorted(self.origin.items()))
        return np.concatenate([np.zeros(0), *changes])
