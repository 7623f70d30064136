"""The vector that an optimiser moves, and the gains that it stands for."""

import abc
import dataclasses
import math
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree

from jaxsk.core import paths
from jaxsk.core.distributions import is_distribution
from jaxsk.core.errors import InputError, located, unknown
from jaxsk.core.fields import Quantity, at_default
from jaxsk.simulation.scenario import Scenario

#: NumPy's in a search, and traced in a compiled program.
Point: TypeAlias = Float[Any, " parameters"]
Points: TypeAlias = Float[np.ndarray, "sets parameters"]
#: Without bounds, a gain on a log scale stays within this factor of its start or its proposal.
_REACH = 1e8
#: Keeps a gain on its bound at a finite coordinate.
_EDGE = 1e-6
#: A decade of a gain on a log scale is about as telling as half the size of a linear one.
_REACHES: dict[str | None, float] = {"log": 1.0, "linear": 0.2, "interval": 0.5}


class AbstractBlock(eqx.Module):
    """Some coordinates, with their first values and bounds."""

    start: Point
    low: Point
    high: Point

    @abc.abstractmethod
    def values(self, x: Point) -> dict[str, PyTree]:
        """The scenario's values by path."""

    @property
    def changes_design(self) -> bool:
        """Whether they enter work that is too costly to do for each run, as a reference's is."""
        return True


class GainBlock(AbstractBlock):
    """One gain. Component i follows coordinate `slots[i]`, or stays zero if that is negative."""

    slots: Int[np.ndarray, "*components"]
    unit: Float[np.ndarray, ""]
    path: str = eqx.field(static=True)
    declared: Quantity = eqx.field(static=True)

    def values(self, x: Point) -> dict[str, PyTree]:
        xp: ModuleType = np if isinstance(x, np.ndarray) else jnp
        chosen = x[self.slots]
        low, high = self.declared.bounds
        if self.declared.scale == "log":
            return {self.path: xp.where(self.slots < 0, 0.0, xp.exp(chosen))}
        if self.declared.scale == "interval":
            return {self.path: xp.asarray(low + (high - low) / (1 + xp.exp(-chosen)))}
        return {self.path: xp.asarray(self.unit * chosen)}

    @property
    def changes_design(self) -> bool:
        return not self.path.startswith("law.")

    def growth(self, x: Point) -> Point:
        """How the coordinates change with the logarithm of the gain."""
        low, high = self.declared.bounds
        if self.declared.scale == "interval":
            share = 1 / (1 + np.exp(-x))
            return (low / (high - low) + share) / (share * (1 - share))
        return np.ones_like(x) if self.declared.scale == "log" else x

    @property
    def name(self) -> str:
        """As in `Scenario.gains`."""
        return self.path.removeprefix("law.").removeprefix("law.")

    def locate(self, value: Float[np.ndarray, "..."] | float) -> Point:
        """The coordinates that come nearest to a value of the gain."""
        if np.size(value) > self.slots.size:
            value = float(np.mean(value))
        return _located(
            self.declared, self.unit, self.slots, np.broadcast_to(value, self.slots.shape)
        )

    @classmethod
    def of(
        cls,
        path: str,
        declared: Quantity,
        value: Float[np.ndarray, "*components"],
        bounds: tuple[float, float] | None,
        share: bool | None,
        proposal: Float[np.ndarray, "..."] | float | None = None,
    ) -> "GainBlock":
        size = np.abs(value).max() or (0.0 if proposal is None else np.abs(proposal).max())
        unit = np.asarray(size or (1.0 if bounds is None else np.ptp(bounds) / 2))
        if share is False and declared.size:
            value = np.broadcast_to(value, declared.size)
        slots = np.arange(np.size(value)).reshape(np.shape(value))
        if share:
            slots = slots // 3 if declared.size else 0 * slots  # six weights are two triples
        if declared.scale == "log":
            used = np.unique(slots[value > 0])
            slots = np.where(value > 0, np.searchsorted(used, slots), -1)
        start = _located(declared, unit, slots, value)
        edges = (_coordinate(declared, unit, edge) for edge in bounds or declared.bounds)
        low, high = (np.full_like(start, edge) for edge in edges)
        block = cls(np.clip(start, low, high), low, high, np.asarray(slots), unit, path, declared)
        if declared.scale != "log":
            return block
        ends = (
            [start] if proposal is None or not np.all(proposal) else [start, block.locate(proposal)]
        )
        low, high = (
            np.maximum(low, np.min(np.minimum(ends, high), axis=0) - math.log(_REACH)),
            np.minimum(high, np.max(np.maximum(ends, low), axis=0) + math.log(_REACH)),
        )
        return dataclasses.replace(block, low=low, high=high)


def _coordinate(
    declared: Quantity, unit: Float[np.ndarray, ""], gain: np.ndarray | float
) -> np.ndarray:
    low, high = declared.bounds
    if declared.scale == "interval":
        fraction = np.clip((gain - low) / (high - low), _EDGE, 1 - _EDGE)
        return np.log(fraction / (1 - fraction))
    return np.log(np.maximum(gain, 1e-300)) if declared.scale == "log" else gain / unit


def _located(
    declared: Quantity, unit: Float[np.ndarray, ""], slots: np.ndarray, value: np.ndarray
) -> Point:
    each = (_coordinate(declared, unit, value[slots == slot]) for slot in range(slots.max() + 1))
    return np.array([np.mean(components) for components in each])


class LinearBlock(AbstractBlock):
    """Whole arrays, moved from `origin` along the columns of `basis`, or each on its own."""

    origin: dict[str, np.ndarray]
    basis: Float[np.ndarray, "values parameters"] | None

    @classmethod
    def of(cls, origin: dict[str, np.ndarray], basis: np.ndarray | None = None) -> "LinearBlock":
        size = sum(map(np.size, origin.values())) if basis is None else basis.shape[1]
        return cls(np.zeros(size), np.full(size, -np.inf), np.full(size, np.inf), origin, basis)

    def changes(self, x: Point) -> dict[str, PyTree]:
        change = x if self.basis is None else self.basis @ x
        found = {}
        for path, origin in sorted(self.origin.items()):
            found[path] = change[: np.size(origin)].reshape(np.shape(origin))
            change = change[np.size(origin) :]
        return found

    def values(self, x: Point) -> dict[str, PyTree]:
        return {path: self.origin[path] + change for path, change in self.changes(x).items()}

    def locate(self, values: Mapping[str, np.ndarray]) -> Point:
        """The inverse of `values`, for a block with no basis."""
        changes = (np.ravel(values[path] - origin) for path, origin in sorted(self.origin.items()))
        return np.concatenate([np.zeros(0), *changes])


class Space(eqx.Module):
    blocks: tuple[AbstractBlock, ...]

    def _joined(self, field: str) -> Point:
        return np.concatenate([np.zeros(0), *(getattr(block, field) for block in self.blocks)])

    @property
    def start(self) -> Point:
        return self._joined("start")

    @property
    def low(self) -> Point:
        return self._joined("low")

    @property
    def high(self) -> Point:
        return self._joined("high")

    @property
    def gain_names(self) -> list[str]:
        return [block.name for block in self.blocks if isinstance(block, GainBlock)]

    def clip(self, x: Point) -> Point:
        return np.clip(x, self.low, self.high)

    def locate(self, gains: Mapping[str, Any], others: Point) -> Point:
        """`others`, moved as near to these gains as the bounds and the shared axes allow."""
        x = others.copy()
        for block, part in self.parts():
            if isinstance(block, GainBlock) and block.name in gains:
                x[part] = block.locate(gains[block.name])
        return self.clip(x)

    def reaches(self) -> Point:
        """How far each coordinate moves when a gain on a log scale moves by one; 0 if no gain."""
        return np.array(
            [
                _REACHES[block.declared.scale] if isinstance(block, GainBlock) else 0.0
                for block in self.blocks
                for _ in block.start
            ]
        )

    def parts(self) -> list[tuple[AbstractBlock, slice]]:
        ends = np.cumsum([0, *(len(block.start) for block in self.blocks)])
        return [(block, slice(*ends[i : i + 2])) for i, block in enumerate(self.blocks)]

    def gain_directions(self) -> Float[np.ndarray, "gains parameters"]:
        """For each gain, the direction that moves all its axes together. Six weights have two."""
        rows = []
        identity = np.eye(len(self.start))
        for block, part in self.parts():
            if isinstance(block, GainBlock):
                is_state = block.slots.shape == (6,)
                for slots in block.slots.reshape(2 if is_state else 1, -1):
                    rows.append(identity[part][np.unique(slots[slots >= 0])].sum(0))
        return np.reshape([row for row in rows if row.any()], (-1, len(identity)))

    def apply(self, scenario: Scenario, x: Point) -> Scenario:
        values = {
            path: v for block, part in self.parts() for path, v in block.values(x[part]).items()
        }
        if isinstance(x, np.ndarray):
            values = {path: np.asarray(value) for path, value in values.items()}
        return paths.with_leaves(scenario, values)


def gain_blocks(
    scenario: Scenario,
    free: Sequence[str] | None = None,
    bounds: Mapping[str, Sequence[float]] | None = None,
    share_axes: bool | None = None,
    proposal: Mapping[str, Any] | None = None,
) -> list[GainBlock]:
    """By default, every gain that its part marks for tuning and that is neither zero nor random.

    A gain has the components that it was written with; one at its default has the proposal's.
    """
    law = scenario.law.unscheduled
    bounds = bounds or {}
    proposal = proposal or {}
    declared = scenario.gains
    for key, names in (("free", free or ()), ("bounds", bounds)):
        for name in set(names) - declared.keys():
            raise unknown("gain", name, declared, key)
    blocks: list[GainBlock] = []
    for name, (path, gain, value, *_) in declared.items():
        wanted = name in (bounds if free is None else free)
        movable = not is_distribution(value) and (gain.scale != "log" or np.any(value))
        if wanted and not movable:
            raise InputError(
                f"'{name}' is zero or random, so it cannot be tuned; give it a value", "free"
            )
        if wanted or (free is None and gain.tuned and movable):
            with located(f"bounds.{name}"):
                edges = _checked(bounds[name], gain) if name in bounds else None
            value = np.asarray(value)
            proposed = proposal.get(name)
            if proposed is not None and at_default(law, name) and not value.shape:
                value = np.broadcast_to(value, np.shape(proposed))
            blocks.append(GainBlock.of(path, gain, value, edges, share_axes, proposed))
    return blocks


def _checked(edges: Sequence[float], gain: Quantity) -> tuple[float, float]:
    if np.shape(edges) != (2,) or not edges[0] < edges[1]:
        raise InputError("give [low, high], with low below high")
    gain.check_range(edges)
    return float(edges[0]), float(edges[1])
