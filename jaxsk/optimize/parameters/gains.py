"""Gains as coordinates: the logarithm of most, a logit inside an interval, or a plain multiple."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree

from jaxsk.core.distributions import is_distribution
from jaxsk.core.errors import InputError, located, unknown
from jaxsk.core.fields import Quantity, at_default
from jaxsk.optimize.parameters.blocks import AbstractBlock, Point
from jaxsk.simulation.scenario import Gain, Scenario

#: Without bounds, a gain on a log scale stays within this factor of its start or its proposal.
_WIDEST_FACTOR = 1e8
#: Keeps a gain at the end of its interval at a finite coordinate.
_EDGE = 1e-6


class GainBlock(AbstractBlock):
    """One gain. Its component i follows coordinate `slots[i]`, or stays zero if that is negative.

    On a linear scale, a coordinate of one stands for a gain of `unit`.
    """

    slots: Int[np.ndarray, "*components"]
    unit: Float[np.ndarray, ""]
    name: str = eqx.field(static=True)
    path: str = eqx.field(static=True)
    part: str = eqx.field(static=True)
    declared: Quantity = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        name: str,
        gain: Gain,
        bounds: Sequence[float] | None,
        share_axes: bool | None,
        proposal: Any = None,
    ) -> "GainBlock":
        declared = gain.declared
        value = np.asarray(gain.value)
        size = np.abs(value).max() or (0.0 if proposal is None else np.abs(proposal).max())
        unit = np.asarray(size or (1.0 if bounds is None else np.ptp(bounds) / 2))
        if share_axes is False and declared.size:
            value = np.broadcast_to(value, declared.size)
        slots = np.arange(np.size(value)).reshape(np.shape(value))
        if share_axes:
            slots = slots // 3 if declared.size else 0 * slots  # six weights are two triples
        if declared.scale == "log":
            slots = np.where(value > 0, np.searchsorted(np.unique(slots[value > 0]), slots), -1)
        slots = np.asarray(slots)
        block = cls(None, None, None, slots, unit, name, gain.path, gain.part, declared)

        start = block.locate(value)
        low, high = (np.full_like(start, block._coordinate(x)) for x in bounds or declared.bounds)
        inside = np.clip(start, low, high)
        if declared.scale == "log":
            centres = [inside]
            if proposal is not None and np.all(proposal):
                centres.append(np.clip(block.locate(proposal), low, high))
            low = np.maximum(low, np.min(centres, axis=0) - math.log(_WIDEST_FACTOR))
            high = np.minimum(high, np.max(centres, axis=0) + math.log(_WIDEST_FACTOR))
        return dataclasses.replace(block, start=inside, low=low, high=high)

    @property
    def changes_design(self) -> bool:
        return self.part != "law"

    def values(self, x: Point) -> dict[str, PyTree]:
        xp: Any = np if isinstance(x, np.ndarray) else jnp
        coordinates = x[self.slots]
        low, high = self.declared.bounds
        if self.declared.scale == "log":
            return {self.path: xp.where(self.slots < 0, 0.0, xp.exp(coordinates))}
        if self.declared.scale == "interval":
            return {self.path: xp.asarray(low + (high - low) / (1 + xp.exp(-coordinates)))}
        return {self.path: xp.asarray(self.unit * coordinates)}

    def locate(self, value: Float[np.ndarray, "..."] | float) -> Point:
        """The coordinates that come nearest to a value of the gain."""
        if np.size(value) > self.slots.size:
            value = float(np.mean(value))
        coordinates = self._coordinate(np.broadcast_to(value, self.slots.shape))
        slots = range(self.slots.max() + 1)
        return np.array([np.mean(coordinates[self.slots == slot]) for slot in slots])

    def _coordinate(self, value: np.ndarray | float) -> np.ndarray:
        low, high = self.declared.bounds
        if self.declared.scale == "interval":
            fraction = np.clip((value - low) / (high - low), _EDGE, 1 - _EDGE)
            return np.log(fraction / (1 - fraction))
        is_log = self.declared.scale == "log"
        return np.log(np.maximum(value, 1e-300)) if is_log else value / self.unit

    def relative_direction(self, x: Point) -> Point:
        """The derivative of the coordinates with respect to the logarithm of the gain."""
        low, high = self.declared.bounds
        if self.declared.scale == "interval":
            fraction = 1 / (1 + np.exp(-x))
            return (low / (high - low) + fraction) / (fraction * (1 - fraction))
        return np.ones_like(x) if self.declared.scale == "log" else x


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
    bounds = bounds or {}
    gains = scenario.gains
    named = [name for name in free or () if name not in setting_names(scenario)]
    for key, names in (("free", named), ("bounds", bounds)):
        if strangers := set(names) - gains.keys():
            raise unknown("gain", strangers.pop(), gains, key)
    blocks = []
    for name, gain in gains.items():
        is_named = name in (bounds if free is None else free)
        if is_distribution(gain.value) or (gain.declared.scale == "log" and not np.any(gain.value)):
            if is_named:
                problem = f"'{name}' is zero or random, so it cannot be tuned; give it a value"
                raise InputError(problem, "free")
        elif is_named or (free is None and gain.declared.tuned):
            with located(f"bounds.{name}"):
                ends = _checked_bounds(bounds[name], gain.declared) if name in bounds else None
            proposed: Any = (proposal or {}).get(name)
            is_scalar = proposed is not None and not np.ndim(gain.value)
            if is_scalar and at_default(scenario.law.unscheduled, name):
                gain = gain._replace(value=np.broadcast_to(gain.value, np.shape(proposed)))
            blocks.append(GainBlock.of(name, gain, ends, share_axes, proposed))
    return blocks


def setting_names(scenario: Scenario) -> set[str]:
    """The law's whole-number and discrete settings that a search may change."""
    return {name for step in scenario.law.unscheduled.nearby_settings() for name in step}


def _checked_bounds(ends: Sequence[float], declared: Quantity) -> tuple[float, float]:
    if np.shape(ends) != (2,) or not ends[0] < ends[1]:
        raise InputError("give [low, high], with low below high")
    declared.check_range(ends)
    return float(ends[0]), float(ends[1])
